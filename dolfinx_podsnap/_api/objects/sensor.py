"""A sensor as users state it."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Sensor:
    """One number read from the state. `ControlProblem` checks it against the mesh.

    A *profile* is a number, a Python function of t, or a `TimeSeries` of numbers.

    Attributes:
        where: A point anywhere in the mesh; a ``ufl.Measure``, for the mean over it; or a linear
            form.
        target: A profile. It adds ``weight/2 ∫ (reading - target)² dt`` to the cost.
        weight: Not negative.
        lower, upper: Profiles between which the reading must stay.
        name: For the CSV, the plots and the report; by default ``sensor_1``, ``sensor_2``, ...
    """

    where: Any
    _: KW_ONLY
    target: Any = None
    weight: float = 1.0
    lower: Any = None
    upper: Any = None
    name: str | None = None
