"""The mixed space-time system on one time grid, as a sum of Kronecker products.

The unknowns p and ``w = y_d - Δp`` are continuous and piecewise linear in time, and zero at T. For
all test functions v and q of that kind::

    (K_t⊗M + e₀e₀ᵀ⊗A) p + (M_t⊗A) w - ∫ B P(z) v dt = ∫ F v + D v' dt + M y₀ v(0)
                (M_t⊗A) p - (M_t⊗M) w                = -∫ D q dt

M_t and K_t are the mass and stiffness matrices in time, and P clips to the bounds. The control
enters through the extra unknowns ``z = -Bᵀp / α``, which keep the Jacobian sparse. Each rank also
has unknowns s for its own part of the sum ``Bᵀp``, so that no row couples all the dofs of the mesh.
"""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy import sparse

from ..._dense.constraints.bounds import Clipped
from ..._mesh.parallel.blocks import multiply
from ..._mesh.parallel.matrices import local_rows
from .model_problem import ModelProblem
from .time_forms import HATS, TimeForms, hat_moments, slope_moments


class Slab:
    """This rank's rows of the system.

    Its unknowns are ordered as p and w (by dof, then field, then time node), s, and on the last
    rank z. Both s and z are ordered by control and then by time node.

    Attributes:
        nodes, controls, dofs: The numbers of time nodes without T, of controls and of local dofs.
        shape: The numbers of local rows and of global columns.
        right: The local right-hand side.
    """

    def __init__(self, problem: ModelProblem, forms: TimeForms, grid: np.ndarray) -> None:
        self.problem, self.grid, self.comm = problem, grid, problem.comm
        self.nodes, (self.controls, self.dofs) = len(grid) - 1, problem.loads.actuators.shape
        self._fields, self._border = 2 * self.nodes * self.dofs, self.nodes * self.controls
        self._field_starts = 2 * self.nodes * problem.mass.getOwnershipRanges().astype(np.int64)
        self._starts = self._field_starts + self._border * np.arange(self.comm.size + 1)
        self._is_last = self.comm.rank == self.comm.size - 1
        self.shape = (
            self._fields + self._border * (1 + self._is_last),
            int(self._starts[-1]) + self._border,
        )
        self.time_mass, self.time_stiffness = forms.assemble(grid)
        self._loads = self._actuation()
        self._fixed = self._field_rows() + self._share_rows()
        self.right = self._right_hand_side()

    def _placed(self, block: Any, row: int, columns: np.ndarray) -> sparse.csr_array:
        """Place a COO block in the local rows from ``row`` on, with its entries in ``columns``."""
        return sparse.csr_array((block.data, (block.row + row, columns)), shape=self.shape)

    def _field_rows(self) -> sparse.csr_array:
        """The Kronecker products in the equations for p and w."""
        mass, stiffness = local_rows(self.problem.mass), local_rows(self.problem.stiffness)
        first = sparse.coo_array(([1.0], ([0], [0])), shape=self.time_mass.shape)
        with_mass = sparse.block_diag([self.time_stiffness, -self.time_mass])
        with_stiffness = sparse.block_array([[first, self.time_mass], [self.time_mass, None]])
        block = sparse.coo_array(
            sparse.kron(mass, with_mass, "csr") + sparse.kron(stiffness, with_stiffness, "csr")
        )
        owner = np.searchsorted(self._field_starts, block.col, side="right") - 1
        return self._placed(block, 0, block.col + owner * self._border)

    def _actuation(self) -> sparse.csr_array:
        """The matrix ``B ⊗ I``, which takes the controls' hat moments to the equations for p."""
        actuators, nodes = self.problem.loads.actuators, np.arange(self.nodes)
        control, dof = np.nonzero(actuators)
        rows, columns = 2 * self.nodes * dof[:, None] + nodes, self.nodes * control[:, None] + nodes
        entries = np.repeat(actuators[control, dof], self.nodes), (rows.ravel(), columns.ravel())
        return sparse.csr_array(entries, shape=(self.shape[0], self._border))

    def _share_rows(self) -> sparse.csr_array:
        """The equations ``Bᵀp - s = 0``, where the product runs over this rank's dofs."""
        start, identity = self._starts[self.comm.rank], sparse.eye_array(self._border, format="coo")
        sums = self._loads.T.tocoo()
        rows = self._placed(sums, self._fields, sums.col + start)
        return rows - self._placed(identity, self._fields, identity.col + start + self._fields)

    def linear_part(self, alpha: float) -> sparse.csr_array:
        """The matrix without the term in P(z). The last rank adds the rows ``Σ s + α z = 0``."""
        rows, identity = self._fixed, sparse.eye_array(self._border, format="coo")
        if self._is_last:
            row = self._fields + self._border
            for end in self._starts[1:]:
                rows = rows + self._placed(identity, row, identity.col + end - self._border)
            rows = rows + self._placed(alpha * identity, row, identity.col + self._starts[-1])
        return rows

    def clip_derivative(self, clipped: Clipped | None) -> sparse.coo_array:
        """The derivative of ``∫ P(z) v dt`` in z, which is block diagonal.

        Block i is the mass matrix in time over the set on which control i is free. For None, all
        controls are free at all times, which gives the full sparsity pattern.
        """
        free = np.eye(2) if clipped is None else clipped.jacobian(self.grid, 1)
        steps = np.diff(self.grid)[:, None, None, None] * np.ones((self.controls, 1, 1))
        cells = steps * (HATS @ free @ HATS.T)
        step, control, row, column = np.indices(cells.shape)
        inside = step + np.maximum(row, column) < self.nodes
        first = self.nodes * control + step
        entries = cells[inside], ((first + row)[inside], (first + column)[inside])
        return sparse.coo_array(entries, shape=(self._border, self._border))

    def clip_rows(self, derivative: sparse.coo_array) -> sparse.csr_array:
        """The Jacobian of the term ``-∫ B P(z) v dt``, given its `clip_derivative`."""
        block = (self._loads @ derivative).tocoo()
        return -self._placed(block, 0, block.col + self._starts[-1])

    def _right_hand_side(self) -> np.ndarray:
        problem, grid = self.problem, self.grid
        profiles, target = problem.target
        right = np.zeros(self.shape[0])
        p, w = self.fields(right)
        p += hat_moments(problem.task.source.function, grid) @ problem.loads.source
        p += slope_moments(profiles, grid) @ target
        p[0] += multiply(problem.mass, problem.initial)
        w -= hat_moments(profiles, grid) @ target
        return right

    def fields(self, unknowns: np.ndarray) -> np.ndarray:
        """A view of p and w, of shape (2, nodes, dofs)."""
        return unknowns[: self._fields].reshape(self.dofs, 2, self.nodes).transpose(1, 2, 0)

    def borders(self, unknowns: np.ndarray) -> np.ndarray:
        """A view with s in the first row and, on the last rank, z in the second."""
        return unknowns[self._fields :].reshape(-1, self._border)

    def unprojected(self, unknowns: np.ndarray) -> np.ndarray:
        """The values of z on every rank, of shape (nodes, controls). Collective."""
        values = self.comm.bcast(unknowns[-self._border :].copy(), root=self.comm.size - 1)
        return values.reshape(self.controls, self.nodes).T

    def unknowns_with(self, unprojected: np.ndarray) -> np.ndarray:
        """A local vector of unknowns that has this z, and is zero otherwise."""
        unknowns = np.zeros(self.shape[0])
        if self._is_last:
            unknowns[-self._border :] = unprojected.T.ravel()
        return unknowns
