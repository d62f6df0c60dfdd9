"""The step and the refiners with which the adaptive loop solves or simulates a nonlinear problem.

A step solves the reduced problem, and then estimates its error by cause, the cheapest first. If one
cause is already over budget, the dearer estimates are left pending. So a result is accepted only
after the mesh has been asked for its true residuals.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..._dense.adapt.budget import Budget
from ..._dense.adapt.error_report import ErrorReport
from ..._dense.adapt.goal import Goal
from ..._dense.adapt.loop import Adapted, Refiner, adapt
from ..._dense.adapt.time_grid import TimeGridRefiner
from ..._dense.constraints.bounds import ProjectedControl
from ..._dense.nonlinear.error_report import AssessedSolution, OptimiserRefiner
from ..._dense.nonlinear.estimate import BETTER_SHARE, Estimate, compare, time_estimate
from ..._dense.nonlinear.first_grid import resolving_terms, starting_grid
from ..._dense.nonlinear.marching import Breakdown
from ..._dense.nonlinear.problem import NonlinearProblem, NonlinearSolution
from ..._dense.time.piecewise import Piecewise
from ..adaptive.working_set import WorkingSet
from ..parallel.ranks import on_root
from .mesh_problem import MeshProblem
from .reduction import Enrichment, ReducedOnMesh
from .refiners import (
    GridAndModel,
    ReductionRefiner,
    WorkingSetRefiner,
    despite_breakdowns,
)

T = TypeVar("T")


@dataclass(frozen=True)
class WarmStart:
    """The modes, and the unprojected control, from which a new solve of a model begins."""

    rows: np.ndarray
    control: Piecewise

    @property
    def known(self) -> np.ndarray:
        """The later modes were made for the model's own solution, so half are grown anew."""
        return self.rows[: len(self.rows) // 2]


@dataclass(frozen=True)
class CheckedSolution:
    """The result of a step.

    Attributes:
        enrichment, better: The richer model and its solution, if the mesh has been asked.
    """

    reduction: ReducedOnMesh
    assessed: AssessedSolution
    enrichment: Enrichment | None = None
    better: NonlinearSolution | None = None

    @property
    def discretisation(self) -> GridAndModel:
        return GridAndModel(self.assessed.found.optimum.grid, self.reduction)

    @property
    def finer_grid(self) -> np.ndarray:
        return self.assessed.finer_grid

    def start_for(self, model: ReducedOnMesh) -> NonlinearSolution:
        """The solution from which to solve ``model``."""
        if model.generation == self.reduction.generation:
            return self.assessed.found
        start = self.better or self.assessed.found
        return start.without_symmetry() if model.generation == 1 else start


def adapt_nonlinear(
    problem: MeshProblem,
    goal: Goal,
    given: ProjectedControl | None = None,
    start: WarmStart | None = None,
) -> Adapted[GridAndModel, CheckedSolution]:
    """The optimum or, for a ``given`` control, its response. Collective."""
    operators, task, forcing = problem.operators, problem.operators.task, problem.forcing
    refiners: list[Refiner] = [ReductionRefiner("quadrature"), ReductionRefiner("basis")]
    refiners += [TimeGridRefiner(), OptimiserRefiner()]
    working_set = None
    if problem.problem.state_bounds and given is None:
        working_set = WorkingSet(operators, goal.limit_tol)
        operators = working_set.extended(operators)
        refiners.insert(0, WorkingSetRefiner(working_set.extended))
    known = None if start is None else start.known
    grid = starting_grid(operators.task, forcing, [] if given is None else [given.function])
    first = GridAndModel(
        grid=resolving_terms(grid, task, forcing, goal.tol, goal.max_points),
        reduction=ReducedOnMesh.seeded(problem, operators, known),
    )
    step = Step(problem, goal, given, None if start is None else start.control, working_set)
    return adapt(step, first, refiners, Budget(problem.work.report, time_limit=goal.time_limit))


@dataclass(frozen=True)
class Step:
    """Collective. The reduced problem is solved on the first rank.

    Attributes:
        given, guess, floor: As for `NonlinearProblem`.
        working_set: Keeps ``state_bounds``, if there are any.
    """

    problem: MeshProblem
    goal: Goal
    given: ProjectedControl | None
    guess: Piecewise | None
    working_set: WorkingSet | None
    floor: float = 0.0

    def __call__(
        self, current: GridAndModel, last: CheckedSolution | None
    ) -> tuple[CheckedSolution, ErrorReport]:
        step = self if last is None else replace(self, floor=last.assessed.floor)
        result = despite_breakdowns(
            lambda model: step.checked(model, current.grid, last), current.reduction
        )
        if (report := result.assessed.report).is_met:
            result.reduction.check_signs(result.assessed.found.motion)
        return result, report

    def checked(
        self, model: ReducedOnMesh, grid: np.ndarray, last: CheckedSolution | None
    ) -> CheckedSolution:
        near = None if last is None else last.start_for(model)
        earlier = {} if last is None else last.assessed.estimates
        assessed = self._on_root(
            model, lambda p: AssessedSolution.of(p, p.solve(grid, near), earlier)
        )
        assessed = self._at_all_dofs(model, assessed)
        if "working set" in assessed.pending:
            return CheckedSolution(model, assessed)
        if last is not None and assessed.is_time_next(model.generation > last.reduction.generation):
            assessed = self._in_time(model, assessed)
            can_refine = len(assessed.finer_grid) > len(assessed.found.optimum.grid)
            is_next = assessed.is_time_next(model.generation > last.reduction.generation)
            if (can_refine and is_next) or "working set" in assessed.pending:
                return CheckedSolution(model, assessed)
        enrichment = model.enriched(assessed.found.motion, assessed.found.duals)
        better, assessed = self._on_mesh(enrichment, assessed)
        if not model.generation:  # The seeds alone are too few for a check of the grid or the dofs.
            assessed = replace(assessed, pending=assessed.pending | {enrichment.cause})
        elif assessed.time is None and not assessed.is_over_budget(enrichment.cause):
            assessed = self._in_time(model, assessed)
        return CheckedSolution(model, assessed, enrichment, better)

    def _in_time(self, model: ReducedOnMesh, assessed: AssessedSolution) -> AssessedSolution:
        time = self._on_root(model, lambda problem: time_estimate(problem, assessed.found))
        assessed = replace(assessed, shown=time.shown, time=time)
        return self._at_all_dofs(model, assessed.with_estimates({"time": time.estimate}))

    def _on_mesh(
        self, enrichment: Enrichment, assessed: AssessedSolution
    ) -> tuple[NonlinearSolution | None, AssessedSolution]:
        found = assessed.found
        if enrichment.is_needless:
            return None, assessed.with_estimates(dict.fromkeys(enrichment.shares(), Estimate()))

        def measure(problem: NonlinearProblem) -> tuple[NonlinearSolution | None, Estimate]:
            problem = replace(problem, **vars(enrichment.corrected()))
            try:
                better = problem.solve(found.optimum.grid, found, BETTER_SHARE)
            except Breakdown:  # The next round finds out whether the equations are to blame.
                sizes = {error.name: 1e6 * error.allowed for error in assessed.report.errors}
                return None, Estimate(sizes)
            return better, compare(problem, found, better)

        better, distance = self._on_root(enrichment.richer, measure)
        parts = {cause: distance.scaled(share) for cause, share in enrichment.shares().items()}
        return better, assessed.with_estimates(parts)

    def _at_all_dofs(self, model: ReducedOnMesh, assessed: AssessedSolution) -> AssessedSolution:
        """With the violation of ``state_bounds`` at every dof."""
        if self.working_set is None or not model.generation:
            return assessed
        space, shown = model.space, assessed.shown
        basis = np.eye(shown.state.size)[:, self.problem.forcing.walls :]
        with self.problem.work.report.stage("limits"):
            shown, grows = self.working_set.check(space.operators, shown, basis, space.rows)
        pending = assessed.pending | {"working set"} if grows else assessed.pending
        return replace(assessed, shown=shown, pending=pending)

    def _on_root(self, model: ReducedOnMesh, work: Callable[[NonlinearProblem], T]) -> T:
        report, per_reading = self.problem.work.report, model.per_reading

        def compute() -> tuple[T, int]:
            problem = NonlinearProblem(
                **vars(model.model()),
                goal=self.goal,
                report=report,
                per_reading=per_reading,
                given=self.given,
                guess=self.guess,
                stop_on_short_step=model.generation < 2,
                floor=self.floor,
            )
            return work(problem), report.counts["iterations"]

        with report.stage("optimise" if self.given is None else "respond"):
            result, report.counts["iterations"] = on_root(self.problem.comm, compute)
        return result
