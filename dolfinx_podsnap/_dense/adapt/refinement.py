"""Refinement of a time grid until the bound meets a tolerance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Protocol

import numpy as np

from ..._util.errors import InfeasibleError, ToleranceError
from ..._util.report import Report
from ..optimise.optimum import Optimum
from ..optimise.penalised import Guess
from ..time.grids import refine_towards
from ..time.piecewise import merge
from .goal import Goal

BEYOND_REACH, CHATTER = "limits", "chatter"
_ADVICE = {
    "time": "the time grid, at {points} points; raise max_points, or use the scheme 'dg2'",
    "basis": "the basis of {modes} modes; {more_modes}",
    "optimiser": "round-off in the optimiser; raise tol, atol or alpha",
    "data": "the approximation of the data in time; give smoother data, or raise tol or atol",
    "rounding": "round-off; raise tol, atol or alpha",
    CHATTER: "controls that chatter between their bounds on every grid; raise alpha",
}
_WARM_STEPS = 40  # an optimiser that needs more has found the last grid's optimum of no use
_FUTILE_WORK = 2e7  # steps times points times controls², some ten seconds, with no digit gained
_IDLE_ROUNDS = 8  # of refinement for the limits, in which their δ must halve
_NEAR_ROUND_OFF = 100  # a share within this factor of the allowance for rounding may be just that
_STRIDE = 0.02  # the most by which one refinement aims to lower the error: indicators age
_AIM, _NEAR_AIM = 0.7, 1.3  # of the room for time, so that one round will do; and what is as good


@dataclass(frozen=True)
class Attempt:
    """An optimum with the shares of its error, and the squared error that each step causes.

    Attributes:
        for_limits: Gives the grid that the limits call for, if there are any.
    """

    optimum: Optimum
    indicators: Callable[[], np.ndarray]
    for_limits: Callable[[], np.ndarray] | None = None


class Refinable(Protocol):
    """What refinement asks of a problem."""

    @property
    def size(self) -> int:
        """The number of modes."""

    def attempt(self, goal: Goal, grid: np.ndarray, guess: Guess | None, report: Report) -> Attempt:
        """Optimise on one grid, from a guess if there is one."""

    def normal_size(self, found: Optimum) -> float:
        """The norm of the control that such data normally call for."""


@dataclass(frozen=True)
class Round:
    """One optimisation of an adaptive solve. Unless ``certified``, its bound is an estimate."""

    points: int
    modes: int
    error_bound: float
    error_by_cause: dict[str, float]
    certified: bool = True


@dataclass(frozen=True)
class Outcome:
    """Where refinement in time ended.

    Attributes:
        obstacle: The cause that keeps the bound above ``allowed``, or a limit from being kept;
            `BEYOND_REACH` if no control can keep it; or None on success.
    """

    optimum: Optimum
    allowed: float
    obstacle: str | None
    rounds: list[Round]

    @property
    def miss(self) -> float:
        """The bound or, if a limit misses its tolerance by more, what it would be at that rate."""
        found = self.optimum
        if found.seems_infeasible:  # neither falls then, but the doubt about the least excess does
            return max(
                each.uncertainty / each.least_violation
                for each in found.limits
                if each.least_violation
            )
        return max(found.bound, found.passed * self.allowed if self.allowed else 0.0)

    def error(self, solution: Any, modes: int, more_modes: str) -> Exception:
        """What to raise for the obstacle."""
        found = self.optimum
        if beyond := [each for each in found.limits if each.is_infeasible]:
            start = float(found.grid[0])
            beyond.sort(key=lambda each: (each.time > start, -each.ratio))
            others = "".join(
                f" It also passes {x.limit.label}, by {x.excess:.3g}." for x in beyond[1:]
            )
            message = f"{beyond[0].refusal(start)} This error's .solution passes the limits least."
            return InfeasibleError(message + others, solution)
        if found.passed <= 1:
            return ToleranceError(self.failure(modes, more_modes), solution)
        worst = max(found.limits, key=lambda each: each.ratio)
        cause = self.obstacle or "rounding"
        advice = _ADVICE[cause].format(points=len(found.grid), modes=modes, more_modes=more_modes)
        return ToleranceError(
            f"The bound {worst.bound:.2e} for {worst.limit.label} is above the {worst.allowed:.2e} "
            f"that limit_tol allows. The cause is {advice.replace(' tol', ' limit_tol')}. This "
            "error's .solution is the best found.",
            solution,
        )

    def failure(self, modes: int, more_modes: str) -> str:
        cause, shares = self.obstacle or "rounding", self.optimum.shares or {}
        if cause not in ("time", CHATTER) and shares[cause] < _NEAR_ROUND_OFF * shares["rounding"]:
            cause = "rounding"
        advice = _ADVICE[cause].format(
            points=len(self.optimum.grid), modes=modes, more_modes=more_modes
        )
        return (
            f"The error bound {self.optimum.bound:.2e} is above the {self.allowed:.2e} that tol "
            f"and atol allow. The cause is {advice}. This error's .solution is the best found."
        )


def refine_in_time(
    problem: Refinable,
    goal: Goal,
    grid: np.ndarray,
    guess: Guess | None,
    report: Report,
    *,
    room: float,
    provisional: bool = False,
) -> Outcome:
    """Refine until the goal is met, or until something other than time stands in the way.

    Args:
        room: The share of the tolerance that other causes may take before they count as the
            obstacle.
        provisional: The certificate gives an estimate only.
    """
    rounds: list[Round] = []
    best: Outcome | None = None
    last_gain = (np.inf, len(grid))
    last_halved, idle, futile = np.inf, 0, 0.0
    while True:
        before = report.counts["iterations"]
        attempt = problem.attempt(goal, grid, guess, report)
        found = attempt.optimum
        allowed, shares = goal.allowed(found, problem.normal_size), found.shares or {}
        rounds.append(Round(len(grid), problem.size, found.bound, shares, not provisional))
        kind, largest = "estimate" if provisional else "bound", max(shares, key=shares.__getitem__)
        report.say(
            f"{len(grid)} points, {problem.size} modes: {kind} {found.bound:.2e} of {allowed:.2e} "
            f"allowed, mostly {largest}"
            + (f"; limits at {found.passed:.2g} of theirs" if found.limits else "")
        )
        this = Outcome(found, allowed, "time", rounds)
        if found.bound <= allowed and found.passed <= 1:
            return replace(this, obstacle=None)
        if any(each.is_infeasible for each in found.limits):
            return replace(this, obstacle=BEYOND_REACH)
        if (
            best is None
            or this.miss < best.miss
            or found.seems_infeasible != best.optimum.seems_infeasible
        ):
            best = this

        steps, size = report.counts["iterations"] - before, found.control.norm
        if steps > _WARM_STEPS and found.bound > size and not found.limits:
            futile += steps * len(grid) * found.control.function.size**2
            if futile > _FUTILE_WORK and len(rounds) > 2:
                return replace(best, obstacle=CHATTER)

        finer, obstacle = grid, limits_obstacle(found)
        if shares["time"] < last_gain[0] / 2:
            last_gain = (shares["time"], len(grid))
        time, wanted = shares["time"], _wanted_time_share(shares, allowed, room)
        if found.bound <= allowed or found.seems_infeasible:
            pass
        elif time < _NEAR_ROUND_OFF * shares["rounding"] and len(grid) > 4 * last_gain[1]:
            obstacle = "rounding"
        elif time < _NEAR_AIM * wanted:
            obstacle = max((cause for cause in shares if cause != "time"), key=shares.__getitem__)
        else:
            with report.stage("bound"):
                reduction, obstacle = max(wanted / time, _STRIDE), "time"
                squares = attempt.indicators()
                finer = refine_towards(grid, squares, reduction, goal.scheme.order, goal.max_points)
        if attempt.for_limits and (
            needed := max(x.inside / (x.allowed or 1) for x in found.limits)
        ):
            last_halved, idle = (needed, 0) if needed < last_halved / 2 else (last_halved, idle + 1)
            with report.stage("bound"):
                both = merge(finer, attempt.for_limits())
            if len(both) <= goal.max_points and (idle < _IDLE_ROUNDS or len(finer) > len(grid)):
                finer = both
        if len(finer) == len(grid):
            # The limits' next basis is to be fitted to the finest solution.
            return replace(this if found.limits and obstacle != "time" else best, obstacle=obstacle)
        grid, guess = finer, found.guess


def limits_obstacle(found: Optimum) -> str | None:
    """The cause that keeps a limit's δ above what is allowed, if any does."""
    if found.passed <= 1:
        return None
    worst = max(found.limits, key=lambda each: each.ratio)
    others = {cause: share for cause, share in worst.shares.items() if cause != "time"}
    enough = max(worst.allowed - worst.shares["time"], 0.1 * worst.allowed)
    return max(others, key=others.__getitem__) if sum(others.values()) > enough else "time"


def _wanted_time_share(shares: dict[str, float], allowed: float, room: float) -> float:
    """What the other causes leave for time or, if they are too large, what is still useful."""
    basis = shares["basis"]
    fixed = sum(shares.values()) - shares["time"] - basis
    if basis + fixed < room * allowed:
        return _AIM * (allowed - basis - fixed)
    # An unresolved layer inflates the basis' share too, so go well below that.
    return max(0.25 * allowed, basis / 30, fixed / 2)
