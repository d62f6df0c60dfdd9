"""Time grids: checking them, and refining them by indicators.

Indicators that agree to round-off count as equal, and the earlier step then goes first. A
grid therefore does not depend on the order of sums, and so not on the number of ranks.
"""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._util import checks
from .piecewise import Piecewise, merge

# The paper's tables are reproduced only from a first grid of this many equal steps.
FIRST_STEPS = 5
# Indicators within this relative distance are tied, so that round-off cannot reorder the steps.
_TIE = 1e-6
# A jump above this fraction of a function's range gets a grid point. Smaller ones are left to the
# indicators, or a measured series would give a point for each sample.
JUMP = 0.05
# One refinement aims to lower the error by at most this factor, as indicators see no further.
LEAST_REDUCTION = 0.02


def read_grid(grid: Any, span: np.ndarray) -> np.ndarray:
    """Check the user's grid, and put its ends exactly on those of ``span``."""
    times = checks.increasing("grid", grid)
    checks.count("The number of times in grid", len(times), 2, checks.MAX_POINTS)
    if np.abs(times[[0, -1]] - span[[0, -1]]).max() > 1e-10 * span[-1]:
        raise ValueError(
            f"grid must run from {span[0]:g} to T = {span[-1]:g}, "
            f"not from {times[0]:g} to {times[-1]:g}."
        )
    times[[0, -1]] = span[[0, -1]]
    return checks.increasing("grid", times)


def read_times(t: Any, span: np.ndarray) -> np.ndarray:
    """Check the time or times at which the user evaluates a result."""
    times, slack = checks.real_array("t", t), 1e-10 * span[-1]
    if len(outside := times[(times < span[0] - slack) | (times > span[-1] + slack)]):
        raise ValueError(f"t = {outside[0]:g} lies outside [{span[0]:g}, {span[-1]:g}].")
    return times


def first_grid(breaks: np.ndarray, points: int) -> np.ndarray:
    """Equal steps, and the user's breakpoints if ``points`` leaves room for them."""
    equal = np.linspace(breaks[0], breaks[-1], min(FIRST_STEPS + 1, points))
    gaps = np.abs(equal[:, None] - breaks).min(axis=1)
    both = merge(breaks, equal[gaps > 1e-9 * (breaks[-1] - breaks[0])])
    return both if len(both) <= points else equal


def with_jumps(grid: np.ndarray, functions: list[Piecewise], points: int) -> np.ndarray:
    """The grid and the times at which the functions jump, if ``points`` leaves room for them."""
    jumps = merge(grid[[0, -1]], *(function.jumps(JUMP) for function in functions))
    after = np.clip(np.searchsorted(jumps, grid), 1, len(jumps) - 1)
    gaps = np.minimum(jumps[after] - grid, grid - jumps[after - 1])
    both = merge(jumps, grid[gaps > 1e-9 * (grid[-1] - grid[0])])
    return both if len(both) <= points else grid


def ranking(indicators: np.ndarray) -> np.ndarray:
    """The indices of the steps in order of falling indicator. Ties go to the earlier step."""
    order = np.argsort(-indicators, kind="stable")
    falling = indicators[order]
    group = np.cumsum(np.append(False, falling[1:] < (1 - _TIE) * falling[:-1]))
    return order[np.lexsort((order, group))]


def divisible(grid: np.ndarray) -> np.ndarray:
    """Which steps are long enough to be halved in floating point."""
    return np.diff(grid) > 1e-13 * (np.abs(grid[1:]) + 1e-3 * (grid[-1] - grid[0]))


def bisect(grid: np.ndarray, steps: np.ndarray) -> np.ndarray:
    return merge(grid, (grid[steps] + grid[steps + 1]) / 2)


def refine_bulk(grid: np.ndarray, squares: np.ndarray, points: int) -> np.ndarray:
    """Bisect the fewest steps that hold half the sum of ``squares`` (Dörfler's marking).

    The new grid has at most ``points`` points.
    """
    squares = squares * divisible(grid)
    if not squares.any():
        squares = np.diff(grid) ** 3
    order = ranking(squares)
    marked = np.searchsorted(np.cumsum(squares[order]), (0.5 - _TIE) * squares.sum()) + 1
    return bisect(grid, order[: min(marked, points - len(grid))])


def refine_towards(
    grid: np.ndarray, squares: np.ndarray, reduction: float, order: int, points: int
) -> np.ndarray:
    """Halve or quarter the fewest steps expected to scale the error by ``reduction``.

    Args:
        grid: The grid.
        squares: The squared error that each step causes.
        reduction: The wanted ratio of new error to old.
        order: The power of the step size with which the error falls.
        points: The most points that the new grid may have.
    """
    squares = squares * divisible(grid)
    shrink = 4.0**-order
    # The first halving of a step costs one point, the second costs two.
    decreases = (1 - shrink) * np.concatenate([squares, shrink * squares])
    costs = np.repeat([1, 2], len(squares))
    ranked = ranking(decreases / costs)
    ranked = ranked[decreases[ranked] > 0]
    wanted = min((1 - reduction**2) * squares.sum(), (1 - shrink**2 / 2) * decreases.sum())
    enough = np.searchsorted(np.cumsum(decreases[ranked]), wanted) + 1
    affordable = np.searchsorted(np.cumsum(costs[ranked]), points - len(grid), side="right")
    level, step = np.divmod(ranked[: min(enough, affordable)], len(squares))
    left, right = grid[step], grid[step + 1]
    middle, twice = (left + right) / 2, level == 1
    return merge(grid, middle, (left + middle)[twice] / 2, (middle + right)[twice] / 2)


def step_classes(widths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The step sizes that differ by more than round-off, and each step's index among them."""
    _, first, index = np.unique(
        np.round(np.log2(widths) * 2.0**36), return_index=True, return_inverse=True
    )
    return widths[first], index
