"""Conversion between arrays on the free dofs and DOLFINx ``Function``s."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from ..parallel.ranks import largest
from ..statement.inputs import Wall

# A load on the Dirichlet dofs leaves at most this share of round-off on the free ones.
_ORTHOGONAL = 1e-13


class Embedding:
    """A function space, its free dofs, and the Dirichlet lifts.

    The state is ``z + lift + Σ θ_j(t) G_j``, where the unknown z is zero on the Dirichlet dofs.

    Attributes:
        free, fixed: The dofs that this rank owns, without and with a Dirichlet condition.
        moving: The dofs in ``fixed`` whose values may change in time.
        lift: A ``Function`` that takes the Dirichlet values that are constant in time.
        walls: The G_j, of shape (conditions, owned dofs): first those of the (profile, bc) pairs,
            then those of the controls.
        jit_options: The options of the call that made it, for what its result compiles later.
    """

    def __init__(
        self, space: fem.FunctionSpace, still: Sequence[Wall] = (), moving: Sequence[Wall] = ()
    ) -> None:
        self.space, self.comm = space, space.mesh.comm
        self.jit_options: dict[str, Any] = {}
        self.lift = fem.Function(space)
        self.owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        for wall in still:
            self._set(wall, self.lift.x.array)
        self.lift.x.scatter_forward()
        rows = np.zeros((len(moving), len(self.lift.x.array)))
        for wall, row in zip(moving, rows):
            self._set(wall, row)
        self.walls = rows[:, : self.owned]
        self.fixed, self.moving = owned_dofs([*still, *moving]), owned_dofs(moving)
        self.free = np.delete(np.arange(self.owned), self.fixed)

    def _set(self, wall: Wall, values: np.ndarray) -> None:
        wall.bc.set(values)
        if self.comm.allreduce(np.count_nonzero(~np.isfinite(values[: self.owned]))):
            raise ValueError(f"The wall value of {wall.label} is not finite (NaN or infinity).")

    def wall_range(self) -> tuple[float, float]:
        """Return the least and the greatest constant Dirichlet value, or (∞, -∞) if none."""
        values = self.lift.x.array[np.setdiff1d(self.fixed, self.moving)]
        low = self.comm.allreduce(values.min(initial=np.inf), op=MPI.MIN)
        return float(low), largest(self.comm, values, -np.inf)

    def is_on_walls(self, load: np.ndarray) -> bool:
        """Tell whether a load on the owned dofs acts on Dirichlet dofs alone. Collective."""
        free, whole = (largest(self.comm, np.abs(part)) for part in (load[self.free], load))
        return free <= _ORTHOGONAL * whole

    def set_level(self, level: float) -> None:
        """Set the lift's free dofs, so that the unknowns do not carry an offset such as 273 K."""
        self.lift.x.array[self.free] = level
        self.lift.x.scatter_forward()

    def function(
        self, values: np.ndarray, name: str, walls: np.ndarray | None = None
    ) -> fem.Function:
        """Return a new ``Function`` with these values on the free dofs. Collective.

        With ``walls``, the factors θ_j of the rows of `walls`, the result is a whole state: the
        lift and ``Σ θ_j G_j`` are added.
        """
        whole = np.zeros(self.owned)
        if walls is not None:
            whole += self.lift.x.array[: self.owned] + walls @ self.walls
        whole[self.free] += values
        return self.field(whole, name)

    def field(self, values: np.ndarray, name: str = "field") -> fem.Function:
        """Return a new ``Function`` with these values on all the owned dofs. Collective."""
        # A copy shares its original's communicators; each new Function would use up two.
        function = self.lift.copy()
        function.name = name
        function.x.array[: self.owned] = values
        function.x.scatter_forward()
        return function

    def wall_factors(self, state: np.ndarray) -> np.ndarray:
        """Fit the factors θ_j to a state's Dirichlet values by least squares. Collective."""
        rows = np.vstack([self.walls, state[: self.owned] - self.lift.x.array[: self.owned]])
        on_walls = np.hstack(self.comm.allgather(rows[:, self.fixed]))
        return np.linalg.lstsq(on_walls[:-1].T, on_walls[-1])[0]


def owned_dofs(walls: Sequence[Wall]) -> np.ndarray:
    """Return the sorted dofs of these Dirichlet conditions that this rank owns."""
    # The count of owned dofs that a DirichletBC gives is right only if its list was sorted.
    lists = [(wall.bc.dof_indices()[0], wall.bc.function_space.dofmap) for wall in walls]
    parts = [dofs[dofs < dofmap.index_map.size_local] for dofs, dofmap in lists]
    return np.unique(np.concatenate([np.zeros(0, dtype=int), *parts]))
