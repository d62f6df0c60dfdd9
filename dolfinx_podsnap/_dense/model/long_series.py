"""Long series in few pieces. The bound works piece by piece, so each costs time and memory."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..time import legendre
from ..time.approximate import Approximation
from ..time.piecewise import Piecewise, sum_by_step
from .profiles import Profiles, errors_of

_FEW_PIECES = 1000  # Up to here a series costs too little to be worth an error.
_DEGREE = 4  # No higher than that of the snapshots in time, which would otherwise rise with it.


def coarsened(profiles: Profiles, rtol: float) -> Profiles:
    """Profiles within ``rtol`` of each one's range, on at most half the pieces, or else the same.

    The distance is bounded, not sampled, and is added to ``errors``, so the error bound covers it.
    """
    function = profiles.function
    pieces, degree = len(function.widths), max(function.degree, _DEGREE)
    if pieces <= _FEW_PIECES:
        return profiles
    values = np.concatenate([function.starts, function.ends])
    allowed = rtol * np.ptp(values, axis=0) + 1e-13 * np.abs(values).max(axis=0)
    kept = np.array([0, pieces])  # the indices of the breaks that stay
    while 2 * (len(kept) - 1) <= pieces:
        fit = _projection(function, function.breaks[kept], degree)
        is_rough = (fit.deviation > allowed).any(axis=1) & (np.diff(kept) > 1)
        if not is_rough.any():
            return replace(profiles, function=fit.function, errors=profiles.errors + errors_of(fit))
        kept = np.union1d(kept, (kept[:-1] + kept[1:])[is_rough] // 2)
    return profiles


def _projection(function: Piecewise, breaks: np.ndarray, degree: int) -> Approximation:
    """The L² projection. A Legendre polynomial is largest at its end, which bounds the distance."""
    projected = function.project(breaks, degree)
    difference = np.abs((function - projected).coefficients)
    largest = legendre.end_values(degree) @ difference
    return Approximation(projected, sum_by_step(breaks, function.breaks, largest, np.maximum))
