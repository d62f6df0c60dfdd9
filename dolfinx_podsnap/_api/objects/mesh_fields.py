"""The `Fields` of a result that has a mesh."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager
from dataclasses import dataclass
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem

from ..._dense.time.piecewise import Piecewise
from ..._io.atomic import FilePath
from ..._io.paraview import write_fields
from ..._mesh.basis.pod import Modes
from ..._mesh.forms.embedding import Embedding
from ..._mesh.parallel.ranks import raise_on_all_ranks
from ..._mesh.statement.clocked import interpolated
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
