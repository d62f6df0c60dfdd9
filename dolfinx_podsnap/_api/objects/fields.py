"""The link from a result to its mesh. A model from a file may have none."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from contextlib import AbstractContextManager
from typing import Any, Protocol

import numpy as np

from ..._dense.model.task import Task
from ..._dense.specification.probes import Probes
from ..._dense.specification.quantities import Term
from ..._dense.time.piecewise import Piecewise
from ..._io.atomic import FilePath


class Fields(Protocol):
    """The operations that a result needs of its mesh. `MeshFields` provides them.

    Results depend only on this protocol, so that they can be imported without DOLFINx.
    """

    @property
    def rank(self) -> int: ...

    @property
    def basis_id(self) -> str: ...

    @property
    def aliases(self) -> Mapping[Any, str]:
        """The name of each of the user's own sensors in the problem."""

    def probes(self, task: Task, terms: list[Term]) -> Probes | None:
        """The terms' rows on the modes, or None if the problem is not known. Collective."""

    def raise_on_all_ranks(self) -> AbstractContextManager[None]:
        """Raise on every rank what any rank raises inside."""

    def function(self, coefficients: np.ndarray, name: str, walls: np.ndarray | None = None) -> Any:
        """A new ``Function`` with these coefficients. Collective.

        A state needs ``walls``, the Dirichlet values that vary in time, and then gets its lifts
        added. Without them the function is zero on the Dirichlet boundary, as an adjoint is.
        """

    def write(
        self,
        path: FilePath,
        times: Any,
        grid: np.ndarray,
        frame: Callable[[float], list[Any]],
        target: Piecewise | None,
    ) -> None:
        """Write the fields ``frame(t)``, and the target with the given profiles, for ParaView."""


class OnMesh:
    """A result that may know its mesh."""

    _fields: Fields | None = None


def fields_of(result: OnMesh | None) -> Any:
    """The `Fields` of a result, or None."""
    return None if result is None else result._fields


def required_fields(result: OnMesh) -> Any:
    """The `Fields` of a result. Without any, a ValueError says how to get them."""
    if (fields := fields_of(result)) is None:
        raise ValueError(
            "Fields need the basis, and so DOLFINx: use load_model(path, "
            "basis=load_basis(...)). reduced_state(t) works without."
        )
    return fields
