"""The law for unknowns that act on each other at the same instant, as under a budget.

With its active sets fixed the law is affine, so it takes polynomials to polynomials. The sets are
found at the middle of each piece, and hold up to the nearest root of a margin on either side.
"""

from __future__ import annotations

import numpy as np

from ..time import legendre
from ..time.piecewise import Piecewise, containing, merge
from .bounds import Bounds

_ROUND_OFF = 2e-14  # margins below this share of their terms decide nothing
_SLIVER = 1e-14  # the share of the horizon below which a piece is not cut off
_MAX_CUTS = 40  # each at least halves what is left of a piece
_BLOCK_PIVOTS = 4  # after these, single pivots take over, which cannot cycle


def free_inverse(matrix: np.ndarray, free: np.ndarray) -> np.ndarray:
    """For each row of ``free``: the inverse of that part of the matrix, filled up with zeros."""
    keys = np.ascontiguousarray(np.packbits(free, axis=1))
    keys = keys.view(f"V{keys.shape[1]}").ravel()
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    both = free[first, :, None] & free[first, None, :]
    # Each control gets unit weight, and each multiplier unit leverage on the controls.
    scale = 1 / np.sqrt(np.diag(matrix))
    scale /= np.abs(np.tril(matrix * scale * scale[:, None])).max(axis=1)
    scales = np.outer(scale, scale)
    inverses = np.linalg.inv(np.where(both, matrix * scales, np.eye(len(matrix))))
    return (inverses * both * scales)[index]


def coupled_unprojected(matrix: np.ndarray, bounds: Bounds, gradient: Piecewise) -> Piecewise:
    """The function whose plain clip to ``bounds`` obeys the law of ``matrix`` for ``gradient``."""
    breaks = merge(gradient.breaks, bounds.limits.breaks)
    data, size = Piecewise.stack([gradient, bounds.limits]).on(breaks), len(matrix)
    sliver = _SLIVER * np.abs(breaks).max()
    left, right, starts, parts = breaks[:-1], breaks[1:], [], []
    for cut in range(_MAX_CUTS, -1, -1):
        known = _restricted(data, left, right)
        present = bounds.present[containing(bounds.limits.breaks, left)]
        middle = legendre.values(np.array([0.5]), data.degree) @ known
        side = _sides(matrix, middle, present)
        unprojected, slack = _with_sides(matrix, known, side)

        # A free unknown must stay within both bounds, and any other beyond its own.
        lower, upper = np.split(known[..., size:], 2, axis=2)
        margins = np.concatenate([unprojected - lower, upper - unprojected], axis=2)
        margins[:, 0] += np.tile(slack * (side == 0), 2)
        watched = present & np.concatenate([side <= 0, side >= 0], axis=1)
        rows, local = legendre.roots(margins.mT[watched])
        piece = np.nonzero(watched)[0][rows]
        first, last = np.zeros(len(left)), np.ones(len(left))
        np.maximum.at(first, piece[local <= 0.5], local[local <= 0.5])
        np.minimum.at(last, piece[local > 0.5], local[local > 0.5])
        width = right - left
        before = (first * width > sliver) & (cut > 0)
        after = ((1 - last) * width > sliver) & (cut > 0)
        first[~before], last[~after] = 0, 1
        start, end = left + first * width, np.where(after, left + last * width, right)
        kept = end > start
        starts.append(start[kept])
        parts.append((legendre.restriction(first, last, data.degree) @ unprojected)[kept])
        left, right = np.r_[left[before], end[after]], np.r_[start[before], right[after]]
        if len(left) == 0:
            break
    order = np.argsort(times := np.concatenate(starts))
    return Piecewise(np.append(times[order], breaks[-1]), np.concatenate(parts)[order])


def _restricted(function: Piecewise, left: np.ndarray, right: np.ndarray) -> np.ndarray:
    parent = containing(function.breaks, left)
    start, width = function.breaks[parent], function.widths[parent]
    local = (left - start) / width, (right - start) / width
    return legendre.restriction(*local, function.degree) @ function.coefficients[parent]


def _with_sides(
    matrix: np.ndarray, known: np.ndarray, side: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """The proposal if these sides hold, and its round-off, by which held unknowns are favoured.

    ``known`` has the gradient and both bounds, by piece, term and component.
    """
    gradient, lower, upper = np.split(known, 3, axis=2)
    held = lower * (side < 0)[:, None] + upper * (side > 0)[:, None]
    inverse, weights = free_inverse(matrix, side == 0), np.diag(matrix)
    values = held - (gradient + held @ matrix.T) @ inverse.mT
    # The gradient can dwarf the result. One more pass restores the digits of the constraints.
    values -= (gradient + values @ matrix.T) @ inverse.mT
    push = (gradient + values @ matrix.T) / weights * (side != 0)[:, None]
    terms = (np.abs(gradient) + np.abs(values) @ np.abs(matrix.T)).sum(axis=1, keepdims=True)
    free = terms @ np.abs(inverse.mT)
    bound = (terms + free @ np.abs(matrix.T)) / weights
    slack = _ROUND_OFF * np.where(side == 0, free[:, 0], bound[:, 0])
    unprojected = values - push
    unprojected[:, 0] += side * slack
    return unprojected, slack


def _sides(matrix: np.ndarray, known: np.ndarray, present: np.ndarray) -> np.ndarray:
    """The active sets at single times, by principal pivoting."""
    gradient, size = known[:, 0, : len(matrix)], len(matrix)
    limits = np.where(present, known[:, 0, size:], np.repeat([-np.inf, np.inf], size))
    lower, upper = limits[:, :size], limits[:, size:]
    side, pending = _first_sides(matrix, gradient, lower, upper), np.arange(len(known))
    for pivot in range(_BLOCK_PIVOTS + 20 * size):
        now, low, high = side[pending], lower[pending], upper[pending]
        unprojected, slack = _with_sides(matrix, known[pending], now)
        unprojected, slack = unprojected[:, 0], slack * (now == 0)
        found = (unprojected > high + slack).astype(int) - (unprojected < low - slack)
        wrong = np.where(
            now == 0, found != 0, np.where(now < 0, unprojected > low, unprojected < high)
        )
        if pivot >= _BLOCK_PIVOTS:
            wrong &= wrong.cumsum(axis=1) == 1
        side[pending] = np.where(wrong, found * (now == 0), now)
        if len(pending := pending[wrong.any(axis=1)]) == 0:
            break
    return side


def _first_sides(
    matrix: np.ndarray, gradient: np.ndarray, lower: np.ndarray, upper: np.ndarray
) -> np.ndarray:
    """A guess that is exact for one multiplier on controls that are otherwise independent.

    A multiplier is known by its skew coupling. Its equation is monotone and piecewise linear,
    with a kink wherever a control meets a bound, so the kinks bracket its root.
    """
    weights = np.diag(matrix)
    unprojected = -gradient / weights
    for j in np.flatnonzero(np.tril(matrix * matrix.T < 0).any(axis=1))[::-1]:
        moved = np.flatnonzero(matrix[j] * matrix[:, j] < 0)
        row, rate = matrix[j, moved], matrix[moved, j] / weights[moved]
        start, low, high = (x[:, None, moved] for x in (unprojected, lower, upper))
        unprojected[:, j] = -(gradient[:, j] + np.clip(start, low, high)[:, 0] @ row) / weights[j]
        if len(at := np.flatnonzero(unprojected[:, j] > 0)) == 0:
            continue
        start, low, high = start[at], low[at], high[at]
        kinks = np.concatenate([(start - low) / rate, (start - high) / rate], axis=2)[:, 0]
        kinks = np.clip(kinks, 0, unprojected[at, j, None])
        controls = np.clip(start - kinks[..., None] * rate, low, high)
        short = weights[j] * kinks + gradient[at, j, None] + controls @ row < 0
        below = np.where(short, kinks, 0).max(axis=1)
        above = np.where(short, unprojected[at, j, None], kinks).min(axis=1)
        unprojected[at, j] = (below + above) / 2
        unprojected[np.ix_(at, moved)] -= unprojected[at, j, None] * rate
    return (unprojected > upper).astype(int) - (unprojected < lower)
