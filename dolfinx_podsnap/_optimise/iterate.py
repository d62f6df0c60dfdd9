"""What the optimisers ask of a problem, and the point at which they stand."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from .._constraints.bounds import Bounds, Clipped
from .._time.piecewise import Piecewise
from .._time.schemes import Galerkin, Path


class Optimality(Protocol):
    """The system ``u = clip(-sensitivity(moments(u)) / α)``, whose sensitivity is affine."""

    grid: np.ndarray
    scheme: Galerkin
    bounds: Bounds
    alpha: float

    def moments(self, control: Piecewise) -> Piecewise:
        """What the steps see of a control."""

    def sensitivity(self, moments: Piecewise, *, data: bool = True) -> Path:
        """The gradient of the cost less ``αu``; without ``data``, its linear part."""


@dataclass(frozen=True)
class Iterate:
    """The moments that drive the state, and the ``Bᵀp`` that results."""

    problem: Optimality
    alpha: float
    moments: Piecewise
    sensitivity: Path

    @cached_property
    def proposal(self) -> Path:
        """``-Bᵀp / α``: the control before clipping."""
        path = self.sensitivity
        return Path(path.steps * (-1 / self.alpha), path.start * (-1 / self.alpha), backward=True)

    @cached_property
    def clipped(self) -> Clipped:
        return self.problem.bounds.clip(self.problem.scheme.coupling(self.proposal))

    @cached_property
    def gap(self) -> Piecewise:
        """The residual of the optimality system."""
        return project(self.problem, self.clipped.function) - self.moments

    def moved(self, step: Piecewise, change: Path, length: float) -> Iterate:
        # Bᵀp is updated, not recomputed: 1/α would blow its fresh round-off up at each step.
        old = self.sensitivity
        new = Path(old.steps + change.steps * length, old.start + change.start * length, True)
        return Iterate(self.problem, self.alpha, self.moments + step * length, new)


def project(problem: Optimality, function: Piecewise) -> Piecewise:
    return function.project(problem.grid, problem.scheme.degree)


def start_from(problem: Optimality, control: Clipped) -> Iterate:
    moments = project(problem, control.function)
    return Iterate(problem, problem.alpha, moments, problem.sensitivity(moments))


def nearest_to_zero(problem: Optimality) -> Clipped:
    return problem.bounds.clip(Piecewise.constant(problem.grid, np.zeros(problem.bounds.size)))
