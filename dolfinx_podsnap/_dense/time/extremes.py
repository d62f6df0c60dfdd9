"""The greatest values of piecewise polynomials, from the roots of their derivatives."""

from __future__ import annotations

import numpy as np

from . import legendre
from .piecewise import Piecewise


def peaks(function: Piecewise) -> tuple[np.ndarray, np.ndarray]:
    """The maximum on each closed piece and its time, both of shape (pieces, components)."""
    starts, ends = function.starts, function.ends
    values, local = np.maximum(starts, ends).ravel(), (ends > starts).ravel() * 1.0
    if function.degree > 1:
        rows = function.coefficients.mT.reshape(-1, function.degree + 1)
        which, points = legendre.roots(rows @ legendre.differentiation(function.degree)[:-1].T)
        inside = np.sum(legendre.values(points, function.degree) * rows[which], axis=1)
        np.maximum.at(values, which, inside)
        best = inside == values[which]
        local[which[best]] = points[best]
    times = function.breaks[:-1, None] + function.widths[:, None] * local.reshape(starts.shape)
    return values.reshape(starts.shape), times


def greatest(function: Piecewise) -> float:
    """The greatest value of any component at any time."""
    # Roots are sought only on the pieces whose upper bound exceeds the largest end value.
    deviation = np.abs(function.coefficients[:, 1:]).mT @ legendre.end_values(function.degree)[1:]
    at_ends = np.maximum(function.starts, function.ends).max(initial=-np.inf)
    candidates = function.coefficients.mT[function.coefficients[:, 0] + deviation > at_ends]
    return float(peaks(Piecewise(np.arange(2.0), candidates.T[None]))[0].max(initial=at_ends))


def stretches(breaks: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The intervals that the ``chosen`` pieces cover, as rows of a start and an end."""
    return breaks[np.diff(chosen, prepend=False, append=False)].reshape(-1, 2)


def sweep(function: Piecewise) -> float:
    """The range of values: the maximum over all components and times, less the minimum."""
    return greatest(function) + greatest(function * -1.0)
