"""The spatial half of a control problem, dense or on a mesh.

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
    """The vectors B, F, D, ``γ M₀ y_T`` and the L of `Outputs`, one in each row."""

    actuators: np.ndarray
    source: np.ndarray
    target: np.ndarray
    terminal_target: np.ndarray
    outputs: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def __post_init__(self) -> None:
        if self.outputs.ndim == 1:  # there are none, but the array needs its width
            object.__setattr__(self, "outputs", self.actuators[:0])

    def tested_with(self, basis: np.ndarray) -> Loads:
        return Loads(*(rows @ basis.T for rows in vars(self).values()))


class System(Protocol):
    """What time stepping and optimisation need of a model, dense or on a mesh."""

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

    def solve_mass(self, load: np.ndarray) -> np.ndarray: ...

    def total(self, local: np.ndarray) -> np.ndarray:
        """Complete a sum over space."""
