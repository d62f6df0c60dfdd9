"""Rounds of solving the reduced problem and growing it, until its solution stops changing."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace
from typing import Protocol, TypeVar

import numpy as np

from ..._dense.adapt.error_report import Round
from ..._dense.adapt.goal import Goal
from ..._dense.constraints.bounds import ProjectedControl
from ..._dense.nonlinear.collocation import Breakdown, StageTrajectory
from ..._dense.nonlinear.equations import negative_material
from ..._dense.nonlinear.estimate import starting_grid
from ..._dense.nonlinear.keeping import with_constraint_reports
from ..._dense.nonlinear.problem import Duals, NonlinearProblem, NonlinearSolution
from ..._dense.nonlinear.snapshots import take
from ..._dense.nonlinear.verdict import UNKNOWN, Verdict, judge
from ..._dense.optimise.optimum import Optimum
from ..._dense.time.piecewise import Piecewise
from ..loads.operators import Operators
from ..parallel.ranks import on_root
from .frozen import FrozenJacobian
from .growth import GrowingBasis
from .projection import integrals, project, project_cost

T = TypeVar("T")

_GROWTH, _FEWEST_NEW = 0.4, 8  # enough that each basis is clearly better than the last
_SNAPSHOTS_PER_MODE, _FEWEST_SNAPSHOTS = 0.6, 16
_ROUND_OFF = 1e-12
_MORE_POINTS = 0.5  # an error inside the basis acts on the control more than one outside
_FROZEN_AT = np.array([0.3, 0.8])  # of the horizon
_MOST_MODES, _MOST_ROUNDS = 400, 25
_PATIENCE = 4  # rounds that do not improve on the best
_STALLS = 2  # rounds in a row in which the optimiser gets stuck short of the tolerance
_RETRIES = 3  # richer bases that a breakdown is given
_EXCHANGES = 8  # solves in one round that only add dofs to watch


class Watcher(Protocol):
    """Keeps ``state_bounds`` by readings at the dofs that would pass them. See `WorkingSet`."""

    def extended(self, operators: Operators) -> Operators: ...

    def check(
        self, operators: Operators, found: Optimum, basis: np.ndarray, rows: np.ndarray
    ) -> tuple[Optimum, bool]: ...


class Search:
    """Collective. The reduced problem is solved on the first rank.

    Args:
        given, guess: As for `NonlinearProblem`.

    Attributes:
        projection, system, snapshot_times: Those of the last round.
    """

    def __init__(
        self,
        space: GrowingBasis,
        goal: Goal,
        given: ProjectedControl | None = None,
        guess: Piecewise | None = None,
        watch: Watcher | None = None,
    ) -> None:
        self._space, self._goal, self._given, self._guess = space, goal, given, guess
        self._problem, self._report, self._watch = space.problem, space.problem.work.report, watch
        self._rng, self._growths, self.snapshot_times = np.random.default_rng(0), 0, np.zeros(0)
        self.rounds: list[Round] = []
        self._is_crude = True
        if watch:
            self._problem.operators = watch.extended(self._problem.operators)
        with self._report.stage("snapshots"):
            space.seed()
        with self._report.stage("reduce"):
            self.projection, self.system = project(space, None, []), project_cost(space)

    def run(self) -> Verdict:
        control = [] if self._given is None else [self._given.function]
        task, forcing = self._problem.operators.task, self._problem.forcing
        grid = starting_grid(task, forcing, control, self._goal)
        last, best, idle, retries, stalls = None, None, 0, 0, 0
        while True:
            try:
                last = self._round(grid, last)
            except Breakdown as breakdown:
                if (retries := retries + 1) > _RETRIES or not len(breakdown.motion.stages):
                    raise breakdown.error from None
                if not self._grow(breakdown.motion, None) and self._is_exact:
                    raise breakdown.error from None
                continue
            self._record(last)
            if last.obstacle != "basis":
                return last
            idle = 0 if best is None or not last.excess > 0.8 * best.excess else idle + 1
            best = last if best is None or last.excess <= best.excess else best
            stalls = stalls + 1 if last.is_stuck and not self._is_crude else 0
            if stalls >= _STALLS:
                return replace(best, obstacle="optimiser")
            is_large = len(self._space.rows) >= _MOST_MODES or self._growths >= _MOST_ROUNDS
            if idle >= _PATIENCE or is_large:
                return best
            grid = last.found.optimum.grid
            self._grow(last.found.motion, last.found.duals, last.basis.over(last.allowed) < 0.5)

    @property
    def _is_exact(self) -> bool:
        return len(self._space.rows) == self._problem.operators.size

    def _reduced(self, work: Callable[[NonlinearProblem], T]) -> T:
        mesh, report, stop_on_short_step = self._problem, self._report, self._is_crude

        def compute() -> tuple[T, int]:
            with report.stage("quadrature"):
                parts = self.projection.equations, self.system, mesh.operators.task, mesh.forcing
            problem = NonlinearProblem(
                *parts, self._goal, report, self._given, self._guess, stop_on_short_step
            )
            return work(problem), report.counts["iterations"]

        with report.stage("optimise" if self._given is None else "respond"):
            result, report.counts["iterations"] = on_root(mesh.comm, compute)
        return result

    def _solve(self, grid: np.ndarray, near: NonlinearSolution | None) -> NonlinearSolution:
        return self._reduced(lambda problem: problem.solve(grid, near))

    def _round(self, grid: np.ndarray, last: Verdict | None) -> Verdict:
        self._is_crude = last is None or last.basis == UNKNOWN
        first = found = self._solve(grid, last.found if last else None)
        for _ in range(_EXCHANGES if self._watch else 0):
            kept = self._reduced(lambda problem: with_constraint_reports(problem, found.optimum))  # noqa: B023
            if not self._at_all_dofs(kept)[1]:
                break
            found = self._solve(found.optimum.grid, found)
        verdict = self._reduced(lambda problem: judge(problem, found, first, last))
        if self._is_crude and verdict.obstacle == "optimiser":
            verdict = replace(verdict, obstacle="basis")  # the next round is in less of a hurry
        if self._watch:
            shown, offends = self._at_all_dofs(verdict.shown)
            obstacle = "basis" if offends and verdict.obstacle is None else verdict.obstacle
            verdict = replace(verdict, shown=shown, obstacle=obstacle)
        if verdict.obstacle is None:
            self._reduced(lambda _: self._check_signs(verdict.found.motion))
        return verdict

    def _at_all_dofs(self, found: Optimum) -> tuple[Optimum, bool]:
        """With the excess at every dof; and whether more dofs had to be watched."""
        assert self._watch is not None
        problem, rows = self._problem, self._space.rows
        basis = np.eye(found.state.size)[:, len(problem.embedding.walls) :]
        with self._report.stage("limits"):
            found, offends = self._watch.check(problem.operators, found, basis, rows)
            problem.operators = self._watch.extended(problem.operators)
            self.system = project_cost(self._space, self.system)
        return found, offends

    def _check_signs(self, motion: StageTrajectory) -> None:
        """On all the candidates, of which the steps have seen only some."""
        stages = motion.stages.shape[1]
        ends = motion.instants[stages - 1 :: stages]
        for first in range(0, len(ends.times), 16):
            if error := negative_material(
                self.projection.untrimmed.terms, ends[first : first + 16]
            ):
                raise error

    def _grow(self, motion: StageTrajectory, duals: Duals | None, is_good: bool = False) -> bool:
        """Returns whether there are new modes. A model that ``is_good`` gets no more points."""
        space, size = self._space, len(self._space.rows)
        with self._report.stage("snapshots"):
            count = max(int(_SNAPSHOTS_PER_MODE * size), _FEWEST_SNAPSHOTS)
            snapshots = take(motion, duals, count, self._rng)
            if self._growths == 1:  # by now the state is roughly right
                ends = np.cumsum(snapshots.spans)
                typical = snapshots.at[np.searchsorted(ends, ends[-1] * _FROZEN_AT)]
                space.frozen = FrozenJacobian(self._problem, typical, space.whole)
            residuals = space.residuals(snapshots)
            wanted = max(int(_GROWTH * size), _FEWEST_NEW)
            new, left_out = space.corrections(snapshots, residuals, wanted)
        with self._report.stage("reduce"):
            # Modes and points are each added only if their error matters beside the other's.
            known, old = integrals(space, snapshots, residuals), self.projection
            missed = on_root(self._problem.comm, lambda: old.errors(known))
            ratios = [error / max(left_out[kind], _ROUND_OFF) for kind, error in missed.items()]
            points = old.points * (1 if is_good or max(ratios, default=0) <= _MORE_POINTS else 2)
            new = new[: wanted // 3] if min(ratios, default=0) > 1 else new
            space.rows = np.concatenate([space.rows, new])
            self.projection = project(
                space, snapshots.at, integrals(space, snapshots, residuals), points
            )
            self.system = project_cost(space)
        self.snapshot_times, self._growths = snapshots.at.times, self._growths + 1
        return len(space.rows) > size

    def _record(self, verdict: Verdict) -> None:
        shares, points = verdict.by_cause, len(verdict.found.optimum.grid)
        modes, error = len(self._space.rows), sum(shares.values())
        if np.isfinite(error):
            self.rounds.append(Round(points, modes, error, shares, certified=False))
            self._report.say(
                f"{points} points, {modes} modes: estimate {error:.2e}, {verdict.excess:.2g} "
                f"times what is allowed, mostly {max(shares, key=shares.__getitem__)}"
            )
