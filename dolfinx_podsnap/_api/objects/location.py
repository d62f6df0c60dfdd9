"""The result of snapshot location, as users hold it."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._dense.time.grids import read_times
from ..._paper.locate.locate import Located
from ..._util import checks
from .control import Control
from .fields import Fields, OnMesh


class Location(OnMesh):
    """The time grid that the space-time problem gives, with that problem's solution.

    Attributes:
        grid: The located times.
        indicators: The error indicator η_j of each step. ``estimate`` is ``√Σ η_j²``.
        control: The control that belongs to `adjoint`, as a function of t.
        iterations: The number of nonlinear steps on each grid that was tried.
    """

    def __init__(self, record: Located, fields: Fields | None) -> None:
        self.grid, self.indicators = record.grid, record.indicators
        self.control, self.iterations = Control(record.control), record.iterations
        self._record, self._fields = record, fields

    def __repr__(self) -> str:
        return f"<Location of {len(self.grid)} times, with the estimate {self.estimate:.3g}>"

    @property
    def estimate(self) -> float:
        """The paper's η^i. It bounds the adjoint's error only up to an unknown constant."""
        return float(np.linalg.norm(self.indicators))

    def adjoint(self, t: float) -> Any:
        """The adjoint at time ``t``, as a new ``Function`` with current ghosts. Collective."""
        if self._fields is None:
            raise ValueError("This adjoint was found on a projection, not a mesh; give coarse.")
        values = self._record.adjoint(read_times(checks.number("t", t), self.grid))
        return self._fields.function(values, "adjoint")


def located_of(location: Location | None) -> Located | None:
    """The record behind a location."""
    return None if location is None else location._record  # noqa: SLF001
