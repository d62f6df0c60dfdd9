"""The space in which snapshots are computed: a rational Krylov space, grown from residuals.

All the matrices ``M + Δt A`` share this space, so a few set-ups serve every step size.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..._dense.model.dense import DenseSystem
from ..._dense.time.piecewise import Piecewise
from ..._util import checks
from ..loads.operators import Operators
from ..parallel.blocks import EPS, eigenpairs, lengths, multiply, separate, subtract
from ..parallel.ranks import on_root, total
from ..solvers.resolvents import Resolvents
from .auxiliary import AuxiliaryBasis

# A source with many shapes, such as a moving one, gives the first space only this many.
_SOURCE_SEEDS = 6
# Fewer first vectors than this are too few to locate the time grid on, and get a second block.
_FEW_SEEDS = 20
# A direction with less than this share outside the space would bring in mostly round-off.
_NEW = 1e-8


class KrylovSpace:
    """A subspace of the `AuxiliaryBasis`, and the operators projected on it. Collective.

    Attributes:
        shift: The lowest σ in ``A + σM``, and that of the error bound's K.
        pool: The `AuxiliaryBasis`, which holds the fields on the mesh.
        basis: Orthonormal rows, in the coordinates of ``pool``. Growth only appends to them.
        resolvent: Gives the solver for a shift.
    """

    def __init__(self, operators: Operators, rtol: float) -> None:
        """Start from y₀, and ``(A + σM)⁻¹`` of actuators, source and ``M y₀``, to ``rtol``."""
        matrices, self.comm = operators.matrices, operators.comm
        self.shift = 1 / operators.task.duration
        self.operators, self.pool = operators, AuxiliaryBasis(operators, self.shift)
        self.resolvent = Resolvents(
            operators.work,
            matrices.mass,
            matrices.stiffness,
            matrices.symmetric,
            operators.dimension,
        )
        self._basis = np.zeros((0, 0))
        self._diagonalised: tuple[DenseSystem, np.ndarray] | None = None

        size = lengths(self.comm, operators.initial[None], 1 / matrices.weights)
        self._initial = size * self.add(operators.initial[None].copy())
        loads, task, mass = operators.loads, operators.task, self.pool.products["mass"]
        source = _main_shapes(self.comm, task.source.function, loads.source)
        block = np.concatenate([loads.actuators, source, mass(operators.initial[None])])
        for _ in range(2 if len(block) < _FEW_SEEDS else 1):
            known = len(self)
            self.add(self.resolvent(self.shift)(self._independent(block), rtol))
            block = mass(self.pool.fields(self.basis[known:]))

    def __len__(self) -> int:
        return len(self._basis)

    @property
    def basis(self) -> np.ndarray:
        return self.pool.padded(self._basis)

    @property
    def is_full(self) -> bool:
        return len(self) >= min(self.operators.size, checks.MAX_MODES)

    def take_operators(self, operators: Operators) -> None:
        """Go on with other loads and another task, on the same matrices."""
        if operators.loads is not self.operators.loads:
            self.pool.take_loads(operators.loads)
        self.operators, self._diagonalised = operators, None

    def _independent(self, loads: np.ndarray) -> np.ndarray:
        """Orthonormal loads with the same span, so that none is solved for twice."""
        weights = self.operators.matrices.weights
        sizes = lengths(self.comm, loads, weights)
        loads = loads[sizes > 0] / sizes[sizes > 0, None]
        vectors, finish, _ = separate(self.comm, loads, lambda x: x * weights, _NEW, scratch=True)
        return finish @ vectors

    def add(self, fields: np.ndarray, accuracy: float = 0.0) -> np.ndarray:
        """Extend the space by fields on the mesh, which are normalised and overwritten.

        A direction is left out if its part outside the space is below the fields' relative
        ``accuracy``. Returns the normalised fields' coordinates in the `AuxiliaryBasis`.
        """
        sizes = lengths(self.comm, fields, 1 / self.operators.matrices.weights)
        fields /= np.where(sizes > 0, sizes, 1)[:, None]
        coordinates = self.pool.add(fields, max(accuracy, 10 * EPS))
        self.promote(coordinates, max(accuracy, _NEW))
        return coordinates

    def promote(self, coordinates: np.ndarray, least: float = _NEW) -> None:
        """Extend the space by fields that are given by their coordinates in the `AuxiliaryBasis`.

        The fields are normalised, and their parts outside the space are decomposed by an SVD.
        Directions with singular values above ``least`` are added.
        """
        basis, sizes = self.basis, np.linalg.norm(coordinates, axis=1)

        def new_rows() -> np.ndarray:
            rows = self.pool.padded(coordinates[sizes > 0] / sizes[sizes > 0, None])
            for floor in (least, 0.5):
                rows = rows - rows @ basis.T @ basis
                _, values, rows = np.linalg.svd(rows, full_matrices=False)
                rows = rows[values > floor]
            return rows

        if sizes.any():
            self._basis = np.concatenate([basis, on_root(self.comm, new_rows)])
            self._diagonalised = None

    def project_out(self, fields: np.ndarray) -> None:
        """Subtract from fields on the mesh, in place, their part in the space."""
        rows, basis = self.pool.rows, self.basis
        overlaps = total(self.comm, self.pool.products["mass"](fields) @ rows.T)
        subtract(fields, overlaps @ basis.T @ basis, rows)

    def system(self) -> DenseSystem:
        """The Galerkin projection, in the coordinates of ``basis``. Not collective."""
        basis, pool = self.basis, self.pool
        names = "stiffness", "observation", "terminal"
        stiffness, observation, terminal = (basis @ pool.projected[n] @ basis.T for n in names)
        loads, initial = pool.loads.tested_with(basis), basis @ self.initial
        symmetric = self.operators.matrices.symmetric
        return DenseSystem(stiffness, observation, terminal, loads, initial, symmetric)

    @property
    def initial(self) -> np.ndarray:
        """The initial value, in the coordinates of the `AuxiliaryBasis`."""
        return self.pool.padded(self._initial)[0]

    def diagonalised(self) -> tuple[DenseSystem, np.ndarray]:
        """The projection in eigenvectors of its symmetric part, and those as rows in ``basis``."""
        if self._diagonalised is None:
            identity = np.eye(len(self))
            self._diagonalised = on_root(self.comm, lambda: self.system().diagonalised(identity))
        return self._diagonalised

    def gram(self, product: PETSc.Mat) -> np.ndarray:
        """The Gram matrix of the basis in another inner product."""
        fields = self.pool.fields(self.basis)
        return total(self.comm, multiply(product, fields) @ fields.T)


def _main_shapes(comm: MPI.Comm, profiles: Piecewise, vectors: np.ndarray) -> np.ndarray:
    """A few combinations of the ``vectors`` that span most of the load ``profiles @ vectors``."""
    if len(vectors) <= _SOURCE_SEEDS:
        return vectors
    rows = profiles.rows()
    return eigenpairs(comm, rows.T @ rows)[1].T[-_SOURCE_SEEDS:] @ vectors
