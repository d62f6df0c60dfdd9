"""The linear `solve`: fit the control to a basis and the basis to the control, in the one loop.

It first runs on a rough basis as if that were the mesh. A few dozen vectors give the control and
its grid. The many more that the bound needs would be wasted on a control that is still far off.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._dense.adapt.budget import Budget
from ..._dense.adapt.error_report import ErrorReport
from ..._dense.adapt.goal import Goal
from ..._dense.adapt.loop import Adapted, Pass, Refiner, adapt
from ..._dense.adapt.time_grid import TimeGridRefiner
from ..._dense.constraints.bounds import ProjectedControl
from ..._dense.linear.continuation import AlphaRefiner, WorkLimit, first_factor
from ..._dense.linear.nested import without_proofs
from ..._dense.linear.optimal_control import Attempt, attempt
from ..._dense.model.dense import DenseSystem
from ..._dense.optimise.optimum import Optimum
from ..._dense.optimise.penalised import Guess
from ..._dense.time.grids import with_jumps
from ..._dense.time.piecewise import Piecewise
from ..basis.builder import BasisBuilder
from ..basis.error_weights import ROUGH, for_the_bound, slopes_of_bound
from ..basis.growth import Growth
from ..basis.reduction import ModelOnMesh, with_proof
from ..basis.space import KrylovSpace
from ..basis.targets import ErrorWeights
from ..loads.operators import Operators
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

# Each exchange about halves the distance to a hot spot. After so many, the dofs that still join
# are those of a flat maximum, and δ covers them anyway.
_MOST_EXCHANGES = 30
# A run that has reached its certified basis is nearly done, so its limit on work grows by this.
_TO_FINISH = 1.4


@dataclass(frozen=True)
class Start:
    """The first time grid and control. ``location`` is handed on to the user as it is."""

    grid: np.ndarray
    control: ProjectedControl
    location: Any = None


@dataclass(frozen=True, kw_only=True)
class Solved:
    """How the loop ended, its best optimum with proven errors, and that optimum's model."""

    adapted: Adapted
    optimum: Optimum
    model: ModelOnMesh
    location: Any


@dataclass(frozen=True, kw_only=True)
class _Discretisation(Discretisation):
    """With the state of the continuation in α, and of the working set.

    Attributes:
        alpha_factor: The factor on α, which `AlphaRefiner` lowers to 1.
        exchanges: The number of rounds in which dofs have joined the working set.
        grid_is_frozen: It is, for as long as dofs have joined in every round so far.
    """

    alpha_factor: float
    exchanges: int = 0
    grid_is_frozen: bool = False


@dataclass(frozen=True, kw_only=True)
class _Attempt(Attempt):
    """With whether ``state_bounds`` were checked at all dofs, and whether new ones violate them."""

    is_checked: bool = False
    has_new_violators: bool = False


def solve_linear(
    problem: Statement,
    work: Workspace,
    goal: Goal,
    find_start: Callable[[Operators, DenseSystem], Start],
) -> Solved:
    """Collective. ``find_start`` gets the operators and their projection on a first few vectors."""
    data = DataAccuracy.for_tolerance(goal.tol)
    operators = data.assemble(problem, work)
    working_set = WorkingSet(operators, goal.limit_tol) if problem.state_bounds else None
    operators = working_set.extended(operators) if working_set else operators
    rtol = float(np.clip(1e-4 * (goal.tol or 1e-6), 1e-12, 1e-7))  # of the sparse solves
    with work.report.stage("snapshots"):
        space = KrylovSpace(operators, rtol)
        builder = BasisBuilder(Growth(space, rtol))

    start, task = find_start(operators, space.diagonalised()[0]), operators.task
    levels = [task.bounds.limits, *(limit.profiles.function for limit in task.limits)]
    grid = with_jumps(start.grid, [*task.data, *levels], goal.max_points)
    demand = Demand(training_input(task, grid, start.control.function), lambda _: ROUGH)
    step = _Step(builder, goal, working_set, start.control.unprojected)
    basis: BasisRefiner[_Discretisation, _Attempt] = BasisRefiner(builder, step.demand)
    if goal.prove:
        reduction = rough_reduction(builder, demand, proven=False)
    else:
        basis = NestedBasisRefiner(builder, step.demand, slopes=step.slopes)
        reduction = basis.first(demand.training)
    first = _Discretisation(
        grid=grid,
        reduction=reduction,
        alpha_factor=first_factor(reduction.reduced),
        pod=None,
        snapshot_grid=grid,
        grid_is_frozen=working_set is not None,
    )

    refiners: list[Refiner] = [
        TimeGridRefiner(),
        _WorkingSetRefiner(basis),
        AlphaRefiner(),
        DataRefiner(data, basis),
        basis,
    ]
    limit = WorkLimit(reduction.reduced, len(grid))
    budget = Budget(
        work.report,
        time_limit=goal.time_limit,
        work_limit=lambda current: limit(current) * (1 if current.is_rough else _TO_FINISH),
    )
    adapted = adapt(step, first, refiners, budget)

    found, best = step.completed(adapted.best), adapted.best.discretisation
    model = basis.model(best, found.state, found.grid, found.control.unprojected)
    return Solved(adapted=adapted, optimum=found, model=model, location=start.location)


@dataclass(frozen=True)
class _Step:
    """Optimises on the first rank, and checks ``state_bounds`` on all. Collective."""

    builder: BasisBuilder
    goal: Goal
    working_set: WorkingSet | None
    first_guess: Piecewise

    @property
    def space(self) -> KrylovSpace:
        return self.builder.growth.space

    def __call__(
        self, current: _Discretisation, previous: _Attempt | None
    ) -> tuple[_Attempt, ErrorReport]:
        goal, problem, grid = self.goal, current.reduction.reduced, current.grid
        progress = self.space.operators.work.report
        if current.grid_is_frozen:
            # The optimum still moves with each dof that joins, so refining in time would be wasted.
            goal = replace(goal.loosened(), max_points=len(grid))
        guess = previous.guess_for(grid) if previous else Guess(self.first_guess, {})

        def optimise() -> tuple[Attempt, int]:
            seen = problem.without_outside_residual() if current.is_rough else problem
            factor, coarser = current.alpha_factor, current.reduction.coarser
            found = attempt(seen, goal, grid, guess, progress, factor, coarser)
            return found, progress.counts["iterations"]

        with progress.stage("optimise"):
            found, progress.counts["iterations"] = on_root(self.space.comm, optimise)
        result = _Attempt(**vars(found))
        # The check costs a pass over the mesh, so it waits until the grid is fine enough.
        if self.working_set and len(result.finer_grid) == len(grid):
            optimum, has_new_violators = self._at_all_dofs(current, result.optimum)
            result = replace(
                result,
                optimum=optimum,
                is_checked=True,
                has_new_violators=has_new_violators and current.exchanges < _MOST_EXCHANGES,
            )

        report = result.report(goal, proven=not current.is_rough)
        pending = {"basis"} if current.is_rough and goal.prove else set()
        needs_dofs = result.has_new_violators and ("basis" in pending or not report.is_met)
        if needs_dofs or current.grid_is_frozen:
            pending.add("working set")
        if current.grid_is_frozen:  # The limits' errors are for a looser tolerance.
            report = replace(report, errors=report.errors[:1])
        return result, replace(report, pending=report.pending | pending)

    def demand(self, result: _Attempt, margin: float | None) -> Demand:
        """For `BasisRefiner`: snapshots of the latest optimum, weighted as in its bound."""
        task, found = self.space.operators.task, result.optimum
        from_limits = found.multiplier_terms(task)
        training = training_input(
            task, found.grid, found.control.function, from_limits[0] if from_limits else None
        )
        if margin is None:
            return Demand(training, lambda _: ROUGH)
        # A basis that is better than round-off allows would cost much, and gain nothing.
        allowed = margin * max(result.allowed, (found.shares or {}).get("rounding", 0.0))
        constants = self.builder.growth.certifier.constants
        # Truncating the POD adds to the state's error, so the space aims below what limits allow.
        for_limits = 0.8 * margin * min((each.room for each in found.limits), default=np.inf)
        return Demand(
            training,
            lambda modes: for_the_bound(task, constants, self.goal.tol, allowed, for_limits, modes),
        )

    def slopes(self) -> ErrorWeights:
        """For `NestedBasisRefiner`."""
        return slopes_of_bound(self.space.operators.task, self.builder.growth.certifier.constants)

    def completed(self, best: Pass[_Discretisation, _Attempt]) -> Optimum:
        """A round's optimum with all its bounds, which a loop that ended early may have skipped."""
        current, found = best.discretisation, best.result.optimum
        # With prove=False the estimate stays, unless it was made for a raised α.
        is_redone = current.is_rough and (self.goal.prove or current.alpha_factor > 1)
        if is_redone:
            problem, estimated = with_proof(self.builder.growth, current.reduction).reduced, found
            with self.space.operators.work.report.stage("bound"):
                found = on_root(
                    self.space.comm,
                    lambda: problem.presolved().assess(estimated, self.goal.limit_tol).optimum,
                )
        if self.working_set and (is_redone or not best.result.is_checked):
            found = self._at_all_dofs(current, found)[0]
        return found if self.goal.prove else without_proofs(found)

    def _at_all_dofs(self, current: _Discretisation, found: Optimum) -> tuple[Optimum, bool]:
        """With δ for all dofs, and whether new ones violate the limits and have joined."""
        assert self.working_set is not None
        space, basis = self.space, current.reduction.basis
        with space.operators.work.report.stage("limits"):
            checked = self.working_set.check(space.operators, found, basis, space.pool.rows)
            space.take_operators(self.working_set.extended(space.operators))
        return checked


@dataclass
class _WorkingSetRefiner:
    """The exchange method: builds the reduced problem anew, with the dofs that have joined."""

    basis: BasisRefiner[_Discretisation, _Attempt]
    cause: str = "working set"

    def refine(self, current: _Discretisation, result: _Attempt, factor: float) -> _Discretisation:
        current = replace(
            current,
            exchanges=current.exchanges + result.has_new_violators,
            grid_is_frozen=current.grid_is_frozen and result.has_new_violators,
        )
        return self.basis.rebuilt(current, result)
