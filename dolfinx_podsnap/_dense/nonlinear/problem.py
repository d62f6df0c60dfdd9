"""A reduced nonlinear problem on one grid: its response to a control, and its optimum."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._util.report import Report
from ..adapt.budget import SHARES
from ..adapt.goal import Goal
from ..constraints.bounds import ProjectedControl
from ..linear.response import Trajectory
from ..optimise.discrete import DiscreteProblem
from ..optimise.optimum import Optimum
from ..optimise.penalised import Guess
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin
from .collocation import StageTrajectory, Steps
from .descent import UNSTABLE, Descent
from .gauss_newton import gauss_newton
from .marching import Breakdown, carried_on, march_splitting
from .model import ReducedModel

# A control that cannot keep the limits is found to this relative accuracy. Only its violation
# matters, and away from the conflict the control is not determined.
_ROUGHLY = 1e-2


@dataclass(frozen=True)
class Duals:
    """The adjoint at every stage, and the amounts of the target's loads and of the readings."""

    adjoint: np.ndarray
    target: np.ndarray
    output_load: np.ndarray


@dataclass(frozen=True)
class NonlinearSolution:
    """An optimum or, with no ``duals``, the response to a given control.

    Attributes:
        start: The response to the control from which the solve began.
        motion: The trajectory of the result; for an optimum, as the last linearisation predicts it.
        remainder, slowness, stalled: See `Converged`.
        gain: An estimate of the norm of the map from control to state.
        growth: The factor by which the linearised equations magnify a change of the initial state.
    """

    start: StageTrajectory
    motion: StageTrajectory
    optimum: Optimum
    duals: Duals | None = None
    remainder: float = 0.0
    slowness: float = 1.0
    stalled: bool = False
    gain: float = 0.0
    growth: float = 1.0

    @property
    def is_unstable(self) -> bool:
        return self.growth > UNSTABLE

    def without_symmetry(self) -> NonlinearSolution:
        """As a start, with each control changed by its own factor, of up to a fifth.

        Descent keeps the symmetry of its start, and with equal heaters may then end in a saddle.
        """
        control = self.optimum.discrete_control
        if control.bounds.size == 1:
            return self
        factors = 0.8 + 0.4 * (np.arange(control.bounds.size) * 0.618 % 1)
        control = replace(control, unprojected=control.function * factors)
        return replace(self, optimum=replace(self.optimum, discrete_control=control))

    @property
    def least_violation(self) -> float:
        """The most by which the optimiser had to move a limit that it could not keep."""
        multipliers = self.optimum.multipliers.values()
        return max((each.penalty.least_violation for each in multipliers), default=0.0)


@dataclass(frozen=True, eq=False, kw_only=True)
class NonlinearProblem(ReducedModel):
    """A model, and what the user asked of it.

    Attributes:
        per_reading: For each sensor, the L² norm of a uniform field that changes it by at most one.
        given: The control of a simulation. Without one, the optimum is wanted.
        guess: An unclipped control from which to look for that, if no solution is nearer.
        stop_on_short_step: As for `gauss_newton`.
        floor: A distance from the optimum at which the optimiser is known to stall.
    """

    goal: Goal
    report: Report
    per_reading: np.ndarray
    given: ProjectedControl | None = None
    guess: Piecewise | None = None
    stop_on_short_step: bool = False
    floor: float = 0.0

    @property
    def rtol(self) -> float:
        """Newton's tolerance in each time step. A small α or a jump in capacity magnifies it."""
        return float(np.clip(1e-5 * self.goal.tol, 1e-13, 1e-7))

    def solve(
        self, grid: np.ndarray, near: NonlinearSolution | None, share: float = 0.03
    ) -> NonlinearSolution:
        """Solve on ``grid``, or on a finer one where its steps are too long to be taken.

        The optimiser may leave this share of the distance from ``near``.
        """
        motion = self._first_motion(grid, near)
        if self.given is not None:
            return self._simulated(motion, self.given)
        for _ in range(3):
            try:
                return self._optimised(motion, near, share)
            except Breakdown as breakdown:
                grid = carried_on(self.equations, breakdown, self.rtol).steps.grid
                motion = self._first_motion(grid, near)
        return self._optimised(motion, near, share)

    def _first_motion(self, grid: np.ndarray, near: NonlinearSolution | None) -> StageTrajectory:
        """If the state runs away without a control, one on its bounds may hold it."""
        steps, failures = Steps(self.forcing, self.goal.scheme, grid), []
        guess = (
            None if near is None else padded(near.optimum.state, self.equations.size)(steps.times)
        )
        for control in self._first_controls(grid, near):
            try:
                return march_splitting(self.equations, steps, control, self.rtol, guess)
            except Breakdown as breakdown:
                failures.append(breakdown)
        raise max(failures, key=lambda failure: failure.time)

    def _first_controls(self, grid: np.ndarray, near: NonlinearSolution | None) -> list[Piecewise]:
        if self.given is not None:
            return [self.given.function]
        bounds = self.task.bounds
        zero = Piecewise.constant(self.task.breaks, np.zeros(bounds.size))
        sides = np.split(bounds.limits.coefficients, 2, axis=2)
        guesses = [self.guess] if self.guess else []
        if near is not None:
            same = np.array_equal(grid, near.optimum.grid)
            guesses = [(near.optimum.discrete_control if same else near.optimum.control).function]
        guesses += [zero, *(bounds.limits.like(side) for side in sides if side.any())]
        return [bounds.clip(guess).function for guess in guesses]

    def noise(self, found: NonlinearSolution) -> float:
        """The distance from the optimum at which the optimiser stalled, or zero if it did not."""
        return found.remainder if found.stalled and not self.stop_on_short_step else 0.0

    def readings(self, state: Piecewise, control: Piecewise) -> Piecewise:
        return self.task.readings(state @ self.system.loads.outputs.T, control)

    def response(self, motion: StageTrajectory) -> Trajectory:
        """The continuous state of a trajectory, and its cost."""
        state = motion.path.continuous()
        accurate = DiscreteProblem(self.system, self.task, Galerkin(state.degree), state.breaks)
        tracking = accurate.tracking(replace(motion.path, steps=state), motion.control)
        return Trajectory(state, tracking, tracking + self.task.control_cost(motion.control))

    def cost_at_rest(self, motion: StageTrajectory) -> float:
        """The tracking cost of a state that keeps its initial value, which gives costs a scale."""
        stages = np.broadcast_to(motion.initial, motion.stages.shape)
        return self.response(replace(motion, stages=stages)).tracking

    def cost_of_uniform_miss(self, size: float) -> float:
        """About the cost of missing the target by ``size`` in L²(0, T; L²), all over the part."""
        scales = self.task.sensor_scales[self.task.layout.sensor_rows] / np.where(
            self.per_reading > 0, self.per_reading, np.inf
        )
        form = self.system.observation + self.system.terminal / self.task.duration
        return size**2 * float(np.diag(form).max(initial=0) + scales @ scales) / 2

    def _simulated(self, motion: StageTrajectory, control: ProjectedControl) -> NonlinearSolution:
        response = self.response(motion)
        optimum = Optimum(
            grid=motion.steps.grid,
            scheme=motion.steps.scheme,
            control=control,
            discrete_control=control,
            state=response.state,
            adjoint=response.state * 0.0,
            tracking=response.tracking,
            cost=response.cost,
        )
        return NonlinearSolution(start=motion, motion=motion, optimum=optimum)

    def _optimised(
        self, motion: StageTrajectory, near: NonlinearSolution | None, share: float
    ) -> NonlinearSolution:
        goal, start = self.goal, motion.control

        def enough(control: ProjectedControl) -> float:
            moved = (control.function - start).norm()
            if descent.has_least_excess:
                return np.inf
            if descent.seems_infeasible:
                return _ROUGHLY * control.norm
            allowed = goal.atol + goal.tol * control.norm
            return max(SHARES["optimiser"] * allowed, share * moved, self.floor)

        guess = near.optimum.guess if near else Guess(self.guess, {}) if self.guess else None
        descent = Descent(
            self, motion.steps, guess, rtol=self.rtol, limit_tol=goal.limit_tol, report=self.report
        )
        ended = gauss_newton(
            descent, motion, enough, near.slowness if near else 1.0, self.stop_on_short_step
        )
        linear, optimum = ended.proposed.problem, ended.proposed.optimum()
        moments = linear.moments(optimum.discrete_control.function)
        moved = linear.moved(moments)
        output_load, push = linear.output_load(moved.path, moments), None
        if multiplier_terms := optimum.multiplier_terms(self.task):
            output_load = output_load + (push := linear.moments(multiplier_terms[0]))
        paths = linear.adjoint(moved.path, moments, push).steps, linear.target, output_load
        duals = Duals(*(motion.steps.rule.values @ path.coefficients for path in paths))
        return NonlinearSolution(
            start=motion,
            motion=moved,
            optimum=replace(optimum, scheme=goal.scheme),
            duals=duals,
            remainder=ended.remainder,
            slowness=ended.slowness,
            stalled=ended.stalled,
            gain=descent.response,
            growth=linear.growth(),
        )


def padded(state: Piecewise, size: int) -> Piecewise:
    """The same state in a basis that has grown to ``size``, with zeros for the new modes."""
    return state.like(np.pad(state.coefficients, [(0, 0), (0, 0), (0, size - state.size)]))
