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
    """A problem with symmetric A, the running cost ``c = κ m`` and no terminal cost.

    Any other problem is approximated by one of this form: A loses its skew part, and the cost is
    spread evenly over space and time. `alpha` and `target` are those of the cost divided by κ.

    Attributes:
        dimension: The dimension of space, by which solvers are chosen.
        coupling: The factor κ.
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
        return cls(
            work=ops.work,
            dimension=ops.dimension,
            mass=ops.matrices.mass,
            stiffness=ops.matrices.symmetric_stiffness,
            loads=ops.loads,
            initial=ops.initial,
            task=ops.task,
            coupling=ops.matrices.coupling,
        )

    @classmethod
    def projected(cls, ops: Operators, system: DenseSystem) -> ModelProblem:
        """The problem for a diagonalised reduced system. It lives on the calling rank alone."""
        mass, stiffness = (
            ops.work.own(from_local_rows(MPI.COMM_SELF, sparse.diags_array(values)))
            for values in (np.ones(system.size), system.rates)
        )
        return cls(
            work=ops.work,
            dimension=1,
            mass=mass,
            stiffness=stiffness,
            loads=system.loads,
            initial=system.initial,
            task=ops.task,
            coupling=ops.matrices.coupling,
        )

    @cached_property
    def comm(self) -> MPI.Comm:
        return self.mass.comm.tompi4py()

    @property
    def alpha(self) -> float:
        return self.task.alpha / self.coupling

    @cached_property
    def target(self) -> tuple[Piecewise, np.ndarray]:
        """The profiles and the vectors of the target's load D, divided by κ.

        The terminal target joins it with the constant profile 1/T, and so do the sensors' targets.
        """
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
        """Multiply by ``M⁻¹ A``, which is minus the discrete Laplacian."""
        return self.solve_mass(multiply(self.stiffness, fields))

    @cached_property
    def resolvent(self) -> Resolvents:
        """The solvers of ``A + ωM`` that the preconditioner needs, for frequencies ω in time."""
        options = default_options(True, self.mass.size[0], self.dimension)
        name = "a frequency in time"
        return Resolvents(self.work, self.mass, self.stiffness, True, self.dimension, name, options)

    @cached_property
    def _mass_solver(self) -> Solver:
        return mass_solver(self.work, self.mass)
