"""The message for a specification that no table meets."""

from __future__ import annotations

import numpy as np

from ..constraints.limits import BUDGET
from ..specification.record import PEAK
from .exchange import Exchange
from .iterate import VIOLATION, Iterate
from .requirement import UNTIL, Requirement
from .search import IN_CONFLICT, MOST_EXCESS, Outcome, conflicting

_MOST_NAMED = 4  # More controls than this are counted and not named.


def refusal(exchange: Exchange, outcome: Outcome, checked: Iterate) -> str:
    """Name the limits in conflict, and say by how much the least violation misses each."""
    ending = " This error's .solution is the table that violates them least."
    if outside := _start_outside(exchange, checked):
        return f"The start is outside the limits, whatever the controls do: {outside}.{ending}"
    violated, kept, proposer, has_goal = {}, {}, exchange.proposer, False
    for each in conflicting(exchange, outcome):
        index, name = exchange.requirements.index(each), each.constraint.name
        if proposer.is_elastic(each, outcome.aim):
            answer, excess = outcome.iterate.answer, checked.excesses[index].attained.max()
            time = answer.cuts[index].times[answer.multipliers[index].argmax()]
            stated = f"{name} at T" if each.role == UNTIL else name
            violated[stated] = f"{name} by {excess:.4g} (at t = {time:.6g})"
            has_goal |= each.role == UNTIL
        else:
            kept[name] = "the budget" if name == BUDGET else name
    given = [*kept.values(), *_bounds(exchange, outcome)]
    together = " together" if len(violated) > 1 else ""
    within = f", within {_listed(given)}" if given else ""
    ending = " A larger T may help." * has_goal + ending
    low, high = exchange.region()
    if outcome.aim.mode == VIOLATION and np.any((low > proposer.lower) | (high < proposer.upper)):
        sizes = np.maximum(np.abs(low), np.abs(high)).max(axis=0)
        ending = f" Controls beyond ±{sizes.min():.3g} were not tried.{ending}"
    return (
        f"No table keeps {_listed(list(violated))}{together}{within}. At best it violates "
        f"{_listed(list(violated.values()))}.{ending}"
    )


def _start_outside(exchange: Exchange, checked: Iterate) -> str:
    start, found = exchange.holds[:1], {}
    for each in exchange.requirements:
        window = each.window(checked.deadline)
        if each.role != PEAK and window and window.first == start[0] and _is_fixed_at_first(each):
            excess = each.condition.excess(checked.signal, start, None).item()
            if excess > (MOST_EXCESS - 0.1) * each.unit[0] and not _controls_mend(exchange, each):
                name = each.constraint.name
                found[name] = f"it violates {name} by {excess:.4g} at t = {start[0]:.6g}"
    return _listed(list(found.values()))


def _is_fixed_at_first(requirement: Requirement) -> bool:
    inequality = requirement.condition.inequality
    return inequality.has_state and not (inequality.has_rates or inequality.controls.any())


def _controls_mend(exchange: Exchange, requirement: Requirement) -> bool:
    """Whether a controlled Dirichlet value could take the excess at the start away at once."""
    proposer, start = exchange.proposer, exchange.holds[:1]
    if not exchange.probes.task.layout.controlled:
        return False
    low, high = exchange.region()
    tables = np.maximum(proposer.lower, low), np.minimum(proposer.upper, high), exchange.first.table
    signals = [exchange.signal(exchange.first.state, table) for table in tables]
    least = min(requirement.condition.excess(signal, start, None).item() for signal in signals)
    return least <= requirement.unit[0]


def _bounds(exchange: Exchange, outcome: Outcome) -> list[str]:
    """The bounds on the controls that add to the least violation."""
    answer, names, found = outcome.iterate.answer, exchange.probes.names.controls, []
    least = IN_CONFLICT * exchange.proposer.size(outcome.aim)
    for side, sign in (("upper", 1), ("lower", -1)):
        effects = np.maximum(sign * answer.bound_multipliers, 0).sum(0) * exchange.proposer.scales
        active = [repr(name) for name, effect in zip(names, effects) if effect > least]
        if active:
            owners = _listed(active) if len(active) <= _MOST_NAMED else f"{len(active)} controls"
            found.append(f"the {side} bound{'s' * (len(active) > 1)} of {owners}")
    return found


def _listed(items: list[str]) -> str:
    return " and ".join(filter(None, [", ".join(items[:-1]), *items[-1:]]))
