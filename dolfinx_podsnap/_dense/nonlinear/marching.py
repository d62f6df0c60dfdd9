"""Marching through the steps of `collocation`, with Newton's method in each."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..time.grids import bisect
from ..time.piecewise import Piecewise
from .collocation import StageTrajectory, Steps, leg_factors, radau
from .equations import Equations, StepMatrix
from .terms import StageData

_MAX_ITERATIONS = 60
# The signs are checked for this many steps at once. More would make the arrays large.
_BATCH = 16
# Newton's matrix is renewed once an iteration shrinks the update by less than this factor.
_SLOW = 0.2
# An update that stalls below this share of the whole state is round-off.
_NOISE = 1e-10
# A state that grew by this factor in the last tenth of the time has blown up.
_RUNAWAY = 30
# A breakdown is blamed on the equations once the step is shorter than this share of the horizon,
# or once so many steps have been split.
_SHORTEST_STEP, _MAX_SPLITS = 1e-6, 200


class Breakdown(Exception):
    """A step could not be taken. That may be the fault of the grid or of the basis.

    Attributes:
        error: What to tell the user if it is not.
        motion: The trajectory up to the step that failed.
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
    ) -> tuple[np.ndarray | None, StepMatrix | None]:
        """The stages, if Newton's method finds them, and its last matrix.

        A matrix is kept for as long as it contracts well.
        """
        equations, update = self.equations, None
        residual = equations.residual(self.at(stages))
        for _ in range(_MAX_ITERATIONS):
            fresh = matrix is None
            matrix = matrix or equations.step_matrix(self.at(stages), self.derivative)
            if fresh or update is None:
                update = matrix.solve(residual)
            size, whole = equations.norm(update), max(scale, equations.norm(stages))
            if size <= rtol * whole + 1e-15 * equations.level:
                return stages - update, matrix
            remainder = equations.residual(self.at(stages - update))
            following = matrix.solve(remainder)
            contraction = equations.norm(following) / size
            if contraction <= 0.5:
                stages, residual, update = stages - update, remainder, following
            elif fresh:
                if size <= _NOISE * (whole + equations.level):
                    return stages, matrix
                if (found := self._line_search(stages, update, residual, remainder)) is None:
                    return None, None
                stages, residual = found
            if not contraction <= _SLOW:
                matrix = None
        return None, None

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
        matrices: A `StepMatrix` for each step, from a nearby trajectory.
        done: The stages of the first steps, if these are known.
    """
    drives, amounts = steps.driven_by(control)
    stages = np.empty((*steps.times.shape, len(equations.initial)))
    whole = StageTrajectory(steps, control, equations.initial, stages)
    stages[: len(done)] = np.reshape(done, (-1, *stages.shape[1:]))
    scale, matrix = max(map(equations.norm, done), default=0.0), None

    def step(j: int) -> _Step:
        derivative = steps.rule.derivative / steps.widths[j]
        data = StageData(steps.times[j], drives[j], amounts[j], stages[:0])
        incoming = stages[j - 1, -1] if j else equations.initial
        return _Step(
            equations, replace(data, factors=leg_factors(derivative)), derivative, incoming
        )

    def take(j: int, is_careful: bool) -> bool:
        """If ``is_careful``, start afresh, check the signs, and raise a `Breakdown` on failure."""
        nonlocal scale, matrix
        this, width = step(j), steps.widths[j]
        near = still = np.tile(this.incoming, (stages.shape[1], 1))
        if is_careful:
            matrix = None
        elif matrices is not None or abs(width - steps.widths[j - 1]) > 1e-6 * width:
            matrix = matrices and matrices[j]  # Otherwise that of the last step is tried.
        if guess is not None and not is_careful:
            near = guess[j] + (this.incoming - guess[j - 1, -1] if j else 0)
        found, matrix = this.solve(near, matrix, rtol, scale)
        if is_careful:
            error = equations.negative(this.at(still if found is None else found))
            if found is None or error is not None:
                before = replace(whole, stages=stages[:j])
                if error is None or _has_run_away(equations, before):
                    error = equations.diverged(this.at(still))
                raise Breakdown(error, before)
        if found is not None:
            stages[j], scale = found, max(scale, equations.norm(found))
        return found is not None

    def has_right_signs(batch: range) -> bool:
        fields = np.zeros((2, len(batch) * stages.shape[1], stages.shape[2]))
        fields[0] = np.concatenate(stages[batch])
        times, driven, loaded = (np.concatenate(x[batch]) for x in (steps.times, drives, amounts))
        return equations.negative(StageData(times, driven, loaded, fields)) is None

    # The signs of the coefficients are checked for many steps at once, which costs far less.
    with np.errstate(all="ignore"):  # A trial may leave the range of a formula.
        for first in range(len(done), len(stages), _BATCH):
            batch = range(first, min(first + _BATCH, len(stages)))
            try:
                for j in batch:
                    if not take(j, is_careful=False):
                        take(j, is_careful=True)
            except Breakdown:
                if j == first or has_right_signs(range(first, j)):
                    raise
            else:
                if has_right_signs(batch):
                    continue
            for j in batch:
                take(j, is_careful=True)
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


def _has_run_away(equations: Equations, motion: StageTrajectory) -> bool:
    """Whether the state grew by the factor `_RUNAWAY` in the last tenth of the time so far.

    If so, a step that ends at a negative coefficient has only overshot.
    """
    times = motion.steps.grid[: len(motion.stages) + 1]
    if len(times) < 3:
        return False
    earlier = motion.stages[np.searchsorted(times[1:], 0.9 * times[-1])]
    return equations.norm(motion.stages[-1]) > _RUNAWAY * (
        equations.norm(earlier) + equations.level
    )
