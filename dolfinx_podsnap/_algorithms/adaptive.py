"""`solve`: Algorithm 1, repeated until the error bound meets a tolerance."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from .._assembly.operators import assemble
from .._basics.errors import ToleranceError
from .._bound.bound import fine_degree, fine_pieces
from .._constraints.bounds import Bounded
from .._locate.locate import Budget
from .._objects.control import bounded_of
from .._objects.problem import ControlProblem, statement_of
from .._objects.solution import Run, Solution
from .._parallel.blocks import EPS, diagonal, lengths
from .._parallel.ranks import largest, on_root, together
from .._parallel.workspace import Options, workspace
from .._pod.pod import Truncation
from .._refine.goal import Goal
from .._refine.refinement import Outcome, Round, refine_in_time
from .._snapshots.growth import Importance
from .._snapshots.krylov import KrylovSpace
from .._snapshots.snapshots import take_snapshots
from .._time.piecewise import Piecewise
from .._time.schemes import Galerkin
from .coarse import coarse_stage, read_coarse
from .reduction import Reduction, reduce

_LOCATED_POINTS = 17
_FINEST_DATA = 1e-14


def solve(
    problem: ControlProblem,
    *,
    tol: float | None = 1e-4,
    atol: float | None = 0.0,
    coarse: ControlProblem | None = None,
    scheme: str | None = None,
    max_points: int | None = None,
    progress: bool | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> Solution:
    """Find the optimal control, with ``error_bound <= atol + tol * control.norm``.

    Collective. Grid and modes are chosen for you. A control that is zero, to 1e-8 of the size
    that its data would normally call for, takes that size in place of its norm.

    Args:
        problem: The problem.
        tol, atol: The relative and absolute tolerance on the control, in L²(0, T; ℝ^m).
        coarse: The same problem on a coarse mesh, on which to find the first grid. By default
            a small space is chosen.
        scheme: ``"dg2"`` (the default), ``"dg1"``, ``"dg0"`` or ``"euler"``.
        max_points: The most time points to use; 20,000 by default.
        progress: Whether the first rank shows progress. By default it does in a terminal.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.

    Raises:
        ToleranceError: The tolerance cannot be reached. It says why, and its ``solution`` is
            the best found.
        ConvergenceError: A solver failed.
    """
    stated = statement_of(problem)
    comm = stated.comm
    with together(comm):
        goal = Goal.read(tol, atol, scheme, max_points)
        small = read_coarse(stated, coarse)
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options
    with workspace(comm, *options, progress) as work:
        accuracy = float(np.clip(1e-3 * (goal.tol or 1e-6), _FINEST_DATA, 1e-6))
        operators = assemble(stated, work, data_tol=accuracy)
        with work.report.stage("snapshots"):
            space = KrylovSpace(operators, max(accuracy / 10, 1e-12))
        budget = Budget(points=min(_LOCATED_POINTS + len(stated.breaks) - 2, goal.max_points, 99))
        location, grid = coarse_stage(operators, space.diagonalised()[0], small, budget)

        search = _Search(space, goal, grid, bounded_of(location.control), accuracy)
        outcome, reduction, snapshot_grid = search.run()
        with work.report.stage("pod"):
            run = Run(outcome.optimum, work.report, None, search.rounds, snapshot_grid)
            solution = reduction.solution(space, run, location)
    if outcome.obstacle:
        advice = "it has stopped improving, so raise tol or atol, or lower any ksp_rtol you set"
        raise ToleranceError(outcome.failure(solution.model.size, advice), solution)
    return solution


class _Search:
    """Takes snapshots, reduces and optimises in turn, mending the largest cause each time."""

    def __init__(
        self, space: KrylovSpace, goal: Goal, grid: np.ndarray, control: Bounded, data_tol: float
    ) -> None:
        self._space, self._operators, self._goal = space, space.operators, goal
        self._report = space.operators.work.report
        self._grid, self._control, self._data_tol = grid, control, data_tol
        self._guess: Piecewise | None = None
        self._margin = 0.02  # the share of the tolerance that the snapshots' own error may take
        self._tail = 0.03  # and of that, the POD's; the slack lets the model serve other problems
        self._earlier = np.zeros((0, 0))
        self.rounds: list[Round] = []

    def run(self) -> tuple[Outcome, Reduction, np.ndarray]:
        """The best outcome, its model, and the grid of its snapshots."""
        outcome, best, failures = self._approach(), None, 0
        while True:
            snapshot_grid = self._grid
            outcome, reduction = self._pass(self._goal, outcome.allowed)
            bound = outcome.optimum.bound
            failures += best is not None and bound > 0.7 * best[0].optimum.bound
            if best is None or bound < best[0].optimum.bound or outcome.obstacle is None:
                best = outcome, reduction, snapshot_grid
            if outcome.obstacle == "basis" and failures < 3:
                self._margin *= _tightening(outcome)
            elif outcome.obstacle != "data" or not self._resample(_tightening(outcome)):
                return replace(best[0], obstacle=outcome.obstacle), best[1], best[2]

    def _approach(self) -> Outcome:
        """Tighten the tolerance in stages, with no work on the mesh for a certificate.

        Accurate snapshots of a control that is still far off would be wasted.
        """
        goal, size, tol, retries = self._goal, self._control.norm, 1e-2, 0
        while True:
            last = tol * size <= 3 * (goal.atol + goal.tol * size) or tol < 1e-13
            stage = goal if last else replace(goal, tol=tol)
            outcome = self._pass(stage, stage.atol + stage.tol * size, provisional=True)[0]
            size = outcome.optimum.control.norm
            if outcome.obstacle == "basis" and retries < 3:
                self._tail *= _tightening(outcome) if retries or last else 1
                retries += 1
            elif outcome.obstacle or last:
                return outcome
            else:
                tol, retries = tol / 100, 0

    def _resample(self, factor: float) -> bool:
        """Sample the data more finely, and return whether that helped."""

        def sampled() -> tuple[float, float]:
            task = self._operators.task
            loads = [load for load in (task.source, task.target) if load.dropped]
            sizes = [load.function.norm() * np.sqrt(task.duration) for load in loads]
            worst = max(
                (load.dropped / size for load, size in zip(loads, sizes) if size), default=0
            )
            return sum(load.dropped for load in loads), worst

        before, achieved = sampled()
        # A fit that missed its last tolerance by far has run out of pieces, and would again.
        while self._data_tol > _FINEST_DATA and 0 < achieved < 1e3 * self._data_tol:
            self._data_tol = max(min(self._data_tol, achieved) * factor**2, _FINEST_DATA)
            self._operators = self._space.operators = self._operators.resampled(self._data_tol)
            after, achieved = sampled()
            if after < before / 2:
                return True
        return False

    def _pass(
        self, goal: Goal, allowed: float, provisional: bool = False
    ) -> tuple[Outcome, Reduction]:
        space, report = self._space, self._report
        with report.stage("snapshots"):
            snapshots = self._snapshots(allowed)
        matrices = self._operators.matrices
        capacity = largest(space.comm, diagonal(matrices.mass) / diagonal(matrices.plain))
        keep = Truncation(absolute=self._tail / np.sqrt(capacity))  # M to L²
        reduction = reduce(space, snapshots, keep, "L2", EPS / 10, provisional=provisional)

        def optimise() -> tuple[Outcome, int]:
            parts = reduction.reduced, goal
            room = 0.3 if provisional else 0.8
            outcome = refine_in_time(
                *parts, self._grid, self._guess, report, room=room, provisional=provisional
            )
            return outcome, report.counts["iterations"]

        with report.stage("optimise"):
            outcome, report.counts["iterations"] = on_root(space.comm, optimise)
        self.rounds += outcome.rounds
        self._grid, self._control = outcome.optimum.grid, outcome.optimum.control
        self._guess = self._control.proposal
        return outcome, reduction

    def _snapshots(self, allowed: float) -> np.ndarray:
        """Snapshots from the current control, scaled so that an error of 1 is acceptable."""
        space, task = self._space, self._operators.task
        factors = _sensitivities(space)

        def importance(state: Piecewise, adjoint: Piecewise) -> Importance:
            sizes = [state.norm(), adjoint.norm(), np.linalg.norm(state.ends[-1])]
            noise = 10 * EPS * float(factors @ sizes)
            # With a control of zero there is no tolerance to go by yet.
            unit = max(self._margin * allowed, noise) if allowed else 1e9 * noise
            return Importance(*(factors / unit if unit else 0 * factors))

        control = self._control.function
        pieces = fine_pieces(space.diagonalised()[0], task, self._grid, control.breaks)
        taken = take_snapshots(space, Galerkin(fine_degree(task)), pieces, control, importance)
        weigh = importance(taken.state, taken.adjoint)
        state = np.hypot(weigh.state, weigh.final_state / np.sqrt(task.duration))
        rows = [
            taken.weighted(state, weigh.adjoint, weigh.adjoint * task.duration / 100),
            weigh.final_state * taken.state.ends[-1:],
            np.pad(self._earlier, [(0, 0), (0, len(space) - self._earlier.shape[1])]),
        ]
        # Earlier snapshots stay, or the optimiser could return to what they ruled out.
        self._earlier = np.linalg.qr(np.concatenate(rows), mode="r")
        return self._earlier


def _tightening(outcome: Outcome) -> float:
    """The factor by which to tighten what caused the obstacle."""
    share = (outcome.optimum.shares or {})[outcome.obstacle or ""]
    return float(np.clip(0.1 * outcome.allowed / share, 0.01, 0.5))


def _sensitivities(space: KrylovSpace) -> np.ndarray:
    """How the bound grows with the errors that `Importance` lists."""
    operators, constants = space.operators, space.constants()
    alpha, actuators = operators.task.alpha, operators.loads.actuators
    adjoint = np.linalg.norm(lengths(space.comm, actuators, operators.matrices.weights)) / alpha
    state, final = np.sqrt([constants.observation, constants.terminal]) / (2 * np.sqrt(alpha))
    return np.array([state, adjoint, final])
