"""A linear-quadratic control problem on one time grid, by variational discretisation."""

from __future__ import annotations

import numpy as np

from ..constraints.bounds import ProjectedControl
from ..constraints.projection import PointwiseProjection
from ..model.system import System
from ..model.task import Task
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin, Path


class DiscreteProblem:
    """Gives state, adjoint, gradient and cost for a control's moments. It is an `Optimality`.

    The control itself is not discretised. The time steps depend only on its L² projection on their
    polynomials, which is called its moments. With ``data=False`` a method leaves out the initial
    state, the source and the targets, and so applies only the linear part of its affine map.

    Attributes:
        source, target: The loads' profiles as the scheme discretises them.
        law: The pointwise projection that takes the `gradient` to the control.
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
        """Solve the state equation forward in time."""
        loads, initial = self.system.loads, self.system.initial
        load = moments @ loads.actuators
        if not data:
            return self.system.march(load, np.zeros_like(initial))
        return self.system.march(load + self.source @ loads.source, initial)

    def seen(self, state: Path) -> Path:
        """The state's part ``L y`` of the readings, summed over the ranks."""
        return self._total(state @ self.system.loads.outputs.T)

    def output_load(
        self, state: Path, moments: Piecewise | None, *, data: bool = True
    ) -> Piecewise:
        """The derivative ν of the readings' cost in L y. It loads the adjoint with Lᵀν."""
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
        multiplier_load: Piecewise | None = None,
        *,
        data: bool = True,
    ) -> Path:
        """Solve the adjoint equation backward in time. Multipliers add ``multiplier_load`` to ν."""
        system, loads = self.system, self.system.loads
        load, final = system.observe(self.scheme.coupling(state)), system.weigh_final(state.final)
        if data:
            load, final = load - self.target @ loads.target, final - loads.terminal_target[0]
        if len(loads.outputs):
            output_load = self.output_load(state, moments, data=data)
            load = (
                load
                + (output_load if multiplier_load is None else output_load + multiplier_load)
                @ loads.outputs
            )
        return system.march(load, system.solve_mass(final), backward=True)

    def felt(self, adjoint: Path) -> Path:
        """The adjoint's part ``Bᵀp`` of the gradient, summed over the ranks."""
        return self._total(adjoint @ self.system.loads.actuators.T)

    def gradient(
        self,
        state: Path,
        moments: Piecewise,
        multiplier_load: Piecewise | None = None,
        *,
        data: bool = True,
    ) -> Path:
        """The part of the cost's gradient that depends on the state, ``Bᵀp + Xᵀ L y``.

        X is `Outputs.cross`. The terms in the control alone are added by ``law.residual``.
        """
        of_adjoint = self.felt(self.adjoint(state, moments, multiplier_load, data=data))
        if (direct := self._direct(state)) is None:
            return of_adjoint
        direct = self.scheme.turned(direct)
        return Path(of_adjoint.steps + direct.steps, of_adjoint.start + direct.start, backward=True)

    def sensitivity(self, moments: Piecewise, *, data: bool = True) -> Path:
        """The `gradient` for these moments, at the cost of one state and one adjoint solve."""
        return self.gradient(self.state(moments, data=data), moments, data=data)

    def lifted(self, gradient: Path, state: Path) -> Piecewise:
        """Reconstruct a continuous `gradient`: Bᵀp backward in time, and ``Xᵀ L y`` forward."""
        if (direct := self._direct(state)) is None:
            return gradient.continuous()
        return gradient.continuous() + direct.continuous() - self.scheme.turned(direct).continuous()

    def _direct(self, state: Path) -> Path | None:
        """The gradient's term ``Xᵀ L y``, or None if X is zero."""
        outputs = self.task.outputs
        return self.seen(state) @ outputs.cross if outputs and outputs.cross.any() else None

    def _total(self, local: Path) -> Path:
        steps = local.steps.like(self.system.total(local.steps.coefficients))
        return Path(steps, self.system.total(local.start), local.backward)

    def tracking(self, state: Path, control: Piecewise | None = None) -> float:
        """The cost without its term in α. It is exact for dG, and a trapezoid sum for Euler."""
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
        """The control to be integrated in the cost, by the same quadrature as in `tracking`."""
        if self.scheme.exact_adjoint:
            return discrete.function
        return _trapezoid_cells(self.grid, lifted(self.grid))


def _trapezoid_cells(grid: np.ndarray, nodal: np.ndarray) -> Piecewise:
    """Extend each nodal value to the nearest midpoints, so that integrals are trapezoid sums."""
    breaks = np.concatenate([grid[:1], (grid[1:] + grid[:-1]) / 2, grid[-1:]])
    return Piecewise(breaks, nodal[:, None])
