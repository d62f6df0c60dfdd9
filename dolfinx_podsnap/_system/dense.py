"""A system in an M-orthonormal basis, and its time stepping."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import linalg

from .._time import legendre
from .._time.piecewise import Piecewise
from .._time.schemes import Path
from .system import Loads


@dataclass(frozen=True, eq=False)
class DenseSystem:
    """A `System` with M = I.

    Marching is fast only after `diagonalised`, which is how the package always builds one.
    """

    stiffness: np.ndarray
    observation: np.ndarray
    terminal: np.ndarray
    loads: Loads
    initial: np.ndarray
    symmetric: bool

    @property
    def size(self) -> int:
        return len(self.stiffness)

    @property
    def rates(self) -> np.ndarray:
        """The decay rate of each coordinate."""
        return np.maximum(np.diag(self.stiffness), 0)

    def diagonalised(self, basis: np.ndarray) -> tuple[DenseSystem, np.ndarray]:
        """The system on the span of orthonormal rows, and its own basis of that span.

        The new basis makes the symmetric part of A diagonal.
        """
        symmetric_part = (self.stiffness + self.stiffness.T) / 2
        # One pass couples the slow modes by round-off of the fastest. A second removes that.
        for _ in range(2):
            basis = np.linalg.eigh(basis @ symmetric_part @ basis.T)[1].T[::-1] @ basis
        stiffness, observation, terminal = (
            basis @ matrix @ basis.T for matrix in (self.stiffness, self.observation, self.terminal)
        )
        if self.symmetric:
            stiffness = np.diag(np.diag(stiffness))
        loads, initial = self.loads.tested_with(basis), basis @ self.initial
        return DenseSystem(stiffness, observation, terminal, loads, initial, self.symmetric), basis

    def observe(self, state: Piecewise) -> Piecewise:
        return state @ self.observation

    def weigh_final(self, state: np.ndarray) -> np.ndarray:
        return state @ self.terminal

    def solve_mass(self, load: np.ndarray) -> np.ndarray:
        return load

    def total(self, local: np.ndarray) -> np.ndarray:
        return local

    def gain(self, duration: float) -> float:
        """An estimate of the norm of the map from controls to states, in the cost's norm."""
        memory = 1 / (self.rates + 1 / duration)
        response = self.loads.actuators * memory
        final = self.loads.actuators * np.sqrt(memory)
        square = response @ self.observation @ response.T + final @ self.terminal @ final.T
        return float(np.sqrt(max(np.linalg.eigvalsh(square)[-1], 0)))

    def march(
        self,
        load: Piecewise,
        start: np.ndarray,
        backward: bool = False,
        restarts: np.ndarray | None = None,
    ) -> Path:
        """See `System.march`. The solution is reset to zero at the times ``restarts``."""
        if backward:
            load, restarts = load.mirrored(), None if restarts is None else -restarts
        widths, values = load.widths, load.coefficients
        carries = np.ones(len(widths), dtype=bool)
        if restarts is not None:
            carries = ~np.isin(load.breaks[:-1], restarts)
        if self.symmetric or self.size == 0:
            values = _march_scalars(np.diag(self.stiffness), widths, values, start, carries)
        else:
            triangle, unitary = self._schur_forms[backward]
            modes, first = np.tensordot(unitary.conj(), values, (0, 2)), start @ unitary.conj()
            for i in reversed(range(self.size)):
                rest = modes[i] - np.tensordot(triangle[i, i + 1 :], modes[i + 1 :], 1)
                one = triangle[i, i, None], widths, rest[..., None], first[i, None], carries
                modes[i] = _march_scalars(*one)[..., 0]
            values = np.tensordot(modes, unitary, (0, 1)).real
        steps = load.like(values)
        return Path(steps.mirrored() if backward else steps, start, backward)

    @cached_property
    def _schur_forms(self) -> list[tuple[np.ndarray, np.ndarray]]:
        # Eigenvectors of an advection operator are too ill-conditioned to march in.
        return [linalg.schur(a, output="complex") for a in (self.stiffness, self.stiffness.T)]


def _march_scalars(
    rates: np.ndarray, widths: np.ndarray, load: np.ndarray, start: np.ndarray, carries: np.ndarray
) -> np.ndarray:
    """dG for the uncoupled equations ``y' + rate y = load``, all steps at once."""
    pieces, terms, size = load.shape
    if size == 0:
        return load
    matrix = legendre.radau_integration(terms - 1)
    stiffness = widths[:, None] * rates

    # Each step's tridiagonal system, for the load and for a unit incoming value. Its skew
    # off-diagonal makes elimination stable without pivoting.
    work = np.zeros((terms, 2, pieces, size), dtype=load.dtype)
    work[:, 0] = np.tensordot(matrix, load, axes=(1, 1)) * widths[:, None]
    work[0, 1] = 1
    pivots = [1 + stiffness * matrix[0, 0]]
    for k in range(1, terms):
        factor = stiffness * matrix[k, k - 1] / pivots[-1]
        pivots.append(1 + stiffness * (matrix[k, k] - factor * matrix[k - 1, k]))
        work[k] -= factor * work[k - 1]
    work[-1] /= pivots[-1]
    for k in reversed(range(terms - 1)):
        work[k] = (work[k] - stiffness * matrix[k, k + 1] * work[k + 1]) / pivots[k]

    # The incoming values follow a two-term recurrence: one bidiagonal solve.
    gained, kept = np.tensordot(legendre.end_values(terms - 1), work, axes=1)
    band = np.zeros((size, pieces, 2), dtype=load.dtype)
    band[:, :-1, 1] = -kept[:-1].T * carries[1:]
    right = np.concatenate([start[None], gained[:-1]]) * carries[:, None]
    (solve,) = linalg.get_lapack_funcs(("tbtrs",), (band,))
    incoming = solve(band.reshape(-1, 2).T, right.T.reshape(-1, 1), uplo="L", diag="U")[0]
    steps = work[:, 0] + work[:, 1] * incoming.reshape(size, pieces).T
    return np.ascontiguousarray(steps.transpose(1, 0, 2))
