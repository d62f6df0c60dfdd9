"""Low-rank storage of sampled loads: coordinates in one orthonormal basis that grows.

The basis is held only on the dofs that some load touches, which are few for a narrow torch.
"""

from __future__ import annotations

from collections.abc import Hashable

from mpi4py import MPI

import numpy as np

from ..._util.tall import qr_r
from ..parallel.blocks import EPS, extend, lengths
from ..parallel.ranks import on_root

# Rows are orthogonalised in batches. Larger ones cost more in Gram matrices than they save.
_WAITING_ROWS = 400
# A batch also holds at most this many numbers, which take 240 MB.
_WAITING_ENTRIES = 30_000_000


class Store:
    """Holds blocks of rows, each under a key. Every method is collective.

    Attributes:
        coordinates: For each settled block, an array of shape (rows, the basis' size at that time).
        lost: For each settled block, the Frobenius norm of what the basis misses.
    """

    def __init__(self, comm: MPI.Comm, weights: np.ndarray) -> None:
        self._comm, self._weights = comm, weights
        self._support, self._basis = np.zeros(0, dtype=np.intp), np.zeros((0, 0))
        self._waiting: dict[Hashable, tuple[np.ndarray, np.ndarray]] = {}
        self._waiting_rows = 0
        widest = comm.allreduce(int(np.count_nonzero(weights)), op=MPI.MAX)
        self._capacity = min(_WAITING_ROWS, _WAITING_ENTRIES // max(widest, 1))
        self.coordinates: dict[Hashable, np.ndarray] = {}
        self.lost: dict[Hashable, float] = {}

    def add(self, key: Hashable, dofs: np.ndarray, rows: np.ndarray, floor: float) -> None:
        """Queue ``rows``, given on ``dofs`` alone. Directions below ``floor`` may be lost."""
        self._waiting[key] = dofs, rows
        self._waiting_rows += len(rows)
        if self._waiting_rows >= self._capacity:
            self.settle(floor)

    def discard(self, key: Hashable) -> None:
        if key in self._waiting:
            self._waiting_rows -= len(self._waiting.pop(key)[1])
        self.coordinates.pop(key, None)
        self.lost.pop(key, None)

    def settle(self, floor: float) -> None:
        """Extend the basis by the queued blocks, and compute their coordinates."""
        if not self._waiting:
            return
        place = self._widened([dofs for dofs, _ in self._waiting.values()])
        ends = np.cumsum([len(block) for _, block in self._waiting.values()])
        rows, weights = np.zeros((ends[-1], len(self._support))), self._weights[self._support]
        for end, (dofs, block) in zip(ends, self._waiting.values()):
            rows[end - len(block) : end, place[dofs]] = block
        keys, self._waiting, self._waiting_rows = list(self._waiting), {}, 0
        rows *= np.sqrt(weights)
        ones = np.ones(len(weights))
        floor = max(floor, 20 * EPS * lengths(self._comm, rows, ones).max(initial=0))
        self._basis, coordinates = extend(self._comm, self._basis, rows, lambda x: x, floor)
        rows -= coordinates @ self._basis
        lost = np.split(lengths(self._comm, rows, ones), ends[:-1])
        self.coordinates |= zip(keys, np.split(coordinates, ends[:-1]))
        self.lost |= zip(keys, (float(np.linalg.norm(part)) for part in lost))

    def principal(
        self, keys: list[Hashable], widths: np.ndarray, allowed: float
    ) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        """Rotate to the directions that carry most, and keep as few as ``allowed`` permits.

        The blocks are Legendre coefficients on pieces of these widths.

        Returns:
            The vectors on all dofs, the largest first; the coefficients in them, by piece; and
            the root mean square, on each piece, of what the others carried.
        """
        terms = max([1, *(len(self.coordinates[key]) for key in keys)])
        coefficients = np.zeros((len(keys), terms, len(self._basis)))
        for piece, key in zip(coefficients, keys):
            block = self.coordinates[key]
            piece[: len(block), : block.shape[1]] = block
        flat = coefficients.reshape(len(keys) * terms, -1)

        def directions() -> np.ndarray:
            weighted = flat * np.sqrt(np.repeat(widths, terms))[:, None]
            return np.linalg.svd(qr_r(weighted), full_matrices=False)[2]

        rotation = on_root(self._comm, directions)
        coefficients = (flat @ rotation.T).reshape(len(keys), terms, len(rotation))
        squares = np.pad(np.sum(coefficients**2, axis=1), [(0, 0), (0, 1)])
        tails = np.sqrt(np.cumsum(squares[:, ::-1], axis=1))[:, ::-1]
        rank = self._comm.bcast(int(np.argmax(widths @ tails <= allowed)))
        vectors = np.zeros((rank, len(self._weights)))
        scale = np.sqrt(self._weights[self._support])
        vectors[:, self._support] = rotation[:rank] @ self._basis / scale
        return vectors, np.ascontiguousarray(coefficients[:, :, :rank]), tails[:, rank]

    def _widened(self, supports: list[np.ndarray]) -> np.ndarray:
        """Make room in the basis for these dofs, and return the column of each dof."""
        used = np.zeros(len(self._weights), dtype=bool)
        for dofs in (self._support, *supports):
            used[dofs] = True
        place = np.cumsum(used) - 1
        if (count := np.count_nonzero(used)) > len(self._support):
            basis = np.zeros((len(self._basis), count))
            basis[:, place[self._support]] = self._basis
            self._support, self._basis = np.flatnonzero(used), basis
        return place
