"""A control problem after a time scheme and a grid have been chosen."""

from __future__ import annotations

import numpy as np

from ..constraints.bounds import ProjectedControl
from ..constraints.projection import PointwiseProjection
from ..model.system import System
from ..model.task import Task
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin, Path


class DiscreteProblem:
    """State, adjoint and cost as functions of the control's moments: an `Optimality`.

    The control itself is not discretised: the steps see only its projection on their
    polynomials, which is called its moments here.
    """

    def __init__(self, system: System, task: Task, scheme: Galerkin, grid: np.ndarray) -> None:
        self.system, self.task, self.scheme, self.grid = system, task, scheme, grid
        self.bounds = task.bounds if scheme.exact_adjoint else task.bounds.at_step_ends(grid)
        self.source = scheme.load(task.source.function, grid)
        self.target = scheme.load(task.target.function, grid, backward=True)
        self.law = PointwiseProjection(self.bounds, np.diag(task.alphas))
        if (outputs := task.outputs) is not None:
            offsets = task.offsets()
            self._misfit = scheme.load(outputs.misfit(offsets), grid, backward=True)
            if outputs.cross.any():
                direct = outputs.direct(offsets).simplified()
                direct = direct if scheme.exact_adjoint else scheme.load(direct, grid)
                self.law = PointwiseProjection(self.bounds, self.law.matrix + outputs.gram, direct)

    def moments(self, control: Piecewise) -> Piecewise:
        return self.scheme.load(control, self.grid)

    def state(self, moments: Piecewise, *, data: bool = True) -> Path:
        """The state. Without ``data`` it is the response to the control alone."""
        loads, initial = self.system.loads, self.system.initial
        load = moments @ loads.actuators
        if not data:
            return self.system.march(load, np.zeros_like(initial))
        return self.system.march(load + self.source @ loads.source, initial)

    def seen(self, state: Path) -> Path:
        """``L y``."""
        return self._total(state @ self.system.loads.outputs.T)

    def output_load(
        self, state: Path, moments: Piecewise | None, *, data: bool = True
    ) -> Piecewise:
        """The ν with which the cost of the readings loads the adjoint by ``Lᵀν``."""
        output_load = self.scheme.coupling(self.seen(state))
        if (outputs := self.task.outputs) is None:
            return output_load * 0.0
        output_load = output_load * outputs.weights
        output_load = output_load if moments is None else output_load + moments @ outputs.cross.T
        return output_load + self._misfit if data else output_load

    def adjoint(
        self,
        state: Path,
        moments: Piecewise | None = None,
        push: Piecewise | None = None,
        *,
        data: bool = True,
    ) -> Path:
        """The adjoint. ``push`` is what the multipliers of limits add to ν."""
        system, loads = self.system, self.system.loads
        load, final = system.observe(self.scheme.coupling(state)), system.weigh_final(state.final)
        if data:
            load, final = load - self.target @ loads.target, final - loads.terminal_target[0]
        if len(loads.outputs):
            output_load = self.output_load(state, moments, data=data)
            load = load + (output_load if push is None else output_load + push) @ loads.outputs
        return system.march(load, system.solve_mass(final), backward=True)

    def felt(self, adjoint: Path) -> Path:
        """``Bᵀp``."""
        return self._total(adjoint @ self.system.loads.actuators.T)

    def gradient(
        self, state: Path, moments: Piecewise, push: Piecewise | None = None, *, data: bool = True
    ) -> Path:
        """``Bᵀp`` and the state's direct part. With the law's terms it is the cost's gradient."""
        felt = self.felt(self.adjoint(state, moments, push, data=data))
        if (direct := self._direct(state)) is None:
            return felt
        direct = self.scheme.turned(direct)
        return Path(felt.steps + direct.steps, felt.start + direct.start, backward=True)

    def sensitivity(self, moments: Piecewise, *, data: bool = True) -> Path:
        return self.gradient(self.state(moments, data=data), moments, data=data)

    def lifted(self, gradient: Path, state: Path) -> Piecewise:
        """The `gradient` with each of its parts lifted in its own direction of time."""
        if (direct := self._direct(state)) is None:
            return gradient.continuous()
        return gradient.continuous() + direct.continuous() - self.scheme.turned(direct).continuous()

    def _direct(self, state: Path) -> Path | None:
        outputs = self.task.outputs
        return self.seen(state) @ outputs.cross if outputs and outputs.cross.any() else None

    def _total(self, local: Path) -> Path:
        steps = local.steps.like(self.system.total(local.steps.coefficients))
        return Path(steps, self.system.total(local.start), local.backward)

    def tracking(self, state: Path, control: Piecewise | None = None) -> float:
        """The cost less its term in α: exact for dG, the trapezoid sum for Euler."""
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
        cost = float(total + energy + task.terminal_energy) / 2
        if task.outputs is not None:
            control = control or Piecewise.constant(self.grid, np.zeros(task.bounds.size))
            seen = self.seen(Path(samples, state.start)).steps
            cost += task.outputs.cost(task.readings(seen, control), control)
        return max(cost, 0.0)

    def counted(self, lifted: ProjectedControl, discrete: ProjectedControl) -> Piecewise:
        """The control as the cost counts it, by the same rule as `tracking`."""
        if self.scheme.exact_adjoint:
            return discrete.function
        return _trapezoid_cells(self.grid, lifted(self.grid))


def _trapezoid_cells(grid: np.ndarray, nodal: np.ndarray) -> Piecewise:
    """Each nodal value held up to the neighbouring midpoints: its integral is the trapezoid sum."""
    breaks = np.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]])
    return Piecewise(breaks, nodal[:, None])
