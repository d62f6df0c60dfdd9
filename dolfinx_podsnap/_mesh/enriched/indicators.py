"""Where the mesh's error arises, and how much of it the next degree still has.

The error of the control is a product of those of state and adjoint, each in the energy norm. For
the poorer space, a field's error in a cell is about its *surplus*: the richer field less its
interpolant. For the richer space it shows in the jumps of the flux, which matter only at corners.
"""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la
from ufl.core.expr import Expr

from ..forms.assembler import Assembler, substitute
from ..forms.embedding import Embedding
from ..parallel.workspace import Workspace
from ..statement.lowering import lowered
from ..statement.regions import outer_dofs
from ..statement.statement import Statement
from .restate import holds_point_data

# This factor turns the jumps into an error. It is fitted to corners of 270° with Dirichlet and
# Neumann sides, in 2D at degrees 1 and 2; benchmarks/mesh_error.py tries others.
_JUMP_WEIGHT = 6.5
# The jumps add at most this many times a cell's surplus. Larger ones are due to the data, such as a
# source on an interface.
_MOST_LEFT = 4.0
# A Dirichlet control starts and ends with a layer that no mesh resolves, and that is too brief to
# be sampled. The next degree removes 70 to 90 % of the error that it causes.
_LEFT_BY_DIRICHLET = 0.25

Field = Callable[[float], fem.Function]


def apportion(
    distance: float,
    richer: Statement,
    poor: fem.FunctionSpace,
    state: Field,
    adjoint: Field,
    times: np.ndarray,
    work: Workspace,
) -> tuple[float, fem.Function]:
    """The whole error, and each cell's share of it. Collective.

    Args:
        distance: That between the optimal controls on ``poor`` and of ``richer``.
        state, adjoint: Those of ``richer``, which are read midway between the ``times``.
    """
    estimator = _Estimator(richer, poor, work)
    samples = zip((times[:-1] + times[1:]) / 2, np.diff(times))
    squares: Any = sum(width * estimator.sample(t, state(t), adjoint(t)) for t, width in samples)
    removed, left = estimator.sizes(squares[0]) * estimator.sizes(squares[1])
    if not richer.comm.allreduce(removed.sum()):  # the poorer space holds one of the fields
        removed, left = np.ones_like(removed), np.zeros_like(left)
    shares = removed + np.minimum(_JUMP_WEIGHT * left, _MOST_LEFT * removed)
    shares *= distance / richer.comm.allreduce(removed.sum())
    if richer.controlled_walls and distance:
        shares *= max(1, (1 + _LEFT_BY_DIRICHLET) * distance / richer.comm.allreduce(shares.sum()))
    return float(richer.comm.allreduce(shares.sum())), estimator.cells.field(shares, "mesh_error")


class _Estimator:
    """Measures the surplus and the flux's jumps of many fields, with forms compiled once."""

    def __init__(self, problem: Statement, poor: fem.FunctionSpace, work: Workspace) -> None:
        space, self._poor = problem.V, fem.Function(poor)
        by_dof = Assembler(work, Embedding(space))
        self.cells = Embedding(fem.functionspace(space.mesh, ("DG", 0)))
        by_cell = Assembler(work, self.cells)
        self._field, self._surplus, self._state = (by_dof.embedding.lift.copy() for _ in range(3))
        self._clock = fem.Constant(space.mesh, 0.0)
        self._dofs = space.dofmap.list[: self.cells.owned]
        self._outer = outer_dofs(space)
        symbols = [(problem.state, self._state), (problem.time, self._clock)]
        now = {symbol: value for symbol, value in symbols if symbol is not None}
        mass, stiffness = (
            ufl.replace(lowered(problem.form(n)), now) for n in ("mass", "stiffness")
        )
        energy = substitute(stiffness + 1 / problem.T * mass, self._surplus, self._surplus)
        self._energies = by_cell.vectors("stiffness", _in_cells(energy, lambda e: e * by_cell.test))
        flux = _in_cells(substitute(stiffness, self._field), lambda f: _outflow(f, by_dof.test))
        self._jumps = by_dof.vectors("stiffness", flux)

    def sample(self, t: float, state: fem.Function, adjoint: fem.Function) -> np.ndarray:
        """A row of squares for each field, in the forms as they are at this time and state."""
        self._clock.value, self._state.x.array[:] = t, state.x.array
        return np.array([self._squares(state), self._squares(adjoint)])

    def sizes(self, squares: np.ndarray) -> np.ndarray:
        """By cell, the energy norms of a field's surplus and of what its jumps would drive."""
        energy, values, jumps = np.split(squares, [len(self._dofs), 2 * len(self._dofs)])
        # A load r at a dof drives the energy r² / A_ii. The surplus tells the size of A_ii.
        diagonal = self._summed(_ratio(energy, values))
        loads = self._field.x
        loads.array[: len(jumps)] = jumps
        loads.scatter_forward()
        loads.array[self._outer] = 0  # there the flux need not be zero
        driven = _ratio(loads.array, diagonal * self._summed(np.ones(len(energy))))
        return np.sqrt([energy, driven[self._dofs].sum(axis=1)])

    def _squares(self, field: fem.Function) -> np.ndarray:
        """By cell, the surplus's energy and the squares of its dofs; then by dof, the jumps'."""
        self._poor.interpolate(field)
        self._poor.x.scatter_forward()
        self._surplus.interpolate(self._poor)
        self._surplus.x.array[:] -= field.x.array
        self._field.x.array[:] = field.x.array
        values = np.sum(self._surplus.x.array[self._dofs] ** 2, axis=1)
        # Advection can make a cell's energy negative.
        return np.concatenate([np.abs(self._energies()), values, self._jumps() ** 2])

    def _summed(self, by_cell: np.ndarray) -> np.ndarray:
        """For each dof, over the cells around it."""
        sums = self._surplus.x
        weights = np.repeat(by_cell, self._dofs.shape[1])
        sums.array[:] = np.bincount(self._dofs.ravel(), weights, len(sums.array))
        sums.scatter_reverse(la.InsertMode.add)
        sums.scatter_forward()
        return sums.array.copy()


def _in_cells(form: ufl.Form, change: Callable[[Expr], Expr]) -> ufl.Form:
    parts = form.integrals_by_type("cell")
    return ufl.Form([part.reconstruct(change(part.integrand())) for part in parts])


def _outflow(integrand: Expr, v: ufl.Argument) -> Expr:
    """``div(q v)`` for the integrand ``q·∇v + r v``.

    Over all cells it adds up to the jumps of q, which so need neither ``dS`` nor ghost cells.
    """
    if holds_point_data(integrand):  # which have no derivative
        return 0 * v
    axes = ufl.unit_vectors(ufl.grad(v).ufl_shape[0])
    fluxes = [ufl.replace(integrand, {ufl.grad(v): axis * v, v: 0 * v}) for axis in axes]
    return sum((flux.dx(i) for i, flux in enumerate(fluxes) if flux != 0), 0 * v)


def _ratio(top: np.ndarray, bottom: np.ndarray) -> np.ndarray:
    return np.divide(top, bottom, out=np.zeros(len(top)), where=bottom > 0)
