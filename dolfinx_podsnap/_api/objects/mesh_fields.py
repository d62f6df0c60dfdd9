"""The `Fields` of a result that has a mesh."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass, replace
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem

from ..._dense.model.task import Task
from ..._dense.specification.probes import Probes
from ..._dense.specification.quantities import Term
from ..._dense.time.piecewise import Piecewise
from ..._io.atomic import FilePath
from ..._io.paraview import write_fields
from ..._mesh.basis.pod import Modes
from ..._mesh.forms.assembler import Assembler
from ..._mesh.forms.embedding import Embedding
from ..._mesh.loads.probes import MeshProbes
from ..._mesh.parallel.ranks import raise_on_all_ranks
from ..._mesh.parallel.workspace import workspace
from ..._mesh.statement.clocked import interpolated
from ..._mesh.statement.probes import read_probes
from ..._mesh.statement.statement import Statement


@dataclass(frozen=True, eq=False)
class MeshFields:
    """Turns coefficients into ``Function``s, and writes them.

    Attributes:
        modes: The basis of the coefficients. If it is None, they are values on the free dofs.
        problem: The problem that gave the result, or None if the result was read from a file.
    """

    embedding: Embedding
    modes: Modes | None = None
    problem: Statement | None = None

    @property
    def rank(self) -> int:
        return self.embedding.comm.rank

    @property
    def basis_id(self) -> str:
        return "" if self.modes is None else self.modes.identifier

    @property
    def aliases(self) -> dict[Any, str]:
        return {each.origin: each.name for each in self.problem.sensors} if self.problem else {}

    def probes(self, task: Task, terms: list[Term]) -> Probes | None:
        if self.problem is None or self.modes is None:
            return None
        problem, embedding = replace(self.problem, state_bounds={}), self.embedding
        stated = read_probes(problem, terms)
        with workspace(problem.comm, None, None, None, embedding.jit_options, False) as work:
            assembler = Assembler(work, embedding, problem.quadrature_degree)
            found = MeshProbes(problem, stated, assembler, np.zeros(len(embedding.free)))
            return found.probes(task, self.modes.rows)

    def raise_on_all_ranks(self) -> AbstractContextManager[None]:
        return raise_on_all_ranks(self.embedding.comm)

    def function(
        self, coefficients: np.ndarray, name: str, walls: np.ndarray | None = None
    ) -> fem.Function:
        values = coefficients if self.modes is None else coefficients @ self.modes.rows
        return self.embedding.function(values, name, walls)

    def write(
        self,
        path: FilePath,
        times: Any,
        grid: np.ndarray,
        frame: Callable[[float], list[Any]],
        target: Piecewise | None,
    ) -> None:
        drawn = []
        if self.problem is not None:
            datum = self.problem.target
            if target is not None and isinstance(datum, list):
                # The profiles may have been replaced since the problem was stated.
                datum = [(lambda t, q=q: target(t)[q], shape) for q, (_, shape) in enumerate(datum)]
            field, options = self.embedding.lift.copy(), self.embedding.jit_options
            drawn.append(interpolated(self.problem, datum, field, "target", options))
        modes = None
        if self.modes is not None:
            rows = enumerate(self.modes.rows, start=1)
            modes = (self.embedding.function(row, f"mode_{number}") for number, row in rows)
        space = self.embedding.space
        write_fields(space, path, times, grid, lambda t: frame(t) + [f(t) for f in drawn], modes)
