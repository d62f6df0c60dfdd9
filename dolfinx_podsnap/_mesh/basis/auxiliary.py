"""All the fields that have been solved for on the mesh, and the operators projected on them."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._dense.model.system import Loads
from ..loads.operators import Operators
from ..parallel.blocks import Product, multiply
from ..parallel.matrices import combination
from ..parallel.ranks import total
from .krylov import OrthonormalBasis


class AuxiliaryBasis(OrthonormalBasis):
    """The M-orthonormal rows U that hold the basis and the Riesz representers. Collective.

    Attributes:
        energy: ``K = sym A + σM``, the matrix of the error bound's norms.
        products: By name, functions that multiply rows by M, K, A and the matrices of the cost.
        multiples: The factor c of each matrix of the cost that equals cM. It is not in `products`.
        projected: ``U X Uᵀ`` for each of these matrices X.
        loads: The products of the loads with U.
    """

    def __init__(self, operators: Operators, shift: float) -> None:
        matrices, self._shift = operators.matrices, shift
        super().__init__(operators.comm, partial(multiply, matrices.mass), 1 / matrices.weights)
        self._symmetric, self._stiffness = matrices.symmetric, matrices.stiffness
        energy = combination((1.0, matrices.symmetric_stiffness), (shift, matrices.mass))
        self.energy = operators.work.own(energy)
        self.products: dict[str, Product] = {
            "mass": partial(multiply, matrices.mass),
            "energy": partial(multiply, self.energy),
            "stiffness": partial(multiply, matrices.stiffness),
            "observation": partial(multiply, matrices.observation),
            "terminal": matrices.weigh_final,
        }
        self.projected = dict.fromkeys(self.products, np.zeros((0, 0)))
        multiple, weight = matrices.definiteness.multiple, matrices.terminal_weight
        final = multiple("terminal") if weight else 0.0
        factors = {"observation": multiple("observation"), "terminal": final and weight * final}
        self.multiples = {name: factor for name, factor in factors.items() if factor is not None}
        for name in self.multiples:
            del self.products[name]
        self.take_loads(operators.loads)

    def take_loads(self, loads: Loads) -> None:
        """Go on with other loads on the mesh."""
        self._loads, self.loads = loads, self._tested(loads, self.rows)

    def tested(self, loads: Loads) -> Loads:
        """The products of any loads with U."""
        return self.loads if loads is self._loads else self._tested(loads, self.rows)

    def fields(self, coordinates: np.ndarray) -> np.ndarray:
        """Form fields on the mesh. The coordinates may date from when U had fewer rows."""
        return coordinates @ self.rows[: coordinates.shape[-1]]

    def padded(self, coordinates: np.ndarray) -> np.ndarray:
        """Extend coordinates from when U had fewer rows, by zeros for the rows it has gained."""
        wider = np.zeros((len(coordinates), len(self)))
        wider[:, : coordinates.shape[1]] = coordinates
        return wider

    def add(self, fields: np.ndarray, floor: float) -> np.ndarray:
        """See `OrthonormalBasis.add`. The projected matrices and loads grow too."""
        known, coordinates = len(self), super().add(fields, floor)
        if len(self) > known:
            self._project(self.rows[known:])
        return coordinates

    def _tested(self, loads: Loads, rows: np.ndarray) -> Loads:
        return Loads(*(total(self.comm, part) for part in vars(loads.tested_with(rows)).values()))

    def _against_all(self, loads: np.ndarray) -> np.ndarray:
        """``loads @ Uᵀ``. It skips dofs where all loads vanish, as for a cost on a small region."""
        used = np.flatnonzero(loads.any(axis=0))
        if len(used) < loads.shape[1] / 10:
            return total(self.comm, loads[:, used] @ self.rows[:, used].T)
        span = slice(*used[[0, -1]] + [0, 1]) if len(used) else slice(0)
        return total(self.comm, loads[:, span] @ self.rows[:, span].T)

    def _project(self, new: np.ndarray) -> None:
        known, identity = len(self) - len(new), np.eye(len(self))
        for name in [name for name in self.products if name not in ("mass", "energy")]:
            columns = rows = self._against_all(self.products[name](new))
            if name == "stiffness" and not self._symmetric:
                rows = self._against_all(multiply(self._stiffness, new, transposed=True))
            matrix = self.projected[name] = np.pad(self.projected[name], (0, len(new)))
            matrix[known:], matrix[:, known:] = rows, columns.T
        stiffness = self.projected["stiffness"]
        self.projected["energy"] = (stiffness + stiffness.T) / 2 + self._shift * identity
        for name, factor in ({"mass": 1.0} | self.multiples).items():
            self.projected[name] = factor * identity
        parts = zip(vars(self.loads).values(), vars(self._tested(self._loads, new)).values())
        self.loads = Loads(*map(np.hstack, parts))
