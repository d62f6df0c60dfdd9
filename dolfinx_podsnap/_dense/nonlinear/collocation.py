"""Time steps: dG with Radau's quadrature, which is collocation at Radau's nodes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..time import legendre
from ..time.grids import bisect
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin, Path
from .equations import Equations, Forcing, StepMatrix, negative_material
from .terms import StageData, Term

_MAX_ITERATIONS = 60
# Newton's matrix is renewed once an iteration shrinks the update by less than this factor.
_SLOW = 0.2
# An update that stalls below this share of the whole state is round-off.
_NOISE = 1e-10
# A state that grew by this factor in the last tenth of the time has blown up.
_RUNAWAY = 30
# The last stage lies this share of a step before its end, to see the near side of a jump.
_BEFORE_THE_END = 1e-9
# A breakdown is blamed on the equations once the step is shorter than this share of the horizon,
# or once so many steps have been split.
_SHORTEST_STEP, _MAX_SPLITS = 1e-6, 200


@dataclass(frozen=True)
class Radau:
    """The stages of a step on [0, 1].

    Attributes:
        values, fit: From Legendre coefficients to the stages, and back.
        derivative: From the stages, less the incoming value, to their rates.
    """

    nodes: np.ndarray
    values: np.ndarray
    fit: np.ndarray
    derivative: np.ndarray

    @property
    def weights(self) -> np.ndarray:
        return self.fit[0]


@cache
def radau(degree: int) -> Radau:
    roots = np.polynomial.legendre.legroots([0] * degree + [-1, 1])
    nodes = np.append((np.sort(roots.real)[:-1] + 1) / 2, 1.0)
    values = legendre.values(nodes, degree)
    fit = np.linalg.inv(values)
    return Radau(
        nodes, values, fit, values @ np.linalg.solve(legendre.radau_integration(degree), fit)
    )


@dataclass(frozen=True, eq=False)
class Steps:
    """A grid, and the data as its stages see them."""

    forcing: Forcing
    scheme: Galerkin
    grid: np.ndarray

    @property
    def rule(self) -> Radau:
        return radau(self.scheme.degree)

    @cached_property
    def widths(self) -> np.ndarray:
        return np.diff(self.grid)

    @cached_property
    def times(self) -> np.ndarray:
        nodes = np.minimum(self.rule.nodes, 1 - _BEFORE_THE_END)
        return self.grid[:-1, None] + self.widths[:, None] * nodes

    @cached_property
    def weights(self) -> np.ndarray:
        return self.widths[:, None] * self.rule.weights

    @cached_property
    def profiles(self) -> np.ndarray:
        return np.concatenate([self.seen(part) for part in self.forcing.profiles], axis=2)

    def seen(self, function: Piecewise) -> np.ndarray:
        """What the stages see of a datum, by step, stage and component."""
        return self.rule.values @ self.scheme.load(function, self.grid).coefficients

    def function(self, stages: np.ndarray) -> Piecewise:
        return Piecewise(self.grid[: len(stages) + 1], self.rule.fit @ stages)

    def driven_by(self, control: Piecewise) -> tuple[np.ndarray, np.ndarray]:
        """`StageData.drives` and `StageData.amounts`, by step."""
        controls = self.rule.values @ control.project(self.grid, self.scheme.degree).coefficients
        drives = np.concatenate([controls, self.seen(self.forcing.drives)], axis=2)
        owners = np.pad(controls, [(0, 0), (0, 0), (0, 1)], constant_values=1)
        return drives, self.profiles * owners[..., self.forcing.owners]


@dataclass(frozen=True, eq=False)
class StageTrajectory:
    """The response to a control, on the first steps of a grid or on all of them.

    Attributes:
        stages: The coordinates of the state, of shape (steps, stages, size).
    """

    steps: Steps
    control: Piecewise
    initial: np.ndarray
    stages: np.ndarray

    @property
    def walls(self) -> int:
        return self.steps.forcing.walls

    @property
    def path(self) -> Path:
        return Path(self.steps.function(self.stages), self.initial)

    @property
    def state(self) -> Piecewise:
        """The collocation polynomials or, if a Dirichlet value can make the state jump, dG's."""
        return self.path.steps if self.walls else self.path.continuous()

    def padded(self, size: int) -> StageTrajectory:
        """The same trajectory in a basis that has grown."""
        more = (0, size - len(self.initial))
        stages = np.pad(self.stages, [(0, 0), (0, 0), more])
        return replace(self, initial=np.pad(self.initial, more), stages=stages)

    @cached_property
    def instants(self) -> StageData:
        """All the stages, in order of time."""
        steps, count = self.steps, len(self.stages)
        incoming = np.concatenate([self.initial[None], self.stages[:-1, -1]])[:count, None]
        derivatives = steps.rule.derivative / steps.widths[:count, None, None]
        rates, legs = derivatives @ (self.stages - incoming), _leg_factors(derivatives)
        parts = *steps.driven_by(self.control), legs, self.stages, rates
        drives, amounts, factors, *fields = (np.concatenate(part[:count]) for part in parts)
        path = np.repeat(np.concatenate([incoming, self.stages], axis=1), legs.shape[1], axis=0)
        times = steps.times[:count].ravel()
        return StageData(times, drives, amounts, np.stack(fields), path, factors)

    def step(self, index: int) -> StageData:
        stages = self.stages.shape[1]
        return self.instants[index * stages : (index + 1) * stages]


def _leg_factors(derivative: np.ndarray) -> np.ndarray:
    """The rates from the differences between successive stages."""
    return np.cumsum(derivative[..., ::-1], axis=-1)[..., ::-1]


class Breakdown(Exception):
    """A step could not be taken. That may be the fault of the grid or of the basis.

    Attributes:
        error: What to tell the user if it is not.
        motion: The steps before.
    """

    def __init__(self, error: Exception, motion: StageTrajectory) -> None:
        super().__init__(error, motion)
        self.error, self.motion = error, motion
        self.time = float(motion.steps.grid[len(motion.stages)])


@dataclass(frozen=True)
class _Step:
    equations: Equations
    data: StageData
    derivative: np.ndarray
    incoming: np.ndarray

    def at(self, stages: np.ndarray) -> StageData:
        rates = self.derivative @ (stages - self.incoming)
        path = np.concatenate([self.incoming[None], stages])[None]
        return replace(self.data, fields=np.array([stages, rates]), path=path)

    def solve(
        self, stages: np.ndarray, matrix: StepMatrix | None, rtol: float, scale: float
    ) -> np.ndarray | None:
        """Newton's method, which keeps its matrix for as long as that contracts well."""
        equations, update = self.equations, None
        residual = equations.residual(self.at(stages))
        for _ in range(_MAX_ITERATIONS):
            fresh = matrix is None
            matrix = matrix or equations.step_matrix(self.at(stages), self.derivative)
            if fresh or update is None:
                update = matrix.solve(residual)
            size, whole = equations.norm(update), max(scale, equations.norm(stages))
            if size <= rtol * whole + 1e-15 * equations.level:
                return stages - update
            remainder = equations.residual(self.at(stages - update))
            following = matrix.solve(remainder)
            contraction = equations.norm(following) / size
            if contraction <= 0.5:
                stages, residual, update = stages - update, remainder, following
            elif fresh:
                if size <= _NOISE * (whole + equations.level):
                    return stages
                if (found := self._line_search(stages, update, residual, remainder)) is None:
                    return None
                stages, residual = found
            if not contraction <= _SLOW:
                matrix = None
        return None

    def _line_search(
        self, stages: np.ndarray, update: np.ndarray, first: np.ndarray, last: np.ndarray
    ) -> tuple[np.ndarray, np.ndarray] | None:
        """The stages along ``-update`` whose residual is orthogonal to it, and that residual.

        Conduction and a positive capacity are monotone, so this works however sharply the capacity
        jumps. ``first`` and ``last`` are the residuals at the two ends of the whole update.
        """
        weights, walls = radau(len(stages) - 1).weights[:, None], self.equations.dirichlet_count
        direction = np.hstack([0 * update[:, :walls], update[:, walls:]])
        if update[:, :walls].any():  # The equations of the Dirichlet values are linear.
            stages = stages - (update - direction)
            first = self.equations.residual(self.at(stages))

        def slope(residual: np.ndarray) -> float:
            return self.equations.dot(weights * direction, residual)

        if not np.isfinite(start := slope(first)):
            return None
        short, long, length, residual = 0.0, 1.0, 1.0, last
        for _ in range(_MAX_ITERATIONS // 3):
            ratio = slope(residual) / start if start else 0.0
            if abs(ratio) <= 0.5 or (ratio > 0 and length == 1):
                break
            short, long = (length, long) if ratio > 0 else (short, length)
            length = np.sqrt(short * long) if short else long / 8
            residual = self.equations.residual(self.at(stages - length * direction))
        return stages - length * direction, residual


def march(
    equations: Equations,
    steps: Steps,
    control: Piecewise,
    rtol: float,
    *,
    guess: np.ndarray | None = None,
    matrices: Any = None,
    done: Any = (),
) -> StageTrajectory:
    """Take every step, or raise a `Breakdown`.

    Args:
        equations, steps, control: What to solve.
        rtol: The accuracy of each step, relative to the largest state so far.
        guess: Stages near the solution.
        matrices: A `StepMatrix` for each step, from a motion nearby.
        done: The stages of the first steps, if these are known.
    """
    drives, amounts = steps.driven_by(control)
    stages = np.empty((*steps.times.shape, len(equations.initial)))
    whole = StageTrajectory(steps, control, equations.initial, stages)
    incoming, scale = equations.initial, 0.0
    with np.errstate(all="ignore"):  # a trial may leave the range of a formula
        for j, width in enumerate(steps.widths):
            derivative = steps.rule.derivative / width
            data = StageData(steps.times[j], drives[j], amounts[j], stages[:0])
            step = _Step(
                equations, replace(data, factors=_leg_factors(derivative)), derivative, incoming
            )
            found = done[j] if j < len(done) else None
            if found is None and guess is not None:
                near = guess[j] + (incoming - guess[j - 1, -1] if j else 0)
                found = step.solve(near, matrices and matrices[j], rtol, scale)
                found = None if found is None or equations.negative(step.at(found)) else found
            if found is None:
                still = np.tile(incoming, (len(data.times), 1))
                found = step.solve(still, None, rtol, scale)
                error = equations.negative(step.at(still if found is None else found))
                if found is None or error is not None:
                    before = replace(whole, stages=stages[:j])
                    if error is None or _has_run_away(equations, before):
                        error = equations.diverged(step.at(still))
                    raise Breakdown(error, before)
            stages[j], incoming = found, found[-1]
            scale = max(scale, equations.norm(found))
    return whole


def march_splitting(
    equations: Equations,
    steps: Steps,
    control: Piecewise,
    rtol: float,
    guess: np.ndarray | None = None,
) -> StageTrajectory:
    """As `march`, but on a finer grid wherever a step is too long to be taken."""
    try:
        return march(equations, steps, control, rtol, guess=guess)
    except Breakdown as breakdown:
        return carried_on(equations, breakdown, rtol)


def carried_on(equations: Equations, breakdown: Breakdown, rtol: float) -> StageTrajectory:
    """Quarter each step that fails, and go on. Raises the breakdown that outlasts this."""
    for _ in range(_MAX_SPLITS):
        motion = breakdown.motion
        failed, grid = len(motion.stages), motion.steps.grid
        if motion.steps.widths[failed] < _SHORTEST_STEP * np.ptp(grid):
            break
        grid = bisect(bisect(grid, np.array([failed])), np.array([failed, failed + 1]))
        steps = replace(motion.steps, grid=grid)
        try:
            return march(equations, steps, motion.control, rtol, done=motion.stages)
        except Breakdown as later:
            breakdown = later
    raise breakdown


def check_ends(terms: list[Term], motion: StageTrajectory) -> None:
    """Raise if a capacity or a conductivity in the terms is negative at the end of a step."""
    stages = motion.stages.shape[1]
    ends = motion.instants[stages - 1 :: stages]
    for first in range(0, len(ends.times), 16):  # A few at a time keep the arrays small.
        if error := negative_material(terms, ends[first : first + 16]):
            raise error


def _has_run_away(equations: Equations, motion: StageTrajectory) -> bool:
    """If so, a step that ends at a negative coefficient has only overshot."""
    times = motion.steps.grid[: len(motion.stages) + 1]
    if len(times) < 3:
        return False
    earlier = motion.stages[np.searchsorted(times[1:], 0.9 * times[-1])]
    return equations.norm(motion.stages[-1]) > _RUNAWAY * (
        equations.norm(earlier) + equations.level
    )
