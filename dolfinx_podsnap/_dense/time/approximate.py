"""Adaptive approximation of a function of time by a piecewise polynomial.

Every later integral in time is taken of the approximation, and is then exact. The deviation
is measured at check points, so it is an estimate: a feature between all samples is missed.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from . import legendre
from .piecewise import Piecewise, containing, merge

Sampler = Callable[[np.ndarray], np.ndarray]
"""Takes an array of times to an array with one row for each."""

DEGREE = 11
SCAN_POINTS = 4099  # more than two in any pulse of width T/2000
MAX_PIECES = 30_000
_EPS = np.finfo(float).eps


@dataclass(frozen=True)
class Approximation:
    """A function, and its estimated largest deviation on each piece, by component."""

    function: Piecewise
    deviation: np.ndarray

    @classmethod
    def exact(cls, function: Piecewise) -> Approximation:
        return cls.within(function, np.zeros(function.size))

    @classmethod
    def within(cls, function: Piecewise, deviation: np.ndarray) -> Approximation:
        return cls(function, np.tile(deviation, (len(function.widths), 1)))

    @property
    def l1_error(self) -> np.ndarray:
        return self.function.widths @ self.deviation

    @property
    def l2_error(self) -> float:
        return float(np.sqrt(self.function.widths @ np.sum(self.deviation**2, axis=1)))


@dataclass
class _Pieces:
    left: np.ndarray
    right: np.ndarray
    coefficients: np.ndarray
    deviation: np.ndarray
    noise: np.ndarray  # the deviation that round-off explains
    steepest: np.ndarray  # the two neighbouring sample times with the largest change

    def select(self, which: np.ndarray) -> _Pieces:
        return _Pieces(*(array[which] for array in vars(self).values()))

    def join(self, newer: _Pieces) -> _Pieces:
        pairs = zip(vars(self).values(), vars(newer).values())
        return _Pieces(*(np.concatenate(pair) for pair in pairs))

    @property
    def error(self) -> np.ndarray:
        return np.linalg.norm(self.deviation, axis=1)


def interpolate(sample: Sampler, breaks: np.ndarray, degree: int) -> Piecewise:
    """The interpolant at Gauss nodes, for a function known to have this degree."""
    nodes, fit = legendre.gauss(degree)
    times = breaks[:-1, None] + np.diff(breaks)[:, None] * nodes
    values = sample(times.ravel())
    return Piecewise(breaks, fit @ values.reshape(*times.shape, values.shape[1]))


def _fit(sample: Sampler, left: np.ndarray, right: np.ndarray) -> _Pieces:
    nodes, fit = legendre.gauss(DEGREE)
    local = np.sort(np.concatenate([nodes, [0, 0.5, 1]]))
    is_node = np.isin(local, nodes)
    width = right - left
    times = left[:, None] + width[:, None] * local
    times = np.minimum(times, np.nextafter(right, -np.inf)[:, None])
    values = sample(times.ravel())
    values = values.reshape(*times.shape, values.shape[1])

    # Working relative to one sample keeps a constant exact.
    changes = values - values[:, :1]
    coefficients = fit @ changes[:, is_node]
    misfit = legendre.values(local[~is_node], DEGREE) @ coefficients - changes[:, ~is_node]
    coefficients[:, 0] += values[:, 0]

    rises = np.linalg.norm(np.diff(values, axis=1), axis=2)
    slope = rises.sum(axis=1) / width
    size = np.linalg.norm(values, axis=2).max(axis=1)
    noise = 8 * _EPS * (size + np.abs(right) * slope)
    at = rises.argmax(axis=1)[:, None] + np.arange(2)
    steepest = np.take_along_axis(times, at, axis=1)
    return _Pieces(left, right, coefficients, np.abs(misfit).max(axis=1), noise, steepest)


def _compare_with_scan(pieces: _Pieces, times: np.ndarray, values: np.ndarray) -> None:
    """Raise each piece's deviation to what the scan shows. The pieces are in order."""
    index = np.maximum(np.searchsorted(pieces.left, times, side="right") - 1, 0)
    inside = (times >= pieces.left[index]) & (times < pieces.right[index])
    index = index[inside]
    local = (times[inside] - pieces.left[index]) / (pieces.right - pieces.left)[index]
    fitted = np.einsum("td,tdc->tc", legendre.values(local, DEGREE), pieces.coefficients[index])
    np.maximum.at(pieces.deviation, index, np.abs(fitted - values[inside]))


def _cuts(sample: Sampler, pieces: _Pieces, find_jumps: bool) -> np.ndarray:
    """Where to split each piece: at its jump, found to the last bit, or else in the middle."""
    cuts = (pieces.left + pieces.right) / 2
    if not find_jumps:
        return cuts
    low, high = pieces.steepest.T
    below, above = sample(low), sample(high)
    first = np.linalg.norm(above - below, axis=1)
    live = np.arange(len(cuts))
    for _ in range(80):
        middle = (low + high) / 2
        between = sample(middle)
        rise = np.linalg.norm(between - below, axis=1), np.linalg.norm(above - between, axis=1)
        earlier = rise[0] > rise[1]
        low, high = np.where(earlier, low, middle), np.where(earlier, middle, high)
        below = np.where(earlier[:, None], below, between)
        above = np.where(earlier[:, None], between, above)
        # Halving the bracket shrinks the change of a continuous function, but not a jump.
        jumps = np.maximum(*rise) > first[live] / 8
        live, low, high, below, above = (a[jumps] for a in (live, low, high, below, above))
        if np.all(np.nextafter(low, np.inf) >= high):
            break
    cuts[live] = high
    return cuts


def approximate(
    sample: Sampler,
    breaks: np.ndarray,
    tol: float,
    *,
    scan: tuple[np.ndarray, np.ndarray] | None = None,
    max_pieces: int = MAX_PIECES,
) -> Approximation:
    """Split pieces until each deviates by less than ``tol`` times the function's mean size.

    Args:
        sample: The function.
        breaks: The first pieces.
        tol: The relative tolerance.
        scan: Times and values that every piece must match as well. Giving them says that
            samples are cheap, so that jumps are searched for.
        max_pieces: How many pieces may be added. What is then left shows in the deviation.
    """

    def fit(left: np.ndarray, right: np.ndarray) -> _Pieces:
        pieces = _fit(sample, left, right)
        if scan is not None:
            _compare_with_scan(pieces, *scan)
        return pieces

    pieces = fit(breaks[:-1], breaks[1:])
    span = breaks[-1] - breaks[0]
    while (room := max_pieces + len(breaks) - 1 - len(pieces.left)) > 0:
        width, error = pieces.right - pieces.left, pieces.error
        size = width @ np.linalg.norm(pieces.coefficients, axis=(1, 2)) / span
        wide = width > _EPS * (4 * np.abs(pieces.right) + 1e-4 * span)
        rough = np.flatnonzero((error > tol * size + pieces.noise) & wide)
        if len(rough) == 0:
            break
        rough = np.sort(rough[np.argsort(-(error * width)[rough])[:room]])
        parents = pieces.select(rough)
        cuts = _cuts(sample, parents, scan is not None)
        halves = fit(np.c_[parents.left, cuts].ravel(), np.c_[cuts, parents.right].ravel())
        # Splitting mends at least one half, unless the function itself is noisy.
        better = halves.error.reshape(-1, 2).min(axis=1)
        believable = np.where(width[rough] < span / 500, 1e-6, 1e-12) * size
        noisy = (better > parents.error / 4) & (parents.error < believable)
        halves.noise[np.repeat(noisy, 2)] = np.inf
        pieces = pieces.select(np.setdiff1d(np.arange(len(width)), rough)).join(halves)
    pieces = pieces.select(np.argsort(pieces.left))
    function = Piecewise(np.append(pieces.left, breaks[-1]), pieces.coefficients)
    return Approximation(function, pieces.deviation)


def scan_times(breaks: np.ndarray) -> np.ndarray:
    """Where a function is looked at before it is fitted, from the first break to the last."""
    times = breaks[0] + (np.arange(SCAN_POINTS) + 0.5) * (breaks[-1] - breaks[0]) / SCAN_POINTS
    # A spike may sit at a break, and be far narrower than the scan.
    offsets = (breaks[-1] - breaks[0]) * 2.0 ** -np.arange(13, 45)
    if len(breaks) <= 200:
        times = np.append(times, breaks[:, None] + np.concatenate([-offsets, offsets]))
    return merge(breaks, times)


def approximate_profile(sample: Sampler, breaks: np.ndarray, tol: float = 1e-15) -> Approximation:
    """Scan a cheap function finely, and approximate each component to its own size."""
    times = scan_times(breaks)[:-1]
    values = sample(times)
    size = np.diff(times, append=breaks[-1]) @ np.abs(values) / (breaks[-1] - breaks[0])
    scale = 2.0 ** np.frexp(size)[1]  # powers of two scale without round-off
    scan = times, values / scale
    fit = approximate(lambda t: sample(t) / scale, breaks, tol, scan=scan)
    function = (fit.function * scale).simplified()
    first = containing(fit.function.breaks, function.breaks[:-1])
    return Approximation(function, np.maximum.reduceat(fit.deviation * scale, first, axis=0))
