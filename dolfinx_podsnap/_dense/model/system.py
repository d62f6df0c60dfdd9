"""The spatial part of a linear control problem, dense or on a mesh.

The state y and the adjoint p solve

    M y' + A y = F(t) + B u,          y(0) = y₀,
    -M p' + Aᵀ p = C y - D(t),        M p(T) = γ M₀ (y(T) - y_T).

Vectors are rows throughout, so that a trajectory is multiplied from the right.
"""

from __future__ import annotations

from dataclasses import dataclass, field
from typing import Protocol

import numpy as np

from ..time.piecewise import Piecewise
from ..time.schemes import Path


@dataclass(frozen=True)
class Loads:
    """The right-hand sides of a system with n unknowns. Each array has n columns.

    Attributes:
        actuators: Bᵀ, with a row for each control.
        source, target: The vectors F_q and D_q of ``F = Σ θ_q(t) F_q``, and likewise of D.
        terminal_target: The single row ``γ M₀ y_T``.
        outputs: The L of `Outputs`, with a row for each reading.
    """

    actuators: np.ndarray
    source: np.ndarray
    target: np.ndarray
    terminal_target: np.ndarray
    outputs: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if self.outputs.ndim == 1:  # The default has no rows, but still needs n columns.
            object.__setattr__(self, "outputs", self.actuators[:0])

    def tested_with(self, basis: np.ndarray) -> Loads:
        """The Galerkin projection of all loads on the rows of ``basis``."""
        return Loads(**{name: rows @ basis.T for name, rows in vars(self).items()})


class System(Protocol):
    """The operations that time stepping and optimisation need, dense or on a mesh."""

    @property
    def loads(self) -> Loads: ...

    @property
    def initial(self) -> np.ndarray: ...

    def march(self, load: Piecewise, start: np.ndarray, backward: bool = False) -> Path:
        """Solve ``M y' + A y = load`` or ``-M p' + Aᵀ p = load`` by dG of the load's degree."""

    def observe(self, state: Piecewise) -> Piecewise:
        """Multiply by C."""

    def weigh_final(self, state: np.ndarray) -> np.ndarray:
        """Multiply by ``γ M₀``."""

    def solve_mass(self, load: np.ndarray) -> np.ndarray:
        """Multiply by M⁻¹."""

    def total(self, local: np.ndarray) -> np.ndarray:
        """Add up the ranks' parts of a sum over the dofs. A dense system has only one part."""
