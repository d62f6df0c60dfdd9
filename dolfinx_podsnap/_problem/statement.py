"""A problem as the user stated it, after its checks."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

from .._constraints.bounds import Bounds


@dataclass(frozen=True, eq=False)
class Statement:
    """It keeps the user's UFL, so each solve reads the values that its coefficients have then.

    Attributes:
        breaks: Zero, the user's breakpoints, and T.
        controls: Shapes and linear forms.
        target, source: A shape, a linear form, a series of Functions, or a list of pairs.
        initial, terminal_target: A shape or None.
        forms: Those of ``mass``, ``stiffness`` and ``observation`` that were given.
    """

    V: fem.FunctionSpace
    breaks: np.ndarray
    alpha: float
    time: fem.Constant | None
    controls: list[Any]
    bounds: Bounds
    bcs: list[fem.DirichletBC]
    target: Any
    source: Any
    initial: Any
    terminal_target: Any
    terminal_weight: float
    forms: dict[str, ufl.Form]
    quadrature_degree: int | None

    @property
    def T(self) -> float:
        return float(self.breaks[-1])

    @property
    def comm(self) -> MPI.Comm:
        return self.V.mesh.comm
