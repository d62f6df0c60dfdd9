"""What follows for the controls from a budget and their lower bounds alone."""

from __future__ import annotations

import numpy as np

from ..time.extremes import peaks
from ..time.piecewise import Piecewise, containing
from .bounds import Bounds
from .limits import Limit

_ROUND_OFF = 1e-12  # of the budget's size: a smaller difference from the bounds' sum is none


def _slack(bounds: Bounds, budget: Limit, span: np.ndarray) -> tuple[Piecewise, np.ndarray, float]:
    """The budget less the sum of the lower bounds; where all of those exist; and its noise."""
    level, lower = budget.levels(span), bounds.limits.part(slice(bounds.size))
    slack = level - lower @ np.ones((bounds.size, 1))
    present = bounds.present[containing(bounds.limits.breaks, slack.breaks[:-1]), : bounds.size]
    noise = _ROUND_OFF * float(np.abs(level.coefficients).max()) + budget.error
    return slack, present.all(axis=1), noise


def budget_deficit(bounds: Bounds, budget: Limit, span: np.ndarray) -> tuple[float, float] | None:
    """The most by which the lower bounds add up to more than the budget, and when; or None."""
    slack, is_bounded, noise = _slack(bounds, budget, span)
    deficits, times = peaks(slack * -1.0)
    worst = np.where(is_bounded, deficits[:, 0], -np.inf).argmax()
    if not is_bounded[worst] or deficits[worst, 0] <= noise:
        return None
    return float(deficits[worst, 0]), float(times[worst, 0])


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
