"""Plain time stepping on the mesh."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..._dense.time import legendre
from ..._dense.time.grids import step_classes
from ..._dense.time.piecewise import Piecewise
from ..._dense.time.schemes import Path
from ..loads.operators import Operators
from ..parallel.blocks import multiply
from ..parallel.matrices import from_local_rows, local_rows
from ..parallel.ranks import total
from ..parallel.solvers import Solver, mass_solver
from ..parallel.workspace import Workspace

# Each solver holds communicators, of which MPI has only a few thousand.
_MAX_SOLVERS = 40
# The factors that are kept have at most this many rows in all. At 100 numbers each, that is 1.6 GB.
_MAX_ROWS_HELD = 2e6


class Stepper:
    """dG steps for ``M y' + A y = load``, with a solver for each recent step size."""

    def __init__(
        self,
        work: Workspace,
        mass: PETSc.Mat,
        stiffness: PETSc.Mat,
        *,
        symmetric: bool,
        dimension: int,
    ) -> None:
        self._work, self._mass, self._stiffness = work, mass, stiffness
        self._symmetric, self._dimension = symmetric, dimension
        self._solvers: dict[tuple, Solver] = {}

    def march(self, load: Piecewise, start: np.ndarray, backward: bool = False) -> Path:
        """See `System.march`."""
        load = load.mirrored() if backward else load
        ends = legendre.end_values(load.degree)
        starts = ends * legendre.parity(load.degree)
        sizes, index = step_classes(load.widths)
        steps, incoming = np.empty_like(load.coefficients), start
        for j, width in enumerate(load.widths):
            solve = self._solver(sizes[index[j]], load.degree, backward and not self._symmetric)
            right = width * load.coefficients[j] + np.outer(starts, multiply(self._mass, incoming))
            steps[j] = solve(right.T.reshape(1, -1)).reshape(-1, len(ends)).T
            incoming = ends @ steps[j]
        path = load.like(steps)
        return Path(path.mirrored() if backward else path, start, backward)

    def _solver(self, width: float, degree: int, transposed: bool) -> Solver:
        key = (f"{width:.11e}", degree, transposed)
        solver = self._solvers.pop(key, None)
        if solver is None:
            held = self._mass.getSize()[0] * (degree + 1) ** 2
            if len(self._solvers) >= np.clip(_MAX_ROWS_HELD / held, 2, _MAX_SOLVERS):
                self._solvers.pop(next(iter(self._solvers))).destroy()
            derivative = np.linalg.inv(legendre.radau_integration(degree))
            stiffness = self._transposed if transposed else self._stiffness
            rows = sparse.kron(local_rows(self._mass), derivative, format="csr")
            rows += sparse.kron(local_rows(stiffness), width * np.eye(degree + 1), format="csr")
            solver = Solver(
                self._work,
                from_local_rows(self._mass.comm, rows, block_size=degree + 1),
                "a time step",
                symmetric=self._symmetric and degree == 0,
                dimension=self._dimension,
            )
        self._solvers[key] = solver
        return solver

    @cached_property
    def _transposed(self) -> PETSc.Mat:
        return self._work.own(self._stiffness.transpose(PETSc.Mat()))


class FullSystem(Stepper):
    """The `System` of a problem with no reduction."""

    def __init__(self, ops: Operators) -> None:
        matrices = self._matrices = ops.matrices
        super().__init__(
            ops.work,
            matrices.mass,
            matrices.stiffness,
            symmetric=matrices.symmetric,
            dimension=ops.dimension,
        )
        self._comm, self._mass_solver = ops.comm, mass_solver(ops.work, matrices.mass)
        self.loads, self.initial = ops.loads, ops.initial

    def observe(self, state: Piecewise) -> Piecewise:
        return state.like(multiply(self._matrices.observation, state.coefficients))

    def weigh_final(self, state: np.ndarray) -> np.ndarray:
        return self._matrices.weigh_final(state)

    def solve_mass(self, load: np.ndarray) -> np.ndarray:
        return self._mass_solver(load[None], rtol=1e-15)[0]

    def total(self, local: np.ndarray) -> np.ndarray:
        return total(self._comm, local)
