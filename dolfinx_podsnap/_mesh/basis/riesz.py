"""The dual norm of a load, from its Riesz representer in the auxiliary basis U.

For a positive matrix K, a load is split as ``r = K Uᵀg + δ`` with ``U δ = 0``. Then
``rᵀK⁻¹r = gᵀ(U K Uᵀ)g + δᵀK⁻¹δ``. The first part alone is an estimate from below. A bound adds
the *defect* δ through the diagonal of M. That is crude, so U takes in ``K⁻¹δ`` for those few
combinations of defects that matter.
"""

from __future__ import annotations

from collections.abc import Callable

import numpy as np
from petsc4py import PETSc

from ..._util.tall import qr_r, upper_root
from ..parallel.blocks import EPS, lengths
from ..parallel.matrices import local_rows
from ..parallel.ranks import on_root, total
from .auxiliary import AuxiliaryBasis
from .krylov import main_directions
from .residual_terms import ResidualTerms

# A defect below this share of |K| |Uᵀg| cannot be told from the round-off in computing it.
_ROUND_OFF = 20 * EPS
# So many defects are formed at a time, which keeps the temporary arrays small beside U.
_BLOCK = 32


class DualNorm:
    """The norm ``√(rᵀK⁻¹r)``, where K is the matrix ``name`` of U. Every method is collective.

    Args:
        pool: U.
        name: ``"energy"`` or ``"mass"``.
        solve: Solves with K, to a relative tolerance for each row.
        matrix: K.
        weights: A diagonal matrix that is at least ``M⁻¹``, in which defects are measured.
    """

    def __init__(
        self,
        pool: AuxiliaryBasis,
        name: str,
        solve: Callable[[np.ndarray, np.ndarray], np.ndarray],
        matrix: PETSc.Mat,
        weights: np.ndarray,
    ) -> None:
        self._pool, self._name, self._solve, self._weights = pool, name, solve, weights
        self._squares, self._magnitudes = (
            abs(local_rows(matrix)).sum(axis=1) ** 2 * weights,
            np.zeros(0),
        )

    def root(self) -> np.ndarray:
        """The L for which ``g @ L`` has the length of ``Uᵀg`` in K."""
        return upper_root(self._pool.projected[self._name])

    def representers(self, terms: ResidualTerms) -> np.ndarray:
        """The g of each generator, of shape (m, len(U))."""
        pool, tested = self._pool, terms.tested()
        matrix = pool.projected[self._name]
        # Scaled to a unit diagonal, the matrix is far better conditioned, and pivots well.
        scale = 1 / np.sqrt(np.diag(matrix))
        scaled = matrix * scale * scale[:, None]
        found = on_root(pool.comm, lambda: np.linalg.solve(scaled, (tested * scale).T).T * scale)
        found[terms.columns[self._name]] = pool.padded(terms.basis)
        return found

    def absorb(
        self, terms: ResidualTerms, rows: np.ndarray, floor: float, accuracy: float = 0.0
    ) -> tuple[np.ndarray, np.ndarray]:
        """Add to U the representers of the main defects of some loads, given as ``rows``.

        Args:
            terms, rows: The loads.
            floor: Directions whose length in the ``weights`` is less are not solved for.
            accuracy: No iterative solve has to be more exact than this, or than ``floor`` needs.

        Returns:
            The singular values of those defects in the ``weights``, and in the dual norm.
        """
        pool, comm = self._pool, self._pool.comm
        found = self.representers(terms)
        floor = max(floor, float(np.linalg.norm(rows * self._noise(found))))
        defects = terms.formed(rows, {self._name: rows @ found})
        sizes, loads = main_directions(comm, defects, self._weights, floor=floor)
        if not len(sizes):
            return sizes, sizes
        fields = self._solve(loads, np.clip(0.1 * floor / sizes, max(accuracy, 1e-13), 0.1))
        products = total(comm, fields @ loads.T)
        fields /= lengths(comm, fields, 1 / self._weights)[:, None]
        pool.add(fields, EPS)
        return sizes, on_root(comm, lambda: np.sqrt(np.linalg.svdvals(products)))

    def defects(self, terms: ResidualTerms, found: np.ndarray, names: list[str]) -> np.ndarray:
        """Coordinates of the defects of the generators ``names``, of shape (m, at most m).

        A combination of rows is as long as that of the defects is in the ``weights``. They come
        from a QR factorisation, since a Gram matrix would lose half the digits where terms cancel.
        """
        comm, identity, noise = self._pool.comm, np.eye(terms.size), self._noise(found)
        due = np.concatenate([np.arange(terms.size)[terms.columns[name]] for name in names])
        kept, store = np.zeros(0, dtype=int), np.empty((len(due), len(self._weights)))
        for first in range(0, len(due), _BLOCK):
            some = due[first : first + _BLOCK]
            defects = terms.formed(identity[some], {self._name: found[some]})
            is_real = lengths(comm, defects, self._weights) > noise[some]
            new = slice(len(kept), len(kept) + is_real.sum())
            np.multiply(defects[is_real], np.sqrt(self._weights), out=store[new])
            kept = np.append(kept, some[is_real])
        triangle = qr_r(np.concatenate(comm.allgather(qr_r(store[: len(kept)].T))))
        coordinates = np.zeros((terms.size, len(triangle)))
        coordinates[kept] = triangle.T
        return coordinates

    def _noise(self, found: np.ndarray) -> np.ndarray:
        """For each g, the round-off in ``K Uᵀg``, as a length in the ``weights``."""
        new = self._pool.rows[len(self._magnitudes) :]
        self._magnitudes = np.append(self._magnitudes, lengths(self._pool.comm, new, self._squares))
        return _ROUND_OFF * np.linalg.norm(found * self._magnitudes, axis=1)
