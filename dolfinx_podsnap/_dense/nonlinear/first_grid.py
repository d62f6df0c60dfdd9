"""The first time grid of a nonlinear problem, which must see every event in the data."""

from __future__ import annotations

import numpy as np

from ..model.task import Task
from ..specification.holds import snap
from ..time.grids import bisect, divisible, first_grid
from ..time.piecewise import Piecewise, merge, sum_by_step
from .equations import Forcing, jumps

_EQUAL_STEPS = 10
# A log with more pieces than this gives the grid only its jumps, or it would set the grid's size.
_MOST_KINKS = 64
# A step is halved while it misses this share of a function of time inside a term.
_MISFIT = 0.01
# Those functions are known to this relative accuracy, so a smaller event is not looked for.
_NOISE = 1e-6
# If more steps than this hide an event, it is a ripple, which some stage will meet.
_FEW_EVENTS = 16


def starting_grid(
    task: Task, forcing: Forcing, control: list[Piecewise], holds: np.ndarray | None = None
) -> np.ndarray:
    """Equal steps and any ``holds``, cut where the data or the ``control`` jump or bend."""
    data = [*task.data, *forcing.profiles, forcing.drives, *forcing.timing, task.bounds.limits]
    data += [*control, *(limit.profiles.function for limit in task.limits)]
    kinks = [f.breaks for f in data if f.degree <= 1 and len(f.breaks) <= _MOST_KINKS]
    breaks = merge(task.breaks, jumps(data), *kinks)
    breaks = breaks if holds is None else merge(holds, snap(breaks, holds))
    equal = np.linspace(breaks[0], breaks[-1], _EQUAL_STEPS + 1)
    is_apart = np.abs(equal[:, None] - breaks).min(axis=1) > (equal[1] - equal[0]) / 5
    return merge(breaks, equal[is_apart])


def resolving_terms(
    grid: np.ndarray, task: Task, forcing: Forcing, tol: float, max_points: int
) -> np.ndarray:
    """Halve steps until the stages see the terms' own functions of time, such as a brief flash."""
    if len(grid) > max_points:
        return first_grid(task.breaks, max_points)
    while rough := [step for f in forcing.timing for step in _unresolved(f, grid, tol)]:
        if len(finer := bisect(grid, np.unique(rough))) > max_points:
            break
        grid = finer
    return grid


def _unresolved(function: Piecewise, grid: np.ndarray, tol: float) -> np.ndarray:
    """The steps that miss much of the function, and the few that hide a small event of it.

    The estimate halves the steps, so it is blind to what the halves miss as well.
    """

    def missed(steps: np.ndarray) -> np.ndarray:
        misfit = function - function.project(steps, 2)
        return np.sqrt(sum_by_step(grid, misfit.breaks, misfit.squares()))

    own, halved = missed(grid), missed(bisect(grid, np.flatnonzero(divisible(grid))))
    size, swing = function.norm(), (function - function.project(grid[[0, -1]], 0)).norm()
    hides = halved > np.maximum(own / 2, max(tol * swing, _NOISE * size))
    is_rough = (own > _MISFIT * size) | hides & (hides.sum() <= _FEW_EVENTS)
    return np.flatnonzero(is_rough & (np.diff(grid) > _NOISE * np.ptp(grid)))
