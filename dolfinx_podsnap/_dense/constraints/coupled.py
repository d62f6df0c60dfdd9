"""Pointwise projection for unknowns that are coupled at the same instant, as under a budget.

At each time, v solves the box-constrained linear complementarity problem of `projection` with a
full matrix Q. For fixed active sets v is affine in g, so polynomials map to polynomials. The sets
are found by principal pivoting at the middle of each piece. They hold up to the nearest time on
either side at which a bound or a sign condition fails; the rest of the piece is treated again.
"""

from __future__ import annotations

import numpy as np

from ..time import legendre
from ..time.piecewise import Piecewise, containing, merge
from .bounds import Bounds

# A margin below this fraction of its terms changes no active set, or round-off could make the
# pivoting cycle.
_ROUND_OFF = 2e-14
# No piece is cut off that is shorter than this fraction of T, which floating point cannot resolve.
_SLIVER = 1e-14
# This ends the cutting in a degenerate case. Each cut at least halves what is left of a piece.
_MAX_CUTS = 40
# Block pivots are fast but can cycle. After this many, Murty's least-index rule takes over.
_BLOCK_PIVOTS = 4


def free_inverse(matrix: np.ndarray, free: np.ndarray) -> np.ndarray:
    """Invert the principal submatrix that each row of the mask ``free`` selects.

    The inverses are padded with zeros, to the shape (rows, n, n). Equal masks are inverted once.
    """
    keys = np.ascontiguousarray(np.packbits(free, axis=1))
    keys = keys.view(f"V{keys.shape[1]}").ravel()
    _, first, index = np.unique(keys, return_index=True, return_inverse=True)
    both = free[first, :, None] & free[first, None, :]
    # Equilibrate, as α and a penalty's ε may differ by many orders: each control gets a unit
    # diagonal entry, and each multiplier a unit coupling to the controls.
    scale = 1 / np.sqrt(np.diag(matrix))
    scale /= np.abs(np.tril(matrix * scale * scale[:, None])).max(axis=1)
    scales = np.outer(scale, scale)
    inverses = np.linalg.inv(np.where(both, matrix * scales, np.eye(len(matrix))))
    return (inverses * both * scales)[index]


def coupled_unprojected(matrix: np.ndarray, bounds: Bounds, gradient: Piecewise) -> Piecewise:
    """A function whose clip to ``bounds`` is the solution v, for Q = matrix and g = gradient."""
    breaks = merge(gradient.breaks, bounds.limits.breaks)
    data, size = Piecewise.stack([gradient, bounds.limits]).on(breaks), len(matrix)
    sliver = _SLIVER * np.abs(breaks).max()
    left, right, starts, parts = breaks[:-1], breaks[1:], [], []
    for cut in range(_MAX_CUTS, -1, -1):
        coefficients = _restricted(data, left, right)
        present = bounds.present[containing(bounds.limits.breaks, left)]
        middle = legendre.values(np.array([0.5]), data.degree) @ coefficients
        side = _sides(matrix, middle, present)
        unprojected, slack = _with_sides(matrix, coefficients, side)

        # The active sets hold while each free unknown stays within both of its bounds, and the
        # unprojected value of each active one stays beyond that bound.
        lower, upper = np.split(coefficients[..., size:], 2, axis=2)
        margins = np.concatenate([unprojected - lower, upper - unprojected], axis=2)
        margins[:, 0] += np.tile(slack * (side == 0), 2)
        can_cross = present & np.concatenate([side <= 0, side >= 0], axis=1)
        rows, local = legendre.roots(margins.mT[can_cross])
        piece = np.nonzero(can_cross)[0][rows]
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
    """The coefficients of ``function`` on the intervals ``[left, right]``, each in one piece."""
    parent = containing(function.breaks, left)
    start, width = function.breaks[parent], function.widths[parent]
    local = (left - start) / width, (right - start) / width
    return legendre.restriction(*local, function.degree) @ function.coefficients[parent]


def _with_sides(
    matrix: np.ndarray, known: np.ndarray, side: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Solve with the given active sets, for the unprojected values and their round-off.

    A free unknown gets its value v_i, and an active one ``v_i - (Q v + g)_i / Q_ii``. The latter is
    moved outwards by its round-off, so that a tie stays active. ``known`` holds the coefficients of
    g and of both bounds, with the shape (pieces, degree + 1, 3 n).
    """
    gradient, lower, upper = np.split(known, 3, axis=2)
    on_bounds = lower * (side < 0)[:, None] + upper * (side > 0)[:, None]
    inverse, weights = free_inverse(matrix, side == 0), np.diag(matrix)
    values = on_bounds - (gradient + on_bounds @ matrix.T) @ inverse.mT
    # The gradient may be far larger than v. One step of iterative refinement restores the digits
    # that the constraints need.
    values -= (gradient + values @ matrix.T) @ inverse.mT
    reaction = (gradient + values @ matrix.T) / weights * (side != 0)[:, None]
    terms = (np.abs(gradient) + np.abs(values) @ np.abs(matrix.T)).sum(axis=1, keepdims=True)
    free_noise = terms @ np.abs(inverse.mT)
    active_noise = (terms + free_noise @ np.abs(matrix.T)) / weights
    slack = _ROUND_OFF * np.where(side == 0, free_noise[:, 0], active_noise[:, 0])
    unprojected = values - reaction
    unprojected[:, 0] += side * slack
    return unprojected, slack


def _sides(matrix: np.ndarray, known: np.ndarray, present: np.ndarray) -> np.ndarray:
    """Find the active sets at single times by principal pivoting, coded as in `Clipped.side`."""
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
    """Guess the active sets. The guess is exact for one multiplier on uncoupled controls.

    A multiplier is recognised by its skew coupling, ``Q_ij Q_ji < 0``. Its equation is monotone and
    piecewise linear, with a kink wherever a control meets a bound, so two kinks bracket its root.
    """
    weights = np.diag(matrix)
    unprojected = -gradient / weights
    for j in np.flatnonzero(np.tril(matrix * matrix.T < 0).any(axis=1))[::-1]:
        coupled = np.flatnonzero(matrix[j] * matrix[:, j] < 0)
        row, rate = matrix[j, coupled], matrix[coupled, j] / weights[coupled]
        start, low, high = (x[:, None, coupled] for x in (unprojected, lower, upper))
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
        unprojected[np.ix_(at, coupled)] -= unprojected[at, j, None] * rate
    return (unprojected > upper).astype(int) - (unprojected < lower)
