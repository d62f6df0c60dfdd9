"""`cost_gap` of a plan. This chooses the multipliers and the box; `error.gap` proves the rest."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial

import numpy as np

from ..error.gap import DualBounds, Multipliers, implied_box
from ..error.residuals import Residuals
from ..specification.record import COST, ENERGY, PEAK, TIME
from ..time.piecewise import containing
from .exchange import Exchange
from .iterate import Iterate
from .requirement import UNTIL
from .search import Outcome, least_violation_at

# An interior point leaves tiny multipliers on all cuts. Those below this share are not worth a row.
_NEGLIGIBLE = 1e-10


def cost_gap(
    exchange: Exchange,
    outcome: Outcome,
    checked: Iterate,
    residuals: Residuals,
    errors: tuple[float, float],
) -> float:
    """At least the objective of ``checked``, less the least of any table within the user's limits.

    ``errors`` bound the error of its response: in the M norm at any time, and in the cost's norm.
    """
    kind, holds, table, value = (
        exchange.objective.kind,
        exchange.holds,
        checked.table,
        checked.value,
    )
    lower, upper = _competitors(exchange, checked)
    least = {COST: 0.0, TIME: holds[0]}.get(kind, -np.inf)
    prices = exchange.objective.prices(holds) if kind == ENERGY else 0 * table
    if kind == ENERGY:
        least = np.vdot(prices, np.where(prices > 0, lower, np.where(prices < 0, upper, 0)))
    if not np.isfinite([lower, upper]).all():
        return max(float(value - least), 0.0)

    bounds = DualBounds(
        residuals=residuals,
        task=exchange.probes.task,
        holds=holds,
        table=table,
        state=checked.state,
        signal=checked.signal,
        error=errors[0],
        lower=np.minimum(lower, table),
        upper=np.maximum(upper, table),
    )
    multipliers = partial(_multipliers, exchange)
    if kind == COST:
        proven = bounds.least_cost(multipliers(outcome.iterate), value, errors[1])
    elif kind == ENERGY:
        proven = value + bounds.least(multipliers(outcome.iterate), prices)
    elif kind == PEAK:
        # With weights that add up to 1, the cuts on the quantity give a mean of its values.
        pairs = zip(exchange.requirements, outcome.iterate.answer.multipliers)
        total = sum(values.sum() for each, values in pairs if each.role == PEAK)
        proven = bounds.least(multipliers(outcome.iterate, 1 / total, 0.0))
    else:
        proven = _earliest(exchange, outcome, lambda found: bounds.least(multipliers(found)) > 0)
    return max(float(value - np.fmax(least, proven)), 0.0)


def _multipliers(
    exchange: Exchange, found: Iterate, factor: float = 1.0, share: float = _NEGLIGIBLE
) -> list[Multipliers]:
    answer = found.answer
    triples = zip(exchange.requirements, answer.cuts, answer.multipliers)
    return [
        Multipliers(each.condition, cuts[is_kept], factor * values[is_kept])
        for each, cuts, values in triples
        if (is_kept := values > share * values.max(initial=0)).any()
    ]


def _earliest(exchange: Exchange, outcome: Outcome, is_proof: Callable[[Iterate], bool]) -> float:
    """The end of the first hold after a deadline that is proven to be too early."""
    deadline, back = outcome.aim.deadline, 1
    while deadline > 0:
        earlier = max(deadline - back, 0)
        if (found := least_violation_at(exchange, outcome, earlier)) and is_proof(found):
            return float(exchange.holds[earlier + 1])
        if earlier == 0:
            break
        back *= 2
    return float(exchange.holds[0])


def _competitors(exchange: Exchange, checked: Iterate) -> tuple[np.ndarray, np.ndarray]:
    """A box that holds every table which keeps the limits, and is at least as good as this one."""
    lower, upper = exchange.proposer.lower, exchange.proposer.upper
    holds, table, kind = exchange.holds, checked.table, exchange.objective.kind
    for each in exchange.requirements:
        inequality, window = each.condition.inequality, each.window(0)
        if window and each.role != UNTIL and not (inequality.has_state or inequality.has_rates):
            times = each.cuts.times[window.holds(each.cuts.times)]
            levels = each.condition.level(times)[:, 0] + inequality.level_error
            levels += checked.value * (each.role == PEAK)
            rows = np.tile(inequality.controls, (len(times), 1))
            lower, upper = implied_box(lower, upper, containing(holds, times), rows, levels)
    if kind == COST and (alphas := exchange.probes.task.alphas).all():
        most = np.sqrt(2 * checked.value / np.outer(np.diff(holds), alphas))
        lower, upper = np.maximum(lower, -most), np.minimum(upper, most)
    if kind == ENERGY and ((prices := exchange.objective.prices(holds)) >= 0).all():
        spare = np.vdot(prices, np.where(prices > 0, table - lower, 0))
        if np.isfinite(spare):
            most = np.divide(spare, prices, out=np.full_like(table, np.inf), where=prices > 0)
            upper = np.minimum(upper, np.where(prices > 0, lower, 0) + most)
    return lower, upper
