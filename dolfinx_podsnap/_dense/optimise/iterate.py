"""The optimality system that the optimisers solve, and one iterate of theirs."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Protocol

import numpy as np

from ..._util.checkpoints import checkpoint
from ..constraints.bounds import Clipped
from ..constraints.projection import PointwiseProjection
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin, Path

# The work of finding the kinks of one iterate, in the units of `riccati.sweep_work`: for the call,
# for one whose unknowns are coupled, and for each moment.
_CLIP_WORK, _COUPLED_WORK, _MOMENT_WORK = 150, 700, 0.03


class Optimality(Protocol):
    """The fixed-point equation ``v = law(sensitivity(moments(v)))``.

    The unknowns v are the controls, and after them the multipliers of any limits. Their moments are
    their L² projection on the scheme's polynomials. The sensitivity is an affine monotone map, and
    the law is a pointwise projection. In the simplest case this reads ``u = clip(-Bᵀp(u) / α)``.
    """

    grid: np.ndarray
    scheme: Galerkin
    law: PointwiseProjection

    def sensitivity(self, moments: Piecewise, *, data: bool = True) -> Path:
        """The g of `PointwiseProjection`, such as Bᵀp. Without ``data``, only its linear part."""


@dataclass(frozen=True)
class Iterate:
    """The moments that drive the state, and the sensitivity, such as Bᵀp, that results.

    Attributes:
        law: The problem's own projection or, during continuation, one with larger weights.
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
        fixed = _COUPLED_WORK if len(self.law.coupled) else _CLIP_WORK
        checkpoint(fixed + _MOMENT_WORK * self.moments.coefficients.size)
        return self.law.bounds.clip(self.unprojected)

    @cached_property
    def gap(self) -> Piecewise:
        """The residual of the optimality system: the moments of the projection, less `moments`."""
        return project(self.problem, self.clipped.function) - self.moments

    def size(self, function: Piecewise) -> float:
        """The L² norm weighted by α and ε, which gives controls and multipliers the same units."""
        factors = 1 if self.law.factors is None else self.law.factors.coefficients
        return (function * np.sqrt(self.law.weights / factors)).norm()

    def moved(self, step: Piecewise, change: Path, length: float) -> Iterate:
        """Move by ``length * step``. ``change`` is the sensitivity's response to ``step``."""
        # Bᵀp is updated, since recomputing it would bring new round-off, magnified by 1/α.
        old = self.sensitivity
        steps, start = old.steps + change.steps * length, old.start + change.start * length
        new = Path(steps, start, backward=True)
        return Iterate(self.problem, self.law, self.moments + step * length, new)


def project(problem: Optimality, function: Piecewise) -> Piecewise:
    """The moments of ``function`` on the problem's grid."""
    return function.project(problem.grid, problem.scheme.degree)


def start_from(problem: Optimality, law: PointwiseProjection, near: Clipped) -> Iterate:
    """The iterate that has the moments of ``near``."""
    moments = project(problem, near.function)
    return Iterate(problem, law, moments, problem.sensitivity(moments))


def nearest_to_zero(problem: Optimality) -> Clipped:
    """The admissible unknowns of least magnitude, from which a cold start begins."""
    bounds = problem.law.bounds
    return bounds.clip(Piecewise.constant(problem.grid, np.zeros(bounds.size)))
