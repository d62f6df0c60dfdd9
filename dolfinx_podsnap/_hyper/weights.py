"""Empirical quadrature: a few points, whose positive weights reproduce known integrals.

Points are drawn in proportion to what they add to the Jacobian. That alone keeps the reduced
matrices definite and roughly right. Non-negative least squares then moves the weights as little
as it must to match the mesh's integrals along the present state and adjoint.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import pairwise

import numpy as np
from scipy import linalg

from .terms import DRIVE, Instants, Term

_EVEN_SHARE = 0.15  # of the points ignore the present state, since the next may differ
_SURVEYED = 12  # instants at which all candidates are looked at
_RIDGES = (1e-1, 1e-3, 3e-5, 1e-6, 3e-8)
_MOST_DROPPED = 0.12


@dataclass(frozen=True)
class Integrals:
    """What the terms add up to on the mesh, in the state's equation or in the adjoint's.

    Attributes:
        values: A row for each instant, with an entry for each basis function.
        importance: The factor that makes each row's error a relative one.
    """

    at: Instants
    adjoint: bool
    values: np.ndarray
    importance: np.ndarray


def draw(density: np.ndarray, count: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
    """About ``count`` indices, spread evenly in ``density``, and the chance that each had."""
    if np.count_nonzero(density) <= count:
        return np.flatnonzero(density), np.ones(np.count_nonzero(density))
    falling = np.sort(density)[::-1][:count]
    rest = density.sum() - np.cumsum(falling) + falling
    scales = (count - np.arange(count)) / np.maximum(rest, falling)
    certain = np.argmax(np.append(scales[:-1] * falling[:-1] <= 1, True))
    chances = np.minimum(scales[certain] * density, 1)
    # One index from each stretch of unit chance. A fixed stride could resonate with the mesh.
    ends = np.cumsum(np.where(chances < 1, chances, 0))
    marks = np.arange(round(ends[-1])) + rng.uniform(size=round(ends[-1]))
    drawn = np.searchsorted(ends, marks[marks < ends[-1]])
    chosen, repeats = np.unique(np.append(drawn, np.flatnonzero(chances == 1)), return_counts=True)
    return chosen, chances[chosen] / repeats


def thinned(
    term: Term, at: Instants, whiten: np.ndarray, count: int, rng: np.random.Generator
) -> Term:
    """The term on about ``count`` of its points.

    ``whiten`` takes the basis to one of unit energy, or to random combinations of that.
    """
    at = at[np.unique(np.linspace(0, len(at.times) - 1, _SURVEYED).astype(int))]
    at = replace(at, path=None)
    reach = np.linalg.norm(term.basis @ whiten, axis=2)
    weights = np.maximum(term.weights, 0)
    parts = np.zeros((4, len(weights)))
    with np.errstate(all="ignore"):
        for (by, flux, feature), values in zip(term.integrand.slopes, term.slopes(at)):
            trial = 1 if by == DRIVE else reach[feature]
            parts[by] += np.sqrt(np.mean(values**2, axis=0)) * reach[flux] * trial * weights
        parts[-1] = np.sum(np.sqrt(np.mean(term.fluxes(at) ** 2, axis=0)) * reach, axis=0)
    parts = np.nan_to_num(parts, posinf=0) * (weights > 0)
    shares = [part / part.sum() for part in parts if part.any()]
    even = weights / weights.sum()
    density = _EVEN_SHARE * even + (1 - _EVEN_SHARE) * np.mean(shares or [even], axis=0)
    points, chances = draw(density, count, rng)
    # A rule with negative weights loses those points, but not its total.
    return term.on(points, weights[points] / chances * term.weights.sum() / weights.sum())


def calibrated(
    terms: list[Term], exact: list[Term], known: list[Integrals], whiten: np.ndarray
) -> list[Term]:
    """``terms`` with the weights at which they, and the ``exact`` ones, give the known integrals.

    ``whiten`` takes a residual to coordinates in which its length is its effect on the solution.
    """
    misfits, fluxes = [], []
    for part in known:
        own = [term.fluxes(part.at, part.adjoint) for term in terms + exact]
        total = sum(term.tested(flux) for term, flux in zip(terms + exact, own))
        misfits.append(part.importance[:, None] * (part.values - total) @ whiten)
        fluxes.append([part.importance[:, None, None] * flux for flux in own[: len(terms)]])
    misfit = np.concatenate(misfits)
    flux = [np.concatenate(parts).swapaxes(0, 1) for parts in zip(*fluxes)]
    tests = [term.basis @ whiten for term in terms]

    # A point's column is a sum of outer products, in time and over the basis, so the normal
    # equations need no matrix with a row for each pair.
    edges = np.cumsum([0] + [len(term.weights) for term in terms])
    spans = [slice(*pair) for pair in pairwise(edges)]
    pieces = [(span, g, v) for span, *both in zip(spans, flux, tests) for g, v in zip(*both)]
    gram, right = np.zeros((edges[-1],) * 2), np.zeros(edges[-1])
    for rows, g, v in pieces:
        right[rows] += np.sum((g.T @ misfit) * v, axis=1)
        for columns, h, w in pieces:
            if columns.start <= rows.start:
                gram[rows, columns] += (g.T @ h) * (v @ w.T)
    factors = _nonnegative(gram, right)
    kept = [np.flatnonzero(factors[span] > 0) for span in spans]
    return [t.on(k, (t.weights * factors[span])[k]) for t, k, span in zip(terms, kept, spans)]


def _nonnegative(lower: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Factors ``1 + x ≥ 0`` from the normal equations of x, given by their lower triangle.

    The penalty on x is lowered for as long as few points drop out. Past that, the weights would
    fit these snapshots at the cost of the Jacobian.
    """
    diagonal, best = np.diag(lower), np.zeros(len(right))
    if not diagonal.any() or not np.isfinite(diagonal).all():
        return 1 + best
    gram, free = np.tril(lower) + np.tril(lower, -1).T, np.ones(len(right), dtype=bool)
    for ridge in _RIDGES:
        while True:
            change, matrix = np.where(free, 0.0, -1.0), gram[np.ix_(free, free)].T
            matrix[np.diag_indices_from(matrix)] += ridge * (diagonal + diagonal.mean())[free]
            factor = linalg.cho_factor(matrix, overwrite_a=True, check_finite=False)
            known = (right - gram @ change)[free]
            change[free] = linalg.cho_solve(factor, known, check_finite=False)
            if change.min() >= -1:
                break
            free = change > -1
            if free.mean() < 1 - _MOST_DROPPED:
                return 1 + best
        best = change
    return 1 + best
