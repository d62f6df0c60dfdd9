"""The half of a control problem that knows no space: weights, bounds and profiles in time."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._constraints.bounds import Bounds
from .._constraints.limits import Limit
from .._time.approximate import Approximation
from .._time.piecewise import Piecewise, merge
from .layout import Layout


@dataclass(frozen=True)
class Profiles:
    """The θ of a load ``Σ θ_q(t) F_q``.

    Attributes:
        errors: The estimated error of each θ_q: a row for each of the norms L¹, L² and L^∞.
        dropped: The L¹(0, T; M⁻¹) norm of what compression took from the load.
        pairs: How many leading θ_q the user gave as ``(profile, shape)`` pairs.
    """

    function: Piecewise
    errors: np.ndarray
    dropped: float = 0.0
    pairs: int = 0

    @classmethod
    def of(cls, parts: list[Approximation], span: np.ndarray, pairs: int = 0) -> Profiles:
        parts = [Approximation.exact(Piecewise.constant(span, [])), *parts]
        function = Piecewise.stack([part.function for part in parts])
        return cls(function, np.hstack([errors_of(part) for part in parts]), pairs=pairs)

    @property
    def error(self) -> np.ndarray:
        """In L¹, which is how a load's error counts."""
        return self.errors[0]

    def starting_at(self, start: float) -> Profiles:
        return replace(self, function=self.function.on(cut(self.function.breaks, start)))


def errors_of(fit: Approximation) -> np.ndarray:
    """As `Profiles.errors`."""
    squares = fit.function.widths @ fit.deviation**2
    return np.array([fit.l1_error, np.sqrt(squares), fit.deviation.max(axis=0)])


def cut(breaks: np.ndarray, start: float) -> np.ndarray:
    return merge(np.array([start, breaks[-1]]), breaks)


@dataclass(frozen=True)
class Outputs:
    """The k readings ``r = L y + W u + offset(t)``, where L is `Loads.outputs`, and their cost.

    A sensor adds ``weight/2 ∫ (r - target)² dt``. A controlled wall i, whose field is G_i, has
    the reading ``c(G_i, state - y_d)``. Its rows add ``∫ uᵀ wallsᵀ (r - W u / 2) dt``.

    Attributes:
        feedthrough: W, of shape (k, m).
        offset: The k parts of the offset that no replaced profile changes.
        by_source, by_target: The offset also has ``θ @ by_source`` for the source's profiles,
            and the same for the target's.
        weights: Zero for a reading with no target.
        targets: k profiles, zero for a reading with no target.
        walls: Of shape (k, m): one where the reading is that of this controlled wall.
    """

    feedthrough: np.ndarray
    offset: Profiles
    by_source: np.ndarray
    by_target: np.ndarray
    weights: np.ndarray
    targets: Profiles
    walls: np.ndarray

    @classmethod
    def none(cls, task: Task) -> Outputs:
        empty, direct = Profiles.of([], task.breaks), np.zeros((0, task.bounds.size))
        loads = (np.zeros((load.function.size, 0)) for load in (task.source, task.target))
        return cls(direct, empty, next(loads), next(loads), np.zeros(0), empty, direct)

    @property
    def cross(self) -> np.ndarray:
        """The X of the cost's term ``(L y)ᵀ X u``."""
        return self.weights[:, None] * self.feedthrough + self.walls

    @property
    def gram(self) -> np.ndarray:
        """The R of the cost's term ``½ uᵀ R u``."""
        product = self.feedthrough.T @ self.cross
        return (product + product.T) / 2

    def misfit(self, readings: Piecewise) -> Piecewise:
        """Each reading's distance from its target, times its weight."""
        return (readings - self.targets.function) * self.weights

    def pull(self, readings: Piecewise, control: Piecewise) -> Piecewise:
        """The ν with which the cost loads the adjoint by ``Lᵀν``."""
        return self.misfit(readings) + control @ self.walls.T

    def direct(self, readings: Piecewise) -> Piecewise:
        """The part of the cost's gradient that does not pass through the state."""
        return self.misfit(readings) @ self.feedthrough + readings @ self.walls

    def cost(self, readings: Piecewise, control: Piecewise) -> float:
        sensors = ((readings - self.targets.function) * np.sqrt(self.weights)).norm() ** 2 / 2
        mean = (readings - control @ (self.feedthrough.T / 2)) @ self.walls
        return sensors + mean.dot(control.on(mean.breaks, mean.degree))

    def extended(
        self, feedthrough: np.ndarray, level: np.ndarray, by_source: np.ndarray
    ) -> Outputs:
        """With further readings, which have no cost and the constant offset ``level``."""
        zeros = np.zeros(len(level))

        def longer(old: Profiles, values: np.ndarray) -> Profiles:
            function = Piecewise.stack(
                [old.function, Piecewise.constant(old.function.breaks, values)]
            )
            return replace(old, function=function, errors=np.hstack([old.errors, [zeros] * 3]))

        return Outputs(
            np.vstack([self.feedthrough, feedthrough]),
            longer(self.offset, level),
            np.hstack([self.by_source, by_source]),
            np.pad(self.by_target, [(0, 0), (0, len(level))]),
            np.append(self.weights, zeros),
            longer(self.targets, zeros),
            np.vstack([self.walls, 0 * feedthrough]),
        )

    def starting_at(self, start: float) -> Outputs:
        offset, targets = self.offset.starting_at(start), self.targets.starting_at(start)
        return replace(self, offset=offset, targets=targets)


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
