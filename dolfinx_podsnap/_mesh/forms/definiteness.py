"""Inequalities between the matrices, each one verified rather than estimated.

An inequality such as ``c M ≥ A`` is accepted only if ``c M - A`` is shown to be positive. Diagonal
dominance suffices for that, and so does a Cholesky factorisation of every cell's matrix. If neither
works, a factorisation of the whole matrix decides.
"""

from __future__ import annotations

from functools import cached_property

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..parallel.blocks import as_vectors, diagonal
from ..parallel.matrices import combination, local_rows
from ..parallel.ranks import largest
from ..parallel.solvers import DIRECT_LIMIT, is_positive_definite
from .assembler import Assembler, substitute

# Assembly may change a row by this share of its diagonal entry.
_ROUND_OFF = 1e-13
# Up to this size, a factorisation costs so little that the sharper constant is always sought.
_CHEAP_DOFS = 2000
# On larger meshes, Gershgorin's bound is accepted if it is at most this factor too large.
_LOOSE = 8


class Definiteness:
    """Answers questions about the symmetric parts of named bilinear forms. Collective.

    Args:
        assembler: For the space.
        forms: By name; ``"mass"`` and ``"plain"`` must be among them.
        matrices: Their symmetric parts on the free dofs, by the same names.
    """

    def __init__(
        self, assembler: Assembler, forms: dict[str, ufl.Form], matrices: dict[str, PETSc.Mat]
    ) -> None:
        self._assembler, self._forms, self._matrices = assembler, forms, matrices
        self._dimension = assembler.mesh.topology.dim
        self.can_factorise = matrices["mass"].getSize()[0] <= DIRECT_LIMIT[self._dimension]
        self._cell_matrices: dict[str, np.ndarray] = {}
        self._multiples: dict[int, float | None] = {}

    def diagonal_ratio(self, name: str) -> float:
        """Return max |X_ii| / M_ii, a lower bound on the largest |λ| of ``X v = λ M v``."""
        ratio = np.abs(diagonal(self._matrices[name])) / diagonal(self._matrices["mass"])
        return largest(self._assembler.comm, ratio)

    def is_semidefinite(self, name: str, negligible: float) -> bool:
        """Tell whether ``X + negligible · M`` is semidefinite, up to round-off in each row."""
        if self._matrices[name].norm(PETSc.NormType.FROBENIUS) == 0:
            return True
        own = np.abs(diagonal(self._matrices[name]))
        excess = self._row_sums(self._matrices[name]) - 2 * diagonal(self._matrices[name])
        if largest(self._assembler.comm, excess - _ROUND_OFF * own) <= 0:
            return True
        weights = {name: 1.0, "diagonal": _ROUND_OFF, "mass": negligible}
        return (self._by_cells(weights) and self._holds_by_cells(weights)) or self._holds(weights)

    def ceiling(self, name: str) -> float:
        """Return an upper bound on the largest λ of ``X v = λ M v``, for the named matrix X."""
        if self._matrices[name] is self._matrices["mass"]:
            return 1.0
        if (ratio := self.diagonal_ratio(name)) == 0:
            return 0.0
        if self.multiple(name) is not None:
            return ratio * (1 + 1e-9)
        if self._matrices["mass"].getSize()[0] > _CHEAP_DOFS:
            # A symmetric matrix is at most the diagonal matrix of its rows' absolute sums.
            sums = self._row_sums(self._matrices[name]) / diagonal(self._matrices["mass"])
            if (quick := largest(self._assembler.comm, sums) / self.mass_floor) < _LOOSE * ratio:
                return quick
        candidates = [{"mass": 1.01 * ratio * 2.0**k, name: -1.0} for k in range(40)]
        return self._first(candidates)["mass"]

    def decay(self, estimate: float) -> float:
        """Return a lower bound on the least λ of ``A v = λ M v``, from an ``estimate`` above it."""
        for fraction in (0.7, 0.1) if self.can_factorise else ():
            if self._holds({"stiffness": 1.0, "mass": -fraction * estimate}):
                return fraction * estimate
        return 0.0

    @cached_property
    def mass_floor(self) -> float:
        """A μ > 0 with ``M ≥ μ diag(M)``. Raises ``ValueError`` if M is not positive definite.

        If every cell's matrix is a multiple of the exact one on the reference cell, μ is that
        cell's. Otherwise smaller and smaller values are tried until one is verified.
        """
        plain = self.multiple("plain") is not None
        mesh, element = self._assembler.mesh, self._assembler.space.ufl_element()
        points, weights = basix.make_quadrature(mesh.basix_cell(), 2 * element.degree)
        values = element.tabulate(0, points)[0] * np.sqrt(weights)[:, None]
        values /= np.linalg.norm(values, axis=0)
        on_reference = 0.99 * float(np.linalg.eigvalsh(values.T @ values)[0])
        (rule,) = self._assembler.pinned(self._forms["plain"]).integrals()
        is_exact = rule.metadata()["quadrature_degree"] >= 2 * element.degree
        if plain and is_exact and mesh.ufl_domain().is_piecewise_linear_simplex_domain():
            return on_reference
        candidates = [{"mass": 1.0, "diagonal": -on_reference / 3.0**k} for k in range(12)]
        return -self._first(candidates)["diagonal"]

    def multiple(self, name: str) -> float | None:
        """Return c if the named matrix is ``c M`` up to round-off in each row, and else None."""
        matrix, mass, comm = self._matrices[name], self._matrices["mass"], self._assembler.comm
        if matrix is mass:
            return 1.0
        if id(matrix) not in self._multiples:
            ratios = diagonal(matrix) / diagonal(mass)
            factor = largest(comm, ratios)
            if same := largest(comm, factor - ratios) <= _ROUND_OFF * factor:
                difference = combination((1.0, matrix), (-factor, mass))
                misfit = largest(comm, self._row_sums(difference) / diagonal(mass))
                same = misfit <= 10 * _ROUND_OFF * factor
                difference.destroy()
            self._multiples[id(matrix)] = factor if same else None
        return self._multiples[id(matrix)]

    @staticmethod
    def _row_sums(matrix: PETSc.Mat) -> np.ndarray:
        return abs(local_rows(matrix)).sum(axis=1)

    def _first(self, candidates: list[dict[str, float]]) -> dict[str, float]:
        """Return the first of the combinations of matrices that is shown to be positive."""
        for weights in candidates[:6] if self._by_cells(candidates[0]) else ():
            if self._holds_by_cells(weights):
                return weights
        for weights in candidates:
            if self._holds(weights):
                return weights
        raise ValueError("mass must be positive definite on the free dofs, but is not.")

    def _holds(self, weights: dict[str, float]) -> bool:
        """Tell, by factorising it, whether ``Σ weights[name] X_name`` is positive definite.

        The name "diagonal" stands for the diagonal of the first matrix.
        """
        terms = [(w, self._matrices[name]) for name, w in weights.items() if name != "diagonal"]
        matrix = combination(*terms)
        shift = weights.get("diagonal", 0.0) * diagonal(terms[0][1])
        with as_vectors(matrix, shift) as (vector,):
            matrix.setDiagonal(vector, PETSc.InsertMode.ADD_VALUES)
        return is_positive_definite(self._assembler.work, matrix, self._dimension)

    def _by_cells(self, weights: dict[str, float]) -> bool:
        """Tell whether to test cell by cell: the mesh is large, and no integral joins two cells."""
        forms = [self._forms[name] for name in weights if name != "diagonal"]
        kinds = {integral.integral_type() for form in forms for integral in form.integrals()}
        return not self.can_factorise and kinds <= {"cell", "exterior_facet"}

    def _holds_by_cells(self, weights: dict[str, float]) -> bool:
        first = self._cells(next(iter(weights)))
        blocks = weights.get("diagonal", 0.0) * first * np.eye(first.shape[1])
        blocks += sum(w * self._cells(name) for name, w in weights.items() if name != "diagonal")
        try:
            holds = bool(np.isfinite(np.linalg.cholesky(blocks)).all())
        except np.linalg.LinAlgError:
            holds = False
        return self._assembler.comm.allreduce(holds, op=MPI.LAND)

    def _cells(self, name: str) -> np.ndarray:
        """Return the symmetric parts of the cells' matrices, of shape (owned cells, dofs, dofs).

        They are the diagonal blocks of the form's matrix on the discontinuous space.
        """
        if name not in self._cell_matrices:
            space, topology = self._broken_space, self._assembler.mesh.topology
            test, trial = ufl.TestFunction(space), ufl.TrialFunction(space)
            form = substitute(self._assembler.pinned(self._forms[name]), test, trial)
            # Cells outside a tagged form's region would have no entries at all.
            everywhere = fem.Constant(space.mesh, 0.0) * trial * test * self._assembler.dx(degree=0)
            matrix = fem.create_matrix(*self._assembler.compile(everywhere))
            for kernel in self._assembler.compile(form):
                fem.assemble_matrix(matrix, kernel)
            dofs = np.sort(space.dofmap.list[: topology.index_map(topology.dim).size_local])
            blocks = matrix.data[matrix.indptr[dofs][..., None] + np.arange(dofs.shape[1])]
            self._cell_matrices[name] = (blocks + blocks.mT) / 2
            self._assembler.work.report.counts["assemblies"] += 1
        return self._cell_matrices[name]

    @cached_property
    def _broken_space(self) -> fem.FunctionSpace:
        element = self._assembler.space.ufl_element()
        broken = basix.ufl.element(
            "P", element.cell_type, element.degree, element.lagrange_variant, discontinuous=True
        )
        return fem.functionspace(self._assembler.mesh, broken)
