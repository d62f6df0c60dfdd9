"""A plan's `cost_gap`, and the proof of a refusal. This chooses the multipliers and the box."""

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
    lower, upper = _competitors(exchange, value)
    least = {COST: 0.0, TIME: holds[0]}.get(kind, -np.inf)
    prices = exchange.objective.prices(holds) if kind == ENERGY else 0 * table
    if kind == ENERGY:
        least = np.vdot(prices, np.where(prices > 0, lower, np.where(prices < 0, upper, 0)))
    if not np.isfinite([lower, upper]).all():
        return max(float(value - least), 0.0)

    bounds = _dual_bounds(exchange, checked, residuals, errors[0], (lower, upper))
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


def least_violation(
    exchange: Exchange, checked: Iterate, found: Iterate, residuals: Residuals, error: float
) -> tuple[dict[str, float], float]:
    """By cause, how far below a table's violation that of any other may be; and that violation.

    If the parts add up to less, no table keeps the limits. The violation is the mean of the
    excesses that the multipliers of ``found`` weigh. Where a bound is absent or far away, the other
    tables are those in the exchange's region.
    """
    (lower, upper), region = _competitors(exchange, np.inf), exchange.region()
    box = np.maximum(lower, region[0]), np.minimum(upper, region[1])
    bounds = _dual_bounds(exchange, checked, residuals, error, box)
    pairs = zip(exchange.requirements, found.answer.multipliers)
    total = sum(values.sum() for each, values in pairs if each.has_state)
    multipliers = _multipliers(exchange, found, 1 / total)
    violation, doubt = bounds.weighted_excess(multipliers), bounds.doubt(multipliers)
    rest = max(violation - doubt - bounds.least(multipliers), 0.0)
    return {"basis": doubt, "optimiser": rest}, max(violation, 0.0)


def _dual_bounds(
    exchange: Exchange,
    checked: Iterate,
    residuals: Residuals,
    error: float,
    box: tuple[np.ndarray, np.ndarray],
) -> DualBounds:
    return DualBounds(
        residuals=residuals,
        task=exchange.probes.task,
        holds=exchange.holds,
        table=checked.table,
        state=checked.state,
        signal=checked.signal,
        error=error,
        lower=np.minimum(box[0], checked.table),
        upper=np.maximum(box[1], checked.table),
    )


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


def _competitors(exchange: Exchange, value: float) -> tuple[np.ndarray, np.ndarray]:
    """A box around all tables that keep the limits, with an objective of at most ``value``."""
    lower, upper = exchange.proposer.lower, exchange.proposer.upper
    holds, kind = exchange.holds, exchange.objective.kind
    for each in exchange.requirements:
        inequality, window = each.condition.inequality, each.window(0)
        if window and each.role != UNTIL and not (inequality.has_state or inequality.has_rates):
            times = each.cuts.times[window.holds(each.cuts.times)]
            levels = each.condition.level(times)[:, 0] + inequality.level_error
            levels += value if each.role == PEAK else 0.0
            rows = np.tile(inequality.controls, (len(times), 1))
            lower, upper = implied_box(lower, upper, containing(holds, times), rows, levels)
    if kind == COST and (alphas := exchange.probes.task.alphas).all():
        most = np.sqrt(2 * value / np.outer(np.diff(holds), alphas))
        lower, upper = np.maximum(lower, -most), np.minimum(upper, most)
    if kind == ENERGY and ((prices := exchange.objective.prices(holds)) >= 0).all():
        spare = value - np.vdot(prices, np.where(prices > 0, lower, 0))
        if np.isfinite(spare):
            most = np.divide(spare, prices, out=np.full_like(lower, np.inf), where=prices > 0)
            upper = np.minimum(upper, np.where(prices > 0, lower, 0) + most)
    return lower, upper
