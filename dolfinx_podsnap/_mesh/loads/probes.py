"""The rows with which a reduced state gives the readings and the dofs that limits refer to."""

from __future__ import annotations

from dataclasses import replace

from mpi4py import MPI

import numpy as np

from ..._dense.model.task import Task
from ..._dense.specification.constraints import Constraint
from ..._dense.specification.probes import Probes, Rows
from ..._dense.time.piecewise import Piecewise
from ..forms.assembler import Assembler
from ..parallel.ranks import largest, total
from ..statement.probes import StatedProbes
from ..statement.statement import Statement
from .nodal import FAR, nodal_limits
from .outputs import sensor_rows

# The range that the state sweeps is taken at no more than about this many ends of holds.
_SWEEP_TIMES = 100


class MeshProbes:
    """Gives `Probes` for any basis. Collective.

    The methods take the basis as ``fields``, of shape (n, free dofs of this rank).

    Args:
        problem, stated, assembler: The problem, and what its specification refers to.
        radii: At least ``√(M⁻¹)_ii`` for each free dof, such that ``M⁻¹ <= diag(radii²)``.
    """

    def __init__(
        self, problem: Statement, stated: StatedProbes, assembler: Assembler, radii: np.ndarray
    ) -> None:
        self._problem, self._stated, self._comm = problem, stated, problem.comm
        self._embedding = embedding = assembler.embedding
        self._functionals = sensor_rows(replace(problem, sensors=stated.readings), assembler)
        self._radii = np.zeros(embedding.owned)
        self._radii[embedding.free] = radii
        self._sides = nodal_limits(problem, embedding)
        self._places = np.zeros((embedding.owned, 0))
        if self._sides or stated.regions:
            points = problem.V.tabulate_dof_coordinates()
            self._places = points[: embedding.owned, : problem.V.mesh.geometry.dim]

    def probes(self, task: Task, fields: np.ndarray) -> Probes:
        """The readings and the regions, on every rank."""
        functionals, comm = self._functionals, self._comm
        columns = self._columns(task, fields)
        readings = Rows(
            matrix=total(comm, functionals @ columns.T),
            radii=np.sqrt(total(comm, functionals**2 @ self._radii**2)),
            gains=total(comm, np.abs(functionals).sum(axis=1)),
            places=np.zeros((len(functionals), 0)),
        )
        regions = tuple(self._rows(columns, dofs, everywhere=True) for dofs in self._stated.regions)
        return Probes(task=task, names=self._stated.names, readings=readings, regions=regions)

    def with_own_limits(
        self, probes: Probes, fields: np.ndarray
    ) -> tuple[Probes, tuple[Constraint, ...]]:
        """`Probes.with_own_limits`. Only the first rank gets the dofs of ``state_bounds``."""
        field_rows = {}
        for side in self._sides:
            dofs = self._limited_dofs(side.fields)
            rows = self._rows(self._columns(probes.task, fields), dofs, everywhere=False)
            shapes = self._gathered(side.fields[:, dofs].T, dofs, everywhere=False).T
            field_rows[side.sign] = replace(rows, levels=side.profiles, shapes=shapes)
        return probes.with_own_limits(field_rows)

    def own_dofs(self, rows_by_side: list[np.ndarray]) -> np.ndarray:
        """This rank's dofs among some rows of each side of ``state_bounds``."""
        found = [np.zeros(0, dtype=int)]
        for side, rows in zip(self._sides, rows_by_side):
            dofs = self._limited_dofs(side.fields)
            owners = np.column_stack([np.full(len(dofs), self._comm.rank), dofs])
            chosen = self._gathered(owners, dofs, everywhere=True)[rows]
            found.append(chosen[chosen[:, 0] == self._comm.rank, 1])
        return np.unique(np.concatenate(found))

    def sweep(self, task: Task, fields: np.ndarray, signal: Piecewise, holds: np.ndarray) -> float:
        """The greatest value of the state at any dof and time, less the least."""
        times = np.append(holds[:: 1 + len(holds) // _SWEEP_TIMES], holds[-1])
        values = signal(times) @ self._columns(task, fields)
        return largest(self._comm, values, -np.inf) + largest(self._comm, -values, -np.inf)

    def _columns(self, task: Task, fields: np.ndarray) -> np.ndarray:
        """The field of each component of the signal, on all the owned dofs."""
        embedding, layout, size = self._embedding, task.layout, len(fields)
        columns = np.zeros((size + task.bounds.size + layout.moving + 1, embedding.owned))
        columns[:size, embedding.free] = fields
        columns[size + np.array(layout.controlled, dtype=int)] = embedding.walls[layout.moving :]
        columns[size + task.bounds.size : -1] = embedding.walls[: layout.moving]
        columns[-1] = embedding.lift.x.array[: embedding.owned]
        return columns

    @staticmethod
    def _limited_dofs(levels: np.ndarray) -> np.ndarray:
        return np.flatnonzero(np.abs(levels).max(axis=0) < FAR / 2)

    def _rows(self, columns: np.ndarray, dofs: np.ndarray, everywhere: bool) -> Rows:
        radii = self._gathered(self._radii[dofs], dofs, everywhere)
        return Rows(
            matrix=self._gathered(columns[:, dofs].T, dofs, everywhere),
            radii=radii,
            gains=np.ones(len(radii)),
            places=self._gathered(self._places[dofs], dofs, everywhere),
        )

    def _gathered(self, values: np.ndarray, dofs: np.ndarray, everywhere: bool) -> np.ndarray:
        """A row for each of all ranks' dofs, sorted by place, so in one order for any ranks."""
        comm: MPI.Comm = self._comm
        parts = (comm.allgather if everywhere else comm.gather)((values, self._places[dofs]))
        if parts is None:
            return values[:0]
        values, places = (np.concatenate(each) for each in zip(*parts))
        size = np.abs(places).max(initial=0) or 1.0
        return values[np.lexsort(np.round(places / size, 9).T)]
