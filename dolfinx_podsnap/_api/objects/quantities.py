"""The actuators and regions that limits and objectives are stated with."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

from ..._dense.specification.quantities import Branch, Quantity, Term, single
from ..._util import checks


@dataclass(frozen=True)
class Actuator(Quantity):
    """The value of one control, as a quantity: ``abs(Actuator("rim").rate) <= 20``.

    Attributes:
        name: The control's name, or its index in the problem's ``controls``.
    """

    name: str | int

    def __post_init__(self) -> None:
        if isinstance(self.name, str):
            checks.name("The name of an Actuator", self.name)
        elif not checks.is_number(self.name) or not hasattr(self.name, "__index__"):
            raise TypeError(f"An Actuator takes a control's name or index, not {self.name!r}.")

    @property
    def terms(self) -> Branch:
        return ((Term("actuator", self), 1.0),)


class Region:
    """A part of the mesh, whose `mean`, `min`, `max` and `spread` are quantities.

    The extremes are taken over the dofs of the region's cells or facets.

    Args:
        measure: A ``ufl.Measure`` such as ``dx(PART)`` or ``ds(FACE)``, or a sum of them. For a
            model that holds the region already, its name will do: ``Region("wafer")``.
        name: For the report and the saved model; by default ``region_1``, ``region_2``, ...
    """

    def __init__(self, measure: Any, name: str | None = None) -> None:
        if isinstance(measure, str) and name is None:
            measure, name = None, measure
        elif not hasattr(measure, "integral_type") and not hasattr(measure, "_measures"):
            raise TypeError(f"A Region takes a ufl.Measure, not {type(measure).__name__}.")
        self.measure = measure
        self.name = None if name is None else checks.name("The name of a Region", name)

    @property
    def mean(self) -> Quantity:
        """The integral of the state over the region, divided by the region's size."""
        return single("mean", self)

    @property
    def min(self) -> Quantity:
        """The least value at the region's dofs. A limit can bound it from below."""
        return single("min", self)

    @property
    def max(self) -> Quantity:
        """The greatest value at the region's dofs. A limit can bound it from above."""
        return single("max", self)

    @property
    def spread(self) -> Quantity:
        """`max` less `min`, at one time. A limit can bound it from above."""
        return self.max - self.min

    def __le__(self, other: Any) -> Any:
        raise TypeError("A Region is no quantity; limit its mean, min, max or spread.")

    __ge__ = __lt__ = __gt__ = __le__

    def __repr__(self) -> str:
        return f"<Region {self.name or self.measure}>"
