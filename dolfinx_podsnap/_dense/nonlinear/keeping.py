"""How a reduced response keeps the limits. With no proof, each δ is only the excess found."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..constraints.limits import Limit
from ..constraints.report import ConstraintReport, conflict
from ..optimise.optimum import Optimum
from ..optimise.penalised import key
from ..optimise.stage import constraint_tol
from ..time.extremes import peaks, stretches
from ..time.piecewise import Piecewise, containing
from .problem import NonlinearProblem, padded


def _excesses(problem: NonlinearProblem, found: Optimum) -> list[tuple[Limit, Piecewise, float]]:
    """Each limit with its excess and what is allowed of that. A simulation has none."""
    if problem.given is not None or not problem.task.limits:
        return []
    task, control, tol = problem.task, found.control.function, problem.goal.limit_tol
    seen = padded(found.state, problem.equations.size) @ problem.system.loads.outputs.T
    readings = task.readings(seen, control)
    quantities = [(limit, limit.quantity(readings, control)) for limit in task.limits]
    return [
        (limit, limit.excess(each), constraint_tol(limit, each, found.penalty(limit), tol))
        for limit, each in quantities
    ]


def with_constraint_reports(problem: NonlinearProblem, found: Optimum) -> Optimum:
    kept = []
    for limit, excess, allowed in _excesses(problem, found):
        most, time, row, penalty = -np.inf, 0.0, 0, found.penalty(limit)
        least_violation, binding = penalty.least_violation if penalty else 0.0, np.zeros((0, 2))
        if limit.size:
            values, times = peaks(excess)
            most, time, row = conflict(
                excess, float(values.max()), values, times, least_violation > 0
            )
        if penalty:
            force = found.multipliers[key(limit)].clipped.function
            binding = stretches(force.breaks, force.coefficients.any(axis=(1, 2)))
        passed = max(most, 0.0)
        parts = allowed, passed, most, time, row, 0.0, np.inf, least_violation, binding
        kept.append(ConstraintReport(limit, {"time": passed}, *parts))
    return replace(found, limits=tuple(kept), at_any_time={"time": 0.0, "data": 0.0})


def passed_by_step(problem: NonlinearProblem, found: Optimum, grid: np.ndarray) -> np.ndarray:
    """The greatest excess in each step, in allowances."""
    ratios = np.zeros(len(grid) - 1)
    for limit, excess, allowed in _excesses(problem, found):
        if limit.size:
            worst = peaks(excess)[0].max(axis=1) / max(allowed, np.finfo(float).tiny)
            np.maximum.at(ratios, containing(grid, excess.breaks[:-1]), worst)
    return ratios


def shifted(problem: NonlinearProblem, old: Optimum, state: Piecewise) -> float:
    """How far another response to the same control moves what is near a limit, in allowances."""
    worst, others = 0.0, _excesses(problem, replace(old, state=state))
    for (limit, excess, allowed), (_, other, _) in zip(_excesses(problem, old), others):
        if limit.size:
            moved = other - excess
            near = np.maximum(*(peaks(x.on(moved.breaks))[0] for x in (excess, other))) > -allowed
            sizes = np.maximum(peaks(moved)[0], peaks(moved * -1.0)[0])
            worst = max(worst, sizes[near].max(initial=0) / max(allowed, np.finfo(float).tiny))
    return worst
