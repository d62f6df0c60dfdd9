"""The part of a control problem that is independent of space: weights, constraints and profiles."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..constraints.bounds import Bounds
from ..constraints.limits import Limit
from ..time.piecewise import Piecewise, merge
from .layout import Layout
from .outputs import Outputs
from .profiles import L2, Profiles, cut


@dataclass(frozen=True)
class Task:
    """Holds the data in time, which a reduced model can change without a mesh.

    The profiles of ``source`` and of ``target`` come in three blocks: the user's pairs, the
    prescribed Dirichlet values (`dirichlet_block`), and the terms found in other data.

    Attributes:
        breaks: The first time, the user's breakpoints, and T.
        alpha: The least of the controls' weights α_i. It is zero if the task is only simulated.
        bounds: The box constraints on the m controls.
        source, target: The profiles θ of the loads F(t) and D(t). `Loads` has their vectors.
        target_gram, target_energy: They give the target's squared norm in the running cost's form,
            ``c(y_d, y_d)(t) = θᵀ target_gram θ + target_energy(t)``.
        terminal_energy: The constant ``γ ‖y_T‖²`` of the terminal cost.
        alpha_ratios: The ratios ``α_i / alpha``, which are at least one.
        outputs: The readings and their cost, or None if there are no readings.
        limits: The constraints on sensors, on the state and on the sum of the controls.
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

    def dirichlet_block(self, load: Profiles) -> slice:
        """The positions of the prescribed Dirichlet values in ``load``, the source or target."""
        return slice(load.pairs, load.pairs + self.layout.moving)

    @property
    def dirichlet_profiles(self) -> Piecewise:
        """The profiles of the prescribed Dirichlet values."""
        return self.source.function.part(self.dirichlet_block(self.source))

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
        """The square root of each reading's weight in the cost."""
        return np.zeros(0) if self.outputs is None else np.sqrt(self.outputs.weights)

    def with_alpha(self, alphas: np.ndarray | float) -> Task:
        least = float(np.min(alphas))
        return replace(self, alpha=least, alpha_ratios=alphas / least)

    def control_cost(self, control: Piecewise) -> float:
        """The cost ``½ Σ α_i ∫ u_i² dt`` of a control."""
        return (control * np.sqrt(self.alphas)).norm() ** 2 / 2

    def offsets(self) -> Piecewise:
        """The offset o(t) in the readings ``r = L y + W u + o(t)``."""
        if (outputs := self.outputs) is None:
            return Piecewise.constant(self.breaks, [])
        of_loads = (
            self.source.function @ outputs.by_source + self.target.function @ outputs.by_target
        )
        return of_loads + outputs.offset.function

    @property
    def offset_errors(self) -> np.ndarray:
        """The errors of the k `offsets`, of shape (3, k), with the rows of `Profiles.errors`."""
        if (outputs := self.outputs) is None:
            return np.zeros((3, 0))
        of_source = self.source.errors @ np.abs(outputs.by_source)
        return outputs.offset.errors + of_source + self.target.errors @ np.abs(outputs.by_target)

    @property
    def wall_errors(self) -> np.ndarray:
        """The errors of the d `dirichlet_profiles`, of shape (3, d), as in `Profiles.errors`."""
        return self.source.errors[:, self.dirichlet_block(self.source)]

    @property
    def wall_error(self) -> float:
        """The error in L²(0, T; L²) that `wall_errors` add to the state, through the lifts."""
        return float(self.wall_errors[L2] @ self.layout.prescribed_lift_norms)

    def readings(self, seen: Piecewise, control: Piecewise) -> Piecewise:
        """The readings ``r = L y + W u + o(t)``, given ``seen = L y``."""
        if self.outputs is None:
            return seen
        return seen + control @ self.outputs.feedthrough.T + self.offsets()

    def limited_rows(self, limits: list[Limit]) -> tuple[np.ndarray, np.ndarray]:
        """The matrices P and W with which ``limits`` read ``Pᵀ L y + W u + data(t) <= 0``.

        For c constraint rows, k readings and m controls, P is (k, c) and W is (c, m).
        """
        controls = self.bounds.size
        feedthrough = np.zeros((0, controls)) if self.outputs is None else self.outputs.feedthrough
        # The budget limits the sum of the controls, which is taken as a last reading with L = 0.
        feedthrough = np.vstack([feedthrough, np.ones(controls)])
        unit = np.eye(len(feedthrough))
        rows = [limit.sign * unit[[-1] if limit.is_budget else limit.rows] for limit in limits]
        selection = np.concatenate([unit[:0], *rows])
        return selection.T[:-1], selection @ feedthrough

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
        """The target's squared norm ``c(y_d, y_d)`` at ``times``."""
        theta = self.target.function(times)
        return np.sum(theta @ self.target_gram * theta, axis=1) + self.target_energy(times)[:, 0]

    def total_energy(self) -> float:
        """The integral of `energy` over the horizon."""
        theta = self.target.function
        rest = self.target_energy.project(self.breaks[[0, -1]], 0).coefficients.item()
        return (theta @ self.target_gram).dot(theta) + rest * self.duration

    def starting_at(self, start: float) -> Task:
        """The same task on the shorter horizon from ``start`` to T."""
        source, target = self.source.starting_at(start), self.target.starting_at(start)
        outputs = self.outputs and self.outputs.starting_at(start)
        breaks = cut(self.breaks, start)
        return replace(self, breaks=breaks, source=source, target=target, outputs=outputs)
