"""A control problem after a time scheme and a grid have been chosen."""

from __future__ import annotations

import numpy as np

from .._system.system import System
from .._system.task import Task
from .._time.piecewise import Piecewise
from .._time.schemes import Galerkin, Path


class DiscreteProblem:
    """State, adjoint and cost as functions of the control's moments: an `Optimality`.

    The control itself is not discretised: the steps see only its projection on their
    polynomials, which is called its moments here.
    """

    def __init__(self, system: System, task: Task, scheme: Galerkin, grid: np.ndarray) -> None:
        self.system, self.task, self.scheme, self.grid = system, task, scheme, grid
        self.alpha = task.alpha
        self.bounds = task.bounds if scheme.exact_adjoint else task.bounds.at_step_ends(grid)
        self.source = scheme.load(task.source.function, grid)
        self.target = scheme.load(task.target.function, grid, backward=True)

    def moments(self, control: Piecewise) -> Piecewise:
        return self.scheme.load(control, self.grid)

    def state(self, moments: Piecewise, *, data: bool = True) -> Path:
        """The state. Without ``data`` it is the response to the control alone."""
        loads, initial = self.system.loads, self.system.initial
        load = moments @ loads.actuators
        if not data:
            return self.system.march(load, np.zeros_like(initial))
        return self.system.march(load + self.source @ loads.source, initial)

    def adjoint(self, state: Path, *, data: bool = True) -> Path:
        system, loads = self.system, self.system.loads
        load, final = system.observe(self.scheme.coupling(state)), system.weigh_final(state.final)
        if data:
            load, final = load - self.target @ loads.target, final - loads.terminal_target[0]
        return system.march(load, system.solve_mass(final), backward=True)

    def sensitivity(self, moments: Piecewise, *, data: bool = True) -> Path:
        """``Bᵀp``. The gradient of the cost is ``αu`` plus what the scheme sees of this."""
        local = self.adjoint(self.state(moments, data=data), data=data)
        local = local @ self.system.loads.actuators.T
        steps = local.steps.like(self.system.total(local.steps.coefficients))
        return Path(steps, self.system.total(local.start), backward=True)

    def tracking(self, state: Path) -> float:
        """The cost less its control term: exact for dG, the trapezoid sum for Euler."""
        system, loads, task = self.system, self.system.loads, self.task
        if self.scheme.exact_adjoint:
            samples, target, energy = state.steps, self.target, task.total_energy()
        else:
            samples = _trapezoid_cells(self.grid, np.vstack([state.incoming(), state.final]))
            target = _trapezoid_cells(self.grid, task.target.function(self.grid))
            energy = samples.widths @ task.energy(self.grid)
        running = samples.dot(system.observe(samples) - target @ (2 * loads.target))
        final = state.final @ (system.weigh_final(state.final) - 2 * loads.terminal_target[0])
        total = system.total(np.array([running + final])).item()
        return max(float(total + energy + task.terminal_energy) / 2, 0.0)

    def effort(self, proposal: Path) -> float:
        """``∫ |u|² dt`` for the clip of ``proposal``, by the same rule as `tracking`."""
        if self.scheme.exact_adjoint:
            return self.bounds.clip(proposal.steps).function.norm() ** 2
        nodal = np.vstack([proposal.steps.starts, proposal.start])
        return _trapezoid_cells(self.grid, np.clip(nodal, *self.task.bounds(self.grid))).norm() ** 2


def _trapezoid_cells(grid: np.ndarray, nodal: np.ndarray) -> Piecewise:
    """Each nodal value held up to the neighbouring midpoints: its integral is the trapezoid sum."""
    breaks = np.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]])
    return Piecewise(breaks, nodal[:, None])
