"""A problem as matrices and loads on the free dofs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from .._parallel.ranks import largest
from .._parallel.solvers import mass_solver
from .._parallel.workspace import Workspace
from .._problem.clocked import clocked
from .._problem.statement import Statement
from .._system.system import Loads
from .._system.task import Task
from .assembler import Assembler, substitute
from .embedding import Embedding
from .loads import LoadBuilder
from .matrices import Matrices, assemble_matrices, product_form


@dataclass(frozen=True, eq=False)
class Operators:
    """The unknown is the state less the lift. The PETSc objects live as long as ``work``.

    Attributes:
        lift: As UFL, or None if it is zero.
        data: Keeps the samples of source and target.
    """

    problem: Statement
    work: Workspace
    embedding: Embedding
    assembler: Assembler
    matrices: Matrices
    lift: Any
    initial: np.ndarray
    loads: Loads
    task: Task
    data: LoadBuilder

    @property
    def comm(self) -> MPI.Comm:
        return self.problem.comm

    @property
    def dimension(self) -> int:
        return self.problem.V.mesh.topology.dim

    @property
    def size(self) -> int:
        """The number of free dofs."""
        return self.matrices.mass.getSize()[0]

    def product(self, name: str) -> PETSc.Mat:
        """The matrix of one of the `INNER_PRODUCTS`. Collective."""
        if name == "L2":
            return self.matrices.plain
        assembler = self.assembler
        return assembler.matrix(
            "V", product_form(name, assembler.trial, assembler.test, assembler.dx)
        )

    def resampled(self, data_tol: float) -> Operators:
        """With the loads that have to be sampled at another accuracy. Collective."""
        with self.work.report.stage("data"):
            source, (target, gram, energy) = self.data.source(data_tol), self.data.target(data_tol)
        loads = replace(self.loads, source=source.vectors, target=target.vectors)
        task = replace(self.task, source=source.profiles, target=target.profiles)
        return replace(
            self, loads=loads, task=replace(task, target_gram=gram, target_energy=energy)
        )


def assemble(problem: Statement, work: Workspace, data_tol: float = 1e-11) -> Operators:
    """Collective. ``data_tol`` is the relative accuracy in time of loads that are sampled."""
    pending = {
        "sensors": problem.sensors,
        "A wall that moves": problem.moving_walls or problem.controlled_walls,
        "A weight for each control": isinstance(problem.alpha, np.ndarray),
        "A name for a control": problem.names,
        "A form as terminal_weight": "terminal" in problem.forms,
    }
    if unsupported := [name for name, given in pending.items() if given]:
        raise NotImplementedError(f"{unsupported[0]} is not supported yet.")
    embedding = Embedding(problem.V, problem.bcs)
    if problem.comm.allreduce(len(embedding.free)) == 0:
        raise ValueError("bcs fix every dof of V, so there is nothing to control.")
    assembler = Assembler(work, embedding, problem.quadrature_degree)
    with work.report.stage("assemble"):
        matrices = assemble_matrices(problem, assembler)
        lift = _choose_lift(problem, assembler)
        actuators = [_actuator(assembler, i, shape) for i, shape in enumerate(problem.controls)]
        initial = np.zeros(len(embedding.free))
        if (field := _less_lift(problem, problem.initial, 0.0, lift)) is not None:
            solve = mass_solver(work, matrices.plain)
            load = assembler.vector("initial", substitute(assembler.plain_product(field), field))
            initial = solve(load[None], rtol=1e-15)[0]
    return _with_data(problem, assembler, matrices, lift, initial, np.array(actuators), data_tol)


def _with_data(
    problem: Statement,
    assembler: Assembler,
    matrices: Matrices,
    lift: Any,
    initial: np.ndarray,
    actuators: np.ndarray,
    tol: float,
) -> Operators:
    """Add the source and the targets."""
    build, work = LoadBuilder(problem, assembler, matrices, lift), assembler.work
    with work.report.stage("data"):
        source = build.source(tol)
        target, gram, energy = build.target(tol)
        final, final_energy = np.zeros((1, len(initial))), 0.0
        wanted = _less_lift(problem, problem.terminal_target, problem.T, lift)
        if (weight := problem.terminal_weight) and wanted is not None:
            name, product = "terminal_target", assembler.plain_product(wanted)
            final[0] = weight * assembler.vector(name, substitute(product, wanted))
            final_energy = weight * assembler.scalar(name, substitute(product, wanted, wanted))
    loads = Loads(actuators, source.vectors, target.vectors, final)
    profiles = source.profiles, target.profiles
    alpha: Any = problem.alpha
    task = Task(problem.breaks, alpha, problem.bounds, *profiles, gram, energy, final_energy)
    embedding = assembler.embedding
    parts = problem, work, embedding, assembler, matrices
    return Operators(*parts, lift, initial, loads, task, build)


def _choose_lift(problem: Statement, assembler: Assembler) -> Any:
    """Put the lift at the level of the walls or, without any, of the initial state."""
    low, high = assembler.embedding.wall_range()
    if low > high:
        low = high = 0.0
        if (initial := _less_lift(problem, problem.initial, 0.0, None)) is not None:
            integral = assembler.scalar("initial", assembler.for_data(initial * assembler.dx))
            size = assembler.scalar("initial", assembler.for_data(abs(initial) * assembler.dx))
            mean = integral / assembler.scalar("V", 1 * assembler.dx)
            low = high = float(f"{mean:.9g}") if abs(integral) > size / 2 else 0.0
    assembler.embedding.set_level((low + high) / 2)
    if low < high:
        return assembler.embedding.lift
    return fem.Constant(assembler.mesh, low) if low else None


def _less_lift(problem: Statement, shape: Any, t: float, lift: Any) -> Any:
    """A shape at a time, less the lift. None stands for zero in all three."""
    if shape is None:
        return None if lift is None else -lift
    field = clocked(problem, shape)
    field.set_time(t)
    return field.item if lift is None else field.item - lift


def _actuator(assembler: Assembler, index: int, form: Any) -> np.ndarray:
    name, comm = f"controls[{index}]", assembler.comm
    if not isinstance(form, ufl.Form):
        form = assembler.for_data(form * assembler.test * assembler.dx)
    whole = assembler.vectors(name, form)()
    load = whole[assembler.embedding.free]
    if largest(comm, np.abs(load)) <= 1e-13 * largest(comm, np.abs(whole)):
        raise ValueError(
            f"{name} has no effect: it is zero, its tag is absent from the mesh, or it lies "
            "under a Dirichlet wall."
        )
    return load
