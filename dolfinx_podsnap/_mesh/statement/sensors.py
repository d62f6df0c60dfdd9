"""The user's sensors, checked and then located in the mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..._dense.constraints.limits import SIDES, is_absent
from ..._dense.time.series import check_profile
from ..._util import checks
from .inputs import Reader, is_form
from .points import PointValue, bounding_box, locate_points


@dataclass(frozen=True, eq=False)
class StatedSensor:
    """A linear functional of the state, with its target and limits.

    Attributes:
        label: How errors refer to it.
        where: A linear form, or a point: its coordinates at first, a `PointValue` once `placed`.
        is_mean: Whether the form is still to be divided by its value at the function 1.
        target, lower, upper: Profiles as the user gave them, or None.
        origin: The user's own `Sensor`, by which a limit may refer to it.
    """

    name: str
    label: str
    where: ufl.Form | np.ndarray | PointValue
    is_mean: bool
    weight: float
    target: Any
    lower: Any
    upper: Any
    origin: Any = None


def read_sensor(
    read: Reader,
    index: int,
    *,
    where: Any,
    weight: Any,
    name: Any,
    label: str = "",
    **profiles: Any,
) -> StatedSensor:
    label = label or (f"sensors[{index}]" if name is None else f"sensors[{index}] ({name!r})")
    name = f"sensor_{index + 1}" if name is None else checks.name(f"The name of {label}", name)
    profiles |= {side: None for sign, side in SIDES.items() if is_absent(sign, profiles[side])}
    for role, profile in profiles.items():
        if profile is not None:
            check_profile(f"The {role} of {label}", profile, read.span)
    weight = 1.0 if weight is None else checks.nonnegative(f"The weight of {label}", weight)
    if is_mean := isinstance(where, ufl.Measure | ufl.measure.MeasureSum):
        where = _integral_over(where, read.space)
    if is_form(where):
        where = read.steady(label, read.form(label, where, 1))
        if where.empty():
            raise ValueError(f"{label} reads nothing: its form is zero.")
    else:
        where = _read_point(label, where, read.space.mesh.geometry.dim)
    return StatedSensor(name, label, where, is_mean, weight, **profiles)


def placed(space: fem.FunctionSpace, sensors: list[StatedSensor]) -> list[StatedSensor]:
    """The sensors, with each point replaced by its `PointValue`. Collective."""
    points = {i: s.where for i, s in enumerate(sensors) if isinstance(s.where, np.ndarray)}
    for other in space.mesh.comm.allgather(points):
        if other.keys() != points.keys() or any((other[i] != points[i]).any() for i in points):
            raise ValueError("The points of sensors differ between the ranks.")
    found = dict(zip(points, locate_points(space, list(points.values()))))
    for index, value in found.items():
        if value is None:
            point = ", ".join(f"{coordinate:.10g}" for coordinate in points[index])
            box = " × ".join(f"[{low:.6g}, {high:.6g}]" for low, high in bounding_box(space.mesh).T)
            raise ValueError(
                f"The point ({point}) of {sensors[index].label} is outside the mesh, whose "
                f"bounding box is {box}. Check its units, and that it is not in a hole."
            )
    return [replace(s, where=found.get(i, s.where)) for i, s in enumerate(sensors)]


def _integral_over(measure: Any, space: fem.FunctionSpace) -> ufl.Form:
    test = ufl.TestFunction(space)
    return ufl.Form(
        [
            part.reconstruct(ufl.avg(test)) if part.integral_type() == "interior_facet" else part
            for part in (test * measure).integrals()
        ]
    )


def _read_point(label: str, where: Any, dimension: int) -> np.ndarray:
    if not checks.is_number(where) and not isinstance(where, list | tuple | np.ndarray):
        raise TypeError(
            f"{label} must be at a point, a Measure or a linear form, not {type(where).__name__}."
        )
    point = np.atleast_1d(checks.real_array(f"The point of {label}", where))
    # DOLFINx pads its own points with zeros.
    if point.shape not in ((dimension,), (3,)) or point[dimension:].any():
        raise ValueError(
            f"The point of {label} must have {dimension} coordinates, but is {point.tolist()}."
        )
    return point[:dimension]
