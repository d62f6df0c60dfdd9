"""All the fields that have been solved for on the mesh, and the operators projected on them."""

from __future__ import annotations

from functools import partial

import numpy as np

from ..._dense.model.system import Loads
from ..loads.operators import Operators
from ..parallel.blocks import Product, multiply
from ..parallel.ranks import total
from .krylov import OrthonormalBasis


class AuxiliaryBasis(OrthonormalBasis):
    """M-orthonormal ``rows`` on the free dofs. Every method is collective.

    Attributes:
        products: What multiplies by M and A, and by those of the cost's matrices that are needed.
        multiples: The factor of each matrix of the cost that is a multiple of M, and so is not.
        projected: Each of these matrices in the coordinates of ``rows``.
        loads: In the same coordinates.
    """

    def __init__(self, operators: Operators) -> None:
        matrices = operators.matrices
        super().__init__(operators.comm, partial(multiply, matrices.mass), 1 / matrices.weights)
        self._symmetric, self._stiffness = matrices.symmetric, matrices.stiffness
        self.products: dict[str, Product] = {
            "mass": partial(multiply, matrices.mass),
            "stiffness": partial(multiply, matrices.stiffness),
        }
        verify, weight = matrices.definiteness, matrices.terminal_weight
        final = verify.multiple("terminal") if weight else 0.0
        self.multiples: dict[str, float] = {}
        for name, factor, apply in (
            (
                "observation",
                verify.multiple("observation"),
                partial(multiply, matrices.observation),
            ),
            ("terminal", final and weight * final, matrices.weigh_final),
        ):
            if factor is None:
                self.products[name] = apply
            else:
                self.multiples[name] = factor
        self.projected = dict.fromkeys([*self.products, *self.multiples], np.zeros((0, 0)))
        self.take_loads(operators.loads)

    def take_loads(self, loads: Loads) -> None:
        self._loads, self.loads = loads, self._tested(loads, self.rows)

    def _tested(self, loads: Loads, rows: np.ndarray) -> Loads:
        return Loads(*(total(self.comm, part) for part in vars(loads.tested_with(rows)).values()))

    def fields(self, coordinates: np.ndarray) -> np.ndarray:
        """Coordinates may be from when the pool was smaller."""
        return coordinates @ self.rows[: coordinates.shape[-1]]

    def padded(self, coordinates: np.ndarray) -> np.ndarray:
        wider = np.zeros((len(coordinates), len(self)))
        wider[:, : coordinates.shape[1]] = coordinates
        return wider

    def add(self, fields: np.ndarray, floor: float) -> np.ndarray:
        """See `OrthonormalBasis.add`. The projected matrices and loads grow too."""
        known, coordinates = len(self), super().add(fields, floor)
        if len(self) > known:
            self._project(known)
        return coordinates

    def _against_all(self, loads: np.ndarray) -> np.ndarray:
        # A matrix of the cost often lives on a wall or a small region.
        used = np.flatnonzero(loads.any(axis=0))
        if len(used) < loads.shape[1] / 10:
            return total(self.comm, loads[:, used] @ self.rows[:, used].T)
        span = slice(*used[[0, -1]] + [0, 1]) if len(used) else slice(0)
        return total(self.comm, loads[:, span] @ self.rows[:, span].T)

    def _project(self, known: int) -> None:
        new, names = self.rows[known:], [name for name in self.products if name != "mass"]
        loads = [self.products[name](new) for name in names]
        if not self._symmetric:
            loads.append(multiply(self._stiffness, new, transposed=True))
        blocks = [self._against_all(load) for load in loads]
        for name, block in zip(names, blocks):
            matrix = self.projected[name] = np.pad(self.projected[name], (0, len(new)))
            matrix[known:] = blocks[-1] if name == "stiffness" and not self._symmetric else block
            matrix[:, known:] = block.T
        for name, factor in ({"mass": 1.0} | self.multiples).items():
            self.projected[name] = factor * np.eye(len(self))
        parts = zip(vars(self.loads).values(), vars(self._tested(self._loads, new)).values())
        self.loads = Loads(*map(np.hstack, parts))
