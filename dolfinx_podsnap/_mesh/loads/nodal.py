"""The lower and upper ``state_bounds`` as values at the dofs, in the form ``Σ θ_q(t) Ψ_q``."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.domain import extract_domains

from ..._dense.constraints.limits import SIDES, STATE, with_end
from ..._dense.time.approximate import Approximation, approximate, interpolate
from ..._dense.time.piecewise import Piecewise, merge
from ..._dense.time.series import TimeSeries, as_piecewise, series_breaks
from ..forms.embedding import Embedding
from ..forms.profiles import fit_profile, with_switches
from ..forms.separation import ONE, profiles_within, separate
from ..parallel.blocks import extend
from ..parallel.ranks import largest, raise_on_all_ranks, same_on_all_ranks, total
from ..releases import interpolation_points
from ..statement.clocked import clocked
from ..statement.compiler import compiled_expression
from ..statement.regions import owned_cells
from ..statement.statement import Statement

# This stands for an infinite value in a Function, so that arithmetic stays finite.
FAR = 1e60
# A basis function whose value is below this counts as zero at the point.
_NO_SAY = 1e-9
# A limit that is no sum of products is fitted to this relative accuracy.
_SAMPLED = 1e-10
# Such a limit is scanned at _SCAN times, gets at most _PIECES pieces, and is evaluated _BLOCK times
# at once, which bounds the memory.
_SCAN, _PIECES, _BLOCK = 257, 300, 16
# A limit jumps at a node if moving the share _INWARDS towards the cell's centre changes it by more
# than the share _STEP of its range in the cell. FFCx would round a shorter move away.
_INWARDS, _STEP = 1e-5, 1e-3


@dataclass(frozen=True)
class NodalLimit:
    """A lower (sign -1) or upper (sign 1) limit. ``fields`` has shape (profiles, owned dofs)."""

    sign: int
    profiles: Approximation
    fields: np.ndarray


def nodal_limits(problem: Statement, embedding: Embedding) -> tuple[NodalLimit, ...]:
    """Evaluate each side of ``state_bounds`` at the dofs. Collective."""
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
        breaks = self.problem.breaks
        if (terms := self._terms(datum)) is None:
            field = self._at_dofs(self._with_gaps(datum), FAR)(0.0, self.sign)
            return NodalLimit(self.sign, as_piecewise(self.name, 1.0, breaks), field[None])
        fits, shapes = terms
        fields = [self._if_continuous(shape) for shape in shapes]
        if fields and all(field is not None for field in fields):
            function = Piecewise.stack([fit.function for fit in fits])
            deviation = np.concatenate([fit.deviation.max(axis=0) for fit in fits])
            found = Approximation.within(function, deviation), np.array(fields)
        else:  # which side of a jump is the stricter may change with time
            found = self._sampled(datum)
        final = self._at_dofs(datum)(breaks[-1], self.sign)
        return NodalLimit(self.sign, *with_end(self.sign, *found, final, self._anywhere))

    def _terms(self, datum: Any) -> tuple[list[Approximation], list[Any]] | None:
        """Return the fitted profiles and the shapes of a sum of products.

        Both lists are empty if the datum is no such sum. The result is None if it is constant in
        time.
        """
        comm, breaks = self.problem.comm, self.problem.breaks
        if isinstance(datum, TimeSeries):
            return [], []
        if isinstance(datum, list):
            fits = same_on_all_ranks(
                comm, lambda: [as_piecewise(self.name, f, breaks) for f, _ in datum]
            )
            return fits, [shape for _, shape in datum]
        moving = clocked(self.problem, datum)
        parts = separate(moving.item, moving.clock)
        if parts.rests:
            return [], []
        if all(profile is ONE for profile, _ in parts.terms):
            return None

        def in_time(profile: Any) -> Approximation:
            return fit_profile(self.name, profile, moving.clock, breaks)

        fits = same_on_all_ranks(comm, lambda: [in_time(profile) for profile, _ in parts.terms])
        return fits, [shape for _, shape in parts.terms]

    def _with_gaps(self, limit: Any) -> Any:
        """Remove the limit wherever an infinite coefficient contributes, since 0 × ∞ is NaN."""
        if not isinstance(limit, fem.Function) or limit.function_space == self.problem.V:
            return limit
        finite, gaps = limit.copy(), limit.copy()
        gaps.x.array[:] = limit.x.array == self.sign * np.inf
        finite.x.array[gaps.x.array > 0] = 0
        return ufl.conditional(abs(gaps) > _NO_SAY, self.sign * FAR, finite)

    def _anywhere(self, is_true: bool) -> bool:
        return self.problem.comm.allreduce(is_true, op=MPI.LOR)

    def _if_continuous(self, shape: Any) -> np.ndarray | None:
        """Return the shape's values at the dofs, or None if it jumps at some dof."""
        at = self._at_dofs(shape)
        least, most = at(0.0, 1), at(0.0, -1)
        size = largest(self.problem.comm, np.abs(most))
        return None if self._anywhere(bool(np.any(most - least > _SAMPLED * size))) else least

    def _at_dofs(self, datum: Any, far: float = np.inf) -> Callable[[float, int], np.ndarray]:
        """Return ``at(t, sign)``, the datum's values at the owned dofs.

        Where it jumps, as between two materials, the value is the stricter one for that sign.
        """
        problem, space, owned = self.problem, self.problem.V, self.embedding.owned

        def checked(values: np.ndarray, sign: int) -> np.ndarray:
            values = sign * np.minimum(sign * values, far)
            if self._anywhere(not np.isfinite(values).all()):
                raise ValueError(f"{self.name} is not finite (NaN or infinity) at some dof.")
            return values

        if isinstance(datum, fem.Function) and datum.function_space == space:
            return lambda _, sign: checked(datum.x.array[:owned], sign)
        if isinstance(datum, fem.Constant):
            is_number = datum is not problem.time
        else:
            is_number = not isinstance(datum, list | TimeSeries) and not extract_domains(datum)
        if is_number:
            return lambda _, sign: checked(np.full(owned, float(datum)), sign)
        if not space.element.interpolation_ident:
            raise ValueError(
                f"{self.name} must be a number or a Function of V, because the dofs of V are not "
                "values at points. For a formula, use a Lagrange variant other than Bernstein's."
            )
        moving = clocked(problem, datum)
        cells, nodes = owned_cells(space.mesh), interpolation_points(space)
        points = np.vstack([nodes, nodes + _INWARDS * (nodes.mean(axis=0) - nodes)])
        options = self.embedding.jit_options
        expression = compiled_expression(moving.item, space.mesh, points, options)
        strictest = self.embedding.lift.copy().x

        def at(t: float, sign: int) -> np.ndarray:
            with raise_on_all_ranks(problem.comm):
                moving.set_time(t)
            values = expression.eval(space.mesh, cells).reshape(len(cells), 2, len(nodes))
            on, inside = -sign * checked(values, sign).swapaxes(0, 1)
            jumps = inside - on > _STEP * (np.ptp(on, axis=1, keepdims=True) + _STEP * np.abs(on))
            strictest.array[:] = -FAR
            np.maximum.at(strictest.array, space.dofmap.list[cells], np.where(jumps, inside, on))
            strictest.petsc_vec.ghostUpdate(PETSc.InsertMode.MAX_VALUES, PETSc.ScatterMode.REVERSE)
            return -sign * strictest.array[:owned]

        return at

    def _sampled(self, datum: Any) -> tuple[Approximation, np.ndarray]:
        """Fit the limit in a basis of its own samples. What the basis misses is a deviation."""
        comm, breaks, at = self.problem.comm, self.problem.breaks, self._at_dofs(datum)
        is_series = isinstance(datum, TimeSeries)
        if isinstance(datum, ufl.classes.Expr):
            for profile in profiles_within(datum * ufl.dx(self.problem.V.mesh), self.problem.time):
                breaks = comm.bcast(with_switches(breaks, profile, self.problem.time))
        times = merge(breaks, np.linspace(0, breaks[-1], _SCAN))[:-1]
        times = series_breaks(self.name, datum, breaks) if is_series else times
        basis, size, missed = np.zeros((0, self.embedding.owned)), 0.0, [0.0]

        def blocks(times: np.ndarray) -> Any:
            for first in range(0, len(times), _BLOCK):
                yield np.array([at(t, self.sign) for t in times[first : first + _BLOCK]])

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
        return Approximation.within(function, deviation), np.vstack(
            [basis, np.ones(basis.shape[1])]
        )
