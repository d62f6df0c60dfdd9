"""The refiner of the time grid."""

from __future__ import annotations

from dataclasses import replace
from typing import Any, Protocol

import numpy as np


class HasFinerGrid(Protocol):
    """A step's result. The step refines the grid, since only it has the error indicators."""

    @property
    def finer_grid(self) -> np.ndarray:
        """The grid on which the part of time would be within budget, or else the step's own."""


class TimeGridRefiner:
    """Moves any discretisation that has a ``grid`` to the finer one that its step proposes."""

    cause = "time"

    def refine(self, discretisation: Any, result: HasFinerGrid, factor: float) -> Any:
        if len(result.finer_grid) == len(discretisation.grid):
            return None
        return replace(discretisation, grid=result.finer_grid)
