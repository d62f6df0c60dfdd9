"""What the optimisers ask of a problem, and the point at which they stand."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..constraints.bounds import Clipped
from ..constraints.projection import PointwiseProjection
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin, Path


class Optimality(Protocol):
    """The system ``v = law(sensitivity(moments(v)))``, whose sensitivity is affine and monotone.

    The unknowns v are the controls, and after them the multipliers of any limits.
    """

    grid: np.ndarray
    scheme: Galerkin
    law: PointwiseProjection

    def sensitivity(self, moments: Piecewise, *, data: bool = True) -> Path:
        """The gradient of the cost, less what the law holds; without ``data``, its linear part."""


@dataclass(frozen=True)
class Iterate:
    """The moments that drive the state, and the ``Bᵀp`` that results.

    Attributes:
        law: The problem's own or, during continuation, one with larger weights.
    """

    problem: Optimality
    law: PointwiseProjection
    moments: Piecewise
    sensitivity: Path

    @cached_property
    def unprojected(self) -> Piecewise:
        """The unknowns before clipping, such as ``-Bᵀp / α``."""
        return self.law.unprojected(self.problem.scheme.coupling(self.sensitivity))

    @cached_property
    def clipped(self) -> Clipped:
        return self.law.bounds.clip(self.unprojected)

    @cached_property
    def gap(self) -> Piecewise:
        """The residual of the optimality system."""
        return project(self.problem, self.clipped.function) - self.moments

    def size(self, function: Piecewise) -> float:
        """A norm in which unknowns of different units compare."""
        factors = 1 if self.law.factors is None else self.law.factors.coefficients
        return (function * np.sqrt(self.law.weights / factors)).norm()

    def moved(self, step: Piecewise, change: Path, length: float) -> Iterate:
        # Bᵀp is updated, not recomputed: 1/α would blow its fresh round-off up at each step.
        old = self.sensitivity
        new = Path(old.steps + change.steps * length, old.start + change.start * length, True)
        return Iterate(self.problem, self.law, self.moments + step * length, new)


def project(problem: Optimality, function: Piecewise) -> Piecewise:
    return function.project(problem.grid, problem.scheme.degree)


def start_from(problem: Optimality, law: PointwiseProjection, near: Clipped) -> Iterate:
    moments = project(problem, near.function)
    return Iterate(problem, law, moments, problem.sensitivity(moments))


def nearest_to_zero(problem: Optimality) -> Clipped:
    bounds = problem.law.bounds
    return bounds.clip(Piecewise.constant(problem.grid, np.zeros(bounds.size)))
