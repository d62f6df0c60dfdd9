"""The step of a linear `solve`: optimise on one grid, bound the error, and propose a finer grid."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._util.errors import InfeasibleError
from ..._util.report import Report
from ..adapt.budget import Budget, wanted_factor
from ..adapt.error_report import ErrorReport, QuantityError
from ..adapt.goal import Goal
from ..adapt.loop import Adapted, Refiner, adapt
from ..adapt.time_grid import TimeGridRefiner
from ..constraints.budget import budget_deficit
from ..constraints.report import ConstraintReport, infeasibility_message
from ..error.indicators import indicators
from ..model.coarser import Coarser
from ..optimise.optimum import Optimum
from ..optimise.penalised import Guess
from ..optimise.tolerance import allowed_error
from ..time.grids import LEAST_REDUCTION, first_grid, refine_towards, with_jumps
from ..time.piecewise import merge
from .continuation import LOOSE_TOL, AlphaRefiner, WorkLimit, first_factor
from .limit_refinement import grid_for_limits
from .model import ModelRecord
from .nested import with_estimated_basis
from .problem import Assessed, ReducedProblem


@dataclass(frozen=True, kw_only=True)
class Attempt:
    """The optimum on one discretisation.

    Attributes:
        allowed: The error that the control may have. It is infinite while the limits seem
            infeasible, since only their least violation matters then.
        finer_grid: For `TimeGridRefiner`.
        alpha_factor: During continuation, the factor on α with which it was found and bounded.
    """

    optimum: Optimum
    allowed: float
    finer_grid: np.ndarray
    alpha_factor: float

    def guess_for(self, grid: np.ndarray) -> Guess:
        is_same = len(grid) == len(self.optimum.grid)
        return self.optimum.guess_for_own_grid if is_same else self.optimum.guess

    def report(self, goal: Goal, *, proven: bool) -> ErrorReport:
        """The control's error comes first, and those of the limits follow."""
        found = self.optimum
        is_raised = self.alpha_factor > 1
        control = QuantityError(
            name=f"the control at {self.alpha_factor:.1e} alpha" if is_raised else "the control",
            by_cause=found.shares or {},
            allowed=self.allowed,
            tolerance=goal.tolerance,
        )
        return ErrorReport(
            errors=(control, *_limit_errors(found)),
            proven=proven and not is_raised,
            points=len(found.grid),
            modes=found.state.size,
            pending=frozenset({"optimiser"} if is_raised else ()),
        )


def attempt(
    problem: ReducedProblem,
    goal: Goal,
    grid: np.ndarray,
    guess: Guess,
    progress: Report,
    alpha_factor: float,
    coarser: Coarser | None = None,
) -> Attempt:
    """Optimise on ``grid`` from ``guess``. Not collective.

    With a ``coarser`` subspace, the error of the basis is estimated and not bounded.
    """
    problem = (problem.without_outside_residual() if coarser else problem).presolved()
    if alpha_factor > 1:
        task = replace(problem.task, alpha=alpha_factor * problem.task.alpha)
        problem, goal = replace(problem, task=task), goal.loosened(LOOSE_TOL)
    assessed = problem.solve(goal, grid, guess, progress)
    found = assessed.optimum
    allowed = np.inf if found.seems_infeasible else allowed_error(goal, found, problem.normal_size)
    # The comparison costs an optimisation, so it waits until the grid is fine enough.
    if coarser and alpha_factor == 1 and (found.bound <= allowed or len(grid) >= goal.max_points):
        found = with_estimated_basis(problem, coarser, found, goal, progress)
    result = Attempt(optimum=found, allowed=allowed, finer_grid=grid, alpha_factor=alpha_factor)
    # An estimate of the basis' error does not shrink with the grid, unlike its bound.
    if len(grid) >= goal.max_points or (coarser and (found.shares or {})["basis"] > allowed / 2):
        return result
    with progress.stage("bound"):
        report = result.report(goal, proven=True)
        return replace(result, finer_grid=_finer_grid(problem, assessed, report, goal))


@dataclass(frozen=True)
class _Discretisation:
    grid: np.ndarray
    alpha_factor: float


def solve_on_model(
    model: ModelRecord, goal: Goal, progress: Report, last_alpha: float
) -> tuple[Adapted, Optimum]:
    """The loop of `Model.solve`, and its best optimum. The model's guess is for ``last_alpha``."""
    problem, grid = model.reduced, model.grid
    if len(grid) > goal.max_points:
        grid = first_grid(problem.task.breaks, goal.max_points)
    if levels := [limit.profiles.function for limit in problem.task.limits]:
        grid = with_jumps(grid, [*problem.task.data, *levels], goal.max_points)
    factor = first_factor(problem, last_alpha or np.inf)

    def step(current: _Discretisation, previous: Attempt | None) -> tuple[Attempt, ErrorReport]:
        guess = previous.guess_for(current.grid) if previous else Guess(model.guess, {})
        result = attempt(
            problem, goal, current.grid, guess, progress, current.alpha_factor, model.coarser
        )
        return result, result.report(goal, proven=not model.coarser)

    budget = Budget(progress, goal.time_limit, WorkLimit(problem, len(grid)))
    refiners: list[Refiner] = [TimeGridRefiner(), AlphaRefiner()]
    adapted = adapt(step, _Discretisation(grid, factor), refiners, budget)
    best = adapted.best.result
    if best.alpha_factor > 1:
        return adapted, problem.presolved().assess(best.optimum, goal.limit_tol).optimum
    if model.past_norm:
        # Towards T what is left of the control vanishes, but the basis' error does not. Where the
        # basis cannot do better, tol is therefore relative to the control of the whole horizon.
        whole = goal.atol + goal.tol * np.hypot(model.past_norm, best.optimum.control.norm)
        report = replace(best, allowed=max(best.allowed, whole)).report(
            goal, proven=not model.coarser
        )
        adapted = replace(adapted, best=replace(adapted.best, report=report))
    return adapted, best.optimum


def raise_if_infeasible(adapted: Adapted, found: Optimum, solution: Any) -> None:
    """The loop has then met its tolerance on the least violation, and not on the limits."""
    if adapted.stop is not None:
        return
    for budget in (each.limit for each in found.limits if each.limit.is_budget):
        if deficit := budget_deficit(found.control.bounds, budget, found.grid):
            raise InfeasibleError(
                "No control keeps the budget. The least excess is {:.3g}, at t = {:.6g}, where the "
                "lower bounds add up to more.".format(*deficit),
                solution,
            )
    if any(each.is_infeasible for each in found.limits):
        raise InfeasibleError(infeasibility_message(found.limits, found.grid[0]), solution)


def _limit_errors(found: Optimum) -> list[QuantityError]:
    if found.seems_infeasible:
        violated = [each for each in found.limits if each.seems_infeasible]
        return [min(map(_least_violation_error, violated), key=QuantityError.ratio)]
    return [
        QuantityError(
            name=each.limit.label, by_cause=each.shares, allowed=each.allowed, tolerance="limit_tol"
        )
        for each in found.limits
    ]


def _least_violation_error(report: ConstraintReport) -> QuantityError:
    """One limit whose least violation is known well enough settles that the problem has none."""
    others = sum(share for cause, share in report.shares.items() if cause != "time")
    return QuantityError(
        name="the least violation of the limits",
        by_cause=report.shares | {"time": max(report.uncertainty - others, 0.0)},
        allowed=report.allowed_uncertainty,
        tolerance="limit_tol",
    )


def _finer_grid(
    problem: ReducedProblem, assessed: Assessed, report: ErrorReport, goal: Goal
) -> np.ndarray:
    """The grid that the control and the limits call for, as far as their time is over budget."""
    system, task, found = problem.system, problem.task, assessed.optimum
    if wanted_factor(report, "time") >= 1:
        return found.grid
    finer, for_control = found.grid, replace(report, errors=report.errors[:1])
    if (factor := wanted_factor(for_control, "time")) < 1:
        squares = indicators(system, task, found.grid, assessed.time_error)
        factor = max(factor, LEAST_REDUCTION)
        finer = refine_towards(found.grid, squares, factor, goal.scheme.order, goal.max_points)
    if assessed.limits is not None:
        both = merge(finer, grid_for_limits(system, task, assessed.limits))
        finer = both if len(both) <= goal.max_points else finer
    return finer
