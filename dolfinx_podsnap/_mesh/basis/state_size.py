"""The norm of a whole state, lifts included, from its coordinates in a Krylov space."""

from __future__ import annotations

import numpy as np

from ..._dense.time.piecewise import Piecewise
from ..parallel.blocks import multiply
from ..parallel.ranks import total
from .space import KrylovSpace


class StateSize:
    """Measures states, which need the lifts of the Dirichlet values added. Collective.

    Attributes:
        per_reading: For each reading, the L² norm of a constant field that changes it by at most
            one. It is zero for all but the sensors.
    """

    def __init__(self, space: KrylovSpace) -> None:
        self._space, operators = space, space.operators
        embedding, matrices, comm = operators.embedding, operators.matrices, space.comm
        known = np.vstack([embedding.lift.x.array[: embedding.owned], embedding.walls])
        loads = np.zeros_like(known)
        if operators.lifts.steady is not None or len(embedding.walls):
            apply = operators.assembler.applied("V", matrices.forms["plain"])
            loads[:] = [apply(embedding.field(row)) for row in known]
        self._gram, self._loads = total(comm, known @ loads.T), loads[:, embedding.free]

        row_sums = total(comm, np.abs(operators.loads.outputs).sum(axis=1))
        row_sums[len(operators.task.layout.sensors) :] = 0
        volume = total(
            comm, multiply(matrices.plain, np.ones((1, len(embedding.free)))).sum(axis=1)
        )
        self.per_reading = np.sqrt(volume) / np.where(row_sums > 0, row_sums, np.inf)

    def norms(self, basis: np.ndarray, state: Piecewise, walls: Piecewise) -> tuple[float, float]:
        """The norms in L²(0, T; L²) of the whole state y, and of its change ``y - y(0)``.

        ``state`` holds coefficients of ``basis``, whose rows are coordinates in the
        `AuxiliaryBasis`. ``walls`` holds the factors of the lifts of varying Dirichlet values.
        """
        pool, matrices, comm = self._space.pool, self._space.operators.matrices, self._space.comm
        if (multiple := matrices.definiteness.multiple("plain")) is None:
            fields = pool.fields(basis)
            own = total(comm, multiply(matrices.plain, fields) @ fields.T)
        else:
            own = multiple * np.eye(len(basis))
        mixed = pool.padded(basis) @ total(comm, pool.rows @ self._loads.T)
        gram = np.block([[own, mixed], [mixed.T, self._gram]])
        whole = Piecewise.stack([state, Piecewise.constant(state.breaks, 1.0), walls])
        change = whole - Piecewise.constant(whole.breaks, whole.starts[0])
        squares = np.abs([path.dot(path @ gram) for path in (whole, change)])
        return tuple(np.sqrt(squares).tolist())
