"""The problem on which snapshots are located: the nearest one that has the paper's form."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy import sparse

from ..._dense.model.dense import DenseSystem
from ..._dense.model.system import Loads
from ..._dense.model.task import Task
from ..._dense.time.piecewise import Piecewise
from ..._mesh.loads.operators import Operators
from ..._mesh.parallel.blocks import multiply
from ..._mesh.parallel.matrices import from_local_rows
from ..._mesh.parallel.solvers import Solver, default_options, mass_solver
from ..._mesh.parallel.workspace import Workspace
from ..._mesh.solvers.resolvents import Resolvents


@dataclass(frozen=True, eq=False)
class ModelProblem:
    """A problem with symmetric A, ``c = κ m`` and no terminal cost, divided by κ.

    Other problems lose their advection, and have their cost spread evenly over space and time.
    """

    work: Workspace
    dimension: int
    mass: PETSc.Mat
    stiffness: PETSc.Mat
    loads: Loads
    initial: np.ndarray
    task: Task
    coupling: float

    @classmethod
    def on_mesh(cls, ops: Operators) -> ModelProblem:
        mass, stiffness = ops.matrices.mass, ops.matrices.symmetric_stiffness
        data = ops.loads, ops.initial, ops.task, ops.matrices.coupling
        return cls(ops.work, ops.dimension, mass, stiffness, *data)

    @classmethod
    def projected(cls, ops: Operators, system: DenseSystem) -> ModelProblem:
        """On a small space, and on the calling rank alone."""
        mass, stiffness = (
            ops.work.own(from_local_rows(MPI.COMM_SELF, sparse.diags_array(values)))
            for values in (np.ones(system.size), system.rates)
        )
        data = system.loads, system.initial, ops.task, ops.matrices.coupling
        return cls(ops.work, 1, mass, stiffness, *data)

    @cached_property
    def comm(self) -> MPI.Comm:
        return self.mass.comm.tompi4py()

    @property
    def alpha(self) -> float:
        return self.task.alpha / self.coupling

    @cached_property
    def target(self) -> tuple[Piecewise, np.ndarray]:
        """Profiles and vectors of D, with the terminal target held for all time, and sensors'."""
        task, loads = self.task, self.loads
        profiles = [task.target.function, Piecewise.constant(task.breaks, 1 / task.duration)]
        vectors = [loads.target, loads.terminal_target]
        if task.outputs is not None and (tracked := task.outputs.weights > 0).any():
            wanted = (task.outputs.targets.function - task.offsets()) * task.outputs.weights
            profiles.append(wanted.part(tracked))
            vectors.append(loads.outputs[tracked])
        return Piecewise.stack(profiles), np.concatenate(vectors) / self.coupling

    def solve_mass(self, loads: np.ndarray) -> np.ndarray:
        return self._mass_solver(loads, rtol=1e-14)

    def laplacian(self, fields: np.ndarray) -> np.ndarray:
        """``M⁻¹ A``, which is minus the discrete Laplacian."""
        return self.solve_mass(multiply(self.stiffness, fields))

    @cached_property
    def resolvent(self) -> Resolvents:
        options = default_options(True, self.mass.size[0], self.dimension)
        pencil = self.mass, self.stiffness
        return Resolvents(self.work, *pencil, True, self.dimension, "a frequency in time", options)

    @cached_property
    def _mass_solver(self) -> Solver:
        return mass_solver(self.work, self.mass)
