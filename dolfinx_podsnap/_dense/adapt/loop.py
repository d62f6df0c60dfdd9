"""The adaptive loop: solve the small problem, report its error by cause, refine one cause.

Every adaptive call runs here, and differs only in its step and its refiners. Only the loop knows
the clock, the best result so far and the rule for stagnation.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from math import inf
from typing import Generic, Protocol, TypeVar

from ..._util.checkpoints import INTERRUPT, Stopped, Supervisor
from .budget import Budget, wanted_factor
from .error_report import ErrorReport

D = TypeVar("D")  # a discretisation: a time grid, a basis and whatever else can be refined
X = TypeVar("X")  # the result of a step
X_contra = TypeVar("X_contra", contravariant=True)

# The rule for stagnation: a refinement gains if it leaves at most _GAIN of its cause's error. A
# cause is given up after _PATIENCE refinements that do not. A new best value resets the count.
_GAIN, _PATIENCE = 0.7, 4
# Pending causes are exempt from that rule, so this ends a run in which they never settle.
_MOST_ROUNDS = 200


class Refiner(Protocol[D, X_contra]):
    """Lowers one cause's part of the error. The cause is a key of `budget.SHARES`."""

    cause: str

    def refine(self, discretisation: D, result: X_contra, factor: float) -> D | None:
        """A discretisation on which the part should be ``factor`` times as large.

        Returns None if there is none. The factor of a cause that is only pending is 1.
        """


@dataclass(frozen=True)
class Pass(Generic[D, X]):
    """One round of the loop."""

    discretisation: D
    result: X
    report: ErrorReport


@dataclass(frozen=True)
class Adapted(Generic[D, X]):
    """How the loop ended. `advice.conclude` turns it into a result or an error.

    Attributes:
        best: The round that met the tolerances, or else the one that came nearest.
        reports: Those of all rounds, in order.
        stagnated: The causes that were given up.
        stop: What cut the loop short, if anything: a `Stopped`, or any error.
    """

    best: Pass[D, X]
    reports: list[ErrorReport]
    stop: BaseException | None = None
    stagnated: frozenset[str] = frozenset()


@dataclass
class _Trend:
    """A cause's least and latest ratio, and the number of its refinements that gained nothing."""

    least: float = inf
    latest: float = inf
    idle: int = 0

    def add(self, ratio: float) -> None:
        if ratio < _GAIN * self.least:
            self.least, self.idle = ratio, 0
        elif not ratio < _GAIN * self.latest:
            self.idle += 1
        self.latest = ratio


@dataclass
class _History(Generic[D, X]):
    """All that the loop remembers."""

    best: Pass[D, X] | None = None
    reports: list[ErrorReport] = field(default_factory=list)
    trends: dict[str, _Trend] = field(default_factory=dict)
    stagnated: set[str] = field(default_factory=set)

    def add(self, this: Pass[D, X]) -> None:
        report = this.report
        self.reports.append(report)
        if self.best is None or not report.is_comparable(self.best.report):
            self.best, self.trends = this, {}
        elif (
            report.ratio() <= self.best.report.ratio() or report.pending < self.best.report.pending
        ):
            self.best = this


def adapt(
    step: Callable[[D, X | None], tuple[X, ErrorReport]],
    start: D,
    refiners: Sequence[Refiner[D, X]],
    budget: Budget,
) -> Adapted[D, X]:
    """Refine until every error is within its tolerance, or until no refiner can help.

    It is collective if the step or a refiner is. They must give the same reports and take the
    same decisions on all ranks.

    Args:
        step: Solves on a discretisation, given the last round's result as a warm start.
        start: The first discretisation.
        refiners: The cheapest comes first. In each round, the first one whose cause is over
            budget, and which can still refine, does so.
        budget: The limits on time and work.

    Raises:
        Whatever the first round raises. Later errors are returned in `Adapted.stop`.
    """
    history: _History[D, X] = _History()
    supervisor, progress = Supervisor(budget.progress), budget.progress
    discretisation: D | None = start
    result: X | None = None
    stop: BaseException | None = None
    try:
        with supervisor.active():
            while discretisation is not None and len(history.reports) < _MOST_ROUNDS:
                result, report = step(discretisation, result)
                history.add(this := Pass(discretisation, result, report))
                progress.say(str(report))
                supervisor.time_limit = budget.time_limit  # There is now a result to hand over.
                if report.is_met and not progress.on_any_rank(supervisor.interrupted):
                    break
                if reason := progress.on_any_rank(supervisor.reason_to_stop()):
                    raise Stopped(reason)
                discretisation = _refined(this, refiners, history)
                if budget.work_limit and discretisation is not None:
                    supervisor.work_limit = budget.work_limit(discretisation)
    except (Exception, KeyboardInterrupt) as error:
        is_interrupt = isinstance(error, Stopped) and error.args == (INTERRUPT,)
        stop = KeyboardInterrupt() if is_interrupt else error
    if history.best is None:
        assert stop is not None
        raise stop
    return Adapted(history.best, history.reports, stop, frozenset(history.stagnated))


def _refined(
    this: Pass[D, X], refiners: Sequence[Refiner[D, X]], history: _History[D, X]
) -> D | None:
    """The next discretisation, or None if every cause is within budget or has stagnated."""
    for index, refiner in enumerate(refiners):
        cause, factor = refiner.cause, wanted_factor(this.report, refiner.cause)
        if cause not in this.report.pending:
            if factor >= 1 or cause in history.stagnated:
                continue
            trend = history.trends.setdefault(cause, _Trend())
            trend.add(this.report.ratio(cause))
            if trend.idle >= _PATIENCE:
                # Its last refinements were in vain, so the others go on from the best round.
                history.stagnated.add(cause)
                return _refined(history.best or this, refiners, history)
            stuck = max(this.report.ratio(other) for other in {"rounding", *history.stagnated})
            if stuck > max(this.report.ratio(cause), 1):
                continue  # No gain here would be seen beside a cause that cannot be lowered.
        if (finer := refiner.refine(this.discretisation, this.result, factor)) is not None:
            # The cheaper causes now meet a new problem, so their trends start afresh.
            for cheaper in refiners[:index]:
                history.trends.pop(cheaper.cause, None)
            return finer
    return None
