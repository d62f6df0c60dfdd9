"""Line search and continuation in α, which globalise the semismooth Newton methods."""

from __future__ import annotations

from collections.abc import Callable


def step_length(slope: Callable[[float], float], first: float) -> float:
    """Nearly minimise a convex function on [0, 1], given its slope and ``first = slope(0) < 0``.

    The search ends where the slope is still negative but has lost 90 % of its size, or once the
    bracket is narrow. It uses slopes because near the minimum, differences of values are round-off.
    """
    low, high, at_low, at_high = 0.0, 1.0, first, slope(1.0)
    if at_high <= 0:
        return 1.0
    for attempt in range(50):
        secant = low + (high - low) * at_low / (at_low - at_high)
        # The slope has a sharp kink where a control leaves its bound. Regula falsi alone would
        # crawl there, so it alternates with bisection.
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
    """The weights for a continuation in α, which fall by factors of 10 to ``alpha``.

    ``curvature`` is the squared norm of the control-to-state map. The first weight is at least 1 %
    of it, so that the first problem is well conditioned.
    """
    weights = [alpha]
    while weights[0] < 1e-2 * curvature:
        weights.insert(0, 10 * weights[0])
    return weights
