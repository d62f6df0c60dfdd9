"""The space in which snapshots are computed: a rational Krylov space, grown from residuals.

All the matrices ``M + Δt A`` share this space, so a few set-ups serve every step size.
"""

from __future__ import annotations

from mpi4py import MPI

import numpy as np

from .._assembly.operators import Operators
from .._basics import checks
from .._bound.certificate import Constants
from .._parallel.blocks import eigenpairs, extend, lengths, multiply, separate
from .._parallel.ranks import on_root, total
from .._sparse.constants import verified_constants
from .._sparse.resolvents import Resolvents
from .._system.dense import DenseSystem
from .._system.system import Loads
from .._time.piecewise import Piecewise

_SEEDS_PER_LOAD = 6


class KrylovSpace:
    """M-orthonormal ``rows`` on the free dofs, and the operators projected on them.

    Attributes:
        shifts: The σ of the solvers for ``A + σM`` that are in use.
    """

    def __init__(self, operators: Operators, rtol: float) -> None:
        """Start from the responses to actuators and data, solved to ``rtol``. Collective."""
        self.operators, self.comm = operators, operators.comm
        self.rows = np.zeros((0, len(operators.matrices.weights)))
        self._matrices = np.zeros((3, 0, 0))
        self._loads: Loads | None = None
        self._projected: tuple[DenseSystem, np.ndarray] | None = None
        self._constants: Constants | None = None
        matrices, work, dimension = operators.matrices, operators.work, operators.dimension
        pencil = matrices.mass, matrices.stiffness
        self.resolvent = self.symmetric_resolvent = Resolvents(
            work, *pencil, matrices.symmetric, dimension
        )
        if not matrices.symmetric:
            pencil = matrices.mass, matrices.symmetric_stiffness
            self.symmetric_resolvent = Resolvents(work, *pencil, True, dimension)
        self.fastest_rate = matrices.definiteness.diagonal_ratio("stiffness")
        self.shifts = [1 / operators.problem.T]

        loads, task = operators.loads, operators.task
        data = [(task.source.function, loads.source), (task.target.function, loads.target)]
        seeds = [
            loads.actuators,
            loads.terminal_target,
            *(_main(self.comm, *datum) for datum in data),
        ]
        block = np.concatenate([*seeds, self._times_mass(operators.initial[None])])
        self.add(self.normalised(operators.initial[None], 1 / operators.matrices.weights), 1e-14)
        for _ in range(2 if len(block) < 20 else 1):
            block = self.independent(self.normalised(block, operators.matrices.weights), 1e-8)[0]
            responses = self.resolvent(self.shifts[0])(block, rtol)
            added = self.add(self.normalised(responses, 1 / operators.matrices.weights), 1e-9)
            block = self._times_mass(self.rows[len(self.rows) - added :])

    def __len__(self) -> int:
        return len(self.rows)

    def _times_mass(self, rows: np.ndarray) -> np.ndarray:
        return multiply(self.operators.matrices.mass, rows)

    def normalised(self, rows: np.ndarray, weights: np.ndarray) -> np.ndarray:
        sizes = lengths(self.comm, rows, weights)
        return rows[sizes > 0] / sizes[sizes > 0, None]

    def independent(self, loads: np.ndarray, cutoff: float) -> tuple[np.ndarray, np.ndarray]:
        """The main directions of some loads, and their sizes down to ``cutoff`` of the largest."""
        weights = self.operators.matrices.weights
        gram = total(self.comm, (loads * weights) @ loads.T)
        if cutoff > 1e-6:  # one pass resolves that much
            squares, vectors = eigenpairs(self.comm, gram)
            keep = squares > cutoff**2 * squares.max(initial=0)
            sizes = np.sqrt(squares[keep])
            return (vectors[:, keep] / sizes).T @ loads, sizes
        floor = cutoff * np.sqrt(np.trace(gram))
        vectors, finish, coordinates = separate(self.comm, loads, lambda x: x * weights, floor)
        return finish @ vectors, np.linalg.norm(coordinates, axis=0)

    def outside(self, loads: np.ndarray) -> np.ndarray:
        """Take from ``loads``, in place, the part that the space sees."""
        loads -= self._times_mass(total(self.comm, loads @ self.rows.T) @ self.rows)
        return loads

    def add(self, fields: np.ndarray, floor: float) -> int:
        """Take in what the fields have, above ``floor``, outside the space; return how much."""
        operators, known = self.operators, len(self)
        self.rows = extend(self.comm, self.rows, fields, self._times_mass, floor)[0]
        new = self.rows[known:]
        if len(new) == 0:
            return 0

        def against_all(loads: np.ndarray) -> np.ndarray:
            return total(self.comm, loads @ self.rows.T)

        self._matrices = np.pad(self._matrices, [(0, 0), (0, len(new)), (0, len(new))])
        stiffness, observation, terminal = self._matrices
        columns = against_all(multiply(operators.matrices.stiffness, new))
        stiffness[known:] = (
            columns
            if operators.matrices.symmetric
            else against_all(multiply(operators.matrices.stiffness, new, transposed=True))
        )
        stiffness[:, known:] = columns.T
        if operators.matrices.observation is operators.matrices.mass:
            observation[:] = np.eye(len(self))
        else:
            observation[known:] = against_all(multiply(operators.matrices.observation, new))
            observation[:, known:] = observation[known:].T
        if operators.problem.terminal_weight:
            terminal[known:] = against_all(operators.matrices.weigh_final(new))
            terminal[:, known:] = terminal[known:].T
        self._projected = None
        return len(new)

    @property
    def is_full(self) -> bool:
        return len(self) >= min(self.operators.size, checks.MAX_MODES)

    def system(self) -> DenseSystem:
        """The Galerkin projection, in the coordinates of ``rows``."""
        operators = self.operators
        tested = operators.loads.tested_with(self.rows)
        loads = Loads(*(total(self.comm, part) for part in vars(tested).values()))
        initial = total(self.comm, self.rows @ self._times_mass(operators.initial))
        stiffness, observation, terminal = self._matrices
        return DenseSystem(
            stiffness, observation, terminal, loads, initial, operators.matrices.symmetric
        )

    def constants(self) -> Constants:
        """The constants of the error bound, whose K is the solver with the lowest shift."""
        if self._constants is None:
            slowest_rate = self.diagonalised()[0].rates.min(initial=np.inf)
            self._constants = verified_constants(self.operators, self.shifts[0], slowest_rate)
        return self._constants

    def diagonalised(self) -> tuple[DenseSystem, np.ndarray]:
        """The projection in coordinates fit for marching, and the rotation to them."""
        if self._projected is None or self._loads is not self.operators.loads:
            system = self.system()
            self._projected = on_root(self.comm, lambda: system.diagonalised(np.eye(len(self))))
            self._loads = self.operators.loads
        return self._projected


def _main(comm: MPI.Comm, profiles: Piecewise, vectors: np.ndarray) -> np.ndarray:
    """A few vectors that span most of a load."""
    if len(vectors) <= _SEEDS_PER_LOAD:
        return vectors
    rows = profiles.rows()
    return eigenpairs(comm, rows.T @ rows)[1].T[-_SEEDS_PER_LOAD:] @ vectors
