"""How a reduced response keeps the limits. With no proof, each δ is only the violation found."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..constraints.limits import Limit
from ..constraints.report import ConstraintReport, conflict
from ..optimise.optimum import Optimum
from ..optimise.penalised import key
from ..optimise.stage import constraint_tol
from ..time.extremes import peaks, stretches
from ..time.piecewise import Piecewise, containing, merge
from .problem import NonlinearProblem


@dataclass(frozen=True)
class _Violation:
    """A limit, its constraint function, and how far that may rise above zero."""

    limit: Limit
    excess: Piecewise
    allowed: float


def _violations(problem: NonlinearProblem, found: Optimum) -> list[_Violation]:
    """A simulation applies no limits, and so has none."""
    if problem.given is not None or not problem.task.limits:
        return []
    control, tol = found.control.function, problem.goal.limit_tol
    readings, violations = problem.readings(found.state, control), []
    for limit in problem.task.limits:
        quantity = limit.quantity(readings, control)
        allowed = constraint_tol(limit, quantity, found.penalty(limit), tol)
        violations.append(_Violation(limit, limit.excess(quantity), allowed))
    return violations


def with_constraint_reports(problem: NonlinearProblem, found: Optimum) -> Optimum:
    reports = tuple(_report(each, found) for each in _violations(problem, found))
    return replace(found, limits=reports, at_any_time={"time": 0.0, "data": 0.0})


def _report(violation: _Violation, found: Optimum) -> ConstraintReport:
    """A limit binds where it has a multiplier, and also where it is violated within tolerance."""
    limit, excess, penalty = violation.limit, violation.excess, found.penalty(violation.limit)
    least_violation = penalty.least_violation if penalty else 0.0
    most, time, row, binding = -np.inf, 0.0, 0, np.zeros((0, 2))
    if limit.size:
        values, times = peaks(excess)
        most, time, row = conflict(excess, float(values.max()), values, times, least_violation > 0)
        breaks = excess.breaks
        binds = values.max(axis=1) > 1e-12 * np.abs(excess.coefficients).max()
        if penalty:
            multiplier = found.multipliers[key(limit)].clipped.function
            breaks = merge(breaks, multiplier.breaks)
            binds = multiplier.on(breaks).coefficients.any(axis=(1, 2))
        binding = stretches(breaks, binds)
    return ConstraintReport(
        limit=limit,
        shares={"time": max(most, 0.0)},
        allowed=violation.allowed,
        inside=max(most, 0.0),
        excess=most,
        time=time,
        row=row,
        uncertainty=0.0,
        room=np.inf,
        least_violation=least_violation,
        binding=binding,
    )


def violation_by_step(problem: NonlinearProblem, found: Optimum, grid: np.ndarray) -> np.ndarray:
    """The greatest violation of any limit in each step, over what is allowed."""
    ratios = np.zeros(len(grid) - 1)
    for each in _violations(problem, found):
        if each.limit.size and each.allowed:
            worst = peaks(each.excess)[0].max(axis=1) / each.allowed
            np.maximum.at(ratios, containing(grid, each.excess.breaks[:-1]), worst)
    return ratios


def shifts(problem: NonlinearProblem, one: Optimum, other: Optimum) -> dict[str, float]:
    """By a limit's label, how far two responses differ while either is near that limit."""
    found = {}
    for first, second in zip(_violations(problem, one), _violations(problem, other)):
        if first.limit.size:
            moved = second.excess - first.excess
            highest = [peaks(each.excess.on(moved.breaks))[0] for each in (first, second)]
            sizes = np.maximum(peaks(moved)[0], peaks(moved * -1.0)[0])
            is_near = np.maximum(*highest) > -first.allowed
            found[first.limit.label] = float(sizes[is_near].max(initial=0))
    return found
