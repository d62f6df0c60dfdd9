"""What `solve` asks of its basis."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._dense.adapt.budget import SHARES
from ..._dense.error.certificate import Constants
from ..._dense.model.task import Task
from .targets import ErrorWeights

# The relative error in the response to an actuator's step. `Model.simulate` warns above 1 %.
_RESPONSES = 7e-3
# A basis of fewer modes than this costs little. It is made up to _MOST_SPARE times better than the
# bound needs, so that its model also proves changed problems.
_CHEAP_MODES, _MOST_SPARE = 70, 30

ROUGH = ErrorWeights(relative_state=1 / _RESPONSES, responses=1 / _RESPONSES)
"""Enough to find the control, though not to bound its error."""


def slopes_of_bound(task: Task, constants: Constants) -> ErrorWeights:
    """The largest derivatives of the control's bound ``(b + √(b² + αa²)) / 2α`` by each error."""
    per_a = 1 / (2 * np.sqrt(task.alpha))
    return ErrorWeights(
        state=np.sqrt(constants.observation) * per_a,
        final_state=np.sqrt(constants.terminal) * per_a,
        actuators=task.scales / task.alpha,
        outputs=task.sensor_scales * per_a,
    )


def for_the_bound(
    task: Task, constants: Constants, tol: float, allowed: float, for_limits: float, modes: int
) -> ErrorWeights:
    """The slopes of the bound over the basis' share of what is allowed, and the fields' accuracy.

    Args:
        task, constants: The problem's data, and the constants of its error bound.
        tol: The user's relative tolerance. The fields that the solution shows follow it loosely.
        allowed: The error allowed in the control, in L²(0, T). If it is zero, as for a control of
            zero, the terms of the bound get no weight.
        for_limits: The state's error that the limits allow at any time.
        modes: The size of the basis so far.
    """
    spare = float(np.clip((_CHEAP_MODES / max(modes, 1)) ** 3, 1, _MOST_SPARE))
    unit = spare / (SHARES["basis"] * allowed) if allowed else 0.0
    weights, tol = slopes_of_bound(task, constants).scaled(unit), tol or 1e-4
    return replace(
        weights,
        final_state=max(weights.final_state, 1 / (for_limits or np.inf)),
        relative_state=1 / min(10 * tol, _RESPONSES),
        relative_adjoint=1 / min(50 * tol, 0.05),
        responses=1 / _RESPONSES,
    )


def for_any_bound(task: Task) -> ErrorWeights:
    """Weights on every term of the bound, so large that no basis meets them."""
    huge = 1e30
    return ErrorWeights(
        state=huge,
        final_state=huge,
        relative_adjoint=huge,
        actuators=huge * task.scales,
        outputs=huge * task.sensor_scales,
    )
