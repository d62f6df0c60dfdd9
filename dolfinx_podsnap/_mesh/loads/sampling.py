"""Loads that are no sum of products: assembled at chosen times, fitted in time, and compressed."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..._dense.time import legendre
from ..._dense.time.approximate import DEGREE
from ..._dense.time.piecewise import Piecewise, containing
from ..parallel.blocks import EPS, lengths
from .compression import Store
from .footprint import Footprint
from .moving import MovingForm
from .scan import Plan, Scan

Span = tuple[float, float]

# A fit may add _WORK / cells pieces, clipped to _PIECES, so that a rough load ends in an error
# about the data and not in endless assembly.
_PIECES = (100, 3000)
_WORK = 3e6
# With fewer entities than this, assembling all is faster than choosing those that matter.
_WORTH_A_FOOTPRINT = 5000
# These shares of the tolerance go to the cells that are not assembled, to what the store loses of
# each vector, and to the final truncation. The fit in time has the rest.
_ELSEWHERE, _STORED, _TRUNCATED = 3e-2, 1e-2, 0.3
# Interval arithmetic is expected to overestimate the load by at most this factor.
_OVERESTIMATE = 1e4


@dataclass(frozen=True)
class Sampled:
    """A load as profiles times orthonormal vectors, and the norms in time of what they miss."""

    vectors: np.ndarray
    profiles: Piecewise
    misfit: float  # in L¹(0, T)
    l2_misfit: float


@dataclass(frozen=True)
class _Piece:
    """Norms of the load on one span of time. Its Legendre coefficients are in the store.

    Attributes:
        size: The root mean square of the load's norm.
        deviation: The largest misfit at the check points.
        noise: The misfit that round-off can explain.
        omitted: A bound on the cells that were not assembled and the degrees that were not stored.
        scanned: The misfit that the scan saw in the sketch.
    """

    size: float
    deviation: float
    noise: float
    omitted: float
    scanned: float = 0.0


class Sampler:
    """Fits one load, and keeps what serves again at a lower tolerance. Collective.

    Args:
        form: The load.
        weights: The diagonal inner product on the owned dofs. A dof without weight is left out.
        breaks: The first pieces.
        degree: That of the load on those pieces, if it is known to be a polynomial.
    """

    def __init__(
        self, form: MovingForm, weights: np.ndarray, breaks: np.ndarray, degree: int | None = None
    ) -> None:
        self._form, self._weights, self._breaks, self._degree = form, weights, breaks, degree
        self._comm, self._end = form.assembler.comm, float(breaks[-1])
        self._most = int(np.clip(_WORK / form.assembler.cells, *_PIECES))
        self._store = Store(self._comm, weights)
        self._pieces: dict[Span, _Piece] = {}
        self._size = 0.0  # This is the load's mean norm over [0, T], from the pieces so far.

    def fit(self, tol: float) -> Sampled:
        """Fit to about ``tol`` times the load's mean norm, or as closely as the pieces allow."""
        plan = self._plan(tol)
        spans = list(zip(plan.breaks[:-1].tolist(), plan.breaks[1:].tolist()))
        for span in set(self._pieces) - set(spans):
            self._remove(span)
        for span in spans:
            if span not in self._pieces:
                self._add(span, plan.degree, plan)
        if self._degree is None:
            self._refine(plan)
        self._store.settle(_STORED * plan.tol * self._size)

        spans = sorted(self._pieces)
        breaks = np.array([start for start, _ in spans] + [self._end])
        scanned = plan.misfit[containing(plan.breaks, breaks[:-1])] * self._size
        for span, seen in zip(spans, scanned):
            self._pieces[span] = replace(self._pieces[span], scanned=seen)
        allowed = _TRUNCATED * plan.tol * self._size * self._end
        vectors, coefficients, cut = self._store.principal(list(spans), np.diff(breaks), allowed)
        widths, misfits = np.diff(breaks), cut + [self._misfit(span) for span in spans]
        l1, l2 = float(widths @ misfits), float(np.sqrt(widths @ misfits**2))
        return Sampled(vectors, Piecewise(breaks, coefficients), misfit=l1, l2_misfit=l2)

    @property
    def glimpse(self) -> Piecewise:
        """A few numbers that change in time as the load does. They cost far less than a fit."""
        return self._scan.seen

    def _plan(self, tol: float) -> Plan:
        for span in [span for span in self._pieces if self._misfit(span) > tol * self._size]:
            self._remove(span)
        if self._degree is not None:
            return Plan(self._breaks, self._degree, tol, np.zeros(len(self._breaks) - 1))
        return self._scan.plan(tol, np.ravel(list(self._pieces)), self._most)

    def _refine(self, plan: Plan) -> None:
        """Halve the pieces on which the true load misses the tolerance that its sketch met."""
        while (room := self._most + len(plan.misfit) - len(self._pieces)) > 0:
            allowed = plan.tol * self._size
            rough = {
                (start, end): piece
                for (start, end), piece in self._pieces.items()
                if piece.deviation > allowed + piece.noise
                and end - start > 4 * plan.inset + EPS * (4 * end + 1e-4 * self._end)
            }
            if not rough:
                return
            for span in sorted(rough, key=lambda s: (s[0] - s[1]) * rough[s].deviation)[:room]:
                self._halve(span, plan)

    def _halve(self, span: Span, plan: Plan) -> None:
        before, middle = self._pieces[span].deviation, (span[0] + span[1]) / 2
        believable = (1e-6 if span[1] - span[0] < self._end / 500 else 1e-12) * self._size
        self._remove(span)
        halves = (span[0], middle), (middle, span[1])
        for half in halves:
            self._add(half, DEGREE, plan)
        # Splitting mends at least one half, unless the load itself is noisy.
        if believable > before and min(self._pieces[h].deviation for h in halves) > before / 4:
            self._pieces |= {half: replace(self._pieces[half], noise=np.inf) for half in halves}

    def _add(self, span: Span, degree: int, plan: Plan) -> None:
        """Interpolate the load on one span, store the coefficients, and record the misfit."""
        (start, end), (nodes, fit) = span, legendre.gauss(degree)
        times, checks = start + (end - start) * nodes, np.zeros(0)
        if self._degree is None:
            inset = min(plan.inset, (end - start) / 4)
            checks = np.array([start + inset, min(end - inset, np.nextafter(end, start))])
            checks = np.append(checks, [(start + end) / 2] * (degree % 2))
        dofs, values, elsewhere = self._samples(span, np.append(times, checks), plan.tol)

        # Working relative to one sample keeps a constant exact.
        changes = values - values[0]
        coefficients = fit @ changes[: len(nodes)]
        at_checks = legendre.values((checks - start) / (end - start), degree)
        misfits = at_checks @ coefficients - changes[len(nodes) :]
        coefficients[0] += values[0]
        norms = lengths(self._comm, np.vstack([coefficients, misfits]), self._weights[dofs])
        tails = np.sqrt(np.cumsum(norms[degree::-1] ** 2))[::-1]
        self._size += tails[0] * (end - start) / self._end
        floor = _STORED * plan.tol * self._size
        terms = np.count_nonzero(tails > max(floor, 4 * EPS * tails[0]))
        self._store.add(span, dofs, coefficients[:terms], floor)

        slope = np.arange(degree + 1) ** 2 @ norms[: degree + 1] * 4 / (end - start)
        noise = 16 * EPS * (tails[0] + end * slope)
        omitted = elsewhere + np.append(tails, 0)[terms]
        self._pieces[span] = _Piece(
            size=tails[0],
            deviation=norms[degree + 1 :].max(initial=0),
            noise=noise,
            omitted=omitted,
        )

    def _samples(
        self, span: Span, times: np.ndarray, tol: float
    ) -> tuple[np.ndarray, np.ndarray, float]:
        """Return the dofs that the load touches, its values there, and a bound on the rest."""
        if self._footprint is None:
            values, elsewhere = self._form.rows(times, self._form.everything), 0.0
        else:
            # The first pieces have only the enclosure to tell them the load's size.
            allowed = _ELSEWHERE * tol
            for share in (allowed / _OVERESTIMATE, 0.0):
                selection, elsewhere = self._footprint.during(*span, share, allowed * self._size)
                values = self._form.rows(times, selection)
                size = lengths(self._comm, values, self._weights).max()
                if elsewhere <= allowed * max(self._size, size):
                    break
        dofs = np.flatnonzero(values.any(axis=0) & (self._weights > 0))
        return dofs, values.take(dofs, axis=1), elsewhere

    def _remove(self, span: Span) -> None:
        size = self._pieces.pop(span).size * (span[1] - span[0]) / self._end
        self._size = max(self._size - size, 0.0)
        self._store.discard(span)

    def _misfit(self, span: Span) -> float:
        piece = self._pieces[span]
        return max(piece.deviation, piece.scanned) + piece.omitted + self._store.lost[span]

    @cached_property
    def _footprint(self) -> Footprint | None:
        worthwhile = self._form.counts.sum() >= _WORTH_A_FOOTPRINT and Footprint.suits(self._form)
        return Footprint(self._form, self._weights) if worthwhile else None

    @cached_property
    def _scan(self) -> Scan:
        return Scan(self._form, self._weights, self._footprint, self._breaks)
