"""The linear `simulate`: grow a basis for one given control, in the one loop."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._dense.adapt.budget import SHARES, Budget
from ..._dense.adapt.error_report import ErrorReport, QuantityError
from ..._dense.adapt.goal import Goal
from ..._dense.adapt.loop import Adapted, Refiner, adapt
from ..._dense.constraints.bounds import ProjectedControl
from ..._dense.linear.nested import state_change
from ..._dense.linear.response import Trajectory, respond, unfitted
from ..._dense.model.profiles import Profiles
from ..._dense.model.readout import Readout
from ..._dense.time.grids import first_grid
from ..._util import checks
from ..basis.builder import BasisBuilder
from ..basis.growth import Growth
from ..basis.reduction import ModelOnMesh
from ..basis.space import KrylovSpace
from ..basis.state_size import StateSize
from ..basis.targets import ErrorWeights
from ..parallel.ranks import on_root
from ..parallel.workspace import Workspace
from ..statement.statement import Statement
from .data_accuracy import DataAccuracy
from .nested_basis import NestedBasisRefiner
from .refiners import (
    BasisRefiner,
    DataRefiner,
    Demand,
    Discretisation,
    rough_reduction,
    training_input,
)
from .working_set import WorkingSet

# The first basis has to give only the size of the response, and the times that resolve it.
_ROUGH = ErrorWeights(relative_state=30.0)
# A change below this share of the state's norm is round-off, and no size to be relative to.
_NO_CHANGE = 1e-9
# Marching is cheap and adapts by itself, so the basis also takes the share of the missing adjoint.
_BASIS_SHARE = 2 * SHARES["basis"]


@dataclass(frozen=True, kw_only=True)
class Response:
    """A reduced response, what it shows, and the error in L²(0, T; L²) that it may have."""

    path: Trajectory
    readout: Readout
    allowed: float


@dataclass(frozen=True, kw_only=True)
class _Discretisation(Discretisation):
    """With the relative jump of the state at which `respond` halves a step."""

    jump_tol: float


def simulate_linear(
    problem: Statement, work: Workspace, goal: Goal, control: ProjectedControl, fit: Profiles
) -> tuple[Adapted[_Discretisation, Response], ModelOnMesh]:
    """Collective. ``fit`` has the errors with which ``control`` follows what the user gave."""
    data = DataAccuracy.for_tolerance(goal.tol)
    operators = data.assemble(problem, work)
    if problem.state_bounds:  # The model holds no dof, and must say so if it is to optimise.
        operators = WorkingSet(operators, goal.limit_tol).extended(operators)
    rtol = float(np.clip(1e-3 * (goal.tol or 1e-6), 1e-12, 1e-6))  # of the sparse solves
    with work.report.stage("snapshots"):
        space = KrylovSpace(operators, rtol)
        builder = BasisBuilder(Growth(space, rtol))
        step = _Step(builder, StateSize(space), goal, control, fit)

    breaks = operators.task.breaks
    demand = step.rough_demand(breaks)
    basis: BasisRefiner[_Discretisation, Response] = BasisRefiner(builder, step.demand)
    if goal.prove:
        reduction = rough_reduction(builder, demand)
    else:
        basis = NestedBasisRefiner(builder, step.demand, slopes=step.slopes)
        reduction = basis.first(demand.training)
    first = _Discretisation(
        grid=breaks,
        reduction=reduction,
        pod=None,
        snapshot_grid=breaks,
        jump_tol=float(np.clip(1e-2 * (goal.tol or 1e-8), 1e-13, 1e-5)),
    )
    refiners: list[Refiner] = [_JumpRefiner(), DataRefiner(data, basis), basis]
    adapted = adapt(step, first, refiners, Budget(work.report, time_limit=goal.time_limit))

    best, grid = adapted.best, first_grid(breaks, checks.MAX_POINTS)
    return adapted, basis.model(best.discretisation, best.result.path.state, grid, control.function)


@dataclass(frozen=True)
class _Step:
    """Marches the reduced problem on the first rank, and measures it on all. Collective."""

    builder: BasisBuilder
    sizes: StateSize
    goal: Goal
    control: ProjectedControl
    fit: Profiles

    def __call__(
        self, current: _Discretisation, previous: Response | None
    ) -> tuple[Response, ErrorReport]:
        space, reduced = self.builder.growth.space, current.reduction.reduced

        def march() -> Trajectory:
            unseen = unfitted(reduced, self.fit)
            control, coarser = self.control.function, current.reduction.coarser
            if coarser is None:
                return respond(reduced, control, current.jump_tol, unseen)
            path = respond(reduced.without_outside_residual(), control, current.jump_tol, unseen)
            change = state_change(reduced.system, coarser, reduced.task, control, path.state.breaks)
            # Each sensor is to be as close as the state is on average, as it is with a proof.
            readings = change @ (reduced.system.loads.outputs.T * self.sizes.per_reading)
            in_l2 = np.sqrt(reduced.certificate.constants.plain) * change.norm()
            share = max(in_l2, np.linalg.norm(readings.rows(), axis=0).max(initial=0))
            by_cause = (path.by_cause or {}) | {"basis": coarser.weight * float(share)}
            return replace(path, bound=sum(by_cause.values()), by_cause=by_cause)

        with space.operators.work.report.stage("simulate"):
            path = on_root(space.comm, march)
            readings = path.state @ reduced.system.loads.outputs.T
            readout = Readout(reduced.task, self.control, readings)
            whole, change = self.sizes.norms(
                current.reduction.basis, path.state, readout.wall_factors
            )
        size = min(whole, change) if change > _NO_CHANGE * whole else whole
        error = QuantityError(
            name="the state",
            by_cause=path.by_cause or {},
            allowed=self.goal.atol + self.goal.tol * size,
            tolerance=self.goal.tolerance,
        )
        report = ErrorReport(
            errors=(error,),
            proven=self.goal.prove,
            points=len(path.state.breaks),
            modes=reduced.size,
            pending=frozenset({"basis"} if current.is_rough and self.goal.prove else ()),
        )
        return Response(path=path, readout=readout, allowed=error.allowed), report

    def rough_demand(self, grid: np.ndarray) -> Demand:
        return self._demand(grid, _ROUGH)

    def demand(self, result: Response, margin: float | None) -> Demand:
        """The state to the tolerance, and each sensor as closely as the state is on average."""
        grid = result.path.state.breaks
        if margin is None:
            return self.rough_demand(grid)
        share = margin * _BASIS_SHARE
        if not result.allowed:
            return self._demand(grid, ErrorWeights(relative_state=1 / (share * self.goal.tol)))
        return self._demand(grid, self.slopes().scaled(1 / (share * result.allowed)))

    def slopes(self) -> ErrorWeights:
        """The factors that take the errors of state and sensors to one in L²(0, T; L²)."""
        to_l2 = np.sqrt(self.builder.growth.certifier.constants.plain)
        return ErrorWeights(state=to_l2, outputs=self.sizes.per_reading)

    def _demand(self, grid: np.ndarray, weights: ErrorWeights) -> Demand:
        task, control = self.builder.growth.space.operators.task, self.control.function
        return Demand(training_input(task, grid, control, degree=control.degree), lambda _: weights)


class _JumpRefiner:
    """Refines in time, by lowering the jump at which the march halves a step."""

    cause = "time"

    def refine(
        self, current: _Discretisation, result: Response, factor: float
    ) -> _Discretisation | None:
        floor = 1e-14  # Smaller jumps are round-off.
        is_first = current.is_rough and current.reduction.coarser is None
        if is_first or current.jump_tol <= floor:
            return None
        return replace(current, jump_tol=max(current.jump_tol * min(factor, 0.5) ** 2, floor))
