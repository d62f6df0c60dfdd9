"""A reduced nonlinear problem as `gauss_newton` sees it: its proposals, responses and merit."""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._util.errors import ConvergenceError
from ..._util.report import Report
from ..constraints.report import SURE
from ..optimise import limited
from ..optimise.optimum import Optimum
from ..optimise.penalised import Guess
from ..time.extremes import greatest
from ..time.piecewise import Piecewise
from .collocation import StageTrajectory, Steps
from .gauss_newton import Proposed
from .linearised import Linearised
from .marching import march
from .model import ReducedModel
from .weights import offsets

# The optimiser's share of limit_tol. Estimates need more of the rest than a proof does.
PENALTY_SHARE = 0.6
# Under limits, a step is taken if the state misses its prediction by at most this share of the
# predicted change. A stiff penalty would refuse good steps, for a violation of second order.
_TRUSTED = 0.4
# A part that magnifies a disturbance by more than this factor counts as unstable.
UNSTABLE = 100


class Descent:
    """The `Nonlinear` problem that the optimiser sees.

    Attributes:
        response: An estimate of the norm of the map from control to state.
        has_least_excess: The limits cannot be kept, and the last proposal comes no nearer to them.
    """

    def __init__(
        self,
        model: ReducedModel,
        steps: Steps,
        guess: Guess | None,
        *,
        rtol: float,
        limit_tol: float,
        report: Report,
    ) -> None:
        self._model, self._steps, self._guess = model, steps, guess
        self._rtol, self._limit_tol, self._report = rtol, limit_tol, report
        self.response, self.has_least_excess = 0.0, False

    @property
    def seems_infeasible(self) -> bool:
        multipliers = self._guess.multipliers.values() if self._guess else ()
        return any(multiplier.penalty.least_violation for multiplier in multipliers)

    def respond(self, control: Piecewise, near: Linearised) -> StageTrajectory:
        guess = near.moved(near.moments(control)).stages
        return march(
            self._model.equations,
            self._steps,
            control,
            self._rtol,
            guess=guess,
            matrices=near.matrices,
        )

    def gain(self, moved: StageTrajectory, proposed: Proposed) -> tuple[float, float]:
        linear, rtol = proposed.problem, self._rtol
        if proposed.optimum().multipliers:
            equations = self._model.equations
            predicted = linear.moved(linear.moments(moved.control))
            miss, change = (
                equations.norm(x.stages - predicted.stages) for x in (moved, linear.motion)
            )
            size = equations.norm(moved.stages)
            return _TRUSTED * change - miss, max(100 * rtol, 1e-4) * size
        (old, noise), (new, _) = (cost_and_noise(linear, x, rtol) for x in (linear.motion, moved))
        return old - new, noise

    def propose(self, motion: StageTrajectory) -> Proposed:
        model, system = self._model, self._model.system
        linear = Linearised(model.equations, system, model.task, motion)
        self.response, tol = self.response or _gain(linear), PENALTY_SHARE * self._limit_tol
        sweep = linear.sweep(system)
        try:
            found, count = limited.optimum(
                linear, sweep, gain=self.response, guess=self._guess, tol=tol
            )
        except ConvergenceError:
            if (growth := linear.growth()) <= UNSTABLE:
                raise
            raise ConvergenceError(
                f"The part is unstable: over the horizon it magnifies a disturbance {growth:.1e} "
                "times, and the cost's gradient is lost in round-off. Shorten T, and solve again "
                "from where that ends."
            ) from None
        self._report.counts["iterations"] += count
        self._guess = Guess(found.discrete_control.unprojected, found.multipliers)
        self.has_least_excess = self.seems_infeasible and not _comes_nearer(linear, found)
        return Proposed(linear, found.discrete_control, lambda: found)


def _comes_nearer(linear: Linearised, found: Optimum) -> bool:
    """Whether the proposal still changes the greatest violation of a limit that seems infeasible.

    The control's change cannot show convergence, as it is not determined away from the conflict.
    """
    task, control = linear.task, found.discrete_control.function
    relieved = [x for x in task.limits if (penalty := found.penalty(x)) and penalty.least_violation]

    def excesses(motion: StageTrajectory) -> np.ndarray:
        readings = task.readings(linear.seen(motion.path).steps, motion.control)
        return np.array(
            [greatest(x.excess(x.quantity(readings, motion.control))) for x in relieved]
        )

    now, proposed = excesses(linear.motion), excesses(linear.moved(linear.moments(control)))
    return bool(np.any(np.abs(now - proposed) > SURE * now))


def cost_and_noise(linear: Linearised, motion: StageTrajectory, rtol: float) -> tuple[float, float]:
    """The cost J, and an estimate of its error if each time step is solved to ``rtol``."""
    path = motion.path
    tracking = linear.tracking(path, motion.control)
    cost = tracking + linear.task.control_cost(motion.control)
    size = cost + linear.tracking(replace(path, steps=path.steps * 0.0))
    return cost, 10 * rtol * np.sqrt(tracking * size) + 1e-14 * size


def _gain(linear: Linearised) -> float:
    """Estimate the norm of the map from control to state, by two steps of the power method."""
    amounts = 0.5 + offsets(linear.bounds.size, 1)
    probe = linear.moments(Piecewise.constant(linear.grid, amounts))
    for _ in range(2):
        probe = linear.sensitivity(probe * (1 / (probe.norm() or 1)), data=False).steps
    return float(np.sqrt(probe.norm()))
