"""The best table for a whole specification: limits with no room, conflicts, and least time."""

from __future__ import annotations

from dataclasses import dataclass, field
from math import inf

from ..._util.errors import ConvergenceError
from ..specification.record import TIME
from .exchange import Exchange
from .iterate import ACTUATORS, OBJECTIVE, PROBE, VIOLATION, Aim, Iterate
from .requirement import Requirement

# These are in units of the accuracy. A limit with no room may be raised to MOST_EXCESS, which
# leaves the rest of the accuracy for the tolerance and the model's error. It is raised _ROOM beyond
# its least violation, so that the programme has an interior, and is then checked as closely.
MOST_EXCESS, _ROOM = 0.65, 0.05
# A least violation counts as negative below this, since calmness may have cost that much of it.
_ENOUGH = -0.02
# A limit takes part in a conflict if its multipliers are at least this share of all.
IN_CONFLICT = 1e-3


@dataclass(frozen=True, kw_only=True)
class Outcome:
    """How a search ended.

    Attributes:
        iterate: The best table or, if the limits cannot be kept, the one that violates them least.
        aim: What that table was found for. Its mode is `OBJECTIVE` if the limits are kept.
        too_early: For a least time, the least violations at earlier deadlines, by their number.
    """

    iterate: Iterate
    aim: Aim
    too_early: dict[int, Iterate] = field(default_factory=dict)

    @property
    def is_feasible(self) -> bool:
        return self.aim.mode == OBJECTIVE


def best_table(exchange: Exchange, deadline: int | None = None) -> Outcome:
    """Minimise the objective within the limits. ``deadline`` is a guess at a least time's hold."""
    last = len(exchange.holds) - 1
    if exchange.objective.kind != TIME:
        return _optimum(exchange, exchange.first, last)
    if (outcome := _least_time(exchange, exchange.first, deadline)) is not None:
        return outcome
    # A limit with no room rules out every deadline, until it has been raised at the last.
    if not (room := _make_room(exchange, exchange.first, last)).is_feasible:
        return room
    return _least_time(exchange, room.iterate, deadline) or _optimum(exchange, room.iterate, last)


def conflicting(exchange: Exchange, outcome: Outcome) -> list[Requirement]:
    """The requirements that determine a least violation."""
    answer = outcome.iterate.answer
    weights = [
        float(multipliers.sum() * each.large.mean())
        for each, multipliers in zip(exchange.requirements, answer.multipliers)
    ]
    least = IN_CONFLICT * sum(weights)
    return [each for each, weight in zip(exchange.requirements, weights) if weight > least]


def _optimum(exchange: Exchange, start: Iterate, deadline: int) -> Outcome:
    """The best table at a deadline."""
    aim = Aim(OBJECTIVE, deadline)
    # A programme may become infeasible only once it has more cuts, and so several times over.
    for _ in range(len(exchange.requirements) + 3):
        if (found := exchange.converge(aim, start)) is not None:
            return Outcome(iterate=found, aim=aim)
        if not (relaxed := _make_room(exchange, start, deadline)).is_feasible:
            return relaxed
        start = relaxed.iterate
    raise _failure()


def _make_room(exchange: Exchange, start: Iterate, deadline: int) -> Outcome:
    """Raise the targets of the limits in conflict, until some table keeps all of them."""
    # An earlier deadline is merely given up, but a conflict at the last one is measured.
    is_last = deadline == len(exchange.holds) - 1
    aim = Aim(VIOLATION, deadline, hopeless=inf if is_last else _ENOUGH)
    for _ in range(len(exchange.requirements) + 3):
        if (found := exchange.converge(aim, start)) is None:
            return _actuators_alone(exchange, start, deadline)
        start, level = found, found.answer.level
        if level < _ENOUGH or exchange.worst(found, aim) == -inf:
            break
        outcome = Outcome(iterate=found, aim=aim)
        raised = [each for each in conflicting(exchange, outcome) if each.has_state]
        if not is_last or any(each.target + level + _ROOM > MOST_EXCESS for each in raised):
            return outcome
        for each in raised:
            each.target, each.tolerance = each.target + level + _ROOM, min(each.tolerance, _ROOM)
    return Outcome(iterate=start, aim=Aim(OBJECTIVE, deadline))


def _actuators_alone(exchange: Exchange, start: Iterate, deadline: int) -> Outcome:
    """The least violation of the limits on the actuators, which no table keeps."""
    aim = Aim(ACTUATORS, deadline)
    found = exchange.converge(aim, start)
    if found is None or found.answer.level <= 0:
        raise _failure()
    return Outcome(iterate=found, aim=aim)


def _failure() -> ConvergenceError:
    return ConvergenceError(
        "The quadratic programme could not be solved, though its limits can be kept. Give the "
        "controls bounds of a realistic size, or raise accuracy."
    )


def _least_time(exchange: Exchange, start: Iterate, guess: int | None) -> Outcome | None:
    """Bisect on the deadline. Returns None if none before the last can be met.

    The cuts so far are fewer than the limits demand, so one programme can rule a deadline out, but
    not in. The earliest that is left gets the whole exchange, and if that fails the search goes on.
    """
    last, too_early = len(exchange.holds) - 1, dict[int, Iterate]()
    earliest, latest, stride = 0, last, 0 if guess is None else 1
    probe = last // 2 if guess is None else guess - 1
    while True:
        while earliest < latest:
            probe = min(max(probe, earliest), latest - 1)
            found = exchange.converge(Aim(PROBE, probe), start)
            if is_possible := found is not None and found.answer.level < _ENOUGH:
                latest = probe
            else:
                earliest = probe + 1
                too_early |= {probe: found} if found else {}
            start = found or start
            # Near a guess the steps double outwards, and otherwise they halve the bracket.
            middle = (earliest + latest) // 2
            near = max(probe - stride, middle) if is_possible else min(probe + stride, middle)
            probe, stride = near if stride else middle, 2 * stride
        if earliest == last:
            return None
        if (outcome := _optimum(exchange, start, earliest)).is_feasible:
            return Outcome(iterate=outcome.iterate, aim=outcome.aim, too_early=too_early)
        start = outcome.iterate
        too_early |= {earliest: start} if outcome.aim.mode == VIOLATION else {}
        earliest, latest, stride, probe = earliest + 1, last, 1, earliest + 1


def least_violation_at(exchange: Exchange, outcome: Outcome, deadline: int) -> Iterate | None:
    """For a least time, the least violation at an earlier deadline, on the cuts so far."""
    if deadline not in outcome.too_early:
        if (found := exchange.converge(Aim(PROBE, deadline), outcome.iterate)) is None:
            return None
        outcome.too_early[deadline] = found
    return outcome.too_early[deadline]
