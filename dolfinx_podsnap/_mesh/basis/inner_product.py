"""Whether a form of the user's is an inner product, whatever the snapshots are."""

from __future__ import annotations

from mpi4py import MPI  # noqa: F401

import numpy as np
from petsc4py import PETSc

from ..._util.errors import ConvergenceError
from ..forms.matrices import symmetric_part
from ..parallel.blocks import as_vectors, diagonal, multiply
from ..parallel.ranks import largest
from ..parallel.solvers import DIRECT_LIMIT, Solver, is_positive_definite, iterative_options
from ..parallel.workspace import Workspace

# An eigenvalue below this share of the diagonal cannot be told from zero.
_ROUND_OFF = 1e-14
# This relative residual is far below the share that a random vector has in any one direction.
_RESIDUAL = 1e-9


def check_inner_product(work: Workspace, matrix: PETSc.Mat, dimension: int) -> None:
    """Collective."""
    if symmetric_part(work, matrix) is not matrix:
        raise ValueError("inner_product must be a symmetric form, but is not.")
    if not _is_definite(work, matrix, dimension):
        raise ValueError(
            "inner_product must be positive definite, but is not. A seminorm, such as that of "
            "the gradient or of a part of the mesh, needs a multiple of the L² product added."
        )


def _is_definite(work: Workspace, matrix: PETSc.Mat, dimension: int) -> bool:
    comm, entries = matrix.comm.tompi4py(), diagonal(matrix)
    if largest(comm, -entries, -np.inf) >= 0:
        return False
    shifted = matrix.copy()
    if matrix.getSize()[0] <= DIRECT_LIMIT[dimension]:
        with as_vectors(matrix, -_ROUND_OFF * entries) as (shift,):
            shifted.setDiagonal(shift, PETSc.InsertMode.ADD_VALUES)
        return is_positive_definite(work, shifted, dimension)
    # Too large to factorise. On a random load, conjugate gradients fail or find the null space.
    options = iterative_options(True, "jacobi") | {"ksp_max_it": 20_000}
    solve = Solver(work, shifted, "inner_product", symmetric=True, dimension=1, fixed=options)
    load = np.sqrt(entries) * np.random.default_rng(comm.rank).normal(size=len(entries))
    try:
        response = solve(load[None], rtol=_RESIDUAL)[0]
    except ConvergenceError:
        return False
    margin = response @ (multiply(matrix, response) - _ROUND_OFF * entries * response)
    return bool(comm.allreduce(margin) > 0)
