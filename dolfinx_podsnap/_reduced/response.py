"""The response of a reduced problem to a given control."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._basics import checks
from .._bound.bound import fine_degree
from .._optimise.discrete import DiscreteProblem
from .._time.grids import bisect, divisible
from .._time.piecewise import Piecewise
from .._time.schemes import Galerkin
from .problem import ReducedProblem


@dataclass(frozen=True)
class Trajectory:
    """A reduced state in time, with J less its control term, and J."""

    state: Piecewise
    tracking: float
    cost: float


def respond(reduced: ReducedProblem, control: Piecewise) -> Trajectory:
    """March by dG of high degree, halving the steps at whose start the state jumps."""
    task = reduced.task
    scheme = Galerkin(max(fine_degree(task), control.degree))
    grid = task.partition(control.breaks)
    for _ in range(40):
        problem = DiscreteProblem(reduced.system, task, scheme, grid)
        path = problem.state(problem.moments(control))
        jumps = np.linalg.norm(path.incoming() - path.steps.starts, axis=1)
        rough = (jumps > 1e-10 * np.abs(path.steps.ends).max(initial=0)) & divisible(grid)
        if not rough.any() or len(grid) > checks.MAX_POINTS:
            break
        grid = bisect(grid, np.flatnonzero(rough))
    tracking = problem.tracking(path)
    return Trajectory(path.continuous(), tracking, tracking + task.alpha / 2 * control.norm() ** 2)
