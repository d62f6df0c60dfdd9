"""The greatest values of piecewise polynomials, from the roots of their derivatives."""

from __future__ import annotations

import numpy as np

from . import legendre
from .piecewise import Piecewise


def peaks(function: Piecewise) -> tuple[np.ndarray, np.ndarray]:
    """By piece and component: the greatest value, both ends included, and its time."""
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
    reach = np.abs(function.coefficients[:, 1:]).mT @ legendre.end_values(function.degree)[1:]
    reached = np.maximum(function.starts, function.ends).max(initial=-np.inf)
    rivals = function.coefficients.mT[function.coefficients[:, 0] + reach > reached]
    return float(peaks(Piecewise(np.arange(2.0), rivals.T[None]))[0].max(initial=reached))


def stretches(breaks: np.ndarray, chosen: np.ndarray) -> np.ndarray:
    """The start and the end of each run of chosen pieces, in a row."""
    return breaks[np.diff(chosen, prepend=False, append=False)].reshape(-1, 2)


def sweep(function: Piecewise) -> float:
    """The greatest value of any component, less the least."""
    return greatest(function) + greatest(function * -1.0)
