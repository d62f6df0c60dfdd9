"""The ``Constant``s that a model keeps open, as the user declares them."""

from __future__ import annotations

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from dolfinx import fem

from ..._dense.parametric.ranges import Ranges
from ..._util import checks


@dataclass(frozen=True, eq=False)
class Parameter:
    """A scalar ``Constant`` with its name and its range."""

    name: str
    constant: fem.Constant
    low: float
    high: float


def read_parameters(given: Any, time: fem.Constant | None) -> tuple[Parameter, ...]:
    if given is None:
        return ()
    if not isinstance(given, Mapping):
        raise TypeError("parameters must be a dictionary of (constant, low, high) by name.")
    found: list[Parameter] = []
    for key, entry in given.items():
        label = f"The parameter {checks.name('A name in parameters', key)!r}"
        if not isinstance(entry, list | tuple) or len(entry) != 3:
            raise TypeError(f"{label} must be given as (constant, low, high).")
        constant = entry[0]
        if not isinstance(constant, fem.Constant):
            kind = type(constant).__name__
            raise TypeError(f"{label} must be a dolfinx.fem.Constant, not {kind}.")
        if constant.ufl_shape:
            raise ValueError(f"{label} must be scalar, but has the shape {constant.ufl_shape}.")
        low, high = (checks.number(f"Each end of the range of {key!r}", end) for end in entry[1:])
        if not low < high:
            raise ValueError(f"{label} needs low < high, but has {low:g} and {high:g}.")
        if constant is time:
            raise ValueError(f"{label} is the Constant that stands for time.")
        if twins := [other.name for other in found if other.constant is constant]:
            raise ValueError(f"{label} is the same Constant as {twins[0]!r}.")
        found.append(Parameter(key, constant, low, high))
    return tuple(found)


def ranges_of(parameters: Sequence[Parameter]) -> Ranges:
    low, high = np.array([[each.low, each.high] for each in parameters]).reshape(-1, 2).T
    return Ranges(tuple(each.name for each in parameters), low, high)


def present_values(parameters: Sequence[Parameter]) -> np.ndarray:
    """The values that the ``Constant``s have now, which must lie within their ranges."""
    ranges = ranges_of(parameters)
    return ranges.changed(ranges.low, {each.name: each.constant.value for each in parameters})
