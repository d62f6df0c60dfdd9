"""A first guess at the range that the state will sweep, before there is any plan."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..specification.conditions import Condition
from ..specification.constraints import Constraint
from ..specification.holds import bounds_by_hold, held
from ..specification.probes import Probes
from ..specification.record import COST, PEAK, Specification
from ..time.piecewise import Piecewise


def first_sweep(
    respond: Callable[[np.ndarray], Piecewise],
    tracking: Callable[[Piecewise, Piecewise], float],
    probes: Probes,
    own_limits: tuple[Constraint, ...],
    specification: Specification,
    weight: float,
) -> tuple[float, Piecewise, np.ndarray]:
    """How far the controls have to move the state; and a state and table that show its own range.

    The distance is that from the response at rest to the limits and to the cost's target. If that
    is nothing, the table is the one that moves the state most within the bounds. ``respond`` gives
    a table's state, and ``tracking`` the cost of a state and a control, less the term in α.
    """
    task, holds = probes.task, specification.holds
    lower, upper = bounds_by_hold(task.bounds, holds)
    table, objective = np.clip(0.0, lower, upper), specification.objective
    state = respond(table)
    signal, distances = probes.signal(state, held(holds, table)), [0.0]
    if objective.kind == COST and weight:
        distances.append(np.sqrt(2 * tracking(state, held(holds, table)) / weight))
    wanted = objective.constraints if objective.kind != PEAK else ()
    for constraint in (*specification.constraints, *own_limits, *wanted):
        for inequality in constraint.inequalities:
            condition = Condition(inequality, probes, holds)
            if inequality.has_state and (
                window := condition.window(constraint.start, constraint.end)
            ):
                times = np.linspace(window.first, window.final, 9)
                excess = condition.excess(signal, times, None).max()
                distances.append(excess / condition.state_units().max())
    # A start on a limit is no distance to go, whatever round-off makes of it.
    if max(distances) <= 1e-9 * np.abs(probes.readings.matrix[:, -1]).max(initial=0):
        table = np.where(np.isfinite(upper), upper, np.where(np.isfinite(lower), lower, 0.0))
        return 0.0, respond(table), table
    return float(max(distances)), state, table
