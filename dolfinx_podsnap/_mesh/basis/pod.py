"""Step 6: the proper orthogonal decomposition.

It is the SVD of the snapshots' coordinates in an orthonormal basis. The eigenvalues of their
Gram matrix would lose every singular value below 1e-8 of the largest.
"""

from __future__ import annotations

import uuid
import warnings
from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from slepc4py import SLEPc

from ..._util import checks
from ..._util.errors import ConvergenceError
from ..._util.tall import qr_r
from ..forms.embedding import Embedding
from ..parallel.ranks import on_root
from ..parallel.solvers import petsc_errors
from ..parallel.workspace import Workspace


@dataclass(frozen=True)
class Truncation:
    """How many modes to keep: a number, or the fewest that leave at most a given tail.

    The singular values s that are dropped obey ``‖s_dropped‖ ≤ absolute + relative * ‖s‖``.
    """

    modes: int | None = None
    relative: float = 0.0
    absolute: float = 0.0

    @classmethod
    def read(cls, modes: Any, **tolerance: Any) -> Truncation:
        checks.exactly_one(modes=modes, **tolerance)
        if modes is not None:
            return cls(modes=checks.count("modes", modes, 1, checks.MAX_MODES))
        ((name, value),) = tolerance.items()
        if checks.nonnegative(name, value) >= 1:
            raise ValueError(f"{name} is relative and must be below 1, not {value}.")
        return cls(relative=float(value))

    def count(self, values: np.ndarray) -> int:
        """The number of modes to keep, given the singular values above round-off, largest first."""
        if self.modes is None:
            tails = np.sqrt(np.cumsum(values[::-1] ** 2))
            return int(np.sum(tails > self.absolute + self.relative * tails.max(initial=0)))
        if self.modes > len(values):
            warnings.warn(
                f"modes = {self.modes} was asked for, but the snapshots hold only {len(values)} "
                "above round-off; the basis has that many.",
                stacklevel=5,
            )
        return min(self.modes, len(values))


def decompose(
    work: Workspace, comm: MPI.Comm, coordinates: np.ndarray, floor: float, keep: Truncation
) -> tuple[np.ndarray, np.ndarray]:
    """The modes' coordinates, and all the eigenvalues whose roots exceed ``floor``."""
    values, directions = on_root(comm, lambda: _singular_pairs(work, coordinates))
    values = values[values > floor]
    return directions[: keep.count(values)], values**2


def _singular_pairs(work: Workspace, coordinates: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Singular values and right singular vectors, by SLEPc."""
    if not coordinates.any():
        return np.zeros(0), coordinates[:0]
    small = qr_r(coordinates)
    prefix = work.prefix + "pod_"
    given = work.meant_for("pod_", "svd_")
    with ExitStack() as cleanup:
        matrix = PETSc.Mat().createDense(
            small.shape, None, np.array(small, order="F"), MPI.COMM_SELF
        )
        solver, vector = SLEPc.SVD().create(MPI.COMM_SELF), matrix.createVecRight()
        for item in (matrix, solver, vector):
            cleanup.callback(item.destroy)
        solver.setOptionsPrefix(prefix)
        solver.setOperators(matrix)
        solver.setDimensions(len(small))
        with work.options(prefix, {"svd_type": "lapack"}, given), petsc_errors("the SVD"):
            solver.setFromOptions()
            solver.solve()
        if solver.getConverged() < len(small):
            raise ConvergenceError(
                "The SVD did not converge; raise svd_max_it or change svd_type in petsc_options."
            )
        values, directions = np.empty(len(small)), np.empty_like(small)
        for index in range(len(small)):
            values[index] = solver.getSingularTriplet(index, None, vector)
            directions[index] = vector.array_r
    order = np.argsort(-values, kind="stable")  # svd_smallest turns SLEPc's order round
    values, directions = values[order], directions[order]
    # Fix each sign by the snapshots, which unlike their coordinates do not depend on the ranks.
    amounts = coordinates @ directions.T
    strongest = np.argmax(np.abs(amounts) > 0.9 * np.abs(amounts).max(axis=0), axis=0)
    signs = np.where(amounts[strongest, np.arange(len(values))] < 0, -1.0, 1.0)
    return values, directions * signs[:, None]


@dataclass(frozen=True, eq=False)
class Modes:
    """A POD basis on the mesh.

    Attributes:
        rows: The modes, on this rank's free dofs.
        eigenvalues: The squares of all singular values above round-off, in decreasing order.
        inner_product: ``"L2"`` or ``"H1"``, or None for a form of the user's.
        identifier: Ties a saved basis to its saved model.
        duals: With a form of the user's, its matrix times the modes.
    """

    embedding: Embedding
    rows: np.ndarray
    eigenvalues: np.ndarray
    inner_product: str | None
    identifier: str
    duals: np.ndarray | None = None


def new_identifier(comm: MPI.Comm) -> str:
    return comm.bcast(uuid.uuid4().hex)
