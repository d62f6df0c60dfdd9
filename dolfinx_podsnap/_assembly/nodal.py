"""The sides of ``state_bounds`` as values at the dofs: ``Σ θ_q(t) Ψ_q``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from petsc4py import PETSc
from ufl.domain import extract_domains

from .._constraints.limits import SIDES, STATE
from .._parallel.blocks import extend
from .._parallel.ranks import agreed, largest, total
from .._problem.clocked import clocked, interpolated
from .._problem.statement import Statement
from .._releases import interpolation_points
from .._time.approximate import Approximation, approximate, approximate_profile, interpolate
from .._time.piecewise import Piecewise, merge
from .._time.series import TimeSeries, as_piecewise, series_breaks
from . import profiles
from .embedding import Embedding
from .separation import ONE, separate

FAR = 1e60  # stands for an infinite value in a Function, with which nothing can be computed
_SAMPLED = 1e-10  # the relative accuracy of a limit that is no sum of products
_SCAN, _PIECES, _BLOCK = 257, 300, 16  # its first times, its most pieces, and samples held at once


@dataclass(frozen=True)
class NodalLimit:
    """One side, with a row on all the owned dofs for each profile."""

    sign: int
    profiles: Approximation
    fields: np.ndarray


def nodal_limits(problem: Statement, embedding: Embedding) -> tuple[NodalLimit, ...]:
    """Collective."""
    sides = problem.state_bounds.items()
    return tuple(_Side(problem, embedding, sign).of(datum) for sign, datum in sides)


@dataclass(frozen=True)
class _Side:
    problem: Statement
    embedding: Embedding
    sign: int

    @property
    def name(self) -> str:
        return f"The {SIDES[self.sign]} limit of {STATE}"

    def of(self, datum: Any) -> NodalLimit:
        problem, breaks = self.problem, self.problem.breaks
        if isinstance(datum, TimeSeries):
            return self._sampled(datum)
        if isinstance(datum, list):
            fits = agreed(
                problem.comm, lambda: [as_piecewise(self.name, f, breaks) for f, _ in datum]
            )
            return self._products(fits, [self._values(shape) for _, shape in datum])
        moving = clocked(problem, datum)
        parts = separate(moving.item, moving.clock)
        if parts.rests:
            return self._sampled(datum)
        if all(profile is ONE for profile, _ in parts.terms):
            return self._products([as_piecewise(self.name, 1.0, breaks)], [self._strictest(datum)])

        def in_time(profile: Any) -> Approximation:
            return approximate_profile(profiles.sampler(self.name, profile, moving.clock), breaks)

        fits = agreed(problem.comm, lambda: [in_time(profile) for profile, _ in parts.terms])
        return self._products(fits, [self._values(shape) for _, shape in parts.terms])

    def _products(self, fits: list[Approximation], fields: list[np.ndarray]) -> NodalLimit:
        function = Piecewise.stack([fit.function for fit in fits])
        deviation = np.concatenate([fit.deviation.max(axis=0) for fit in fits])
        return NodalLimit(self.sign, _within(function, deviation), self._checked(np.array(fields)))

    def _checked(self, values: np.ndarray) -> np.ndarray:
        if self.problem.comm.allreduce(not np.isfinite(values).all(), op=MPI.LOR):
            raise ValueError(f"{self.name} is not finite (NaN or infinity) at some dof.")
        return values

    def _values(self, shape: Any) -> np.ndarray:
        if isinstance(shape, fem.Constant) or not extract_domains(shape):
            return np.full(self.embedding.owned, float(shape))
        return self._interpolant(shape)(0.0)

    def _interpolant(self, datum: Any) -> Callable[[float], np.ndarray]:
        field, options = self.embedding.lift.copy(), self.embedding.jit_options
        at = interpolated(self.problem, datum, field, "limit", options)
        return lambda t: at(t).x.array[: self.embedding.owned].copy()

    def _strictest(self, shape: Any) -> np.ndarray:
        """Where a steady limit jumps between cells, as between materials, both sides hold."""
        space, owned, sign = self.problem.V, self.embedding.owned, self.sign
        if isinstance(shape, fem.Constant):
            return self._values(shape)
        if isinstance(shape, fem.Function) and shape.function_space == space:
            return sign * np.minimum(sign * shape.x.array[:owned], FAR)
        topology = space.mesh.topology
        cells = np.arange(topology.index_map(topology.dim).size_local, dtype=np.int32)
        points = interpolation_points(space)
        by_cell = fem.Expression(
            shape, points, self.problem.comm, jit_options=self.embedding.jit_options
        ).eval(space.mesh, cells)
        loosest = self.embedding.lift.copy().x
        loosest.array[:] = -FAR
        np.maximum.at(loosest.array, space.dofmap.list[cells].ravel(), -sign * by_cell.ravel())
        self._checked(loosest.array)
        loosest.petsc_vec.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
        loosest.petsc_vec.destroy()
        return -sign * loosest.array[:owned]

    def _sampled(self, datum: Any) -> NodalLimit:
        """In a basis of its values at some times. What that misses later counts as deviation."""
        comm, breaks, at = self.problem.comm, self.problem.breaks, self._interpolant(datum)
        is_series = isinstance(datum, TimeSeries)
        times = merge(breaks, np.linspace(0, breaks[-1], _SCAN))[:-1]
        times = series_breaks(self.name, datum, breaks) if is_series else times
        basis, size, missed = np.zeros((0, self.embedding.owned)), 0.0, [0.0]

        def blocks(times: np.ndarray) -> Any:
            for first in range(0, len(times), _BLOCK):
                yield self._checked(np.array([at(t) for t in times[first : first + _BLOCK]]))

        def sample(times: np.ndarray) -> np.ndarray:
            found = []
            for rows in blocks(times):
                found.append(total(comm, rows @ basis.T))
                missed.append(largest(comm, np.abs(rows - found[-1] @ basis)))
            return np.concatenate(found)

        for rows in blocks(times):
            size = max(size, largest(comm, np.abs(rows)))
            basis = extend(comm, basis, rows, lambda x: x, _SAMPLED * size)[0]
        if is_series:
            fit = Approximation.exact(interpolate(sample, times, int(datum.kind == "linear")))
        else:
            scan = times, sample(times)
            fit = approximate(sample, breaks, _SAMPLED, scan=scan, max_pieces=_PIECES)
        function = Piecewise.stack([fit.function, Piecewise.constant(breaks, 0.0)])
        deviation = np.append(fit.deviation.max(axis=0), max(missed))
        fields = np.vstack([basis, np.ones(self.embedding.owned)])
        return NodalLimit(self.sign, _within(function, deviation), fields)


def _within(function: Piecewise, deviation: np.ndarray) -> Approximation:
    return Approximation(function, np.tile(deviation, (len(function.widths), 1)))
