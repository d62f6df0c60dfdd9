"""Estimates of the error, as the change under a finer grid, and the refinement that follows them.

The state is held to the tolerance as well as the control, since a control that lies on its bounds
would otherwise pass with any state.
"""

from __future__ import annotations

from dataclasses import astuple, dataclass, replace

import numpy as np

from ..adapt.goal import Goal
from ..model.task import Task
from ..optimise.optimum import Optimum
from ..optimise.stage import SOFT_SHARE
from ..time.grids import bisect, divisible, first_grid, refine_towards
from ..time.piecewise import Piecewise, merge, sum_by_step
from .equations import Forcing, jumps
from .keeping import passed_by_step
from .problem import PENALTY_SHARE, NonlinearProblem, NonlinearSolution, padded

FIRST_STEPS = 10
_MOST_KINKS = 64  # a datum with more pieces is left to the estimate, but for its jumps
_SLIVER = 0.2  # of an equal step: a point nearer than this to a break is left out
_TIMING_MISFIT, _TIMING_PASSES = 0.01, 20  # what a step may miss of a term's function of time
_TIMING_NOISE = 1e-6  # such a function is known no better
_FEW_EVENTS = 16  # more steps than this with an event in them are met by some stage
_UPSTREAM = 0.2  # the share of a step's excess that is blamed on the step before
_REDUCTION = 0.05  # of the error at one refinement, at most
_FINER_SHARE = 0.15  # of the change, which the optimiser may leave on the finer grid
_LOOSEST_STATE = 1e-2
_WATCHED = 0.85  # of a limit's allowance; dofs that are not watched may take the rest


@dataclass(frozen=True)
class Change:
    """A distance between two solutions, in L²(0, T): of their controls, and of their states.

    Attributes:
        limits: By how much a limit may be passed because of it, in allowances.
    """

    control: float
    state: float
    limits: float = 0.0

    def __add__(self, other: Change) -> Change:
        return Change(*(a + b for a, b in zip(astuple(self), astuple(other))))

    def over(self, allowed: Change) -> float:
        """The largest ratio."""
        return max(map(_ratio, astuple(self), astuple(allowed)))


def _ratio(size: float, allowed: float) -> float:
    return size / allowed if allowed else np.inf if size else 0.0


def starting_grid(task: Task, forcing: Forcing, control: list[Piecewise], goal: Goal) -> np.ndarray:
    """Equal steps, cut where the data jump or bend, so that no pulse falls between the stages."""
    data = [
        *task.data,
        *forcing.profiles,
        forcing.drives,
        *forcing.timing,
        task.bounds.limits,
        *control,
    ]
    data += [limit.profiles.function for limit in task.limits]
    pieces = [f.breaks for f in data if f.degree <= 1 and len(f.breaks) <= _MOST_KINKS]
    breaks = merge(task.breaks, jumps(data), *pieces)
    equal = np.linspace(breaks[0], breaks[-1], FIRST_STEPS + 1)
    apart = np.abs(equal[:, None] - breaks).min(axis=1) > _SLIVER * task.duration / FIRST_STEPS
    grid = merge(breaks, equal[apart])
    # The terms see their own functions of time only at the stages.
    for _ in range(_TIMING_PASSES):
        rough = [step for f in forcing.timing for step in _unresolved(f, grid, goal.tol)]
        if not rough or len(finer := bisect(grid, np.unique(rough))) > goal.max_points:
            break
        grid = finer
    return grid if len(grid) <= goal.max_points else first_grid(task.breaks, goal.max_points)


def _unresolved(function: Piecewise, grid: np.ndarray, tol: float) -> np.ndarray:
    """The steps that miss much of the function, and the few that hide a small event of it.

    The estimate halves the steps, so it is blind to what the halves miss as well.
    """

    def missed(steps: np.ndarray) -> np.ndarray:
        misfit = function - function.project(steps, 2)
        return np.sqrt(sum_by_step(grid, misfit.breaks, misfit.squares()))

    own, halved = missed(grid), missed(bisect(grid, np.flatnonzero(divisible(grid))))
    size, swing = function.norm(), (function - function.project(grid[[0, -1]], 0)).norm()
    hides = halved > np.maximum(own / 2, max(tol * swing, _TIMING_NOISE * size))
    return np.flatnonzero((own > _TIMING_MISFIT * size) | hides & (hides.sum() <= _FEW_EVENTS))


def allowed(problem: NonlinearProblem, found: NonlinearSolution) -> Change:
    goal, optimum, equations = problem.goal, found.optimum, problem.equations
    size = (optimum.state * equations.lengths).norm()
    noise = 1e-12 * equations.level * np.sqrt(problem.task.duration)
    if found.duals is None:
        return Change(0.0, goal.atol + goal.tol * size + noise)

    def normal_size(_: object) -> float:
        data = np.sqrt(2 * optimum.tracking + problem.task.total_energy())
        return float(data * found.gain / (problem.task.alpha + found.gain**2))

    # A control below 1e-8 of the normal one counts as zero, whatever its error.
    shares = {"basis": optimum.control.norm, "rounding": 0.0}
    control = goal.allowed(replace(optimum, shares=shares), normal_size)
    relative = goal.tol + _ratio(goal.atol, optimum.control.norm)
    return Change(control, min(relative, _LOOSEST_STATE) * size + noise, _WATCHED)


def differences(
    problem: NonlinearProblem, one: NonlinearSolution, other: NonlinearSolution
) -> tuple[Piecewise, Piecewise]:
    """Of the controls, and of the states less their walls."""
    size, walls = problem.equations.size, problem.equations.walls
    states = padded(one.optimum.state, size) - padded(other.optimum.state, size)
    return one.optimum.control.function - other.optimum.control.function, states.part(
        slice(walls, None)
    )


def change(problem: NonlinearProblem, one: NonlinearSolution, other: NonlinearSolution) -> Change:
    return Change(*(difference.norm() for difference in differences(problem, one, other)))


def time_error(
    problem: NonlinearProblem, found: NonlinearSolution
) -> tuple[Change, np.ndarray, Optimum]:
    """From a solve with every step halved: the error, how much each step is to blame, and the
    optimum with that grid's response to its control.
    """
    grid = found.optimum.grid
    finer = problem.solve(bisect(grid, np.flatnonzero(divisible(grid))), found, _FINER_SHARE)
    # The finer solution has an error too. At a kink or in a layer it is still half as large.
    control, state = (each * 2.0 for each in differences(problem, found, finer))
    error, most = Change(control.norm(), state.norm()), allowed(problem, found)

    # A difference shows where an error ends up. The jumps of the steps show where it is made.
    def spread(difference: Piecewise) -> np.ndarray:
        return _unit(sum_by_step(grid, difference.breaks, difference.squares()))

    def made(gaps: np.ndarray) -> np.ndarray:
        return _unit(np.diff(grid) * np.sum(gaps[:, problem.equations.walls :] ** 2, axis=1))

    path = found.motion.path
    forward = made(path.steps.starts - path.incoming())
    squares = min(_ratio(error.state, most.state), 1e9) ** 2 * (spread(state) + 2 * forward) / 3
    if found.duals is not None:
        adjoint = found.motion.steps.function(found.duals.adjoint)
        backward = made(adjoint.ends - np.vstack([adjoint.starts[1:], adjoint.ends[-1:]]))
        blame = (4 * spread(control) + forward + backward) / 6
        squares += min(_ratio(error.control, most.control), 1e9) ** 2 * blame
        answer = problem.simulated(finer.start, found.optimum.control).optimum
        response = replace(
            found.optimum, state=answer.state, tracking=answer.tracking, cost=answer.cost
        )
        passed = passed_by_step(problem, response, grid)
        error = replace(error, limits=float(passed.max()))
        own = np.maximum(passed - SOFT_SHARE * PENALTY_SHARE, 0) ** 2
        own[:-1] += _UPSTREAM * own[1:]
        return error, squares + (error.limits / most.limits) ** 2 * _unit(own), response
    return error, squares, found.optimum


def refined(
    problem: NonlinearProblem, grid: np.ndarray, squares: np.ndarray, by: float
) -> np.ndarray:
    order = min(problem.goal.scheme.order, 3)
    return refine_towards(grid, squares, max(by, _REDUCTION), order, problem.goal.max_points)


def _unit(squares: np.ndarray) -> np.ndarray:
    return squares / (squares.sum() or 1.0)
