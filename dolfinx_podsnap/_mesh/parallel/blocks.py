"""Distributed blocks of vectors: arrays with a vector in each row, and this rank's dofs across."""

from __future__ import annotations

import math
from collections.abc import Callable, Iterator
from contextlib import contextmanager

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.linalg import blas

from .ranks import on_root, total

Product = Callable[[np.ndarray], np.ndarray]
"""Multiplies each row by the matrix of an inner product."""

EPS = np.finfo(float).eps
# `extend` takes this many rows at a time, since their Gram matrix has to be diagonalised.
_CHUNK = 512
# This many rows, or columns, are taken at a time, so that a temporary stays small beside its block.
_ROWS, _COLUMNS = 48, 4096
# `separate` needs three passes as a rule. It needs this many only if the product is not positive.
_MOST_PASSES = 12


@contextmanager
def as_vectors(matrix: PETSc.Mat, *arrays: np.ndarray) -> Iterator[list[PETSc.Vec]]:
    """View contiguous arrays as vectors laid out like the matrix's rows."""
    size = matrix.getSizes()[0]
    vectors = [PETSc.Vec().createWithArray(array, size, comm=matrix.comm) for array in arrays]
    try:
        yield vectors
    finally:
        for vector in vectors:
            vector.destroy()


@contextmanager
def as_columns(matrix: PETSc.Mat, *blocks: np.ndarray) -> Iterator[list[PETSc.Mat]]:
    """View contiguous blocks as dense matrices, with a column for each vector."""
    shape = matrix.getSizes()[0], (PETSc.DECIDE, len(blocks[0]))
    views = [PETSc.Mat().createDense(shape, array=block.T, comm=matrix.comm) for block in blocks]
    try:
        yield views
    finally:
        for view in views:
            view.destroy()


def multiply(matrix: PETSc.Mat, rows: np.ndarray, transposed: bool = False) -> np.ndarray:
    """The matrix times each vector along the last axis."""
    rows = np.ascontiguousarray(rows)
    products = np.empty_like(rows)
    count = math.prod(rows.shape[:-1])
    # A block reads the matrix once for several vectors, but crashes PETSc 3.25 on an empty rank.
    if count > 1 and not transposed and np.diff(matrix.getOwnershipRanges()).all():
        blocks = (array.reshape(count, rows.shape[-1]) for array in (rows, products))
        with as_columns(matrix, *blocks) as views:
            matrix.matMult(*views)
        return products
    apply = matrix.multTranspose if transposed else matrix.mult
    for index in np.ndindex(rows.shape[:-1]):
        with as_vectors(matrix, rows[index], products[index]) as (vector, product):
            apply(vector, product)
    return products


def diagonal(matrix: PETSc.Mat) -> np.ndarray:
    values = np.empty(matrix.getLocalSize()[0])
    with as_vectors(matrix, values) as (vector,):
        matrix.getDiagonal(vector)
    return values


def lengths(comm: MPI.Comm, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The norm of each row in a diagonal inner product."""
    return np.sqrt(total(comm, np.array([row**2 @ weights for row in rows])))


def gram(comm: MPI.Comm, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
    """The products of the rows with each other, in a diagonal inner product."""
    products, roots = np.zeros((len(rows), len(rows))), np.sqrt(weights)
    for first in range(0, rows.shape[1], _COLUMNS):
        part = rows[:, first : first + _COLUMNS] * roots[first : first + _COLUMNS]
        products += part @ part.T
    return total(comm, products)


def subtract(block: np.ndarray, mixing: np.ndarray, rows: np.ndarray) -> None:
    """``block -= mixing @ rows`` for a contiguous block, with no temporary."""
    if block.size and len(rows):
        blas.dgemm(-1.0, rows.T, mixing.T, 1.0, block.T, overwrite_c=True)


def eigenpairs(comm: MPI.Comm, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Diagonalise a small symmetric matrix, with the same signs on every rank."""
    return on_root(comm, lambda: np.linalg.eigh(matrix))


def local_gram(rows: np.ndarray, product: Product) -> np.ndarray:
    """This rank's term of the Gram matrix ``rows @ product(rows).T``; sum it over the ranks.

    Only one triangle is computed, a few rows at a time, so that no second block is allocated.
    """
    lower = np.zeros((len(rows), len(rows)))
    for first in range(0, len(rows), _ROWS):
        some = slice(first, first + _ROWS)
        lower[first:, some] = rows[first:] @ product(rows[some]).T
    return np.tril(lower) + np.tril(lower, -1).T


def rotated(rotation: np.ndarray, rows: np.ndarray) -> np.ndarray:
    """``rotation @ rows`` in place: fresh memory can cost as much as the product."""
    for first in range(0, rows.shape[1], _COLUMNS):
        part = rows[:, first : first + _COLUMNS]
        part[: len(rotation)] = rotation @ part
    return rows[: len(rotation)]


def extend(
    comm: MPI.Comm, basis: np.ndarray, rows: np.ndarray, product: Product, floor: float
) -> tuple[np.ndarray, np.ndarray]:
    """Add to an orthonormal basis what it lacks of ``rows``.

    Returns:
        The longer basis, and the coordinates of ``rows`` in it. Directions that contribute
        less than ``floor`` are left out.
    """
    parts = []
    for first in range(0, len(rows), _CHUNK):
        vectors, finish, coordinates = separate(
            comm, rows[first : first + _CHUNK], product, floor, basis
        )
        if len(finish):
            basis = np.concatenate([basis, finish @ vectors]) if len(basis) else finish @ vectors
        parts.append(coordinates)
    padded = [np.pad(part, [(0, 0), (0, len(basis) - part.shape[1])]) for part in parts]
    return basis, np.concatenate([np.zeros((0, len(basis))), *padded])


def separate(
    comm: MPI.Comm,
    rows: np.ndarray,
    product: Product,
    floor: float,
    against: np.ndarray | None = None,
    plain_passes: int = 0,
    scratch: bool = False,
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Orthonormalise by repeated rotation with the eigenvectors of the Gram matrix.

    One pass resolves eight digits, and rotations are backward stable, so that three passes
    match Householder QR at the speed of matrix products, with one reduction each.

    Args:
        comm: The ranks that share the rows.
        rows: The vectors.
        product: The inner product.
        floor: Directions that contribute less than this are dropped.
        against: Orthonormal rows to project out.
        plain_passes: How many first passes use the cheaper Euclidean product.
        scratch: Whether ``rows`` may be overwritten.

    Returns:
        ``(vectors, finish, coordinates)``. The new orthonormal rows are ``finish @ vectors``,
        left for the caller to combine with its own rotation. ``coordinates`` gives ``rows``
        in terms of ``against`` followed by the new rows.
    """
    against = rows[:0] if against is None else against
    inside, mixing = np.zeros((len(rows), len(against))), np.eye(len(rows))
    for attempt in range(_MOST_PASSES):
        plain, removed = attempt < plain_passes, np.zeros(len(rows))
        if len(against):
            overlap = total(comm, product(rows) @ against.T)
            rows, inside = rows - overlap @ against, inside + mixing @ overlap
            removed = np.linalg.norm(overlap, axis=1)
        products = total(comm, rows @ rows.T if plain else local_gram(rows, product))
        sizes = np.sqrt(np.abs(np.diag(products)))
        keep = sizes * np.linalg.norm(mixing, axis=0) > (0 if plain else floor)
        scaled = products[np.ix_(keep, keep)] / sizes[keep] / sizes[keep, None]
        values, vectors = eigenpairs(comm, scaled)
        rotation = np.zeros((len(values), len(rows)))
        rotation[:, keep] = vectors.T / sizes[keep]
        mixing = (mixing * sizes)[:, keep] @ vectors
        settled = np.all(removed[keep] < 10 * sizes[keep]) and np.all(values > 1e-2)
        if settled and not plain:
            roots = np.sqrt(values)
            return rows, rotation / roots[:, None], np.hstack([inside, mixing * roots])
        rows = rotated(rotation, rows) if scratch else rotation @ rows
        scratch = True
    raise ValueError("The vectors cannot be orthonormalised: the inner product is not positive.")
