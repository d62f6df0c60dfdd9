"""Distributed sparse matrices: their sums, and their rows to and from SciPy."""

from __future__ import annotations

from typing import Any

from mpi4py import MPI

from petsc4py import PETSc
from scipy import sparse


def combination(*terms: tuple[float, PETSc.Mat]) -> PETSc.Mat:
    """A new matrix ``Σ factor * matrix``."""
    (factor, first), *rest = terms
    matrix = first.copy()
    matrix.scale(factor)
    for factor, other in rest:
        matrix.axpy(factor, other, PETSc.Mat.Structure.UNKNOWN_NONZERO_PATTERN)
    return matrix


def local_rows(matrix: PETSc.Mat) -> sparse.csr_array:
    """This rank's rows, with global column numbers."""
    pointers, columns, values = matrix.getValuesCSR()
    shape = matrix.getLocalSize()[0], matrix.getSize()[1]
    return sparse.csr_array((values, columns, pointers), shape=shape)


def from_local_rows(comm: MPI.Comm, rows: Any, block_size: int = 1) -> PETSc.Mat:
    """The square matrix of which each rank has given its rows."""
    rows = sparse.csr_array(rows)
    rows.sum_duplicates()
    size = rows.shape
    csr = rows.indptr.astype(PETSc.IntType), rows.indices.astype(PETSc.IntType), rows.data
    matrix = PETSc.Mat().createAIJ((size, size), csr=csr, comm=comm)
    matrix.setBlockSize(block_size)
    return matrix
