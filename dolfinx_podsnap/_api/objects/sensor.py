"""A sensor as users state it."""

from __future__ import annotations

from dataclasses import KW_ONLY, dataclass
from typing import Any

from ..._dense.specification.quantities import Branch, Quantity, Term


@dataclass(frozen=True, eq=False)
class Sensor(Quantity):
    """One number read from the state. `ControlProblem` checks it against the mesh.

    It is also a quantity, from which limits are made: ``core <= 403``, ``abs(core - skin) <= 50``
    or ``core.rate <= 1``. For a model that holds the sensor already, its name will do:
    ``Sensor("core")``.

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

    def __post_init__(self) -> None:
        if isinstance(self.where, str) and self.name is None:
            object.__setattr__(self, "name", self.where)

    @property
    def terms(self) -> Branch:
        return ((Term("sensor", self), 1.0),)
