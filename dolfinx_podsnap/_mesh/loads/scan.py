"""Choice of the time pieces for a sampled load, from a cheap random sketch of it on a few cells."""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass
from itertools import pairwise

import numpy as np
from dolfinx import fem

from ..._dense.time.approximate import (
    DEGREE,
    Approximation,
    approximate,
    interpolate,
    scan_times,
)
from ..._dense.time.piecewise import Piecewise, containing, merge
from ..._dense.time.series import warn_of_zero
from ..forms.assembler import NotFinite, not_finite
from ..forms.profiles import fit_profile
from ..forms.separation import profiles_within
from ..parallel.ranks import largest, same_on_all_ranks, total
from .footprint import Footprint
from .moving import MovingForm, Selection
from .switches import RESOLUTION, switch_times

# The sketch is assembled thousands of times, so it uses at most this many entities of a region.
_PROBE_CELLS = 1000
# With a fine rule it uses fewer, to keep to this many points, but at least a quarter of them.
_PROBE_POINTS = 12_000
# A sketch of this many numbers has the load's norm right to about a quarter.
_BUCKETS = 32
# Each of this many spans of time gets a share of the entities, so that a torch is never lost.
_WINDOWS = 32
# Where a span has less than this share of its load, it gets no extra entities.
_BRIGHT = 1e-3
# The sketch is fitted to this share of the tolerance, so that the true load seldom misses it.
_AIM = 0.4
# Each switch time becomes a piece, on which the error bound has to work too.
_MAX_SWITCHES = 6000
# The degree between switch times is chosen on this many of the widest pieces.
_WIDEST = 32
# Multiples of the golden ratio, modulo 1, choose cells evenly however the mesh is partitioned.
_GOLDEN = 0.6180339887498949
# A fit with this many pieces is tried first, since weak switches need no piece of their own.
_SMOOTH_PIECES = 100


@dataclass(frozen=True)
class Plan:
    """Pieces on which the load is expected to be a polynomial of some degree.

    Attributes:
        tol: Relative to the load's size; lower than asked if most of the load stands still, and
            higher if there is no room for the pieces, since finer work would then be wasted.
        misfit: What the scan saw on each piece, relative to the load's size.
        inset: How far inside a piece the samples at its ends are taken.
    """

    breaks: np.ndarray
    degree: int
    tol: float
    misfit: np.ndarray
    inset: float = 0.0


class Scan:
    """Samples a load's sketch at thousands of times, once. Every method is collective."""

    def __init__(
        self, form: MovingForm, weights: np.ndarray, footprint: Footprint | None, breaks: np.ndarray
    ) -> None:
        self._form, self._breaks, self._comm = form, breaks, form.assembler.comm
        self._sample = _Sketch(form, weights, _probed(form, footprint, breaks[-1]))
        times = merge(scan_times(breaks), self._profile_breaks(1e-6))[:-1]
        values = self._sample(times)
        self._scan, widths = (times, values), np.diff(times, append=breaks[-1]) / breaks[-1]
        self._size = widths @ np.linalg.norm(values, axis=1)
        swing = widths @ np.linalg.norm(values - widths @ values, axis=1)
        self._moving_share = min(swing / self._size, 1.0) if swing else 1.0
        self._switches: np.ndarray | None = None

    @property
    def seen(self) -> Piecewise:
        """The sketch, interpolated linearly between the times of the scan."""
        times, values = self._scan
        return Piecewise.linear(np.append(times, self._breaks[-1]), np.vstack([values, values[-1]]))

    def plan(self, tol: float, kept: np.ndarray, most: int) -> Plan:
        """Choose pieces that have the breaks ``kept``, and at most ``most`` others.

        Known switch times do not count towards ``most``.
        """
        tol = max(tol * self._moving_share, min(tol, 1e-13))
        breaks = merge(self._profile_breaks(tol), kept)
        if self._switches is None:
            self._switches = switch_times(self._form, breaks[-1], min(10 * most, _MAX_SWITCHES))
            if self._size == 0 and len(self._switches) == 0:
                warn_of_zero(f"A term of {self._form.name} that moves through space")
        switches = np.setdiff1d(self._switches, breaks)
        budget = min(len(switches) // 4, _SMOOTH_PIECES) if len(switches) else most
        fit = approximate(self._sample, breaks, _AIM * tol, scan=self._scan, max_pieces=budget)
        inset = 16 * RESOLUTION * breaks[-1] if len(self._switches) else 0.0
        if len(switches) and (not budget or self._misfit(fit).max() > tol):
            return self._by_switches(merge(breaks, switches), tol, inset)
        evened = _evened(fit, breaks, self._misfit(fit) / (_AIM * tol))
        if (saved := len(fit.function.breaks) - len(evened)) > 0:
            other = approximate(self._sample, evened, tol, scan=self._scan, max_pieces=saved)
            fit = other if len(other.deviation) < len(fit.deviation) else fit
        misfit = self._misfit(fit)
        reached = float(fit.function.widths @ misfit / breaks[-1])
        return Plan(fit.function.breaks, DEGREE, max(tol, reached), misfit, inset)

    def _by_switches(self, breaks: np.ndarray, tol: float, inset: float) -> Plan:
        """Put a piece between each two switches. They are short, so a low degree often does."""
        times, values = self._scan
        degree = 0
        for piece in np.argsort(np.diff(breaks))[-_WIDEST:]:
            terms = interpolate(self._sample, breaks[piece : piece + 2], DEGREE).coefficients[0]
            matters = np.linalg.norm(terms, axis=1) > _AIM / 4 * tol * self._size
            degree = max(degree, int(np.flatnonzero(matters).max(initial=0)))
        fit = interpolate(self._sample, breaks, degree)
        piece = containing(breaks, times)
        inside = np.minimum(times - breaks[piece], breaks[piece + 1] - times) > inset
        misfit = np.zeros(len(breaks) - 1)
        np.maximum.at(misfit, piece, inside * np.linalg.norm(fit(times) - values, axis=1))
        return Plan(breaks, degree, tol, misfit / (self._size or 1.0), inset)

    def _misfit(self, fit: Approximation) -> np.ndarray:
        return np.linalg.norm(fit.deviation, axis=1) / (self._size or np.inf)

    def _profile_breaks(self, tol: float) -> np.ndarray:
        """Return the breaks that the load's factors in time alone need, each to its own size."""
        form, found = self._form, [self._breaks]

        def fit_each() -> np.ndarray:
            for part in profiles_within(form.form, form.datum.clock):
                with suppress(NotFinite):  # perhaps only in a branch that is not taken
                    fit = fit_profile(form.name, part, form.datum.clock, self._breaks, tol)
                    found.append(fit.function.breaks)
            return merge(*found)

        return same_on_all_ranks(self._comm, fit_each)


class _Sketch:
    """A count sketch: the load from some entities, summed with random signs into a few numbers."""

    def __init__(self, form: MovingForm, weights: np.ndarray, selection: Selection) -> None:
        assembler = form.assembler
        self._form, self._compiled, self._dofs = form, form.on(selection), form.touched(selection)
        work = assembler.embedding.field(weights).x
        # Bucket and sign come from a dof's coordinates, so they do not depend on the partition.
        wave = assembler.embedding.lift.copy()
        extent = largest(assembler.comm, np.abs(assembler.mesh.geometry.x))
        wave.interpolate(lambda x: np.sin([1009.0, 1709.0, 2503.0] @ x / extent + 1))
        wave.x.scatter_forward()
        noise = 1e3 * wave.x.array[self._dofs] % 1
        self._buckets, shares = np.divmod(noise * _BUCKETS, 1)
        self._buckets = self._buckets.astype(np.intp) % _BUCKETS
        self._factors = np.sqrt(work.array[self._dofs]) * np.copysign(0.5 + shares, shares - 0.5)
        self._work = np.zeros(len(work.array))

    def __call__(self, times: np.ndarray) -> np.ndarray:
        sums, form = np.empty((len(times), _BUCKETS)), self._form
        for row, t in zip(sums, times):
            form.datum.set_time(t)
            self._work[self._dofs] = 0
            for kernel in self._compiled:
                fem.assemble_vector(self._work, kernel)
            row[:] = np.bincount(self._buckets, self._factors * self._work[self._dofs], _BUCKETS)
        sums = total(form.assembler.comm, sums)
        if not (finite := np.isfinite(sums).all(axis=1)).all():
            raise not_finite(f"{form.name}, at t = {times[~finite][0]:g},")
        return sums


def _probed(form: MovingForm, footprint: Footprint | None, end: float) -> Selection:
    """Choose the entities of the sketch, more densely where the load is confined at some time."""
    comm, mesh = form.assembler.comm, form.assembler.mesh
    if np.all(form.counts <= _PROBE_CELLS):
        return form.everything
    shares = [np.full(len(r.entities), 1 / max(n, 1)) for r, n in zip(form.regions, form.counts)]
    if footprint is not None:
        for window in pairwise(np.linspace(0, end, _WINDOWS + 1)):
            for share, active in zip(shares, footprint.during(*window, _BRIGHT)[0]):
                crowd = max(comm.allreduce(np.count_nonzero(active)), 1)
                share[active] = np.maximum(share[active], 1 / crowd)
    selection = []
    for region, share, count in zip(form.regions, shares, form.counts):
        degree = max(part.metadata().get("quadrature_degree", 0) for part in region.integrals)
        affordable = _PROBE_POINTS / form.assembler.points(degree)
        wanted = np.clip(affordable, _PROBE_CELLS / 4, _PROBE_CELLS)
        spread = np.asarray(mesh.topology.original_cell_index)[region.cells] * _GOLDEN % 1
        chance = wanted * share / (comm.allreduce(share.sum()) or 1.0)
        selection.append((spread < chance) | (count <= _PROBE_CELLS))
    return selection


def _evened(fit: Approximation, fixed: np.ndarray, excess: np.ndarray) -> np.ndarray:
    """Spread the breaks evenly by error, since halving leaves pieces narrower than they need be.

    ``excess`` is each piece's misfit divided by the allowed one.
    """
    function, breaks = fit.function, fit.function.breaks
    jumps = np.linalg.norm(function.starts[1:] - function.ends[:-1], axis=1)
    errors, ratios = np.linalg.norm(fit.deviation, axis=1), np.diff(np.log2(function.widths))
    stays = (jumps > 2 * (errors[1:] + errors[:-1])) | (np.abs(ratios) > 1.5)
    stays = np.isin(breaks, fixed) | np.concatenate([[True], stays, [True]])
    needed = np.append(0, np.cumsum(np.clip(excess ** (1 / (DEGREE + 1)), 0.5, 1)))
    ends = np.flatnonzero(stays)
    parts = [breaks[ends]]
    for first, last in pairwise(ends):
        count = int(np.ceil(needed[last] - needed[first] - 1e-9))
        levels = np.linspace(needed[first], needed[last], count + 1)[1:-1]
        parts.append(
            breaks[first:last] if count == last - first else np.interp(levels, needed, breaks)
        )
    return merge(*parts)
