"""The time steps that keep a limit's δ too large. These are estimates, used only to refine."""

from __future__ import annotations

import numpy as np

from ..adapt.budget import SHARES
from ..constraints.report import SURE
from ..model.dense import DenseSystem
from ..model.task import Task
from ..optimise.optimum import Optimum
from ..optimise.stage import SOFT_SHARE
from ..time.grids import LEAST_REDUCTION, divisible, refine_towards
from ..time.piecewise import Piecewise, merge, sum_by_step
from .limit_reports import CheckedLimits, LimitExcess

# In δ, "time" holds the penalty's violation too. It may take all that the basis does not, and the
# scheme's own error aims at half of what the penalty then leaves.
_MOST_FOR_TIME = 1 - SHARES["basis"]
_FOR_THE_SCHEME = (_MOST_FOR_TIME - SOFT_SHARE) / 2


def grid_for_limits(system: DenseSystem, task: Task, checked: CheckedLimits) -> np.ndarray:
    """The optimum's grid, refined for each limit whose part of time is too large."""
    grids = [
        _grid_for(excess, system, task, checked.optimum, checked.response.state)
        for excess, report in zip(checked.excesses, checked.reports)
        if report.shares["time"] > _MOST_FOR_TIME * report.allowed
    ]
    return merge(checked.optimum.grid, *grids)


def _grid_for(
    x: LimitExcess, system: DenseSystem, task: Task, optimum: Optimum, response: Piecewise
) -> np.ndarray:
    """A step's error is its own or is inherited from earlier steps. Each may take half."""
    grid, order = optimum.grid, optimum.scheme.order
    errors = sum_by_step(grid, x.excess.breaks, x.time_errors, np.maximum)  # by step and row
    wanted = max(
        _FOR_THE_SCHEME * x.allowed,
        SURE * x.least_violation,
        LEAST_REDUCTION * errors.max(),
        np.finfo(float).tiny,
    )
    inherited, upstream = np.zeros_like(errors), grid
    if not x.limit.is_budget:
        rows = system.loads.outputs[x.limit.rows]
        at_starts = response(grid[:-1]) - optimum.state(grid[:-1])
        inherited = np.minimum(np.abs(at_starts @ rows.T), errors)
        if (is_harmed := inherited.max(axis=1) > wanted / 2).any():
            squares = _propagated(system, task, optimum, response, rows, is_harmed)
            factor = max(wanted / 4 / inherited.max(), LEAST_REDUCTION)
            upstream = refine_towards(grid, squares, factor, order, 2 * len(grid))
    own = (errors - inherited).max(axis=1) / (wanted / 2 if inherited.any() else wanted)
    own, widths = own * divisible(grid), np.diff(grid)
    halves = (grid[:-1] + widths / 2)[own > 1]
    quarters = (grid[:-1] + np.outer([1 / 4, 3 / 4], widths))[:, own > 2 ** (order - 1)]
    return merge(upstream, halves, quarters.ravel())


def _propagated(
    system: DenseSystem,
    task: Task,
    optimum: Optimum,
    response: Piecewise,
    rows: np.ndarray,
    is_harmed: np.ndarray,
) -> np.ndarray:
    """By step: the square of what its local error adds to ``rows`` at the next harmed step."""
    grid, discrete = optimum.grid, optimum.state
    load = task.source.function @ system.loads.source
    load = load + optimum.control.function @ system.loads.actuators
    residual = load - discrete.derivative() - discrete @ system.stiffness.T
    residual = residual.on(response.breaks, response.degree)
    local = system.march(residual, np.zeros(system.size), restarts=grid).steps
    at_ends = local.ends[np.searchsorted(local.breaks, grid[1:]) - 1]
    harmed_starts = np.append(grid[:-1][is_harmed], np.inf)
    delay = harmed_starts[np.searchsorted(harmed_starts, grid[1:])] - grid[1:]
    # The small extra rate keeps an infinite delay from meeting a rate of zero.
    left = at_ends * np.exp(-np.outer(delay, system.rates + 1e-3 / task.duration))
    return np.max((left @ rows.T) ** 2, axis=1)
