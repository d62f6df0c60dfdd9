"""Empirical quadrature: a few points, whose positive weights reproduce known integrals.

Points are chosen in proportion to what they add to the Jacobian. On them the flux is fitted by the
basis, and the fit is integrated exactly, so that a coefficient that is the same everywhere has no
error at all. Non-negative least squares then moves the weights as little as it must to match the
mesh's integrals along the present state and adjoint.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from itertools import pairwise

import numpy as np
from scipy import linalg

from .terms import DRIVE, StageData, Term

_GOLDEN = (5**0.5 - 1) / 2
# This share of the points follows the volume alone, since the next solution may differ from this.
_EVEN_SHARE = 0.15
# The density of the points is taken at this many instants, which bounds its cost.
_SURVEYED = 12
# A combination of the basis with less than this share of its energy on the points is not fitted.
_SEEN = 1e-8
# The fit of the weights lowers its penalty through these values, until more than this share of the
# points would drop out. Beyond that it would match the snapshots at the cost of the Jacobian.
_RIDGES, _MOST_DROPPED = (1e-1, 3e-3, 1e-4), 0.05


@dataclass(frozen=True)
class Integrals:
    """What the terms add up to on the mesh, in the state's equation or in the adjoint's.

    Attributes:
        values: A row for each instant, with an entry for each basis function.
        importance: The factor that makes each row's error a relative one.
    """

    at: StageData
    adjoint: bool
    values: np.ndarray
    importance: np.ndarray


def offsets(count: int, first: int) -> np.ndarray:
    """Terms of the Weyl sequence ``k² φ mod 1``, from ``k = first`` on.

    They are equidistributed in [0, 1) and have no period, so they cannot resonate with a mesh.
    """
    return np.arange(first, first + count) ** 2 * _GOLDEN % 1


def stratified(density: np.ndarray, count: int, first: int = 0) -> tuple[np.ndarray, np.ndarray]:
    """About ``count`` indices, spread evenly in ``density``, and the share of a point in each.

    A weight divided by that share stands for all the indices that were passed over. Another
    ``first`` gives another choice.
    """
    if np.count_nonzero(density) <= count:
        return np.flatnonzero(density), np.ones(np.count_nonzero(density))
    falling = np.sort(density)[::-1][:count]
    rest = density.sum() - np.cumsum(falling) + falling
    scales = (count - np.arange(count)) / np.maximum(rest, falling)
    certain = np.argmax(np.append(scales[:-1] * falling[:-1] <= 1, True))
    chances = np.minimum(scales[certain] * density, 1)
    # The other indices are taken one from each stretch over which the shares add up to 1.
    ends = np.cumsum(np.where(chances < 1, chances, 0))
    marks = np.arange(round(ends[-1])) + offsets(round(ends[-1]), first)
    drawn = np.searchsorted(ends, marks[marks < ends[-1]])
    chosen, repeats = np.unique(np.append(drawn, np.flatnonzero(chances == 1)), return_counts=True)
    return chosen, chances[chosen] / repeats


@dataclass(frozen=True)
class SampledQuadrature:
    """A term on some of its points, and its `Term.gram` on the whole mesh."""

    term: Term
    gram: np.ndarray

    @cached_property
    def _inverse(self) -> np.ndarray:
        """A pseudo-inverse of `Term.gram` on these points, without the directions they miss."""
        own = self.term.gram()
        scale = 1 / np.sqrt(np.where(np.diag(own) > 0, np.diag(own), np.inf))
        values, vectors = np.linalg.eigh(own * scale * scale[:, None])
        vectors = (vectors * scale[:, None])[:, values > _SEEN]
        return vectors / values[values > _SEEN] @ vectors.T

    @cached_property
    def corrected(self) -> Term:
        """The term with tests that fit the flux by the basis, and integrate that fit exactly."""
        change = self._inverse @ (self.gram - self.term.gram())
        return replace(self.term, tests=self.term.basis + self.term.basis @ change)

    def unfitted(self, fluxes: np.ndarray) -> np.ndarray:
        """The part of weighted fluxes through which a change of weights can still act."""
        fit = self.term.basis @ (self.term.tested(fluxes) @ self._inverse).T
        return fluxes - np.moveaxis(fit, 2, 0) * self.term.typical * self.term.weights

    def reweighted(self, factors: np.ndarray) -> SampledQuadrature:
        kept = np.flatnonzero(factors > 0)
        term = self.term.on(kept, (self.term.weights * factors)[kept])
        return SampledQuadrature(term, self.gram)


def thinned(term: Term, at: StageData, whiten: np.ndarray, count: int) -> Term:
    """The term on about ``count`` of its points. ``whiten`` takes the basis to unit energy."""
    at = at[np.unique(np.linspace(0, len(at.times) - 1, _SURVEYED).astype(int))]
    at = replace(at, path=None)
    probes = offsets(8 * whiten.shape[1], 1).reshape(-1, 8) - 0.5  # They sketch the rows' norms.
    norms = np.linalg.norm(term.basis @ (whiten @ probes), axis=2)
    weights = np.maximum(term.weights, 0)
    parts = np.zeros((4, len(weights)))
    with np.errstate(all="ignore"):
        for (by, flux, feature), values in zip(term.integrand.slopes, term.slopes(at)):
            size = np.nan_to_num(np.sqrt(np.mean(values**2, axis=0)), posinf=0)
            parts[by] += size * norms[flux] * (1 if by == DRIVE else norms[feature]) * weights
        parts[-1] = np.sum(np.sqrt(np.mean(term.fluxes(at) ** 2, axis=0)) * norms, axis=0)
    parts = np.nan_to_num(parts, posinf=0) * (weights > 0)
    shares = [part / part.sum() for part in parts if part.any()]
    even = weights / weights.sum()
    density = _EVEN_SHARE * even + (1 - _EVEN_SHARE) * np.mean(shares or [even], axis=0)
    points, chances = stratified(density, count, first=len(whiten) * count)
    # A rule with negative weights loses those points, but not its total.
    return term.on(points, weights[points] / chances * term.weights.sum() / weights.sum())


def misfit(terms: list[Term], known: Integrals, whiten: np.ndarray) -> np.ndarray:
    """What the terms lack of the known integrals.

    ``whiten`` takes a residual to coordinates in which its length is its effect on the solution.
    """
    own = sum(term.tested(term.fluxes(known.at, known.adjoint), known.adjoint) for term in terms)
    return known.importance[:, None] * (known.values - own) @ whiten


def calibrated(
    drawn: list[SampledQuadrature], exact: list[Term], known: list[Integrals], whiten: np.ndarray
) -> list[SampledQuadrature]:
    """Refit the weights of the ``drawn`` terms, so that with ``exact`` they match ``known``."""
    misfits = [misfit([each.corrected for each in drawn] + exact, k, whiten) for k in known]
    # Each equation's misfit is scaled to one, or a rough adjoint would outweigh the state.
    scales = [1 / (np.linalg.norm(rows) or np.inf) for rows in misfits]
    known = [replace(k, importance=k.importance * scale) for k, scale in zip(known, scales)]
    lacking = np.concatenate([rows * scale for rows, scale in zip(misfits, scales)])

    def fluxes(each: SampledQuadrature, part: Integrals) -> np.ndarray:
        unfitted = each.unfitted(each.corrected.fluxes(part.at, part.adjoint))
        return part.importance[:, None, None] * unfitted

    flux = [np.concatenate([fluxes(each, part) for part in known]).swapaxes(0, 1) for each in drawn]
    tests = [each.corrected.tests @ whiten for each in drawn]

    # A point's column is a sum of outer products, in time and over the basis, so the normal
    # equations need no matrix with a row for each pair.
    edges = np.cumsum([0] + [len(each.term.weights) for each in drawn])
    spans = [slice(*pair) for pair in pairwise(edges)]
    pieces = [(span, g, v) for span, *both in zip(spans, flux, tests) for g, v in zip(*both)]
    gram, right = np.zeros((edges[-1],) * 2), np.zeros(edges[-1])
    for rows, g, v in pieces:
        right[rows] += np.sum((g.T @ lacking) * v, axis=1)
        for columns, h, w in pieces:
            if columns.start <= rows.start:
                gram[rows, columns] += (g.T @ h) * (v @ w.T)
    factors = _nonnegative(gram, right)
    return [each.reweighted(factors[span]) for each, span in zip(drawn, spans)]


def _nonnegative(lower: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Factors ``1 + x ≥ 0`` from the normal equations of x, given by their lower triangle."""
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
