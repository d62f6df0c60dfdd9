"""A problem as matrices and loads on the free dofs."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from petsc4py import PETSc

from ..._dense.model.layout import Layout
from ..._dense.model.profiles import Profiles
from ..._dense.model.system import Loads
from ..._dense.model.task import Task
from ..forms.assembler import Assembler
from ..forms.embedding import Embedding
from ..forms.matrices import Matrices, assemble_matrices, product_form
from ..parallel.ranks import total
from ..parallel.workspace import Workspace
from ..statement.statement import Statement
from .ends import initial_state, terminal_cost
from .loads import LoadBuilder
from .outputs import assemble_outputs, sensor_rows, sensor_weights, with_loads
from .walls import Lifts, complete_lifts, embed


@dataclass(frozen=True, eq=False)
class Operators:
    """The discrete problem, whose unknown is the state less the Dirichlet lifts.

    The PETSc objects live as long as ``work``. ``data`` keeps the samples of the source and the
    target, so that `resampled` can use them again.
    """

    problem: Statement
    work: Workspace
    embedding: Embedding
    assembler: Assembler
    matrices: Matrices
    lifts: Lifts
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
        """Return the matrix of one of the `INNER_PRODUCTS`. Collective."""
        if name == "L2":
            return self.matrices.plain
        return self.assembler.matrix("V", product_form(name, self.assembler))

    def resampled(self, data_tol: float) -> Operators:
        """Return the problem with its sampled loads fitted to another accuracy. Collective."""
        with self.work.report.stage("data"):
            source, (target, gram, energy) = self.data.source(data_tol), self.data.target(data_tol)
        loads = replace(self.loads, source=source.vectors, target=target.vectors)
        task = replace(self.task, source=source.profiles, target=target.profiles)
        outputs = task.outputs and with_loads(
            task.outputs, self.embedding, self.lifts, source, target
        )
        task = replace(task, target_gram=gram, target_energy=energy, outputs=outputs)
        return replace(self, loads=loads, task=task)


def assemble(problem: Statement, work: Workspace, data_tol: float = 1e-11) -> Operators:
    """Assemble a linear problem, with sampled loads to the relative ``data_tol``. Collective."""
    embedding = embed(problem)
    assembler = Assembler(work, embedding, problem.quadrature_degree)
    with work.report.stage("assemble"):
        sensors = sensor_rows(problem, assembler)
        sensed = sensor_weights(problem) @ np.sum(sensors[:, embedding.free] ** 2, axis=1)
        matrices = assemble_matrices(problem, assembler, sensed)
        lifts = complete_lifts(problem, assembler, matrices)
        actuators = _actuators(problem, assembler, matrices, lifts)
        initial = initial_state(problem, assembler, matrices, lifts)
        final = terminal_cost(problem, assembler, matrices, lifts)
        rows, outputs = assemble_outputs(
            problem, assembler, matrices, lifts, sensors, final.wall_loads
        )
    data = LoadBuilder(problem, assembler, matrices, lifts.steady, lifts.moving)

    # Source and target are left empty, for `resampled` to fill in.
    loads = Loads(actuators, actuators[:0], actuators[:0], final.load, rows)
    empty = Profiles.of([], problem.breaks)
    layout = Layout(
        controls=problem.names,
        sensors=tuple(sensor.name for sensor in problem.sensors),
        tracked=tuple(sensor.target is not None for sensor in problem.sensors),
        moving=len(lifts.moving),
        controlled=tuple(lifts.controlled),
        wall_norms=_wall_norms(assembler),
        final_products=final.wall_products,
    )
    task = Task(
        breaks=problem.breaks,
        alpha=0.0,
        bounds=problem.bounds,
        source=empty,
        target=empty,
        target_gram=np.zeros((0, 0)),
        target_energy=empty.function,
        terminal_energy=final.energy,
        outputs=outputs,
        layout=layout,
        limits=problem.limits,
    )
    task = task if problem.alpha is None else task.with_alpha(problem.alpha)
    bare = Operators(
        problem=problem,
        work=work,
        embedding=embedding,
        assembler=assembler,
        matrices=matrices,
        lifts=lifts,
        initial=initial,
        loads=loads,
        task=task,
        data=data,
    )
    return bare.resampled(data_tol)


def _wall_norms(assembler: Assembler) -> np.ndarray:
    """Return the L² norm of each time-dependent Dirichlet lift."""
    if len((embedding := assembler.embedding).walls) == 0:
        return np.zeros(0)
    times = assembler.applied("V", assembler.trial * assembler.test * assembler.dx)
    squares = [row @ times(embedding.field(row)) for row in embedding.walls]
    return np.sqrt(total(assembler.comm, np.array(squares)))


def _actuators(
    problem: Statement, assembler: Assembler, matrices: Matrices, lifts: Lifts
) -> np.ndarray:
    """Return each control's load on the free dofs: ``b_i(v)``, or ``-a(G, v)`` for a lift G."""
    free = assembler.embedding.free
    rows = np.empty((len(problem.controls), len(free)))
    if lifts.controlled:
        conduct = assembler.applied("stiffness", matrices.forms["stiffness"])
    for index, shape in enumerate(problem.controls):
        if index in lifts.controlled:
            rows[index] = -conduct(lifts.controlled[index])[free]
        else:
            rows[index] = _actuator(assembler, problem.control_label(index), shape)
    return rows


def _actuator(assembler: Assembler, name: str, form: Any) -> np.ndarray:
    if not isinstance(form, ufl.Form):
        form = assembler.for_data(form * assembler.test * assembler.dx)
    whole = assembler.vectors(name, form)()
    if assembler.embedding.is_on_walls(whole):
        raise ValueError(
            f"{name} has no effect: it is zero, its tag is absent from the mesh, or it lies "
            "under a Dirichlet wall."
        )
    return whole[assembler.embedding.free]
