"""The greatest excess of a reduced response over a limit, at every instant and every dof.

On each piece the signal is a polynomial, and so lies in the convex hull of its Bernstein
coefficients. The excess is a convex function of the signal. So it is at most its greatest value at
those coefficients, of which the first and the last are values of the signal itself. Pieces are
halved until this upper bound is near a value that is attained. See docs/theory/method.md.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cache

import numpy as np
from scipy import special

from ..specification.conditions import Condition, Window
from ..specification.holds import just_before
from ..time import legendre
from ..time.piecewise import Piecewise, containing, merge

# A region's values are formed for this many pieces at a time, which bounds the memory.
_BLOCK = 96
# With fewer dofs than this, ruling some of them out costs more than it saves.
_WORTH_SCREENING = 200
# Each halving quarters the distance from the hull to the polynomial, so this reaches round-off.
_MOST_HALVINGS = 26


@dataclass(frozen=True)
class Excess:
    """By hold, how far a response is above a limit. It is -inf where that is not in force.

    Attributes:
        upper: At least the excess at every instant of the hold.
        attained, times: The greatest excess that was found, and its time.
    """

    upper: np.ndarray
    attained: np.ndarray
    times: np.ndarray


def greatest_excess(
    condition: Condition,
    signal: Piecewise,
    window: Window | None,
    tolerance: np.ndarray,
    harmless: np.ndarray,
) -> Excess:
    """Bound the excess on each hold.

    Args:
        condition, signal, window: The inequality, the response, and the times that count.
        tolerance: By hold, how far the bound may lie above the attained value.
        harmless: By hold, an excess below which the bound need not be that sharp, unless it is
            the greatest of all holds.
    """
    holds = condition.holds
    upper, attained = np.full((2, len(holds) - 1), -np.inf)
    found = Excess(upper, attained, holds[:-1].copy())
    if window is None:
        return found
    if window.is_closed:
        last = np.array([window.last])
        hold, value = containing(holds, last), condition.excess(signal, last, None)
        upper[hold], attained[hold], found.times[hold] = value, value, last
    if window.first == window.last:
        return found

    regions = list(dict.fromkeys(rows for rows, _ in condition.extremes))
    parts = [condition.linear_part(signal), *(condition.coordinates(r, signal) for r in regions)]
    breaks = merge(np.array([window.first, window.last]), *(part.breaks for part in parts))
    degree = max(1, *(part.degree for part in parts))
    step = _BLOCK if regions else len(breaks)
    for first in range(0, len(breaks) - 1, step):
        block = breaks[first : first + step + 1]
        hulls = [legendre.to_bernstein(degree).T @ p.on(block, degree).coefficients for p in parts]
        terms = []
        for rows, weight in condition.extremes:
            index = 1 + regions.index(rows)
            rivals = _rivals(rows.whole, weight, hulls[index], block, holds)
            terms.append((index, weight * rivals))
        _subdivide(found, holds, block, hulls, terms, tolerance, harmless)
    np.maximum(upper, attained, out=upper)
    return found


def _subdivide(
    found: Excess,
    holds: np.ndarray,
    breaks: np.ndarray,
    hulls: list[np.ndarray],
    terms: list[tuple[int, np.ndarray]],
    tolerance: np.ndarray,
    harmless: np.ndarray,
) -> None:
    """Raise ``found`` to cover some pieces, by branch and bound.

    ``hulls`` holds Bernstein coefficients, of shape (pieces, degree + 1, components). The first is
    the excess' linear part. Each of ``terms`` adds the greatest of some rows on one of the others.
    """
    left, right = breaks[:-1], breaks[1:]
    hold, (lower_half, upper_half) = containing(holds, left), _halves(hulls[0].shape[1] - 1)
    for halvings_left in reversed(range(_MOST_HALVINGS)):
        values = hulls[0][..., 0]
        for index, rows in terms:
            points = hulls[index].reshape(values.size, -1)
            values = values + (rows @ points.T).max(axis=0).reshape(values.shape)
        for ends, times in ((values[:, 0], left), (values[:, -1], just_before(right))):
            np.maximum.at(found.attained, hold, ends)
            is_best = ends == found.attained[hold]
            found.times[hold[is_best]] = times[is_best]
        bound = values.max(axis=1)
        enough = np.maximum(found.attained, np.minimum(harmless, found.attained.max())) + tolerance
        is_open = (bound > enough[hold]) & (halvings_left > 0) & (right - left > 1e-14 * holds[-1])
        np.maximum.at(found.upper, hold[~is_open], bound[~is_open])
        if not is_open.any():
            return
        left, right, hold = left[is_open], right[is_open], np.tile(hold[is_open], 2)
        middle = (left + right) / 2
        left, right = np.append(left, middle), np.append(middle, right)
        hulls = [np.concatenate([lower_half @ h[is_open], upper_half @ h[is_open]]) for h in hulls]


@cache
def _halves(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """De Casteljau's matrices, which give the Bernstein coefficients on each half of a piece."""
    row, column = np.indices((degree + 1, degree + 1))
    lower = special.comb(row, column) / 2.0**row
    return lower, lower[::-1, ::-1].copy()


def _rivals(
    rows: np.ndarray, weight: float, hull: np.ndarray, breaks: np.ndarray, holds: np.ndarray
) -> np.ndarray:
    """Leave out rows whose weighted values are below another row's throughout each hold.

    On a hold, the signal is its chord plus a remainder that the hull bounds in each component.
    """
    if len(rows) < _WORTH_SCREENING:
        return rows
    grid = merge(breaks[[0, -1]], holds)
    firsts, hold = breaks.searchsorted(grid[:-1]), containing(grid, breaks[:-1])
    starts, ends = hull[firsts, 0], hull[np.append(firsts[1:], len(hull)) - 1, -1]
    times = breaks[:-1, None] + np.diff(breaks)[:, None] * np.linspace(0, 1, hull.shape[1])
    share = (times - grid[hold, None]) / np.diff(grid)[hold, None]
    chord = starts[hold, None] + share[..., None] * (ends - starts)[hold, None]
    remainder = np.maximum.reduceat(np.abs(hull - chord).max(axis=1), firsts)
    # What all rows have in common changes no comparison between them.
    centred = np.sign(weight) * (rows - rows.mean(axis=0))
    at_start, at_end, spread = starts @ centred.T, ends @ centred.T, remainder @ np.abs(centred).T
    each = np.arange(len(firsts))
    leader = (at_start + at_end - 2 * spread).argmax(axis=1)
    lead = np.minimum(at_start[each, leader, None] - at_start, at_end[each, leader, None] - at_end)
    is_rival = (lead <= spread + spread[each, leader, None]).any(axis=0)
    return rows[is_rival]
