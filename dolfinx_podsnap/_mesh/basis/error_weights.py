"""What `solve` asks of its basis."""

from __future__ import annotations

import numpy as np

from ..._dense.error.certificate import Constants
from ..._dense.model.task import Task
from .targets import ErrorWeights

BASIS_SHARE = 0.2  # of the tolerance, for the state's residual and again for the adjoint's
_RESPONSES = 7e-3  # relative error in an actuator's step response; `Model.simulate` promises 1 %
_STATE, _ADJOINT = (10, 7e-3), (50, 5e-2)  # their relative errors: times tol, and at most
# A small basis is made better than asked, to serve other problems too.
_CHEAP_MODES, _MOST_SPARE = 70, 30

ROUGH = ErrorWeights(relative_state=1 / _RESPONSES, responses=1 / _RESPONSES)
"""Enough to find the control, though not to bound its error."""


def for_the_bound(
    task: Task, constants: Constants, tol: float, allowed: float, for_limits: float, modes: int
) -> ErrorWeights:
    """The slopes of the bound in each error, over its share of what is allowed.

    Args:
        task, constants: Of the problem.
        tol: The user's relative tolerance, which the fields follow.
        allowed: The error in the control. Zero, as for a control of zero, asks for nothing yet.
        for_limits: The state's error that the limits allow at any time.
        modes: The size of the basis so far.
    """
    spare = float(np.clip((_CHEAP_MODES / max(modes, 1)) ** 3, 1, _MOST_SPARE))
    unit = spare / (BASIS_SHARE * allowed) if allowed else 0.0
    in_cost = unit / (2 * np.sqrt(task.alpha))
    state, adjoint = (min(times * (tol or 1e-4), most) for times, most in (_STATE, _ADJOINT))
    return ErrorWeights(
        state=np.sqrt(constants.observation) * in_cost,
        final_state=max(np.sqrt(constants.terminal) * in_cost, 1 / (for_limits or np.inf)),
        relative_state=1 / state,
        relative_adjoint=1 / adjoint,
        responses=1 / _RESPONSES,
        actuators=task.scales * unit / task.alpha,
        outputs=task.sensor_scales * in_cost,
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
