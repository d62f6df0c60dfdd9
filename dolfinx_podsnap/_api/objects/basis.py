"""A POD basis as users hold it."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem

from ..._io.atomic import FilePath
from ..._io.basis_file import read_basis, write_basis
from ..._mesh.basis.pod import Modes
from ..._mesh.forms.assembler import Assembler
from ..._mesh.forms.embedding import Embedding
from ..._mesh.forms.matrices import product_form
from ..._mesh.parallel.ranks import raise_on_all_ranks, total
from ..._mesh.parallel.workspace import workspace
from ..._util import checks
from .fields import OnMesh
from .mesh_fields import MeshFields


class ModeSequence(Sequence):
    """The modes, held as one block. Indexing makes a new ``Function``, and is collective."""

    def __init__(self, embedding: Embedding, rows: np.ndarray) -> None:
        self._embedding, self._rows = embedding, rows

    def __len__(self) -> int:
        return len(self._rows)

    def __getitem__(self, index: Any) -> Any:
        chosen = range(len(self))[index]
        if isinstance(chosen, range):
            return [self[i] for i in chosen]
        return self._embedding.function(self._rows[chosen], f"mode_{chosen + 1}")

    def __repr__(self) -> str:
        return f"<{len(self)} modes>"


class Basis(OnMesh):
    """Orthonormal modes, in order of falling eigenvalue.

    A state is the sum of a fixed field that carries the constant Dirichlet values, a combination of
    the modes, and a multiple of one field for each Dirichlet value that varies in time or is a
    control.

    Attributes:
        modes: A sequence of ``Function``s.
        eigenvalues: All eigenvalues above round-off. Those after the modes' add up to `tail`.
        inner_product: ``"L2"`` or ``"H1"``, or None if `pod` was given a form.
    """

    def __init__(self, record: Modes) -> None:
        self._record, self._fields = record, MeshFields(record.embedding, record)
        self._embedding, self._rows = record.embedding, record.rows
        self._comm = record.embedding.comm
        self.modes = ModeSequence(record.embedding, record.rows)
        self.eigenvalues, self.inner_product = record.eigenvalues, record.inner_product

    def __len__(self) -> int:
        return len(self._rows)

    def __repr__(self) -> str:
        return f"<Basis of {len(self)} modes>"

    @property
    def tail(self) -> float:
        """The sum of the eigenvalues left out: the snapshots' squared projection error."""
        return float(self.eigenvalues[len(self) :].sum())

    def project(self, state: fem.Function) -> np.ndarray:
        """The reduced state nearest to a ``Function``, in the basis' inner product. Collective.

        Dirichlet values that vary in time are read from the ``Function`` itself.
        """
        with workspace(self._comm, jit_options=self._embedding.jit_options) as work:
            with raise_on_all_ranks(self._comm):
                if not isinstance(state, fem.Function):
                    raise TypeError(f"state must be a Function, not {type(state).__name__}.")
                if state.function_space.mesh is not self._embedding.space.mesh:
                    raise ValueError("state belongs to another mesh than the basis.")
            if self.inner_product is None:
                return self._project_by_duals(state)
            assembler = Assembler(work, self._embedding)
            form = product_form(self.inner_product, assembler, state - self._lift_of(state))
            return total(self._comm, self._rows @ assembler.vector("state", form))

    def _project_by_duals(self, state: fem.Function) -> np.ndarray:
        """Project in the user's own form, with the values that its coefficients had in `pod`."""
        if (duals := self._record.duals) is None:
            raise ValueError(
                "The file of this basis is of format 1, which does not hold an inner_product of "
                "your own; call pod and save it again."
            )
        nodal = state
        if state.function_space != self._embedding.space:
            nodal = self._embedding.lift.copy()
            nodal.interpolate(state)
        return total(self._comm, duals @ nodal.x.array[: self._embedding.owned])

    def _lift_of(self, state: fem.Function) -> fem.Function:
        """The Dirichlet lift of a state, which is the part that the modes do not represent."""
        embedding = self._embedding
        if len(embedding.walls) == 0:
            return embedding.lift
        nodal = embedding.lift.copy()
        nodal.interpolate(state)
        factors = embedding.wall_factors(nodal.x.array)
        return embedding.function(np.zeros(len(embedding.free)), "walls", factors)

    def reconstruct(self, reduced_state: Any, *, walls: Any = None) -> fem.Function:
        """The state with these coefficients of the modes. Collective.

        Args:
            reduced_state: The coefficients.
            walls: The Dirichlet values that vary in time, if there are any: the value of each
                profile in ``bcs``, and then of each control that is a Dirichlet value.
        """
        with raise_on_all_ranks(self._comm):
            coefficients = checks.real_array("reduced_state", reduced_state)
            if coefficients.shape != (len(self),):
                raise ValueError(f"reduced_state must hold {len(self)} numbers.")
            factors = np.atleast_1d(checks.real_array("walls", () if walls is None else walls))
            if factors.shape != (count := len(self._embedding.walls),):
                raise ValueError(
                    f"walls must hold {count} numbers: the value of each profile in bcs, and then "
                    "of each control that is a Dirichlet value."
                )
        return self._embedding.function(coefficients @ self._rows, "state", factors)

    def save(self, path: FilePath) -> None:
        """Write the basis, atomically, to a file that any number of ranks can read. Collective."""
        write_basis(self._record, path)


def load_basis(path: FilePath, V: fem.FunctionSpace) -> Basis:
    """Read what ``basis.save`` wrote, on any number of ranks. Collective.

    Args:
        path: The file.
        V: The same space on the same mesh. Its cells and dofs may be numbered in any way.

    Raises:
        ValueError: The mesh or the space differs; or the file is damaged, is no basis, or is
            from a newer release.
    """
    return Basis(read_basis(path, V))
