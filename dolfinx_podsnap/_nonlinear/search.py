"""Rounds of solving the reduced problem and growing it, until its solution stops changing."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._constraints.bounds import Bounded
from .._hyper import estimate
from .._hyper.collocation import Breakdown, Motion
from .._hyper.equations import negative_material
from .._hyper.estimate import Change
from .._hyper.problem import Duals, Found, NonlinearProblem
from .._hyper.snapshots import take
from .._parallel.ranks import on_root
from .._refine.goal import Goal
from .._refine.refinement import Round
from .._time.piecewise import Piecewise
from .frozen import Frozen
from .growth import GrowingBasis
from .projection import project

_GROWTH, _FEWEST_NEW = 0.4, 8  # enough that each basis is clearly better than the last
_SNAPSHOTS_PER_MODE, _FEWEST_SNAPSHOTS = 0.6, 16
_MOST_MODES = 600
_PATIENCE = 4  # rounds that do not improve on the best
_RETRIES = 4  # richer bases that a breakdown is given
_TIME_SHARE = 0.6  # of the tolerance
_SETTLED = 1.3  # a grid that has grown by more may have layers that the basis has not seen
_UNKNOWN = Change(np.inf, np.inf)


@dataclass(frozen=True)
class Verdict:
    """A solution with the estimates of its error.

    Attributes:
        basis: The change from the solution on the last basis and quadrature.
        obstacle: The cause that keeps it from the tolerance, or None.
    """

    found: Found
    basis: Change
    time: Change
    allowed: Change
    obstacle: str | None = None

    @property
    def shares(self) -> dict[str, Change]:
        return {
            "time": self.time,
            "basis": self.basis,
            "optimiser": Change(self.found.remainder, 0),
        }

    @property
    def excess(self) -> float:
        return sum(self.shares.values(), Change(0, 0)).over(self.allowed)

    @property
    def by_cause(self) -> dict[str, float]:
        """For the control or, in a simulation, for the state."""
        simulated = self.found.duals is None
        return {cause: x.state if simulated else x.control for cause, x in self.shares.items()}


class Search:
    """Collective. The reduced problem is solved on the first rank.

    Attributes:
        projection, snapshot_times: Those of the last round.
    """

    def __init__(
        self, space: GrowingBasis, goal: Goal, given: Bounded | None, guess: Piecewise | None
    ) -> None:
        self._space, self._goal, self._given, self._guess = space, goal, given, guess
        self._problem, self._report = space.problem, space.problem.work.report
        self._rng, self._growths = np.random.default_rng(0), 0
        self.snapshot_times, self.rounds = np.zeros(0), []  # type: ignore[var-annotated]

    def run(self) -> Verdict:
        problem, comm, retries = self._problem, self._problem.comm, 0
        control = [] if self._given is None else [self._given.function]
        grid = estimate.starting_grid(
            problem.operators.task, problem.forcing, control, self._goal.max_points
        )
        with self._report.stage("snapshots"):
            self._space.seed()
        with self._report.stage("reduce"):
            self.projection = project(self._space, None, [])
        last: Verdict | None = None
        best, idle = None, 0
        while True:
            try:
                last, self._report.counts["iterations"] = on_root(
                    comm,
                    lambda: self._round(grid, last),  # noqa: B023
                )
            except Breakdown as breakdown:
                if (retries := retries + 1) > _RETRIES or not len(breakdown.motion.stages):
                    raise breakdown.error from None
                self._grow(breakdown.motion, None)
                continue
            self._record(last)
            if last.obstacle != "basis":
                return last
            if best is None or last.excess < best.excess or np.isinf(best.excess):
                idle, best = idle * (best is not None and last.excess > 0.8 * best.excess), last
            idle, grid = idle + 1, last.found.optimum.grid
            if idle > _PATIENCE or len(self._space.rows) >= _MOST_MODES:
                return best
            self._grow(last.found.motion, last.found.duals)

    def _round(self, grid: np.ndarray, last: Verdict | None) -> tuple[Verdict, int]:
        mesh, report = self._problem, self._report
        with report.stage("quadrature"):
            parts = self.projection.equations, self.projection.system, mesh.operators.task
        problem = NonlinearProblem(
            *parts, mesh.forcing, self._goal, report, self._given, self._guess
        )
        with report.stage("optimise" if self._given is None else "respond"):
            found = problem.solve(grid, last.found if last else None)
            basis = _UNKNOWN if last is None else estimate.change(problem, found, last.found)
            time = _UNKNOWN if last is None else last.time
            verdict = Verdict(found, basis, time, estimate.allowed(problem, found), "basis")
            if last is not None:
                verdict = _in_time(problem, verdict)
            if verdict.obstacle is None:
                self._check_signs(verdict.found.motion)
        return verdict, report.counts["iterations"]

    def _check_signs(self, motion: Motion) -> None:
        """On all the candidates, of which the steps have seen only some."""
        for step in range(len(motion.stages)):
            if error := negative_material(self.projection.untrimmed.terms, motion.step(step)[-1:]):
                raise error

    def _grow(self, motion: Motion, duals: Duals | None) -> None:
        space, size = self._space, len(self._space.rows)
        with self._report.stage("snapshots"):
            count = max(int(_SNAPSHOTS_PER_MODE * size), _FEWEST_SNAPSHOTS)
            snapshots = take(motion, duals, count, self._rng)
            if self._growths == 1:
                thirds = np.searchsorted(
                    np.cumsum(snapshots.spans), snapshots.spans.sum() * np.array([0.3, 0.8])
                )
                space.frozen = Frozen(self._problem, snapshots.at[thirds], space.whole)
            residuals = space.residuals(snapshots)
            space.grow(snapshots, residuals, max(int(_GROWTH * size), _FEWEST_NEW))
        with self._report.stage("reduce"):
            self.projection = project(space, snapshots, residuals)
        self.snapshot_times, self._growths = snapshots.at.times, self._growths + 1

    def _record(self, verdict: Verdict) -> None:
        shares, points = verdict.by_cause, len(verdict.found.optimum.grid)
        modes, error = len(self._space.rows), sum(shares.values())
        if np.isfinite(error):
            self.rounds.append(Round(points, modes, error, shares, certified=False))
            self._report.say(
                f"{points} points, {modes} modes: estimate {error:.2e}, {verdict.excess:.2g} "
                f"times what is allowed, mostly {max(shares, key=shares.__getitem__)}"
            )


def _in_time(problem: NonlinearProblem, verdict: Verdict) -> Verdict:
    """Refine the grid as far as the basis makes it worth while, and say what is in the way."""
    basis, first = verdict.basis.over(verdict.allowed), len(verdict.found.optimum.grid)
    wanted = max(_TIME_SHARE, basis / 30)
    if basis > 1 and verdict.time.over(verdict.allowed) <= wanted:
        return verdict
    while True:
        found, grid = verdict.found, verdict.found.optimum.grid
        error, squares = estimate.time_error(problem, found)
        verdict = replace(verdict, time=error, allowed=estimate.allowed(problem, found))
        if verdict.excess <= 1:
            return replace(verdict, obstacle=None if len(grid) <= _SETTLED * first else "basis")
        if (time := error.over(verdict.allowed)) <= wanted:
            stuck = found.remainder > 0.3 * verdict.allowed.control and basis < 1
            return replace(verdict, obstacle="optimiser" if stuck else "basis")
        finer = estimate.refined(problem, grid, squares, 0.6 * wanted / time)
        if len(finer) == len(grid):
            return replace(verdict, obstacle="time" if basis < time else "basis")
        verdict = replace(verdict, found=problem.solve(finer, found))
        if basis > 3 or len(finer) > 4 * first:
            # The next round checks the grid. It has to change the basis in any case.
            return verdict
