"""The times at which a table changes, and the bounds that count on each of its holds."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._util import checks
from ..._util.errors import InfeasibleError
from ..constraints.bounds import Bounds
from ..time.extremes import peaks
from ..time.piecewise import Piecewise, containing, merge, sum_by_step

MOST_HOLDS = 5_000
"""The response to a table is kept in memory, at about half a megabyte for each hold."""

_DEFAULT_HOLDS = 100
# Times that differ by less than this share of T are meant to be equal, as 3 * 0.1 and 0.3 are.
_ROUND_OFF = 1e-9


def read_holds(hold: Any, span: np.ndarray) -> np.ndarray:
    """The N + 1 ends of the holds, from the user's length or times, on the interval of ``span``."""
    start, end = span[[0, -1]].tolist()
    slack = _ROUND_OFF * end
    if hold is None:
        return np.linspace(start, end, _DEFAULT_HOLDS + 1)
    if checks.is_number(hold):
        length = checks.positive("hold", hold)
        count = max(np.ceil((end - start - slack) / length), 1)
        _check_count(count)
        return np.append(start + length * np.arange(int(count)), end)
    if not isinstance(hold, list | tuple | range) and not hasattr(hold, "__array__"):
        raise TypeError(f"hold must be a length or an array of times, not {type(hold).__name__}.")
    times = checks.increasing("hold", hold)
    if not -slack <= times[0] <= start + slack or abs(times[-1] - end) > slack:
        raise ValueError(
            f"The times of hold must run from {start:g} to T = {end:g}, "
            f"but run from {times[0]:g} to {times[-1]:g}."
        )
    is_kept = (times > start + slack) & (times < end - slack) & (np.diff(times, prepend=0) > slack)
    _check_count(is_kept.sum() + 1)
    return np.concatenate([[start], times[is_kept], [end]])


def _check_count(count: float) -> None:
    if count > MOST_HOLDS:
        raise ValueError(
            f"hold gives {count:.0f} holds, and a plan may have at most {MOST_HOLDS}. Make them "
            "longer, or give an array of times that is fine only where it matters."
        )


def held(holds: np.ndarray, table: np.ndarray) -> Piecewise:
    """A table of shape (N, m) as a function of time."""
    return Piecewise(holds, table[:, None])


def just_before(times: Any) -> np.ndarray:
    """Where a function that is continuous from the right takes its left limits."""
    return np.nextafter(times, -np.inf)


def snap(times: np.ndarray, holds: np.ndarray) -> np.ndarray:
    """Move each time that is the end of a hold but for round-off onto that end."""
    slack = _ROUND_OFF * holds[-1]
    nearest = holds[np.minimum(holds.searchsorted(times - slack), len(holds) - 1)]
    return np.where(np.abs(times - nearest) <= slack, nearest, times)


def snapped(function: Piecewise, holds: np.ndarray) -> Piecewise:
    """The function with its breaks moved by `snap`, so that no jump leaks into the hold beside."""
    breaks = snap(function.breaks, holds)
    is_kept = np.diff(breaks) > 0
    if not is_kept.any():
        return function
    return Piecewise(breaks[np.append(is_kept, True)], function.coefficients[is_kept])


def bounds_by_hold(bounds: Bounds, holds: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The greatest lower and the least upper bound on each hold, both of shape (N, m)."""
    signs = np.repeat([1.0, -1.0], bounds.size)
    limits = snapped(bounds.limits, holds)
    limits = limits.on(merge(holds, limits.breaks))
    middles = limits.breaks[:-1] + limits.widths / 2
    present = bounds.present[containing(bounds.limits.breaks, middles)]
    greatest = np.where(present, peaks(limits * signs)[0], -np.inf)
    lower, upper = np.split(signs * sum_by_step(holds, limits.breaks, greatest, np.maximum), 2, 1)
    return lower + 0.0, upper + 0.0  # Adding zero turns -0.0 into 0.0.


def check_held_bounds(
    lower: np.ndarray, upper: np.ndarray, holds: np.ndarray, names: tuple[str, ...]
) -> None:
    """Refuse bounds that leave no constant value on a hold. Mend a crossing by round-off."""
    if len(crossed := np.argwhere(lower > upper + 1e-9 * np.abs(upper))):
        hold, control = crossed[0]
        raise InfeasibleError(
            f"No held value of the control {names[control]!r} keeps its bounds from "
            f"t = {holds[hold]:g} to {holds[hold + 1]:g}: the lower one reaches "
            f"{lower[hold, control]:.6g} there, and the upper one {upper[hold, control]:.6g}. "
            "Make the holds shorter."
        )
    np.minimum(lower, upper, out=lower)
