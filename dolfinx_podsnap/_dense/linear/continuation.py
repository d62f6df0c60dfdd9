"""Continuation in α from round to round, and the limit on the work that a small α may take.

As α falls beside the cost's curvature g², the control switches ever more sharply. On a grid that
cannot resolve that, Newton's method takes hundreds of steps to an optimum of no use. So α is
lowered only as the grid is refined, and each round starts near its solution. A run that is stopped
on the way still has the optimum for a larger α, whose cost is close to the least.
"""

from __future__ import annotations

from dataclasses import replace
from math import ceil, inf, log10
from typing import Any

from ..optimise.riccati import sweep_work
from .problem import ReducedProblem

# These are values of α / g². The first is solved with ease from a cold start, and continuation
# begins there. Above the second, its extra rounds would cost more than they save.
_EASY, _SMALL = 1e-4, 1e-6
# α falls by this factor at a time, once the bound is below this multiple of the control's norm.
# The bound is far from sharp at a small α, so the control is then much better than that.
_STRIDE, LOOSE_TOL = 30.0, 1.0

# The work that a small α may take, in units of `sweep_work`. It is some twenty seconds. A large
# problem may take at least so many Newton steps of its first round's size.
_WORK, _LEAST_STEPS = 2e6, 1500
# The work grows by about this factor with each decade of α, so a run with many decades to go gets
# less, but at least this share. One that would not finish is thus stopped within seconds.
_GROWTH, _LEAST_SHARE = 1.4, 0.2


def first_factor(problem: ReducedProblem, last_alpha: float = inf) -> float:
    """The factor on α in the first round, given an optimum for ``last_alpha`` to start from.

    It is 1 unless α is small.
    """
    alpha, curvature = problem.task.alpha, problem.system.gain(problem.task) ** 2
    if alpha >= _SMALL * curvature:
        return 1.0
    return max(min(_EASY * curvature, last_alpha / _STRIDE) / alpha, 1.0)


def workable_alpha(problem: ReducedProblem) -> dict[str, str]:
    """For `conclude`: the advice on a small α, with a power of ten that is solved with ease."""
    if (factor := first_factor(problem)) == 1:
        return {}
    alpha = 10.0 ** ceil(log10(factor * problem.task.alpha))
    return {"alpha": f"raise alpha to {alpha:.0e}; or call plan, which needs no alpha"}


class WorkLimit:
    """The `Budget.work_limit` of a run whose first round has this problem and these points."""

    def __init__(self, problem: ReducedProblem, points: int) -> None:
        step = sweep_work(points, problem.size, problem.task.bounds.size)
        self._total = max(_WORK, _LEAST_STEPS * step) if first_factor(problem) > 1 else inf

    def __call__(self, discretisation: Any) -> float:
        return self._total * max(_GROWTH ** -log10(discretisation.alpha_factor), _LEAST_SHARE)


class AlphaRefiner:
    """Lowers the ``alpha_factor`` of a discretisation towards 1.

    A raised α is the optimiser's means, so until it is back the cause "optimiser" is pending.
    """

    cause = "optimiser"

    def refine(self, discretisation: Any, result: Any, factor: float) -> Any:
        if discretisation.alpha_factor == 1:
            return None
        return replace(discretisation, alpha_factor=max(discretisation.alpha_factor / _STRIDE, 1.0))
