"""Snapshot location: adapts a time grid to the optimal adjoint, and then to the state."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._dense.constraints.bounds import ProjectedControl
from ..._dense.time import grids
from ..._dense.time.piecewise import Piecewise
from ..._dense.time.schemes import Euler
from ..._mesh.solvers.stepping import Stepper
from ..._util import checks
from .indicators import ResidualIndicator, state_indicators
from .model_problem import ModelProblem
from .slab import Slab
from .spacetime import solve_slab
from .time_forms import TimeForms, vanishing_at_end

# This ends the refinement if the user's tolerance is out of reach.
MAX_LOCATED_POINTS = 10_000


@dataclass(frozen=True)
class Located:
    """The result of snapshot location, which `Location` shows to the user.

    Attributes:
        indicators: The η_j of each step of the grid.
        iterations: The number of nonlinear steps on each grid that was tried.
        adjoint: It is piecewise linear in time, and in the coordinates of the `ModelProblem`.
    """

    grid: np.ndarray
    indicators: np.ndarray
    control: ProjectedControl
    iterations: list[int]
    adjoint: Piecewise


@dataclass(frozen=True)
class GridRequest:
    """When to stop refining the grid.

    Attributes:
        points, tol: Refinement stops at this many points, or once ``√Σ η_j²`` is at most ``tol``.
        grid: If it is given, the problem is solved on this grid alone.
        least_alpha: A smaller α is raised to this for the purpose of locating.
    """

    points: int = MAX_LOCATED_POINTS
    tol: float = -1.0
    grid: np.ndarray | None = None
    least_alpha: float = 0.0

    @classmethod
    def read(cls, breaks: np.ndarray, **given: Any) -> GridRequest:
        checks.exactly_one(**given)
        if given.get("points") is not None:
            return cls(points=checks.count("points", given["points"], 2, MAX_LOCATED_POINTS))
        if given.get("tol") is not None:
            return cls(tol=checks.positive("tol", given["tol"]))
        grid = grids.read_grid(given["grid"], breaks)
        return cls(points=len(grid), grid=grid)


def locate(
    problem: ModelProblem, budget: GridRequest, method: str, *, alone: bool = False
) -> Located:
    """Refine the grid by the loop of solving, estimating, marking and bisecting (steps 1 and 2).

    ``method`` is one of `spacetime.METHODS`. ``alone`` says that the call runs no other solver, so
    that ``ksp_`` and ``pc_`` options without the prefix ``locate_`` are meant for this one.
    """
    work, alpha = problem.work, max(problem.task.alpha, budget.least_alpha)
    problem = replace(problem, task=replace(problem.task, alpha=alpha))
    options = work.meant_for("locate_", "snes_", *(("ksp_", "pc_", "mat_") if alone else ()))
    forms, indicator = TimeForms(work, problem.comm), ResidualIndicator(problem)
    grid, guess, iterations = budget.grid, None, []
    if grid is None:
        grid = grids.first_grid(problem.task.breaks, budget.points)
    while True:
        slab = Slab(problem, forms, grid)
        solution = solve_slab(slab, guess, method, options, "" if alone else "locate_")
        squares = problem.comm.bcast(indicator(slab, solution))
        iterations.append(solution.iterations)
        if len(grid) >= budget.points or np.sqrt(squares.sum()) <= budget.tol:
            break
        grid, guess = grids.refine_bulk(grid, squares, budget.points), solution.unprojected
    control = ProjectedControl(solution.unprojected, problem.task.bounds)
    adjoint = vanishing_at_end(grid, problem.coupling * solution.adjoint)
    return Located(
        grid=grid,
        indicators=np.sqrt(squares),
        control=control,
        iterations=iterations,
        adjoint=adjoint,
    )


def refine_for_state(problem: ModelProblem, location: Located, times: int) -> np.ndarray:
    """Solve for the state and bisect its worst step, ``times`` times over (steps 3 and 4)."""
    grid, scheme, loads = location.grid, Euler(), problem.loads
    mass, stiffness = problem.mass, problem.stiffness
    stepper = Stepper(problem.work, mass, stiffness, symmetric=True, dimension=problem.dimension)
    for _ in range(times):
        load = scheme.load(problem.task.source.function, grid) @ loads.source
        load += scheme.load(location.control.function, grid) @ loads.actuators
        state = stepper.march(load, problem.initial)
        nodal = np.vstack([state.incoming(), state.final])
        squares = state_indicators(problem.comm, mass, stiffness, grid, nodal)
        squares *= grids.divisible(grid)
        grid = grids.bisect(grid, grids.ranking(squares if squares.any() else np.diff(grid))[:1])
    return grid
