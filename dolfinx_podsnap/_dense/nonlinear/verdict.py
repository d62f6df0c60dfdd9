"""Whether a reduced solution meets its goal, and the refinement in time that may take it there."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..optimise.optimum import Optimum
from ..time.grids import bisect, divisible
from . import estimate
from .estimate import Change
from .keeping import shifted, with_constraint_reports
from .problem import NonlinearProblem, NonlinearSolution

_TIME_SHARE = 0.6  # of the tolerance
_AHEAD = 30  # a grid is refined until its error is this many times below the basis'
_SETTLED = 1.3  # a grid that has grown by more may have layers that the basis has not seen
_AIM = 0.7  # of the error wanted, so that one refinement is as a rule enough
_STUCK = 0.3  # of the tolerance: an optimiser that leaves more is to blame
_OUTGROWN = 4  # a grid that has grown by this factor needs new snapshots before it grows further
_SURE = 0.1  # the share of a least excess by which it may still change
_FINE_ENOUGH = 60  # points, on which an excess that cannot be avoided is not the grid's
UNKNOWN = Change(np.inf, np.inf)


@dataclass(frozen=True)
class Verdict:
    """A solution with the estimates of its error.

    Attributes:
        shown: Its optimum, with the response on a finer grid once there is one.
        basis: The change from the solution on the last basis and quadrature.
        obstacle: What keeps it from the goal: None, "limits" or a cause of the error.
    """

    found: NonlinearSolution
    shown: Optimum
    basis: Change
    time: Change
    allowed: Change
    obstacle: str | None

    @property
    def shares(self) -> dict[str, Change]:
        optimiser = Change(self.found.remainder, 0)
        return {"time": self.time, "basis": self.basis, "optimiser": optimiser}

    @property
    def excess(self) -> float:
        return sum(self.shares.values(), Change(0, 0)).over(self.allowed)

    @property
    def is_stuck(self) -> bool:
        return self.found.stalled and self.found.remainder > self.allowed.control

    @property
    def by_cause(self) -> dict[str, float]:
        """For the control or, in a simulation, for the state."""
        simulated = self.found.duals is None
        return {cause: x.state if simulated else x.control for cause, x in self.shares.items()}


def judge(
    problem: NonlinearProblem,
    found: NonlinearSolution,
    first: NonlinearSolution,
    last: Verdict | None,
) -> Verdict:
    """``first`` is this basis' first solution, which started from that of ``last``."""
    verdict = _unjudged(problem, found, UNKNOWN, last.time if last else UNKNOWN)
    if last is None:
        return verdict
    # The change is the last basis' error, and a limit needs only this one's.
    moved = shifted(problem, last.found.optimum, first.start.path.continuous()) / 2
    basis = replace(estimate.change(problem, found, last.found), limits=moved)
    verdict = replace(verdict, basis=basis)
    if verdict.shown.seems_infeasible:
        return _beyond_reach(problem, verdict, last)
    return _in_time(problem, verdict)


def _unjudged(
    problem: NonlinearProblem, found: NonlinearSolution, basis: Change, time: Change
) -> Verdict:
    shown = with_constraint_reports(problem, found.optimum)
    return Verdict(found, shown, basis, time, estimate.allowed(problem, found), "basis")


def _beyond_reach(problem: NonlinearProblem, verdict: Verdict, last: Verdict) -> Verdict:
    """Limits count as impossible once a richer basis and a finer grid leave the same excess."""
    now, before = (max(x.least_violation for x in each.shown.limits) for each in (verdict, last))
    if abs(now - before) <= _SURE * now and len(last.found.optimum.grid) > 2 * estimate.FIRST_STEPS:
        return replace(verdict, obstacle="limits")
    if len(grid := verdict.found.optimum.grid) < min(_FINE_ENOUGH, problem.goal.max_points / 2):
        found = problem.solve(bisect(grid, np.flatnonzero(divisible(grid))), verdict.found)
        return _unjudged(problem, found, verdict.basis, verdict.time)
    return verdict


def _in_time(problem: NonlinearProblem, verdict: Verdict) -> Verdict:
    """Refine the grid as far as the basis makes it worth while, and say what is in the way."""
    basis, first = verdict.basis.over(verdict.allowed), len(verdict.found.optimum.grid)
    wanted = max(_TIME_SHARE, basis / _AHEAD)
    if basis > 1 and verdict.time.over(verdict.allowed) <= wanted:
        return verdict
    while True:
        found, grid = verdict.found, verdict.found.optimum.grid
        error, squares, response = estimate.time_error(problem, found)
        verdict = replace(verdict, time=error, shown=with_constraint_reports(problem, response))
        if verdict.excess <= 1:
            return replace(verdict, obstacle=None if len(grid) <= _SETTLED * first else "basis")
        if (time := error.over(verdict.allowed)) <= wanted:
            stuck = found.remainder > _STUCK * verdict.allowed.control and basis < 1
            return replace(verdict, obstacle="optimiser" if stuck else "basis")
        finer = estimate.refined(problem, grid, squares, _AIM * wanted / time)
        if len(finer) == len(grid):
            return replace(verdict, obstacle="time" if basis < time else "basis")
        verdict = _unjudged(problem, problem.solve(finer, found), verdict.basis, error)
        if basis > max(1, time / 3) or len(finer) > _OUTGROWN * first:
            return verdict  # the next round has to change the basis anyway, and checks the grid
