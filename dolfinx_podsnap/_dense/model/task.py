"""The half of a control problem that knows no space: weights, bounds and profiles in time."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..constraints.bounds import Bounds
from ..constraints.limits import Limit
from ..time.piecewise import Piecewise, merge
from .layout import Layout
from .outputs import Outputs
from .profiles import Profiles, cut


@dataclass(frozen=True)
class Task:
    """Everything that a reduced model can change without a mesh.

    Attributes:
        breaks: The first time, the user's breakpoints, and T.
        alpha, alpha_ratios: The least of the controls' weights, and each one's ratio to it.
            It is zero in a task that is only simulated.
        target_gram, target_energy: ``c(y_d, y_d)(t)`` is ``θᵀ target_gram θ + target_energy(t)``.
        terminal_energy: ``γ ‖y_T‖²``.
    """

    breaks: np.ndarray
    alpha: float
    bounds: Bounds
    source: Profiles
    target: Profiles
    target_gram: np.ndarray
    target_energy: Piecewise
    terminal_energy: float
    alpha_ratios: np.ndarray | float = 1.0
    outputs: Outputs | None = None
    layout: Layout = field(default_factory=Layout)
    limits: tuple[Limit, ...] = ()

    @property
    def alphas(self) -> np.ndarray:
        """The weight of each control."""
        return self.alpha * self.alpha_ratios * np.ones(self.bounds.size)

    @property
    def scales(self) -> np.ndarray:
        """The factors on the actuators that would give every control the weight ``alpha``."""
        return np.ones(self.bounds.size) / np.sqrt(self.alpha_ratios)

    @property
    def sensor_scales(self) -> np.ndarray:
        """The roots of the readings' weights."""
        return np.zeros(0) if self.outputs is None else np.sqrt(self.outputs.weights)

    def with_alpha(self, alphas: np.ndarray | float) -> Task:
        least = float(np.min(alphas))
        return replace(self, alpha=least, alpha_ratios=alphas / least)

    def control_cost(self, control: Piecewise) -> float:
        """``½ Σ α_i ∫ u_i² dt``."""
        return (control * np.sqrt(self.alphas)).norm() ** 2 / 2

    def offsets(self) -> Piecewise:
        """The readings at zero state and zero control."""
        if (outputs := self.outputs) is None:
            return Piecewise.constant(self.breaks, [])
        moved = self.source.function @ outputs.by_source + self.target.function @ outputs.by_target
        return moved + outputs.offset.function

    @property
    def offset_errors(self) -> np.ndarray:
        """Those of the `offsets`, as `Profiles.errors`."""
        if (outputs := self.outputs) is None:
            return np.zeros((3, 0))
        moved = self.source.errors @ np.abs(outputs.by_source)
        return outputs.offset.errors + moved + self.target.errors @ np.abs(outputs.by_target)

    @property
    def wall_errors(self) -> np.ndarray:
        """Those of the profiles of the walls that move."""
        return self.source.errors[:, self.source.pairs :][:, : self.layout.moving]

    @property
    def wall_error(self) -> float:
        """What they add to the state's error in L²(0, T; L²)."""
        return float(self.wall_errors[1] @ self.layout.wall_norms[: self.layout.moving])

    def readings(self, seen: Piecewise, control: Piecewise) -> Piecewise:
        """The readings, given ``seen = L y``."""
        if self.outputs is None:
            return seen
        return seen + control @ self.outputs.feedthrough.T + self.offsets()

    def limited_rows(self, limits: list[Limit]) -> tuple[np.ndarray, np.ndarray]:
        """The P and W with which the excesses over ``limits`` are ``L y @ P + W u`` plus data."""
        controls = self.bounds.size
        through = np.zeros((0, controls)) if self.outputs is None else self.outputs.feedthrough
        # The sum of the controls is one more reading, which no state enters.
        through, each = np.vstack([through, np.ones(controls)]), np.eye(len(through) + 1)
        rows = [x.sign * each[[-1] if x.rows is None else x.rows] for x in limits]
        pick = np.concatenate([each[:0], *rows])
        return pick.T[:-1], pick @ through

    @property
    def data(self) -> list[Piecewise]:
        """The profiles of all loads and readings."""
        own = [] if self.outputs is None else [self.outputs.offset, self.outputs.targets]
        return [profiles.function for profiles in (self.source, self.target, *own)]

    @property
    def duration(self) -> float:
        return float(self.breaks[-1] - self.breaks[0])

    def partition(self, *grids: np.ndarray) -> np.ndarray:
        """A refinement of ``grids`` on whose pieces the loads are polynomials."""
        return merge(*grids, *(function.breaks for function in self.data))

    def energy(self, times: np.ndarray) -> np.ndarray:
        """``c(y_d, y_d)`` at ``times``."""
        theta = self.target.function(times)
        return np.sum(theta @ self.target_gram * theta, axis=1) + self.target_energy(times)[:, 0]

    def total_energy(self) -> float:
        theta = self.target.function
        rest = self.target_energy.project(self.breaks[[0, -1]], 0).coefficients.item()
        return (theta @ self.target_gram).dot(theta) + rest * self.duration

    def starting_at(self, start: float) -> Task:
        source, target = self.source.starting_at(start), self.target.starting_at(start)
        outputs = self.outputs and self.outputs.starting_at(start)
        breaks = cut(self.breaks, start)
        return replace(self, breaks=breaks, source=source, target=target, outputs=outputs)
