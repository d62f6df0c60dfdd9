"""The search of `solve`: fit a basis to the control and the control to the basis, in turn."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._api.calls.coarse import coarse_stage
from ..._api.objects.control import bounded_of
from ..._api.objects.location import Location
from ..._api.objects.solution import Run, Solution
from ..._dense.adapt.goal import Goal
from ..._dense.adapt.refinement import CHATTER, Outcome, Round, limits_obstacle, refine_in_time
from ..._dense.constraints.bounds import ProjectedControl
from ..._dense.optimise.optimum import Optimum
from ..._dense.optimise.penalised import Guess
from ..._dense.time.grids import with_jumps
from ..._dense.time.schemes import Galerkin
from ..._paper.locate.locate import Budget
from ..basis.builder import BasisBuilder
from ..basis.error_weights import BASIS_SHARE, ROUGH, for_the_bound
from ..basis.growth import Growth
from ..basis.reduction import Decomposition, Reduction, reduce, wrap
from ..basis.snapshots import TrainingInput
from ..basis.space import KrylovSpace
from ..basis.targets import ErrorWeights
from ..loads.operators import assemble
from ..parallel.ranks import on_root
from ..parallel.workspace import Workspace
from ..statement.statement import Statement
from .data_accuracy import DataAccuracy
from .working_set import WorkingSet

_LOCATED_POINTS, _PER_JUMP = 17, 6  # a jump in the data needs a few points before and after it
# Step 1 takes at most so many points or, if that is more, so many unknowns over all controls.
_MOST_LOCATED, _LOCATED_UNKNOWNS = 99, 1500
_LOCATED_ALPHA = 1e-3  # of the cost's curvature: a smaller α shows the same times, at far more work
_SNAPSHOT_DEGREE = 4  # above the scheme's, so that snapshots see what the bound will
_ROOM = 0.8  # of the tolerance: with more than this taken, refining in time cannot succeed
# The search ends after so many rounds that leave more than this share of the best bound.
_GAIN, _PATIENCE = 0.7, 3
_FIRST_TOL = 3e-2  # for the rounds that find the first dofs to watch
_EXCHANGES = 30  # rounds that only add dofs to watch; each about halves the distance to a hot spot


@dataclass(frozen=True)
class _Pass:
    outcome: Outcome
    reduction: Reduction
    pod: Decomposition
    snapshot_grid: np.ndarray


class Search:
    """Mends the bound's largest cause, round by round. Collective."""

    def __init__(self, problem: Statement, work: Workspace, goal: Goal) -> None:
        self._goal, self._report = goal, work.report
        self._data = DataAccuracy.for_tolerance(goal.tol)
        operators = assemble(problem, work, self._data.tol)
        self._watch = WorkingSet(operators, goal.limit_tol) if problem.state_bounds else None
        operators = self._watch.extended(operators) if self._watch else operators
        rtol = float(np.clip(1e-4 * (goal.tol or 1e-6), 1e-12, 1e-7))
        with self._report.stage("snapshots"):
            self._space = KrylovSpace(operators, rtol)
            self._growth = Growth(self._space, rtol)
        self._fitter, self._margin = BasisBuilder(self._growth), 1.0
        self._last: Optimum | None = None
        self._first_guess: Guess | None = None
        self._offends, self._exchanges = False, 0
        self._rounds: list[Round] = []
        self._verdict: str | None = None

    def locate(self, coarse: Statement | None) -> Location:
        """Start from step 1."""
        operators, system = self._space.operators, self._space.diagonalised()[0]
        task, most = operators.task, self._goal.max_points
        jumps = len(with_jumps(task.breaks[[0, -1]], task.data, most)) - 2
        points = _LOCATED_POINTS + len(task.breaks) - 2 + _PER_JUMP * jumps
        points = min(points, most, max(_MOST_LOCATED, _LOCATED_UNKNOWNS // task.bounds.size))
        budget = Budget(points, least_alpha=_LOCATED_ALPHA * system.gain(task) ** 2)
        location, grid = coarse_stage(operators, system, coarse, budget)
        self.start_from(grid, bounded_of(location.control))
        self._first_guess = Guess(self._control.unprojected, {})
        return location

    def start_from(self, grid: np.ndarray, control: ProjectedControl) -> None:
        task = self._space.operators.task
        levels = [task.bounds.limits, *(limit.profiles.function for limit in task.limits)]
        self._grid = with_jumps(grid, [*task.data, *levels], self._goal.max_points)
        self._control = control

    def run(self, location: Location | None = None) -> tuple[Outcome, Solution]:
        """How the search ended, and the best solution that it found."""
        allowed, best, failures = self._approach(), None, 0
        while True:
            snapshot_grid = self._grid
            reduction, pod = self._fitter.fit(self._drive(), lambda n: self._wanted(allowed, n))  # noqa: B023
            outcome = self._optimise(reduction, self._goal)
            allowed = outcome.allowed if not outcome.optimum.seems_infeasible else np.inf
            if outcome.obstacle and self._offends:
                continue
            if best and best.outcome.optimum.seems_infeasible != outcome.optimum.seems_infeasible:
                best = None
            failures += best is not None and outcome.miss > _GAIN * best.outcome.miss
            if best is None or outcome.miss < best.outcome.miss or outcome.obstacle is None:
                best = _Pass(outcome, reduction, pod, snapshot_grid)
            if self._verdict or not (failures < _PATIENCE and self._mend(outcome)):
                break
        with self._report.stage("pod"):
            run = Run(best.outcome.optimum, self._report, None, self._rounds, best.snapshot_grid)
            solution = wrap(self._space, best.reduction, best.pod, run, location)
        return replace(
            best.outcome, obstacle=outcome.obstacle and (self._verdict or outcome.obstacle)
        ), solution

    def _approach(self) -> float:
        """Find control and grid on a rough space, as if it were the mesh; give the error allowed.

        A few dozen vectors give the control. Those that the bound needs would be wasted on a
        control that is still far off, and would slow the optimiser.
        """
        space = self._space

        def reduced() -> Reduction:
            whole = reduce(self._growth)
            return replace(whole, reduced=whole.reduced.without_outside_residual())

        is_early = self._watch is not None
        while True:
            with self._report.stage("snapshots"):
                self._growth.grow(self._drive(), lambda _: ROUGH)
                reduction = on_root(space.comm, reduced)
            goal = self._for_first_dofs() if is_early else self._goal
            outcome = self._optimise(reduction, goal, provisional=True)
            if outcome.obstacle == CHATTER:  # all that is left to do is to bound what was found
                self._goal, self._verdict = replace(self._goal, max_points=len(self._grid)), CHATTER
                return outcome.optimum.bound
            if outcome.optimum.seems_infeasible and not self._offends:
                return np.inf
            if not (is_early or self._offends):
                return outcome.allowed
            is_early = is_early and self._offends

    def _for_first_dofs(self) -> Goal:
        """The grid is not to chase a control that changes with each dof that joins the watched."""
        goal, points = self._goal, len(self._grid) * 5 // 4
        tol, limit_tol = max(goal.tol, _FIRST_TOL), max(goal.limit_tol, _FIRST_TOL / 5)
        return replace(goal, tol=tol, limit_tol=limit_tol, max_points=min(goal.max_points, points))

    def _mend(self, outcome: Outcome) -> bool:
        """Tighten what stood in the way, and return whether another round may help."""
        if outcome.obstacle not in ("basis", "data"):
            return False
        share = (outcome.optimum.shares or {})[outcome.obstacle]
        spent = [share / outcome.allowed if outcome.allowed else np.inf] * (
            not outcome.optimum.seems_infeasible
        )
        spent += [
            x.shares[outcome.obstacle] / max(x.allowed, x.least_violation)
            for x in outcome.optimum.limits
        ]
        factor = float(np.clip(BASIS_SHARE / max(spent), 0.01, 0.5))
        if outcome.obstacle == "basis":
            # The control has moved, so its snapshots do most of the mending.
            self._margin *= max(factor, 0.5) if self._margin == 1 else factor
            return True
        operators = self._data.tightened(self._space.operators, factor)
        self._space.take_operators(operators or self._space.operators)
        return operators is not None

    def _drive(self) -> TrainingInput:
        task, control = self._space.operators.task, self._control.function
        degree = max(_SNAPSHOT_DEGREE, *(function.degree for function in task.data))
        multiplier_terms = self._last and self._last.multiplier_terms(task)
        push = multiplier_terms[0] if multiplier_terms else None
        return TrainingInput(task, Galerkin(degree), self._grid, control, graded=True, push=push)

    def _wanted(self, allowed: float, modes: int) -> ErrorWeights:
        rooms = [each.room for each in self._last.limits] if self._last else []
        for_limits = _ROOM * self._margin * min(rooms, default=np.inf)
        problem = self._space.operators.task, self._growth.certifier.constants
        return for_the_bound(*problem, self._goal.tol, self._margin * allowed, for_limits, modes)

    def _optimise(self, reduction: Reduction, goal: Goal, provisional: bool = False) -> Outcome:
        report = self._report
        guess = self._last.guess_for_own_grid if self._last else self._first_guess

        def refine() -> tuple[Outcome, int]:
            start = reduction.reduced, goal, self._grid, guess
            outcome = refine_in_time(*start, report, room=_ROOM, provisional=provisional)
            return outcome, report.counts["iterations"]

        with report.stage("optimise"):
            outcome, report.counts["iterations"] = on_root(self._space.comm, refine)
        self._rounds += outcome.rounds
        self._grid, self._control = outcome.optimum.grid, outcome.optimum.control
        if self._watch:
            with report.stage("limits"):
                outcome = self._at_all_dofs(self._watch, outcome, reduction)
        self._last = outcome.optimum
        return outcome

    def _at_all_dofs(self, watch: WorkingSet, outcome: Outcome, reduction: Reduction) -> Outcome:
        """Check ``state_bounds`` on the mesh, and watch the dofs that pass them."""
        space = self._space
        found, offends = watch.check(
            space.operators, outcome.optimum, reduction.basis, space.pool.rows
        )
        self._exchanges += offends
        self._offends = offends and self._exchanges <= _EXCHANGES
        space.take_operators(watch.extended(space.operators))
        is_settled = any(each.is_infeasible for each in found.limits)
        is_own = outcome.obstacle is None or (outcome.optimum.seems_infeasible and not is_settled)
        obstacle = limits_obstacle(found) if is_own else outcome.obstacle
        return replace(outcome, optimum=found, obstacle=obstacle)
