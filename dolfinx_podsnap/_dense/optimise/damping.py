"""Globalisation of semismooth Newton, shared by the reduced and the space-time solver."""

from __future__ import annotations

from collections.abc import Callable


def step_length(slope: Callable[[float], float], first: float) -> float:
    """Nearly minimise a convex function on [0, 1], given its slope and ``first = slope(0) < 0``.

    Slopes keep their digits near the minimum, where differences of values lose them all.
    """
    low, high, at_low, at_high = 0.0, 1.0, first, slope(1.0)
    if at_high <= 0:
        return 1.0
    for attempt in range(50):
        secant = low + (high - low) * at_low / (at_low - at_high)
        # The slope is flat, then steep, where a control leaves its bound: secants alone crawl.
        length = secant if attempt % 2 == 0 else (low + high) / 2
        value = slope(length)
        if 0.1 * first <= value <= 0:
            return length
        if value < 0:
            low, at_low = length, value
        else:
            high, at_high = length, value
        if high - low < 0.02 * low:
            break
    return low or high


def continuation(alpha: float, curvature: float) -> list[float]:
    """Falling weights that end at ``alpha``. The first makes the problem well conditioned."""
    weights = [alpha]
    while weights[0] < 1e-2 * curvature:
        weights.insert(0, 10 * weights[0])
    return weights
