"""Between arrays on the free dofs and DOLFINx ``Function``s."""

from __future__ import annotations

from collections.abc import Sequence

from mpi4py import MPI

import numpy as np
from dolfinx import fem

from .._parallel.ranks import largest


class Embedding:
    """A function space, its free dofs, and the lift that the state adds to the unknowns.

    Attributes:
        free: The free dofs that this rank owns.
        lift: A ``Function`` that takes the wall values.
    """

    def __init__(self, space: fem.FunctionSpace, bcs: Sequence[fem.DirichletBC] = ()) -> None:
        self.space, self.comm = space, space.mesh.comm
        self.lift = fem.Function(space)
        self.owned = space.dofmap.index_map.size_local * space.dofmap.index_map_bs
        fixed = np.zeros(self.owned, dtype=bool)
        for index, bc in enumerate(bcs):
            dofs, owned = bc.dof_indices()
            fixed[dofs[:owned]] = True
            bc.set(self.lift.x.array)
            if self.comm.allreduce(np.count_nonzero(~np.isfinite(self.lift.x.array[: self.owned]))):
                raise ValueError(f"The wall value of bcs[{index}] is not finite (NaN or infinity).")
        self.lift.x.scatter_forward()
        self.free, self.fixed = np.flatnonzero(~fixed), np.flatnonzero(fixed)

    def wall_range(self) -> tuple[float, float]:
        """The least and the greatest wall value, in the wrong order if there are no walls."""
        values = self.lift.x.array[self.fixed]
        low = self.comm.allreduce(values.min(initial=np.inf), op=MPI.MIN)
        return float(low), largest(self.comm, values, -np.inf)

    def set_level(self, level: float) -> None:
        """Set the lift's free dofs, so that the unknowns do not see an offset such as 273 K."""
        self.lift.x.array[self.free] = level
        self.lift.x.scatter_forward()

    def function(self, values: np.ndarray, name: str, *, lifted: bool = False) -> fem.Function:
        """A new ``Function`` with these values on the free dofs. Collective."""
        # A copy shares its original's communicators; each new Function would use up two.
        function = self.lift.copy()
        function.name = name
        if not lifted:
            function.x.array[:] = 0
        function.x.array[self.free] += values
        function.x.scatter_forward()
        return function
