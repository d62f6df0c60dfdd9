"""Refinement of a time grid until the bound meets a tolerance."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from .._basics.report import Report
from .._optimise.optimum import Optimum
from .._time.grids import refine_towards
from .._time.piecewise import Piecewise
from .._time.schemes import Galerkin
from .goal import Goal

_ADVICE = {
    "time": "the time grid, at {points} points; raise max_points, or use the scheme 'dg2'",
    "basis": "the basis of {modes} modes; {more_modes}",
    "optimiser": "round-off in the optimiser; raise tol, atol or alpha",
    "data": "the approximation of the data in time; give smoother data, or raise tol or atol",
    "rounding": "round-off; raise tol, atol or alpha",
}


@dataclass(frozen=True)
class Attempt:
    """An optimum with the shares of its error, and the squared error that each step causes."""

    optimum: Optimum
    indicators: Callable[[], np.ndarray]


class Refinable(Protocol):
    """What refinement asks of a problem."""

    @property
    def size(self) -> int:
        """The number of modes."""

    def attempt(
        self, scheme: Galerkin, grid: np.ndarray, guess: Piecewise | None, report: Report
    ) -> Attempt:
        """Optimise on one grid, from an unclipped control if there is one."""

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
        obstacle: The cause that keeps the bound above ``allowed``, or None on success.
    """

    optimum: Optimum
    allowed: float
    obstacle: str | None
    rounds: list[Round]

    def failure(self, modes: int, more_modes: str) -> str:
        cause, shares = self.obstacle or "rounding", self.optimum.shares or {}
        if cause != "time" and shares[cause] < 100 * shares["rounding"]:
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
    guess: Piecewise | None,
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
    while True:
        attempt = problem.attempt(goal.scheme, grid, guess, report)
        found = attempt.optimum
        allowed, shares = goal.allowed(found, problem.normal_size), found.shares or {}
        rounds.append(Round(len(grid), problem.size, found.bound, shares, not provisional))
        kind, largest = "estimate" if provisional else "bound", max(shares, key=shares.__getitem__)
        report.say(
            f"{len(grid)} points, {problem.size} modes: {kind} {found.bound:.2e} of {allowed:.2e} "
            f"allowed, mostly {largest}"
        )
        if found.bound <= allowed:
            return Outcome(found, allowed, None, rounds)
        if best is None or found.bound < best.optimum.bound:
            best = Outcome(found, allowed, "time", rounds)

        if shares["time"] < last_gain[0] / 2:
            last_gain = (shares["time"], len(grid))
        time, wanted = shares["time"], _wanted_time_share(shares, allowed, room)
        if time < 100 * shares["rounding"] and len(grid) > 4 * last_gain[1]:
            return replace(best, obstacle="rounding")
        if time < 1.3 * wanted:
            others = (cause for cause in shares if cause != "time")
            return replace(best, obstacle=max(others, key=shares.__getitem__))

        with report.stage("bound"):
            reduction = max(wanted / time, 0.02)
            squares = attempt.indicators()
            finer = refine_towards(grid, squares, reduction, goal.scheme.order, goal.max_points)
        if len(finer) == len(grid):
            return best
        grid, guess = finer, found.control.proposal


def _wanted_time_share(shares: dict[str, float], allowed: float, room: float) -> float:
    """What the other causes leave for time or, if they are too large, what is still useful."""
    basis = shares["basis"]
    fixed = sum(shares.values()) - shares["time"] - basis
    if basis + fixed < room * allowed:
        return 0.7 * (allowed - basis - fixed)
    # An unresolved layer inflates the basis' share too, so go well below that.
    return max(0.25 * allowed, basis / 30, fixed / 2)
