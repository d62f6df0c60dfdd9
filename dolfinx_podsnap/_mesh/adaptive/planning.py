"""The linear `plan`: fit a table to a basis and the basis to the table, in the one loop.

It first plans roughly on a rough basis. That gives the range that the state sweeps, the size of the
table's jumps and most of the cuts. The basis that proves the plan is then built for those.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._dense.adapt.budget import SHARES, Budget
from ..._dense.adapt.error_report import ErrorReport
from ..._dense.adapt.loop import Adapted, Refiner, adapt
from ..._dense.error.held_response import respond_on
from ..._dense.plan.first_sweep import first_sweep
from ..._dense.plan.requirement import BACK_OFF
from ..._dense.plan.start import Start, coarse_holds
from ..._dense.plan.step import MODEL_SHARE, OVERSTATEMENT, Planned, plan_once
from ..._dense.specification.holds import held
from ..._dense.specification.record import (
    COST,
    RELATIVE_ACCURACY,
    PlanRecord,
    Specification,
    Yardstick,
)
from ..._dense.time.piecewise import Piecewise, merge
from ..basis.builder import BasisBuilder
from ..basis.error_weights import ROUGH
from ..basis.growth import Growth
from ..basis.reduction import ModelOnMesh
from ..basis.space import KrylovSpace
from ..loads.operators import Operators
from ..loads.probes import MeshProbes
from ..parallel.blocks import multiply
from ..parallel.ranks import on_root, total
from ..parallel.workspace import Workspace
from ..statement.probes import StatedProbes
from ..statement.statement import Statement
from .data_accuracy import DataAccuracy
from .refiners import (
    BasisRefiner,
    DataRefiner,
    Demand,
    Discretisation,
    rough_reduction,
    training_input,
)
from .working_set import WorkingSet

# The rough basis is right to about this share of the range, and its plan need be no closer.
_ROUGH_ACCURACY = 5e-3
# The bound at a point is far above the error in the mean, and the solves and the data must be as
# much finer than the accuracy. The loop tightens the data further if that is not enough.
_SOLVER_TOL, _DATA_TOL = 1e-9, 1e-6
# The snapshots, which order the modes, are those of the table's means over this many steps.
_TRAINING_STEPS = 8
# The basis is grown for the worst band of frequencies. All of them leave this multiple of it.
_BANDS = 2.0
# Of each side of state_bounds, a model keeps this many of the dofs that come nearest to it.
_KEPT_DOFS = 40


@dataclass(frozen=True, kw_only=True)
class _Discretisation(Discretisation):
    """With the times at which the response needs breaks. Its grid is the holds."""

    finer: np.ndarray


def plan_linear(
    problem: Statement,
    stated: StatedProbes,
    specification: Specification,
    work: Workspace,
    *,
    proven: bool,
    time_limit: float,
) -> tuple[Adapted[_Discretisation, Planned], ModelOnMesh]:
    """How the loop ended, and the model of its best plan. Collective."""
    data, holds = DataAccuracy.for_tolerance(_DATA_TOL), specification.holds
    operators = data.assemble(problem, work)
    working_set = WorkingSet(operators, RELATIVE_ACCURACY) if problem.state_bounds else None
    operators = working_set.extended(operators) if working_set else operators
    with work.report.stage("assemble"):
        radii = np.sqrt(operators.matrices.weights / operators.matrices.definiteness.mass_floor)
        probes = MeshProbes(problem, stated, operators.assembler, radii)
    with work.report.stage("snapshots"):
        builder = BasisBuilder(Growth(KrylovSpace(operators, _SOLVER_TOL), _SOLVER_TOL))

    step = _Step(builder, probes, specification, working_set, proven, cost_weight(operators))
    first = _Discretisation(
        grid=holds,
        reduction=rough_reduction(builder, step.rough_demand()),
        pod=None,
        snapshot_grid=holds,
        finer=np.zeros(0),
    )
    basis: BasisRefiner[_Discretisation, Planned] = BasisRefiner(builder, step.demand)
    refiners: list[Refiner] = [_TimeRefiner(), DataRefiner(data, basis), basis]
    adapted = adapt(step, first, refiners, Budget(work.report, time_limit=time_limit))

    plan = adapted.best.result.plan
    model = basis.model(
        adapted.best.discretisation, plan.state, holds, held(plan.holds, plan.table)
    )
    final = probes.probes(model.record.reduced.task, model.modes.rows)
    kept = PlanRecord(
        specification=specification,
        yardstick=plan.yardstick,
        reading_names=stated.names.readings,
        readings=final.readings,
        region_names=stated.names.regions,
        regions=final.regions,
        aliases=stated.names.aliases,
    )
    record = replace(model.record, plan=kept, accuracy=plan.yardstick.accuracy)
    return adapted, replace(model, record=record)


def yardstick_for(
    specification: Specification, sweep: float, weight: float, is_rough: bool
) -> Yardstick:
    """For a state that sweeps this range, and a basis that may still be rough."""
    # Two digits make the accuracy the same on any number of ranks.
    sweep = float(f"{sweep:.2g}")
    accuracy = specification.accuracy or RELATIVE_ACCURACY * sweep
    if is_rough:
        accuracy = max(accuracy, _ROUGH_ACCURACY * sweep)
    return Yardstick(accuracy=accuracy, sweep=max(sweep, accuracy), weight=weight)


def cost_weight(operators: Operators) -> float:
    """Twice the cost of a miss of one unit everywhere and at all times. Collective."""
    matrices, task = operators.matrices, operators.task
    ones = np.ones((1, len(operators.embedding.free)))
    local = task.duration * multiply(matrices.observation, ones) + matrices.weigh_final(ones)
    of_field = max(total(operators.comm, local.sum(axis=1)).item(), 0.0)
    return of_field + task.duration * float(np.sum(task.sensor_scales**2))


@dataclass(frozen=True)
class _Step:
    """Plans on the first rank, and measures the state's range on all. Collective."""

    builder: BasisBuilder
    probes: MeshProbes
    specification: Specification
    working_set: WorkingSet | None
    proven: bool
    weight: float

    @property
    def space(self) -> KrylovSpace:
        return self.builder.growth.space

    def __call__(
        self, current: _Discretisation, previous: Planned | None
    ) -> tuple[Planned, ErrorReport]:
        reduced, comm = current.reduction.reduced, self.space.comm
        progress, specification = self.space.operators.work.report, self.specification
        if current.is_rough:
            coarse = coarse_holds(specification.holds, reduced.task.bounds)
            specification = replace(specification, holds=coarse)
        holds = specification.holds
        with progress.stage("limits"):
            fields = self.space.pool.fields(current.reduction.basis)
            probes = self.probes.probes(reduced.task, fields)
            probes, own_limits = self.probes.with_own_limits(probes, fields)

        def sweep_of(state: Piecewise, table: np.ndarray) -> float:
            signal = probes.signal(state, held(holds, table))
            return self.probes.sweep(reduced.task, fields, signal, holds)

        def plan_for(sweep: float, start: Start) -> Planned:
            yardstick = self._yardstick(sweep, current.is_rough)
            # A rough plan keeps the final margins, or a narrow band would leave it no room.
            back_off = BACK_OFF * self._yardstick(sweep, False).accuracy / yardstick.accuracy
            start = replace(start, finer=current.finer, back_offs=[back_off])

            def on_first_rank() -> tuple[Planned, int]:
                return plan_once(
                    reduced,
                    probes,
                    own_limits,
                    specification,
                    yardstick=yardstick,
                    start=start,
                    proven=self.proven,
                    progress=progress,
                ), progress.counts["iterations"]

            planned, progress.counts["iterations"] = on_root(comm, on_first_rank)
            return planned

        if previous is None:

            def respond(table: np.ndarray) -> Piecewise:
                pieces = reduced.task.partition(holds)
                return respond_on(reduced.system, reduced.task, held(holds, table), pieces, 2)

            least, state, table = on_root(
                comm,
                lambda: first_sweep(
                    respond, reduced.tracking, probes, own_limits, specification, self.weight
                ),
            )
            start, sweep = Start(), max(least, sweep_of(state, table)) or 1.0
        else:
            start, sweep = previous.following, previous.sweep
        # The default accuracy follows the range, so a plan whose range is smaller is made again.
        for _ in range(3):
            planned = plan_for(sweep, start)
            found, used = sweep_of(planned.plan.state, planned.plan.table), sweep
            # A state that stays at rest has no range, apart from what the solver leaves over.
            is_at_rest = found < (1e-2 if planned.is_idle else 1e-9) * used
            start, sweep = planned.following, used if is_at_rest else found
            if sweep > used / (3 if current.is_rough or self.specification.accuracy else 1.1):
                break
        # Unbounded controls can widen the range at will, which must not loosen the accuracy.
        planned = replace(planned, sweep=sweep if current.is_rough else min(sweep, used))
        self._keep_tight_dofs(planned, len(probes.names.regions))
        if not current.is_rough:
            return planned, planned.report
        # A gap on coarse holds would say nothing of the user's.
        planned = replace(planned, plan=replace(planned.plan, cost_gap=None))
        return planned, replace(planned.report, pending=frozenset({"basis"}))

    def _yardstick(self, sweep: float, is_rough: bool) -> Yardstick:
        return yardstick_for(self.specification, sweep, self.weight, is_rough)

    def _keep_tight_dofs(self, planned: Planned, regions: int) -> None:
        """Give the next basis, and so the model, the dofs at which ``state_bounds`` are nearest."""
        if self.working_set is not None:
            sides = [rows for index, rows in sorted(planned.tight_dofs.items()) if index >= regions]
            self.working_set.add(self.probes.own_dofs([rows[:_KEPT_DOFS] for rows in sides]))
            self.space.take_operators(self.working_set.extended(self.space.operators))

    def rough_demand(self) -> Demand:
        task = self.space.operators.task
        rest = Piecewise.constant(task.breaks, np.clip(0.0, *task.bounds(task.breaks[:1]))[0])
        return Demand(training_input(task, task.breaks, rest), lambda _: ROUGH)

    def demand(self, result: Planned, margin: float | None) -> Demand:
        """For `BasisRefiner`: the response to the data, and to a step of each control.

        The residuals of a table's jumps are nearly orthogonal. So one step that is as large as all
        of them together stands for this table or any like it, however many holds there are.
        """
        if margin is None:
            return self.rough_demand()
        task, plan = self.space.operators.task, result.plan
        jumps = np.linalg.norm(np.diff(plan.table, axis=0, prepend=0), axis=0)
        sizes = np.maximum(jumps, result.scales) * _BANDS * np.sqrt(len(jumps))
        grid = np.linspace(task.breaks[0], task.breaks[-1], _TRAINING_STEPS + 1)
        control = held(plan.holds, plan.table).project(grid, 0)

        share = margin * SHARES["basis"]
        yardstick = self._yardstick(result.sweep, is_rough=False)
        any_time = result.allowed_error * yardstick.accuracy / plan.yardstick.accuracy
        if plan.refusal:  # A violation is wanted to a share of itself, whatever the accuracy.
            any_time = result.allowed_error
        in_cost = 0.0
        if plan.objective.kind == COST and not plan.refusal:
            miss = MODEL_SHARE * yardstick.in_cost_norm(plan.value) or np.inf
            in_cost = 1 / (share * miss * (1 if self.proven else OVERSTATEMENT))
        constants = self.builder.growth.certifier.constants
        final = max(1 / (share * any_time), np.sqrt(constants.terminal) * in_cost)
        # An error that is at most E at all times is at most E √T in the running cost.
        running = np.sqrt(constants.observation * task.duration) * in_cost
        weights = replace(
            ROUGH,
            steps=sizes * max(final, running),
            state=np.sqrt(constants.observation) * in_cost,
            final_state=final,
            outputs=task.sensor_scales * in_cost,
        )
        return Demand(training_input(task, merge(grid, task.breaks), control), lambda _: weights)


class _TimeRefiner:
    """Plans again on the pieces that the bound found necessary."""

    cause = "time"

    def refine(
        self, current: _Discretisation, result: Planned, factor: float
    ) -> _Discretisation | None:
        finer = result.plan.state.breaks
        if current.is_rough or len(finer) <= len(current.finer):
            return None
        return replace(current, finer=finer)
