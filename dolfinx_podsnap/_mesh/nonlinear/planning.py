"""The step and the refiners with which the adaptive loop plans a nonlinear problem."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._dense.adapt.budget import Budget
from ..._dense.adapt.error_report import ErrorReport
from ..._dense.adapt.loop import Adapted, Refiner, adapt
from ..._dense.adapt.time_grid import TimeGridRefiner
from ..._dense.nonlinear.collocation import StageTrajectory
from ..._dense.nonlinear.error_report import OptimiserRefiner
from ..._dense.nonlinear.held import Response
from ..._dense.nonlinear.marching import Breakdown
from ..._dense.nonlinear.on_model import PlanOnGrid
from ..._dense.nonlinear.planning import (
    HeldPlanner,
    dynamics_for,
    first_grid,
    first_response,
)
from ..._dense.plan.first_sweep import first_sweep
from ..._dense.plan.start import Start
from ..._dense.specification.constraints import Constraint
from ..._dense.specification.holds import held
from ..._dense.specification.probes import Probes
from ..._dense.specification.record import Specification, Yardstick
from ..._dense.time.piecewise import Piecewise
from ..adaptive.planning import cost_weight, yardstick_for
from ..adaptive.working_set import WorkingSet
from ..loads.probes import MeshProbes
from ..parallel.ranks import on_root
from ..statement.probes import StatedProbes
from .adaptive import WarmStart
from .mesh_problem import MeshProblem
from .reduction import Enrichment, ReducedOnMesh
from .refiners import GridAndModel, ReductionRefiner, despite_breakdowns

# A basis whose error is this many times too large grows twice before the next plan is made.
_FAR = 4


@dataclass(frozen=True, kw_only=True)
class _MeasuredPlan(PlanOnGrid):
    """What the first rank finds.

    Attributes:
        better: The richer model's response to the table, unless that broke down.
    """

    report: ErrorReport
    better: Response | None


@dataclass(frozen=True, kw_only=True)
class CheckedPlan(_MeasuredPlan):
    """The result of a step.

    Attributes:
        sweep: The range that the state sweeps under this table.
    """

    reduction: ReducedOnMesh
    enrichment: Enrichment
    sweep: float

    @property
    def discretisation(self) -> GridAndModel:
        """With the finer grid, so that one round refines both the grid and the basis."""
        return GridAndModel(self.finer_grid, self.reduction)


@dataclass
class _Refiner:
    """A `ReductionRefiner` that enriches once more if the model is far from good enough."""

    cause: str

    def refine(self, last: GridAndModel, result: CheckedPlan, factor: float) -> GridAndModel | None:
        finer = ReductionRefiner(self.cause).refine(last, result, factor)
        if finer is None or result.better is None or result.report.ratio(self.cause) < _FAR:
            return finer
        motion = result.better.motion
        steps = replace(motion.steps, forcing=finer.reduction.space.problem.forcing)
        richer = finer.reduction.enriched(replace(motion, steps=steps)).richer
        return replace(finer, reduction=richer)


def plan_nonlinear(
    problem: MeshProblem,
    stated: StatedProbes,
    specification: Specification,
    time_limit: float,
    start: WarmStart | None,
) -> tuple[Adapted[GridAndModel, CheckedPlan], MeshProbes]:
    """How the loop ended, and the limits' rows. Collective."""
    operators, report = problem.operators, problem.work.report
    if problem.problem.state_bounds:
        operators = WorkingSet(operators, 1.0).extended(operators)
    with report.stage("assemble"):
        no_radii = np.zeros(len(problem.embedding.free))
        probes = MeshProbes(problem.problem, stated, problem.assembler, no_radii)
    holds = specification.holds
    known = None if start is None else start.known
    table = None if start is None else start.control((holds[1:] + holds[:-1]) / 2)
    reduction = ReducedOnMesh.seeded(problem, operators, known, for_plan=True)
    grid = on_root(problem.comm, lambda: first_grid(reduction.model(), specification.holds))
    step = _Step(probes, specification, cost_weight(operators), Start(table=table))
    refiners: list[Refiner] = [_Refiner("quadrature"), _Refiner("basis")]
    refiners += [TimeGridRefiner(), OptimiserRefiner()]
    budget = Budget(report, time_limit=time_limit)
    return adapt(step, GridAndModel(grid, reduction), refiners, budget), probes


@dataclass(frozen=True)
class _Step:
    """Plans on the first rank, and then asks the mesh for the plan's true residuals. Collective.

    Attributes:
        weight: See `Yardstick`.
    """

    probes: MeshProbes
    specification: Specification
    weight: float
    start: Start

    def __call__(
        self, current: GridAndModel, last: CheckedPlan | None
    ) -> tuple[CheckedPlan, ErrorReport]:
        result = despite_breakdowns(
            lambda model: self._planned(model, current.grid, last), current.reduction
        )
        if result.report.is_met:
            assert isinstance(result.plan.state, Response)
            result.reduction.check_signs(result.plan.state.motion)
        return result, result.report

    def probes_of(self, model: ReducedOnMesh) -> tuple[Probes, tuple[Constraint, ...]]:
        """Only the first rank gets the dofs of ``state_bounds``."""
        with model.space.problem.work.report.stage("limits"):
            probes = self.probes.probes(model.space.operators.task, model.fields)
            return self.probes.with_own_limits(probes, model.fields)

    def _sweep(
        self, model: ReducedOnMesh, probes: Probes, state: Piecewise, table: np.ndarray
    ) -> float:
        holds = self.specification.holds
        signal = probes.signal(state, held(holds, table))
        return self.probes.sweep(probes.task, model.fields, signal, holds)

    def _first_sweep(
        self,
        model: ReducedOnMesh,
        grid: np.ndarray,
        probes: Probes,
        own_limits: tuple[Constraint, ...],
    ) -> float:
        def guess() -> tuple[float, Piecewise, np.ndarray]:
            rough = Yardstick(accuracy=1.0, sweep=1.0, weight=self.weight)
            dynamics = dynamics_for(model.model(), self.specification.holds, grid, rough)

            def respond(table: np.ndarray) -> Piecewise:
                with suppress(Breakdown):
                    return dynamics.respond(table)
                return first_response(dynamics)[1]

            return first_sweep(
                respond, dynamics.tracking, probes, own_limits, self.specification, self.weight
            )

        least, state, table = on_root(model.space.problem.comm, guess)
        return max(least, self._sweep(model, probes, state, table)) or 1.0

    def _planned(
        self, model: ReducedOnMesh, grid: np.ndarray, last: CheckedPlan | None
    ) -> CheckedPlan:
        comm, progress = model.space.problem.comm, model.space.problem.work.report
        (probes, own_limits), volume = self.probes_of(model), model.volume
        used = self._first_sweep(model, grid, probes, own_limits) if last is None else last.sweep
        yardstick = yardstick_for(self.specification, used, self.weight, not model.generation)
        planners: list[HeldPlanner] = []  # Only the first rank has one.

        def optimise() -> tuple[StageTrajectory, np.ndarray]:
            guess = None if last is None else last.plan.state
            dynamics = dynamics_for(model.model(), self.specification.holds, grid, yardstick, guess)
            planner = HeldPlanner.run(
                dynamics,
                probes,
                own_limits,
                self.specification,
                yardstick=yardstick,
                start=self.start if last is None else last.following,
                volume=volume,
                progress=progress,
            )
            planners.append(planner)
            assert isinstance(planner.found.state, Response)
            return planner.found.state.motion, planner.found.table

        with progress.stage("optimise"):
            motion, table = on_root(comm, optimise)
        sweep = self._sweep(model, probes, motion.state, table)
        sweep = sweep if sweep > 1e-6 * used else used
        enrichment = model.enriched(motion)
        richer_probes = self.probes_of(enrichment.richer)[0]
        # The default accuracy follows the range, so a plan whose range is smaller is made again.
        is_loose = sweep < used / (3 if self.specification.accuracy else 1.1)
        pending = {"optimiser"} if is_loose else set()
        if not model.generation:
            pending |= {"time", enrichment.cause}

        def assess() -> tuple[_MeasuredPlan, int]:
            return _assessed(
                planners[0], enrichment, richer_probes, frozenset(pending)
            ), progress.counts["iterations"]

        with progress.stage("estimate"):
            found, progress.counts["iterations"] = on_root(comm, assess)
        return CheckedPlan(reduction=model, sweep=sweep, enrichment=enrichment, **vars(found))


def _assessed(
    planner: HeldPlanner, enrichment: Enrichment, probes: Probes, pending: frozenset[str]
) -> _MeasuredPlan:
    """Measure a plan against the finer grid and the richer model, whose rows are ``probes``."""
    found, distances = planner.found, {}
    finer_grid = found.state.breaks
    if "time" not in pending:
        distances["time"], finer_grid = planner.in_time()
    better: Response | None
    try:
        better = planner.respond(enrichment.corrected(), found.state.breaks)
        distance = planner.distance(better, probes)
    except Breakdown:  # The next round finds out whether the equations are to blame.
        better, pending = None, pending | {enrichment.cause}
        distance = planner.distance(found.state, planner.exchange.probes)
    distances |= {cause: distance.scaled(share) for cause, share in enrichment.shares().items()}
    return _MeasuredPlan(
        plan=planner.plan(distances),
        report=planner.report(distances, pending),
        tracking=planner.tracking,
        following=planner.following,
        finer_grid=finer_grid,
        better=better,
    )
