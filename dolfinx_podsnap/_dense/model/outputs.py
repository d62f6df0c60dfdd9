"""What is read from the state, and what those readings cost."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..time.piecewise import Piecewise
from .profiles import Profiles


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
    def none(cls, task: Any) -> Outputs:
        """For a `Task` that has no readings."""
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

    def output_load(self, readings: Piecewise, control: Piecewise) -> Piecewise:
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
