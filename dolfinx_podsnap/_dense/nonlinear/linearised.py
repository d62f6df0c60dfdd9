"""The linear-quadratic problem that is nearest to a nonlinear one along a trajectory."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np

from ..model.dense import DenseSystem
from ..model.system import Loads, System
from ..model.task import Task
from ..optimise.discrete import DiscreteProblem
from ..optimise.riccati import Riccati, steps_of
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin, Path
from .collocation import StageTrajectory, Steps
from .equations import Equations, StepMatrix, jumps


@dataclass(frozen=True)
class Tangent:
    """The `System` of the time steps, linearised along a trajectory. ``cost`` supplies its cost.

    Run backward it is the exact adjoint. That starts from ``M p``, so no mass is inverted.
    """

    cost: System
    steps: Steps
    matrices: Sequence[StepMatrix]

    @property
    def loads(self) -> Loads:
        return self.cost.loads

    @property
    def initial(self) -> np.ndarray:
        return self.cost.initial

    def observe(self, state: Piecewise) -> Piecewise:
        return self.cost.observe(state)

    def weigh_final(self, state: np.ndarray) -> np.ndarray:
        return self.cost.weigh_final(state)

    def solve_mass(self, load: np.ndarray) -> np.ndarray:
        return load

    def total(self, local: np.ndarray) -> np.ndarray:
        return self.cost.total(local)

    def march(self, load: Piecewise, start: np.ndarray, backward: bool = False) -> Path:
        stages, carried = self.steps.rule.values @ load.coefficients, start
        if backward:
            stages *= self.steps.weights[..., None]
            for j in reversed(range(len(stages))):
                stages[j, -1] += carried
                stages[j] = self.matrices[j].solve(stages[j], transposed=True)
                carried = self.matrices[j].left(stages[j])
            stages /= self.steps.weights[..., None]
            start = stages[-1, -1]
        else:
            for j, matrix in enumerate(self.matrices):
                stages[j] = matrix.solve(stages[j] + matrix.entered(carried))
                carried = stages[j, -1]
        return Path(self.steps.function(stages), start, backward)


def step_matrices(equations: Equations, motion: StageTrajectory) -> list[StepMatrix]:
    steps = motion.steps
    return [
        equations.step_matrix(motion.step(j), steps.rule.derivative / width)
        for j, width in enumerate(steps.widths)
    ]


def actuators(
    equations: Equations, steps: Steps, matrices: Sequence[StepMatrix], controls: int
) -> np.ndarray:
    """The load of a unit change of each control, of shape (steps, stages, size, controls)."""
    loads = -np.array([matrix.by_drive[..., :controls] for matrix in matrices])
    for control in range(controls):
        own = steps.forcing.owners == control
        loads[..., control] += steps.profiles[..., own] @ equations.loads[own]
    return loads


class Linearised(DiscreteProblem):
    """An `Optimality` whose gradient at the trajectory's control is the nonlinear problem's.

    Its Hessian is Gauss and Newton's, which leaves out the curvature of the equations, and so
    is never indefinite.

    Attributes:
        motion: The trajectory about which the equations are linearised.
        centre: The moments of its control, which are its L² projection on the steps' polynomials.
    """

    def __init__(
        self, equations: Equations, cost: System, task: Task, motion: StageTrajectory
    ) -> None:
        steps, controls = motion.steps, task.bounds.size
        self.matrices = step_matrices(equations, motion)
        self.motion, self.tangent = motion, Tangent(cost, steps, self.matrices)
        super().__init__(self.tangent, task, Galerkin(steps.scheme.degree), steps.grid)
        self.centre = self.moments(motion.control)
        self._actuators = actuators(equations, steps, self.matrices, controls)

    def state(self, moments: Piecewise, *, data: bool = True) -> Path:
        steps = self.motion.steps
        change = steps.rule.values @ (moments - self.centre if data else moments).coefficients
        load = steps.function((self._actuators @ change[..., None])[..., 0])
        path = self.tangent.march(load, np.zeros_like(self.motion.initial))
        return Path(path.steps + self.motion.path.steps, self.motion.initial) if data else path

    def felt(self, adjoint: Path) -> Path:
        """``B(t)ᵀp``, where B(t) is the derivative of the load by the controls at each stage."""
        steps = self.motion.steps
        stages = steps.rule.values @ adjoint.steps.coefficients
        felt = self.tangent.total((stages[:, :, None] @ self._actuators)[:, :, 0])
        return Path(steps.function(felt), felt[-1, -1], backward=True)

    def lifted(self, gradient: Path, state: Path) -> Piecewise:
        """Where a coefficient jumps, so may the gradient, and that jump is no error to lift."""
        lifted, forcing = super().lifted(gradient, state), self.motion.steps.forcing
        true = np.isin(self.grid[1:], jumps(forcing.timing + forcing.shapes))
        lifted.coefficients[true] = gradient.steps.on(self.grid, lifted.degree).coefficients[true]
        return lifted

    def moved(self, moments: Piecewise) -> StageTrajectory:
        """The trajectory for a control with other moments, to first order."""
        stages = self.motion.steps.rule.values @ self.state(moments).steps.coefficients
        return replace(self.motion, control=moments, stages=stages)

    def growth(self) -> float:
        """The greatest factor by which a change of all the initial coordinates is magnified."""
        steps, start = self.motion.steps, np.ones_like(self.motion.initial)
        path = self.tangent.march(steps.function(np.zeros_like(self.motion.stages)), start)
        return float(np.linalg.norm(path.steps.ends, axis=1).max() / np.linalg.norm(start))

    def sweep(self, system: DenseSystem) -> Riccati:
        """The Riccati solver of the Newton systems, for reduced equations and ``system``'s cost."""
        steps = steps_of(self._response(), self.motion.steps.widths, system, self.task.outputs)
        return Riccati(steps, system.terminal, system.loads.outputs)

    def _response(self) -> np.ndarray:
        rule = self.motion.steps.rule
        count, stages, size, controls = self._actuators.shape
        response = np.zeros((count, stages, size, size + 1 + controls * stages))
        driven = self._actuators[..., None] * rule.values[:, None, None]
        response[..., size + 1 :] = driven.reshape(count, stages, size, -1)
        for j, matrix in enumerate(self.matrices):
            response[j, ..., :size] = matrix.entry  # type: ignore[attr-defined]
            response[j] = np.tensordot(rule.fit, matrix.solve(response[j]), axes=1)
        return response
