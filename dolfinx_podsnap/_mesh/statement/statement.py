"""A problem as the user stated it, after its checks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from ..._dense.constraints.bounds import Bounds
from ..._dense.constraints.limits import Limit
from .inputs import Wall
from .parameters import Parameter
from .sensors import StatedSensor


@dataclass(frozen=True, eq=False)
class Statement:
    """A checked problem. It keeps the user's UFL, so each solve reads the coefficients afresh.

    Attributes:
        breaks: Zero, the user's breakpoints, and T.
        alpha: One weight or one for each control; None if the problem is only simulated.
        controls: Shapes, linear forms and ``DirichletBC``s.
        names: The controls' names, or empty if they have none.
        walls: The entries of ``bcs``, constant or time-dependent.
        target, source: A shape, a linear form, a series of Functions, or a list of pairs.
        initial, terminal_target: A shape or None.
        limits: The sensors' limits and the budget.
        state_bounds: The lower limit under the key -1 and the upper under 1, each like a target.
        forms: Whichever of ``mass``, ``stiffness``, ``observation`` and ``terminal`` were given.
            The terminal cost is ``terminal_weight`` times the last, or times the L² product.
        state: The ``Function`` that stands for y in the forms. Its values are never read.
        parameters: The ``Constant``s that `reduce` and `calibrate` keep open.
    """

    V: fem.FunctionSpace
    breaks: np.ndarray
    alpha: float | np.ndarray | None
    time: fem.Constant | None
    controls: list[Any]
    names: tuple[str, ...]
    bounds: Bounds
    walls: list[Wall]
    sensors: list[StatedSensor]
    limits: tuple[Limit, ...]
    state_bounds: dict[int, Any]
    target: Any
    source: Any
    initial: Any
    terminal_target: Any
    terminal_weight: float
    forms: dict[str, ufl.Form]
    quadrature_degree: int | None
    state: fem.Function | None = None
    parameters: tuple[Parameter, ...] = ()

    @property
    def T(self) -> float:
        return float(self.breaks[-1])

    @property
    def comm(self) -> MPI.Comm:
        return self.V.mesh.comm

    @property
    def moving_walls(self) -> list[Wall]:
        """The Dirichlet conditions that were given with a profile in time."""
        return [wall for wall in self.walls if wall.profile is not None]

    @property
    def controlled_walls(self) -> dict[int, Wall]:
        """The Dirichlet conditions that are controls, by the number of the control."""
        return {
            index: Wall(self.control_label(index), shape)
            for index, shape in enumerate(self.controls)
            if isinstance(shape, fem.DirichletBC)
        }

    def form(self, name: str) -> ufl.Form:
        """Return the user's form, or else ∇·∇ for the stiffness and the L² product for others."""
        y, v, dx = ufl.TrialFunction(self.V), ufl.TestFunction(self.V), ufl.dx(self.V.mesh)
        factors = (ufl.grad(y), ufl.grad(v)) if name == "stiffness" else (y, v)
        return self.forms.get(name, ufl.inner(*factors) * dx)

    def refuse_limits(self, caller: str) -> None:
        if self.limits or self.state_bounds:
            raise ValueError(
                f"{caller} cannot keep limits (state_bounds, a budget, or a sensor's lower or "
                "upper), which need a grid that adapts to them; use solve."
            )

    def control_label(self, index: int) -> str:
        return f"controls[{self.names[index]!r}]" if self.names else f"controls[{index}]"
