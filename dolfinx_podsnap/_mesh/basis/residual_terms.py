"""The loads on the mesh of which every residual of one basis is a linear combination."""

from __future__ import annotations

from functools import cached_property

import numpy as np

from ..._dense.error.certificate import Terms
from ..._dense.model.system import Loads
from ..parallel.blocks import subtract
from .space import KrylovSpace


class ResidualTerms:
    """The m *generators*: K, M, A and the cost's matrices times each basis vector, and the loads.

    K is ``sym A + σM``. A matrix that is a combination of K and M has no generators of its own. A
    load on the mesh is given by its m coefficients, as a row.

    Args:
        space: Its auxiliary basis U holds the fields.
        basis: M-orthonormal rows, in the coordinates of U.
        loads: On the mesh; by default those of the space.

    Attributes:
        columns: The place of each matrix's or load's generators among the m.
    """

    def __init__(self, space: KrylovSpace, basis: np.ndarray, loads: Loads | None = None) -> None:
        self._space, self._pool, self.basis = space, space.pool, basis
        self.loads = loads or space.operators.loads
        self._symmetric = space.operators.matrices.symmetric
        self._matrices = [n for n in self._pool.products if n != "stiffness" or not self._symmetric]
        sizes = dict.fromkeys(self._matrices, len(basis)) | {"initial": 1}
        sizes |= {name: len(rows) for name, rows in vars(self.loads).items()}
        ends = np.cumsum(list(sizes.values())).tolist()
        self.columns = {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends)}
        self.size = ends[-1]

    @cached_property
    def coefficients(self) -> Terms:
        """Those of each term that a `Certificate` knows."""
        identity, shift = np.eye(self.size), self._space.shift
        terms = {name: identity[columns] for name, columns in self.columns.items()}
        terms |= {name: factor * terms["mass"] for name, factor in self._pool.multiples.items()}
        symmetric_part = terms.pop("energy") - shift * terms["mass"]
        terms["transposed"] = 2 * symmetric_part - terms.setdefault("stiffness", symmetric_part)
        return terms

    def tested(self) -> np.ndarray:
        """The product of each generator with each row of U, of shape (m, len(U)). Collective."""
        pool, basis = self._pool, self._pool.padded(self.basis)
        parts = [basis @ pool.projected[name].T for name in self._matrices]
        return np.vstack([*parts, self._space.initial, *vars(pool.tested(self.loads)).values()])

    def formed(self, rows: np.ndarray, less: dict[str, np.ndarray] | None = None) -> np.ndarray:
        """The loads with these coefficients, on the mesh. Collective.

        ``less`` maps a matrix to coordinates in U. That matrix times those fields is subtracted.
        """
        pool = self._pool
        fields = {n: rows[:, self.columns[n]] @ pool.padded(self.basis) for n in self._matrices}
        fields["mass"] += rows[:, self.columns["initial"]] * self._space.initial
        fields |= {name: fields[name] - part for name, part in (less or {}).items()}
        used = {name: part for name, part in fields.items() if part.any()}
        total = np.zeros((len(rows), pool.rows.shape[1]))
        if used:  # All the fields are formed in one pass over U, which is slow to read.
            stacked = pool.fields(np.concatenate(list(used.values())))
            for name, part in zip(used, np.split(stacked, len(used))):
                total += pool.products[name](part)
        for name, vectors in vars(self.loads).items():
            amounts = rows[:, self.columns[name]]
            if len(present := np.flatnonzero(amounts.any(axis=0))):
                span = slice(present[0], present[-1] + 1)
                subtract(total, -amounts[:, span], vectors[span])
        return total
