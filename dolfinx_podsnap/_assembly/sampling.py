"""Loads that are no sum of products: assembled at chosen times, and compressed."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
import ufl

from .._parallel.blocks import EPS, extend, lengths
from .._parallel.ranks import agreed
from .._problem.clocked import Clocked
from .._problem.regions import entities, tags_of
from .._time.approximate import (
    Approximation,
    approximate,
    approximate_profile,
    interpolate,
    widen,
)
from .._time.piecewise import Piecewise, merge
from . import profiles
from .assembler import Assembler, substitute
from .separation import profiles_within

_PROBE_CELLS = 1000
_PIECES = (100, 3000)  # allowed on a large mesh and on a small one
_BATCH = 32


@dataclass(frozen=True)
class Sampled:
    """A load as profiles times vectors, and the L¹(0, T) norm of what they miss."""

    vectors: np.ndarray
    profiles: Piecewise
    misfit: float


@dataclass
class Compressor:
    """Assembles a load at any times, as coordinates in a basis that grows as needed.

    Attributes:
        weights: The diagonal inner product in which the basis is orthonormal.
        dropped: The largest norm that any sample has outside the basis.
    """

    assembler: Assembler
    name: str
    form: ufl.Form
    datum: Clocked
    weights: np.ndarray
    breaks: np.ndarray
    known: tuple[np.ndarray, int] | None

    def __post_init__(self) -> None:
        self._assemble = self.assembler.vectors(self.name, self.form)

    def fit(self, tol: float) -> Sampled:
        self.tol, self.basis = tol, np.zeros((0, len(self.weights)))
        self.dropped = self._largest = 0.0
        fit = self.on_known_pieces(*self.known) if self.known else self.adaptively(self.breaks)
        deviation = fit.function.widths @ np.linalg.norm(fit.deviation, axis=1)
        return Sampled(self.basis, fit.function, deviation + 2 * self.breaks[-1] * self.dropped)

    def __call__(self, times: np.ndarray) -> np.ndarray:
        batches = [self._batch(times[at : at + _BATCH]) for at in range(0, len(times), _BATCH)]
        return np.concatenate([widen(batch, batches[-1]) for batch in batches])

    def _batch(self, times: np.ndarray) -> np.ndarray:
        comm, rows = self.assembler.comm, np.empty((len(times), len(self.weights)))
        for row, t in zip(rows, times):
            self.datum.set_time(t)
            row[:] = self._assemble() * (self.weights > 0)
        self._largest = max(self._largest, lengths(comm, rows, self.weights).max())
        floor = max(1e-2 * self.tol, 20 * EPS) * self._largest
        self.basis, coordinates = extend(comm, self.basis, rows, lambda x: x * self.weights, floor)
        lost = lengths(comm, rows - coordinates @ self.basis, self.weights)
        self.dropped = max(self.dropped, lost.max())
        return coordinates

    def on_known_pieces(self, breaks: np.ndarray, degree: int) -> Approximation:
        return Approximation.exact(interpolate(self, breaks, degree))

    def adaptively(self, breaks: np.ndarray) -> Approximation:
        """Find the pieces by cheap scans, then check and refine them on the true load."""
        assembler, datum = self.assembler, self.datum
        most = int(np.clip(3e6 / assembler.cells, *_PIECES))

        def scan_profiles() -> np.ndarray:
            parts = profiles_within(self.form, datum.clock)
            samplers = [profiles.sampler(self.name, part, datum.clock) for part in parts]
            found = [breaks]
            for sample in samplers:
                try:
                    found.append(approximate_profile(sample, breaks, self.tol).function.breaks)
                except ValueError:  # not finite, but perhaps only in a branch that is not taken
                    continue
            return merge(*found)

        breaks = agreed(assembler.comm, scan_profiles)
        probe = assembler.scalars(self.name, _probe_form(assembler, self.form))
        scan = approximate_profile(
            lambda times: probe(datum.set_time, times, count=False)[:, None], breaks, self.tol, most
        )
        return approximate(self, merge(breaks, scan.function.breaks), self.tol, max_pieces=most)


def _probe_form(assembler: Assembler, form: ufl.Form) -> ufl.Form:
    """One cheap number that moves when the load does: an irregular sum over a few cells."""
    weight = assembler.embedding.lift.copy()
    points = assembler.space.tabulate_dof_coordinates()
    extent = max(assembler.comm.allgather(np.abs(points).max(initial=0)))
    weight.x.array[:] = 2 + np.sin(points @ [1009.0, 1709.0, 2503.0] / extent)

    topology = assembler.mesh.topology
    every_cell = np.arange(topology.index_map(topology.dim).size_local)
    integrals = []
    for integral in substitute(form, weight).integrals():
        if integral.integral_type() == "cell":
            cells = entities(integral, tags) if (tags := tags_of(integral)) else every_cell
            share = _PROBE_CELLS / max(assembler.comm.allreduce(len(cells)), 1)
            # Multiples of the golden ratio spread evenly, whatever the partition.
            spread = np.asarray(topology.original_cell_index)[cells] * 0.6180339887498949 % 1
            integral = integral.reconstruct(
                subdomain_id=0,
                subdomain_data=[(0, cells[spread < share])],
                # Where cells are left out anyway, a few points in each of the rest will do.
                metadata=integral.metadata() if share >= 1 else {"quadrature_degree": 2},
            )
        integrals.append(integral)
    return ufl.Form(integrals)
