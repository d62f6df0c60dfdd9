"""Time steps: dG with Radau's quadrature, which is collocation at Radau's nodes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property
from typing import Any

import numpy as np

from ..time import legendre
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin, Path
from .equations import Equations, Forcing, StepMatrix
from .terms import StageData

_MAX_ITERATIONS = 60
_LEAST_DAMPING = 1e-4
_SLOW = 0.2  # a contraction beyond this calls for a new matrix
_NOISE = 1e-10  # of the whole state; a stall below this is round-off
_RUNAWAY = 30  # growth in the last tenth of the time
_BEFORE_THE_END = 1e-9  # of a step, so that its last stage sees the near side of a jump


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
    """The response to a control, on the first steps of a grid or on all of them."""

    steps: Steps
    control: Piecewise
    initial: np.ndarray
    stages: np.ndarray

    @property
    def path(self) -> Path:
        return Path(self.steps.function(self.stages), self.initial)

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
        """Damped Newton, which keeps its matrix for as long as that contracts well."""
        equations, update = self.equations, None
        residual = equations.residual(self.at(stages))
        for _ in range(_MAX_ITERATIONS):
            fresh = matrix is None
            matrix = matrix or equations.step_matrix(self.at(stages), self.derivative)
            if fresh or update is None:
                update = matrix.solve(residual)
            size, length = equations.norm(update), 1.0
            whole = max(scale, equations.norm(stages))
            if size <= rtol * whole + 1e-15 * equations.level:
                return stages - update
            while True:
                trial = stages - length * update
                remainder = equations.residual(self.at(trial))
                following = matrix.solve(remainder)
                contraction = equations.norm(following) / size
                if contraction <= 1 - length / 2:
                    stages, residual, update = trial, remainder, following
                    break
                if not fresh:
                    break
                if size <= _NOISE * (whole + equations.level):
                    return stages
                if (length := length / 3) < _LEAST_DAMPING or not np.isfinite(size):
                    return None
            if not contraction <= _SLOW:
                matrix = None
        return None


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
                    before = StageTrajectory(steps, control, equations.initial, stages[:j])
                    if error is None or _has_run_away(equations, before):
                        error = equations.diverged(step.at(still))
                    raise Breakdown(error, before)
            stages[j], incoming = found, found[-1]
            scale = max(scale, equations.norm(found))
    return StageTrajectory(steps, control, equations.initial, stages)


def _has_run_away(equations: Equations, motion: StageTrajectory) -> bool:
    """If so, a step that ends at a negative coefficient has only overshot."""
    times = motion.steps.grid[: len(motion.stages) + 1]
    if len(times) < 3:
        return False
    earlier = motion.stages[np.searchsorted(times[1:], 0.9 * times[-1])]
    return equations.norm(motion.stages[-1]) > _RUNAWAY * (
        equations.norm(earlier) + equations.level
    )
