"""What follows for the controls from a budget and their lower bounds alone."""

from __future__ import annotations

import numpy as np

from ..time.extremes import peaks
from ..time.piecewise import Piecewise, containing
from .bounds import Bounds
from .limits import Limit

_ROUND_OFF = 1e-12  # of the terms' sizes on a piece: a smaller slack is none


def _slack(
    bounds: Bounds, budget: Limit, span: np.ndarray
) -> tuple[Piecewise, np.ndarray, np.ndarray]:
    """The budget less the lower bounds' sum; and by piece, whether all exist, and its round-off."""
    level, lower = budget.levels(span), bounds.limits.part(slice(bounds.size))
    slack = level - lower @ np.ones((bounds.size, 1))
    present = bounds.present[containing(bounds.limits.breaks, slack.breaks[:-1]), : bounds.size]
    sizes = [np.abs(term.on(slack.breaks).coefficients).sum(axis=(1, 2)) for term in (level, lower)]
    return slack, present.all(axis=1), _ROUND_OFF * (sizes[0] + sizes[1])


def budget_deficit(bounds: Bounds, budget: Limit, span: np.ndarray) -> tuple[float, float] | None:
    """The most by which the lower bounds add up to more than the budget, and when; or None."""
    slack, is_bounded, noise = _slack(bounds, budget, span)
    if budget.error or bounds.error:  # A fit of a function is exact only to its size at any time.
        noise = noise.max() + budget.error + bounds.error
    deficits, times = (column[:, 0] for column in peaks(slack * -1.0))
    if not (is_short := is_bounded & (deficits > noise)).any():
        return None
    worst = np.where(is_short, deficits, -np.inf).argmax()
    return float(deficits[worst]), float(times[worst])


def fixed_where_spent(bounds: Bounds, budget: Limit, span: np.ndarray) -> Bounds:
    """With each upper bound on its lower one, on the pieces where those use up the budget.

    The admissible controls stay the same. But the budget then needs no multiplier there, which
    would not be unique, and whose round-off would swamp the bound.
    """
    slack, is_bounded, noise = _slack(bounds, budget, span)
    is_spent = is_bounded & (peaks(slack)[0][:, 0] <= noise)
    if not is_spent.any():
        return bounds
    limits, size = bounds.limits.on(slack.breaks), bounds.size
    values = limits.coefficients.copy()
    present = bounds.present[containing(bounds.limits.breaks, slack.breaks[:-1])]
    values[is_spent, :, size:], present[is_spent, size:] = values[is_spent, :, :size], True
    return Bounds(limits.like(values), present, bounds.error)
