"""The optimum on one grid: linear-quadratic problems in turn, each a step of Gauss and Newton.

Alone they converge linearly where the target is out of reach, so Anderson's method extrapolates
them. A step is taken only if it lowers the true cost.
"""

from __future__ import annotations

from collections.abc import Callable, Iterator
from dataclasses import dataclass, replace
from typing import Protocol

import numpy as np

from ..._util.errors import ConvergenceError
from ..constraints.bounds import ProjectedControl
from ..optimise.optimum import Optimum
from ..time.piecewise import Piecewise
from .collocation import StageTrajectory
from .linearised import Linearised
from .marching import Breakdown

_MAX_STEPS = 150
# Anderson's method combines this many earlier steps.
_MEMORY = 5
# The lengths of the trial steps. The first stands for the extrapolated step. If none lowers the
# cost, then the cost has noise or a kink.
_AHEAD, *_LENGTHS = 2.0, 1, 0.5, 0.2, 0.07, 0.02, 0.004
# Steps that shrink below this share of the control are taken unchecked, since they say more than
# the cost's last digits do.
_NEAR = 3e-3
# The descent ends after this many steps that bring no progress, or that end short of a breakdown.
_PATIENCE = 5
# At least this share of the last step is taken to be left, whatever extrapolation says.
_LEAST_REMAINDER = 0.2


@dataclass(frozen=True)
class Proposed:
    """A `Linearised` problem, its optimal control as the steps see it, and all of its optimum."""

    problem: Linearised
    control: ProjectedControl
    optimum: Callable[[], Optimum]


class Nonlinear(Protocol):
    """What the optimiser asks of a problem on a grid."""

    def respond(self, control: Piecewise, near: Linearised) -> StageTrajectory:
        """The trajectory for ``control``, solved from ``near``. It may raise a `Breakdown`."""

    def gain(self, moved: StageTrajectory, proposed: Proposed) -> tuple[float, float]:
        """The decrease in merit from the proposal's own trajectory to ``moved``, and its noise."""

    def propose(self, motion: StageTrajectory) -> Proposed: ...


@dataclass(frozen=True)
class Converged:
    """The last proposal.

    Attributes:
        remainder: An estimate of its distance from the optimum.
        slowness: The ratio of that to the last step, which the next solve may assume.
        stalled: It ended because the steps no longer helped.
    """

    proposed: Proposed
    remainder: float
    slowness: float
    stalled: bool = True


def gauss_newton(
    problem: Nonlinear,
    motion: StageTrajectory,
    enough: Callable[[ProjectedControl], float],
    slowness: float = 1.0,
    stop_on_short_step: bool = False,
) -> Converged:
    """Descend from ``motion`` until the remainder is at most ``enough`` for the control.

    If ``stop_on_short_step``, it also ends where only short steps help, as a crude model is not
    worth them.
    """
    history: list[tuple[Piecewise, np.ndarray]] = []
    best, idle, blocked, longest = np.inf, 0, 0, _AHEAD
    for _ in range(_MAX_STEPS):
        proposed = problem.propose(motion)
        linear, control = proposed.problem, proposed.control
        step = linear.moments(control.function) - linear.centre
        history = [*history[-_MEMORY:], (control.unprojected, step.rows().ravel())]
        ahead, size = _extrapolated(control, history), step.norm()
        if ahead is not None and size > 0:
            slowness = max((ahead - control.function).norm() / size, _LEAST_REMAINDER)
        if (is_near := slowness * size <= enough(control)) or idle >= _PATIENCE:
            return Converged(proposed, slowness * size, slowness, stalled=not is_near)

        obstacle = None
        for length, trial in _trials(ahead, motion.control, control.function, longest):
            try:
                moved = problem.respond(trial, linear)
            except Breakdown as breakdown:
                obstacle = breakdown
                continue
            gain, noise = problem.gain(moved, proposed)
            if gain >= -noise or size <= min(_NEAR * control.norm, 0.8 * best):
                break
            history = history[-1 if length < 1 else -2 :]
            if stop_on_short_step and length < 0.5 and obstacle is None:
                return Converged(proposed, max(slowness, 1) * size, slowness)
        else:
            if obstacle is not None:
                raise obstacle
            return Converged(proposed, max(slowness, 1) * size, slowness)
        blocked = 0 if obstacle is None else blocked + 1
        if obstacle is not None and blocked >= _PATIENCE:
            raise obstacle
        idle = idle + 1 if size > 0.7 * best and gain <= 10 * noise else 0
        # A step that is too long costs the most to try, so the next may only be somewhat longer.
        motion, best, longest = moved, min(best, size), 5 * length
    raise ConvergenceError(
        f"The optimiser did not converge in {_MAX_STEPS} steps of Gauss and Newton; raise alpha, "
        "or give the controls bounds."
    )


def _trials(
    ahead: Piecewise | None, old: Piecewise, new: Piecewise, longest: float
) -> Iterator[tuple[float, Piecewise]]:
    if ahead is not None and longest >= _AHEAD:
        yield _AHEAD, ahead
    for length in _LENGTHS:
        if length <= longest:
            yield length, new if length == 1 else old * (1 - length) + new * length


def _extrapolated(
    control: ProjectedControl, history: list[tuple[Piecewise, np.ndarray]]
) -> Piecewise | None:
    """Anderson's step: the clip of ``Σ c_i v_i``, for the unprojected proposals v_i.

    The c_i add up to one and minimise ``‖Σ c_i s_i‖``, where s_i is the step that v_i proposed.
    """
    if len(history) < 2:
        return None
    *earlier, (_, last) = history
    differences = np.array([step - last for _, step in earlier])
    shares = np.linalg.lstsq(differences.T, -last, rcond=1e-8)[0]
    mean = control.unprojected * (1 - shares.sum())
    for share, (unprojected, _) in zip(shares, earlier):
        mean = mean + unprojected * share
    return replace(control, unprojected=mean).function
