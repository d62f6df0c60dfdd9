"""Time steps: dG with Radau's quadrature, which is collocation at Radau's nodes."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cache, cached_property

import numpy as np

from ..time import legendre
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin, Path
from .equations import Forcing
from .terms import StageData

# The last stage lies this share of a step before its end, to see the near side of a jump.
_BEFORE_THE_END = 1e-9


@dataclass(frozen=True)
class Radau:
    """The stages of a step on [0, 1].

    Attributes:
        values, fit: The matrix from Legendre coefficients to values at the nodes, and its inverse.
        derivative: The matrix D with which ``D @ (stages - incoming)`` is y' at the nodes.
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
    """A time grid, with the times, quadrature weights and data at the stages of each step."""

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
        """A datum as the scheme loads it, at the stages; of shape (steps, stages, components)."""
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
        rates, legs = derivatives @ (self.stages - incoming), leg_factors(derivatives)
        parts = *steps.driven_by(self.control), legs, self.stages, rates
        drives, amounts, factors, *fields = (np.concatenate(part[:count]) for part in parts)
        path = np.repeat(np.concatenate([incoming, self.stages], axis=1), legs.shape[1], axis=0)
        times = steps.times[:count].ravel()
        return StageData(times, drives, amounts, np.stack(fields), path, factors)

    def step(self, index: int) -> StageData:
        stages = self.stages.shape[1]
        return self.instants[index * stages : (index + 1) * stages]


def leg_factors(derivative: np.ndarray) -> np.ndarray:
    """The matrix F with ``F @ diff([incoming, *stages]) = derivative @ (stages - incoming)``."""
    return np.cumsum(derivative[..., ::-1], axis=-1)[..., ::-1]
