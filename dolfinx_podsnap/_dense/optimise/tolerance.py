"""The error that an optimal control may have, also where that control is zero."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..adapt.goal import Goal
from .optimum import Optimum


def allowed_error(goal: Goal, found: Optimum, normal_size: Callable[[Optimum], float]) -> float:
    """``atol + tol ‖u‖``, unless the control u is zero.

    A zero control has no size to be relative to. It is measured against a thousandth of
    ``normal_size``, the control that such data normally call for, or against more of that where
    round-off is near.
    """
    size, shares = found.control.norm, found.shares or {}
    control = found.control.clipped
    is_held_off_zero = control.function.coefficients.mT[control.side != 0].any()
    if size > found.bound or is_held_off_zero:
        return goal.atol + goal.tol * size
    normal = normal_size(found)
    if size > 1e-8 * normal:
        return goal.atol + goal.tol * size
    if normal == 0 and shares["basis"] == 0:  # The data are zero, outside the basis too.
        return goal.atol + found.bound
    wanted = goal.tol * normal
    return goal.atol + float(np.clip(1e3 * shares["rounding"], 1e-3 * wanted, wanted))
