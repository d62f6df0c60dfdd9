"""The limits that a problem states, after their checks."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._dense.constraints.limits import (
    BUDGET,
    SIDES,
    STATE,
    Limit,
    check_order,
    read_limit,
    read_pair,
)
from ..._util import checks
from .inputs import Reader
from .sensors import StatedSensor


def read_limits(read: Reader, sensors: list[StatedSensor], budget: Any) -> tuple[Limit, ...]:
    """Read the limits that need no mesh: those of the sensors, and the budget."""
    limits = read_limit(BUDGET, BUDGET, 1, budget, None, read.span)
    for row, sensor in enumerate(sensors):
        for sign, side in SIDES.items():
            label, value = f"The {side} limit of {sensor.label}", getattr(sensor, side)
            if own := read_limit(label, sensor.name, sign, value, np.array([row]), read.span):
                if sensor.name in (BUDGET, STATE):
                    raise ValueError(f"{sensor.label} has a limit, so it needs another name.")
                limits += own
    check_order(limits, read.span)
    return limits


def read_state_bounds(read: Reader, state_bounds: Any) -> dict[int, Any]:
    """Read each side as the target is read. The key is -1 for the lower and 1 for the upper."""
    sides = read_pair(STATE, state_bounds)
    if len(sides) == 2 and all(map(checks.is_number, sides.values())) and sides[-1] > sides[1]:
        raise ValueError(
            f"The lower limit of {STATE}, {sides[-1]:g}, is above its upper limit, {sides[1]:g}."
        )

    def datum(sign: int, value: Any) -> Any:
        if checks.is_number(value) or (callable(value) and not hasattr(value, "ufl_shape")):
            value = value if hasattr(value, "times") else [(value, 1.0)]
        return read.datum(f"the {SIDES[sign]} limit of {STATE}", value, may_be_form=False)

    data = {sign: datum(sign, value) for sign, value in sides.items()}
    return {sign: side for sign, side in data.items() if not isinstance(side, list) or side}
