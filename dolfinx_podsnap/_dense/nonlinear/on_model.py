"""Solving, simulating and planning on a nonlinear model alone.

No mesh can be asked, so time is the only cause of error that is estimated or refined.
"""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..._util.report import Report
from ..adapt.budget import Budget
from ..adapt.error_report import ErrorReport
from ..adapt.goal import Goal
from ..adapt.loop import Adapted, adapt
from ..adapt.time_grid import HasFinerGrid, TimeGridRefiner
from ..constraints.bounds import ProjectedControl
from ..constraints.limits import STATE
from ..plan.on_model import probes_on_coordinates
from ..plan.report import Plan
from ..plan.start import Start
from ..specification.probes import Probes, Rows, task_rows
from ..specification.record import RELATIVE_ACCURACY, PlanRecord, Request, Yardstick, kept_probes
from .error_report import AssessedSolution, OptimiserRefiner
from .estimate import time_estimate
from .first_grid import resolving_terms, starting_grid
from .marching import Breakdown
from .planning import HeldPlanner, dynamics_for, first_grid
from .problem import NonlinearProblem
from .record import NonlinearRecord

X = TypeVar("X", bound=HasFinerGrid)


@dataclass(frozen=True)
class _Grid:
    grid: np.ndarray


def _adapt_in_time(
    step: Callable[[np.ndarray, X | None], tuple[X, ErrorReport]], grid: np.ndarray, budget: Budget
) -> Adapted[Any, X]:
    def attempt(current: _Grid, last: X | None) -> tuple[X, ErrorReport]:
        try:
            return step(current.grid, last)
        except Breakdown as breakdown:
            raise breakdown.error from None

    return adapt(attempt, _Grid(grid), [TimeGridRefiner(), OptimiserRefiner()], budget)


def solve_on_model(
    record: NonlinearRecord, goal: Goal, progress: Report, given: ProjectedControl | None = None
) -> Adapted[Any, AssessedSolution]:
    """The optimum or, for a ``given`` control, its response."""
    task, forcing = record.model.task, record.model.forcing
    problem = NonlinearProblem(
        **vars(record.model),
        goal=goal,
        report=progress,
        per_reading=record.per_reading,
        given=given,
        guess=record.control,
    )

    def step(
        grid: np.ndarray, last: AssessedSolution | None
    ) -> tuple[AssessedSolution, ErrorReport]:
        own = replace(problem, floor=last.floor) if last else problem
        with progress.stage("optimise" if given is None else "respond"):
            found = own.solve(grid, last.found if last else None)
            time = time_estimate(own, found)
        result = replace(AssessedSolution.of(own, found, {}), shown=time.shown, time=time)
        result = replace(result.with_estimates({"time": time.estimate}), pending=frozenset())
        return result, result.report

    grid = starting_grid(task, forcing, [] if given is None else [given.function])
    grid = resolving_terms(grid, task, forcing, goal.tol, goal.max_points)
    return _adapt_in_time(step, grid, Budget(progress, time_limit=goal.time_limit))


@dataclass(frozen=True, kw_only=True)
class PlanOnGrid:
    """The result of a plan's step.

    Attributes:
        tracking: The problem's own cost, less its term in α.
        following, finer_grid: The start of the next step, and the grid that this plan calls for.
    """

    plan: Plan
    tracking: float
    following: Start
    finer_grid: np.ndarray


def plan_on_model(
    record: NonlinearRecord, aliases: Mapping[Any, str], request: Request, progress: Report
) -> tuple[Adapted[Any, PlanOnGrid], NonlinearRecord]:
    """How the loop ended, and the model with its new specification."""
    model, kept, named = record.model, record.plan, _probes(record, aliases)
    specification = request.specification(
        named.names, model.task.breaks, kept.specification if kept else None
    )
    field_rows = {
        limit.sign: replace(
            _rows(record, limit.rows),
            places=limit.places,
            levels=limit.profiles,
            shapes=limit.shapes,
        )
        for limit in model.task.limits
        if limit.name == STATE and limit.rows is not None and limit.size
    }
    (probes, own_limits), holds = named.with_own_limits(field_rows), specification.holds
    sweep = kept.yardstick.sweep if kept else float(np.ptp(record.extent(record.state))) or 1.0
    accuracy = specification.accuracy or record.accuracy or RELATIVE_ACCURACY * sweep
    yardstick = Yardstick(accuracy=accuracy, sweep=max(sweep, accuracy), weight=record.weight)
    first = Start(table=record.control((holds[1:] + holds[:-1]) / 2))

    def step(grid: np.ndarray, last: PlanOnGrid | None) -> tuple[PlanOnGrid, ErrorReport]:
        guess = last.plan.state if last else record.state
        dynamics = dynamics_for(model, holds, grid, yardstick, guess)
        with progress.stage("optimise"):
            planner = HeldPlanner.run(
                dynamics,
                probes,
                own_limits,
                specification,
                yardstick=yardstick,
                start=last.following if last else first,
                volume=record.volume,
                progress=progress,
            )
        with progress.stage("estimate"):
            distance, finer_grid = planner.in_time()
        result = PlanOnGrid(
            plan=planner.plan({"time": distance}),
            tracking=planner.tracking,
            following=planner.following,
            finer_grid=finer_grid,
        )
        return result, planner.report({"time": distance}, frozenset())

    budget = Budget(progress, time_limit=request.time_limit)
    adapted = _adapt_in_time(step, first_grid(model, holds), budget)
    kept = kept or PlanRecord(
        specification=specification,
        yardstick=yardstick,
        reading_names=named.names.readings,
        readings=named.readings.in_basis(record.to_modes.T),
        region_names=(),
        regions=(),
    )
    kept = replace(kept, specification=specification, yardstick=yardstick)
    return adapted, replace(record, plan=kept)


def _probes(record: NonlinearRecord, aliases: Mapping[Any, str]) -> Probes:
    """The model's sensors, and the readings and regions of its plan, on its own coordinates."""
    probes = kept_probes(record.model.task, record.plan, aliases)
    return probes_on_coordinates(probes, record.plan, record.to_modes, partial(_rows, record))


def _rows(record: NonlinearRecord, which: np.ndarray) -> Rows:
    outputs = record.model.system.loads.outputs
    return task_rows(record.model.task, outputs, np.zeros(len(outputs)), which)
