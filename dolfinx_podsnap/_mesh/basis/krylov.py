"""How any basis grows: take a residual's main directions, solve with a shift, orthonormalise.

Linear and nonlinear problems differ only in where their residuals come from. Every function and
method here is collective. Fields and loads are rows, on this rank's free dofs.
"""

from __future__ import annotations

from collections.abc import Callable, Sequence

from mpi4py import MPI

import numpy as np

from ..parallel.blocks import Product, eigenpairs, gram, rotated, separate, subtract
from ..parallel.ranks import total

STEP = 40
"""About so many vectors are added at a time: enough for dense products to run at full speed."""

# A Gram matrix resolves singular values down to about this share of the largest.
GRAM_FLOOR = 1e-7
# A direction of which a second projection leaves no more than this share was only round-off.
_LOST = 1e-6


def main_directions(
    comm: MPI.Comm, rows: np.ndarray, weights: np.ndarray, *, floor: float = 0.0, most: int = 0
) -> tuple[np.ndarray, np.ndarray]:
    """The singular value decomposition of some rows, in a diagonal inner product.

    Returns:
        The singular values above ``floor`` in falling order, at most ``most`` of them unless that
        is zero; and the orthogonal combinations of the rows that have these lengths.
    """
    squares, vectors = eigenpairs(comm, gram(comm, rows, weights))
    least = max(floor**2, GRAM_FLOOR**2 * squares.max(initial=0))
    kept = np.flatnonzero(squares > least)[::-1][: most or None]
    return np.sqrt(squares[kept]), vectors[:, kept].T @ rows


def krylov_sequences(
    comm: MPI.Comm,
    chains: Sequence[tuple[Callable[[np.ndarray], np.ndarray], np.ndarray]],
    mass: Product,
    project_out: Callable[[np.ndarray], None],
    depth: int,
) -> np.ndarray:
    """Fields that span ``S r, S M S r, ...``, ``depth`` blocks for each solver S and its loads r.

    Before a block is solved for again, it is made orthogonal to the earlier ones and, by
    ``project_out``, to the basis. That is the rational Arnoldi method. Powers alone would soon be
    nearly parallel, and round-off would be all that is new in them.
    """
    solvers, loads = [solve for solve, _ in chains], [load for _, load in chains]
    fields, size = np.empty((depth * sum(map(len, loads)), loads[0].shape[1])), 0
    for level in range(depth):
        blocks = np.concatenate([solve(load) for solve, load in zip(solvers, loads)])
        if level == depth - 1:
            fields[size : size + len(blocks)] = blocks
            return fields[: size + len(blocks)]
        project_out(blocks)
        for index, block in enumerate(np.split(blocks, np.cumsum([len(x) for x in loads])[:-1])):
            subtract(block, total(comm, mass(block) @ fields[:size].T), fields[:size])
            vectors, finish, _ = separate(comm, block, mass, 0.0, scratch=True)
            new = fields[size : size + len(finish)]
            np.matmul(finish, vectors, out=new)
            loads[index], size = mass(new), size + len(new)
    return fields[:size]


class OrthonormalBasis:
    """Orthonormal ``rows`` that grow by blocks, with block Gram-Schmidt done twice.

    Args:
        comm: The ranks that share the rows.
        product: Multiplies by the matrix of the inner product.
        diagonal: That matrix's diagonal, which is cheaper and near enough for a first pass.
    """

    def __init__(self, comm: MPI.Comm, product: Product, diagonal: np.ndarray) -> None:
        self.comm, self._product, self._diagonal = comm, product, diagonal
        self.rows = self._store = np.empty((0, len(diagonal)))

    def __len__(self) -> int:
        return len(self.rows)

    def add(self, fields: np.ndarray, floor: float) -> np.ndarray:
        """Take in the directions of ``fields`` that are new by more than ``floor``.

        The fields are overwritten. Returns their coordinates in the longer basis.
        """
        known, fields = len(self), np.ascontiguousarray(fields)
        coordinates = self._project_out(fields)
        vectors, finish, amounts = separate(
            self.comm, fields, lambda x: x * self._diagonal, floor, scratch=True
        )
        # Error bounds rest on orthogonality, so what is new is normalised and projected again. That
        # is repeated in the rare case that it loses most of its length once more.
        for _ in range(3):
            fields = rotated(finish, vectors)
            overlaps = self._project_out(fields)
            coordinates += amounts @ overlaps
            vectors, finish, again = separate(self.comm, fields, self._product, _LOST, scratch=True)
            amounts = amounts @ again
            if np.linalg.norm(overlaps) < 0.5 * np.linalg.svdvals(again).min(initial=np.inf):
                break
        if known + len(finish) > len(self._store):
            # Rows that are never written take no memory, so the store can be generous.
            self._store = np.empty((max(4 * (known + len(finish)), 512), self.rows.shape[1]))
            self._store[:known] = self.rows
        self.rows = self._store[: known + len(finish)]
        np.matmul(finish, vectors, out=self.rows[known:])
        return np.hstack([coordinates, amounts])

    def _project_out(self, fields: np.ndarray) -> np.ndarray:
        """Subtract from the fields, in place, their part in the basis; return its coordinates."""
        overlaps = total(self.comm, self._product(fields) @ self.rows.T)
        subtract(fields, overlaps, self.rows)
        return overlaps
