"""Error estimates, as the distance from a solution to a better one.

For the error in time, the better one has every step halved. For that of the basis and the
quadrature, it has a basis enriched by the true residuals, and it is driven by those residuals.

The control is compared with the better optimum. The state, the readings and the cost are compared
with the better response to the same control, since that is what the user will see happen.
"""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, field, replace

import numpy as np

from ..adapt.error_report import QuantityError
from ..optimise.optimum import Optimum
from ..optimise.stage import SOFT_SHARE
from ..optimise.tolerance import allowed_error
from ..time.grids import bisect, divisible
from ..time.piecewise import Piecewise, sum_by_step
from .collocation import StageTrajectory
from .descent import PENALTY_SHARE
from .limits import shifts, violation_by_step, with_constraint_reports
from .problem import NonlinearProblem, NonlinearSolution

CONTROL, STATE, READINGS, COST = "the control", "the state", "the readings", "the cost"
LEAST_VIOLATION = "the least violation"

# The better solution has an error too. At a kink or in a layer it is still half as large.
SAFETY = 2.0
# The optimiser may leave this share of the distance to the better solution.
BETTER_SHARE = 0.2
# However loose the control's tolerance, a state that is further off would mislead the optimiser.
_LOOSEST_STATE = 1e-2
# A state at rest is taken to change by this share of itself, or only round-off would be allowed.
_LEAST_CHANGE = 1e-3


@dataclass(frozen=True)
class Estimate:
    """One cause's part of the error.

    Attributes:
        sizes: By the quantity's name, or a limit's label.
        noise: The distance from the optimum at which the optimiser stalled, if it did.
    """

    sizes: dict[str, float] = field(default_factory=dict)
    noise: float = 0.0

    def scaled(self, factor: float) -> Estimate:
        return replace(self, sizes={name: factor * size for name, size in self.sizes.items()})


def tolerances(problem: NonlinearProblem, found: NonlinearSolution) -> dict[str, float]:
    """The largest acceptable error of each quantity.

    In a simulation, the state's is relative to its change since the start if that is less. The
    readings are weighted so that they have the state's units and can share its tolerance.
    """
    goal, optimum, equations = problem.goal, found.optimum, problem.equations
    state = optimum.state * equations.lengths
    whole = state.norm() + equations.level * np.sqrt(problem.task.duration)
    size = max(state.norm(), _LEAST_CHANGE * whole)
    if found.duals is None:
        change = (state - Piecewise.constant(state.breaks, state.starts[0])).norm()
        size = min(size, max(change, _LEAST_CHANGE * whole))
        relative = goal.tol + _ratio(goal.atol, size)
        allowed = {STATE: goal.atol + goal.tol * size}
    else:
        relative = goal.tol + _ratio(goal.atol, optimum.control.norm)
        allowed = {
            CONTROL: _control_tolerance(problem, found),
            STATE: min(relative, _LOOSEST_STATE) * size,
        }
    if problem.task.layout.sensors:
        allowed[READINGS] = allowed[STATE]
    # A cost that nearly vanishes is of second order in the state's error.
    relative, at_rest = min(relative, 1.0), problem.cost_at_rest(found.motion)
    at_rest += problem.cost_of_uniform_miss(size)
    allowed[COST] = relative * (optimum.cost + relative * at_rest) + 1e-12 * at_rest
    return allowed


def _control_tolerance(problem: NonlinearProblem, found: NonlinearSolution) -> float:
    def normal_size(optimum: Optimum) -> float:
        data = np.sqrt(2 * optimum.tracking + problem.task.total_energy())
        return float(data * found.gain / (problem.task.alpha + found.gain**2))

    # With these shares, a control below 1e-8 of the normal one counts as zero, whatever its error.
    shares = {"basis": found.optimum.control.norm, "rounding": 0.0}
    return allowed_error(problem.goal, replace(found.optimum, shares=shares), normal_size)


def better_response(found: NonlinearSolution, better: NonlinearSolution) -> StageTrajectory:
    """The response to the control of ``found`` in the discretisation of ``better``.

    An unstable part would magnify any error of the control, so there the optima are compared.
    """
    return better.motion if found.is_unstable else better.start


def compare(
    problem: NonlinearProblem, found: NonlinearSolution, better: NonlinearSolution
) -> Estimate:
    """Estimate the errors of ``found`` by its distances from ``better``, of ``problem``."""
    motions = found.motion.padded(problem.equations.size), better_response(found, better)
    own, other = (problem.response(motion) for motion in motions)
    sizes = {
        CONTROL: (found.optimum.control.function - better.optimum.control.function).norm(),
        STATE: _state_gap(problem, *motions).norm(),
        READINGS: float(
            np.linalg.norm(_reading_gap(problem, *motions).rows(), axis=0).max(initial=0)
        ),
        COST: abs(own.cost - other.cost),
    }
    if found.duals is not None:
        pair = (replace(found.optimum, state=each.state) for each in (own, other))
        # A shift counts even if it leads away from the limit, so it needs no safety factor.
        sizes |= {label: size / SAFETY for label, size in shifts(problem, *pair).items()}
        sizes[COST] += abs(other.cost - problem.response(better.motion).cost)  # The cost's excess.
        sizes[LEAST_VIOLATION] = abs(found.least_violation - better.least_violation) / SAFETY
    return Estimate(sizes, problem.noise(better)).scaled(SAFETY)


def _state_gap(
    problem: NonlinearProblem, one: StageTrajectory, other: StageTrajectory
) -> Piecewise:
    """The difference of two states, without the Dirichlet values, which are known exactly."""
    gap = one.path.continuous() - other.path.continuous()
    return gap.part(slice(problem.equations.walls, None))


def _reading_gap(
    problem: NonlinearProblem, one: StageTrajectory, other: StageTrajectory
) -> Piecewise:
    """Each sensor's difference, in the state's units.

    A sensor may be off by as much as a uniform error of the state would make it. One that changes
    more than that, as at a hot spot, may be off by the same share of its own change.
    """
    sensors = problem.system.loads.outputs[problem.task.layout.sensor_rows]
    change = one.state - Piecewise.constant(one.steps.grid, one.initial)
    own = np.linalg.norm((change @ sensors.T).rows(), axis=0)
    relative = np.divide(change.norm(), own, out=np.full(len(own), np.inf), where=own > 0)
    return (one.state - other.state) @ (sensors.T * np.minimum(problem.per_reading, relative))


@dataclass(frozen=True)
class TimeEstimate:
    """What a solve with every step halved shows.

    Attributes:
        blame: By quantity, each step's share of the squared error.
        shown: The optimum, with the finer response to its control in place of its own.
        violations: Each step's squared violation of the limits, in units of their tolerances.
        drift: In an unstable part, the distance from that response to the one with no feedback.
    """

    estimate: Estimate
    blame: dict[str, np.ndarray]
    shown: Optimum
    violations: np.ndarray | float = 0.0
    drift: float = 0.0

    def indicators(self, errors: Mapping[str, QuantityError]) -> np.ndarray:
        """The squared error that each step causes, in units of the tolerances."""
        ratios = {name: min(errors[name].ratio("time"), 1e9) for name in self.blame}
        return (
            np.sum([ratios[name] ** 2 * self.blame[name] for name in ratios], 0) + self.violations
        )


def halved(grid: np.ndarray) -> np.ndarray:
    return bisect(grid, np.flatnonzero(divisible(grid)))


def time_estimate(problem: NonlinearProblem, found: NonlinearSolution) -> TimeEstimate:
    """Richardson's estimate, with no use of the order, which kinks and layers would spoil."""
    grid = found.optimum.grid
    finer = problem.solve(halved(grid), found, BETTER_SHARE)
    estimate, response = compare(problem, found, finer), better_response(found, finer)

    # A difference shows where an error ends up, and the jumps of the steps show where it is made.
    made = jump_indicators(found.motion)
    state = _by_step(grid, _state_gap(problem, found.motion, response))
    blame = dict.fromkeys((STATE, COST), (state + 2 * made) / 3)
    if problem.task.layout.sensors:
        gap = _reading_gap(problem, found.motion, response)
        blame[READINGS] = (2 * _by_step(grid, gap) + made) / 3
    if found.duals is None:
        return TimeEstimate(estimate, blame, found.optimum)

    adjoint = found.motion.steps.function(found.duals.adjoint)
    gaps = adjoint.ends - np.vstack([adjoint.starts[1:], adjoint.ends[-1:]])
    backward = unit_sum(np.diff(grid) * np.sum(gaps[:, problem.equations.walls :] ** 2, axis=1))
    control = _by_step(grid, found.optimum.control.function - finer.optimum.control.function)
    blame[CONTROL] = (4 * control + made + backward) / 6

    answer = problem.response(response)
    cost = answer.tracking + problem.task.control_cost(found.optimum.control.function)
    shown = replace(found.optimum, state=answer.state, tracking=answer.tracking, cost=cost)
    violations = violation_by_step(problem, shown, grid)
    beyond_penalty = np.maximum(violations - SOFT_SHARE * PENALTY_SHARE, 0) ** 2
    beyond_penalty[:-1] += beyond_penalty[1:] / 5  # The step before brings the state there.
    return TimeEstimate(
        estimate=estimate,
        blame=blame,
        shown=with_constraint_reports(problem, shown),
        violations=min(violations.max(), 1e9) ** 2 * unit_sum(beyond_penalty),
        drift=_state_gap(problem, response, finer.start).norm(),
    )


def jump_indicators(motion: StageTrajectory) -> np.ndarray:
    """Each step's share of ``Σ h |jump|²``, over the jumps of the dG polynomials."""
    path = motion.path
    jumps = (path.steps.starts - path.incoming())[:, motion.walls :]
    return unit_sum(motion.steps.widths * np.sum(jumps**2, axis=1))


def _by_step(grid: np.ndarray, gap: Piecewise) -> np.ndarray:
    """Each step's share of the squared L² norm."""
    return unit_sum(sum_by_step(grid, gap.breaks, gap.squares()))


def unit_sum(squares: np.ndarray) -> np.ndarray:
    return squares / (squares.sum() or 1.0)


def _ratio(size: float, allowed: float) -> float:
    return size / allowed if allowed else np.inf if size else 0.0
