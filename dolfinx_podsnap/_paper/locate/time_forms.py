"""The time factors of the space-time forms, for linear elements in time that are zero at T."""

from __future__ import annotations

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import sparse

from ..._dense.time.piecewise import Piecewise
from ..._mesh.parallel.workspace import Workspace

HATS = np.array([[0.5, -(12**-0.5)], [0.5, 12**-0.5]])
"""The Legendre coefficients of a step's left and right hat function."""


class TimeForms:
    """The mass and stiffness forms in time, as UFL on an interval mesh.

    They are compiled once, collectively. Each rank then assembles them alone on any grid.
    """

    def __init__(self, work: Workspace, comm: MPI.Comm) -> None:
        self._element = basix.ufl.element("Lagrange", "interval", 1)
        axis = ufl.Mesh(basix.ufl.element("Lagrange", "interval", 1, shape=(1,)))
        space = ufl.FunctionSpace(axis, self._element)
        p, v = ufl.TrialFunction(space), ufl.TestFunction(space)
        self._forms = [
            fem.compile_form(comm, form, {"scalar_type": np.float64}, dict(work.jit_options))
            for form in (p * v * ufl.dx, p.dx(0) * v.dx(0) * ufl.dx)
        ]

    def assemble(self, grid: np.ndarray) -> list[sparse.csr_array]:
        """The mass and stiffness matrices in time, on every node but the last."""
        steps = len(grid) - 1
        axis = mesh.create_interval(MPI.COMM_SELF, steps, [0, steps])
        space = fem.functionspace(axis, self._element)
        order = np.argsort(space.tabulate_dof_coordinates()[:, 0])[:-1]
        axis.geometry.x[:, 0] = grid[np.rint(axis.geometry.x[:, 0]).astype(int)]
        forms = (fem.create_form(form, [space, space], axis, {}, {}, {}) for form in self._forms)
        return [sparse.csr_array(fem.assemble_matrix(f).to_scipy())[order][:, order] for f in forms]


def _to_nodes(left: np.ndarray, right: np.ndarray) -> np.ndarray:
    """Assemble each step's values for its left and right node. The node at T is left out."""
    nodal = left.copy()
    nodal[1:] += right[:-1]
    return nodal


def hat_moments(function: Piecewise, grid: np.ndarray) -> np.ndarray:
    """The integrals ``∫ f v dt`` for the hat function v of each node but T, in rows."""
    moments = np.diff(grid)[:, None, None] * (HATS @ function.project(grid, 1).coefficients)
    return _to_nodes(moments[:, 0], moments[:, 1])


def slope_moments(function: Piecewise, grid: np.ndarray) -> np.ndarray:
    """The integrals ``∫ f v' dt`` for the hat function v of each node but T, in rows."""
    means = function.project(grid, 0).coefficients[:, 0]
    return _to_nodes(-means, means)


def vanishing_at_end(grid: np.ndarray, nodal: np.ndarray) -> Piecewise:
    """The piecewise linear function with these values on every node but the last."""
    return Piecewise.linear(grid, np.pad(nodal, [(0, 1), (0, 0)]))
