"""The outputs of a system, called readings, and their quadratic cost."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..time.piecewise import Piecewise
from .profiles import Profiles


@dataclass(frozen=True)
class Outputs:
    """The k readings ``r = L y + W u + o(t)`` for m controls, where L is `Loads.outputs`.

    A sensor adds ``weight/2 ∫ (r - target)² dt`` to the cost. A Dirichlet control u_i adds
    ``u_i G_i`` to the state, where G_i is its lift. It enters the running cost through the reading
    ``c(G_i, state - y_d)``, and these readings add ``∫ uᵀ Eᵀ (r - W u / 2) dt``.

    Attributes:
        feedthrough: W, of shape (k, m).
        offset: The part of o(t) that depends on no profile of the source or the target.
        by_source, by_target: The rest of o(t) is ``θ @ by_source`` for the source's profiles θ,
            plus the same for the target's. Each has the shape (profiles, k).
        weights: The weight of each reading, which is zero if it has no target.
        targets: The target of each reading, or zero.
        walls: E, of shape (k, m). An entry is one if the reading belongs to that Dirichlet control.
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
        """The outputs, with k = 0, of a `Task` that has no readings."""
        no_profiles, no_rows = Profiles.of([], task.breaks), np.zeros((0, task.bounds.size))
        return cls(
            feedthrough=no_rows,
            offset=no_profiles,
            by_source=np.zeros((task.source.function.size, 0)),
            by_target=np.zeros((task.target.function.size, 0)),
            weights=np.zeros(0),
            targets=no_profiles,
            walls=no_rows,
        )

    @property
    def cross(self) -> np.ndarray:
        """The matrix X, of shape (k, m), in the cost's term ``(L y)ᵀ X u``."""
        return self.weights[:, None] * self.feedthrough + self.walls

    @property
    def gram(self) -> np.ndarray:
        """The symmetric matrix R, of shape (m, m), in the cost's term ``½ uᵀ R u``."""
        product = self.feedthrough.T @ self.cross
        return (product + product.T) / 2

    def misfit(self, readings: Piecewise) -> Piecewise:
        """The weighted misfits ``weights * (r - targets)``."""
        return (readings - self.targets.function) * self.weights

    def output_load(self, readings: Piecewise, control: Piecewise) -> Piecewise:
        """The cost's derivative in L y, ``ν = misfit + E u``. It loads the adjoint with Lᵀν."""
        return self.misfit(readings) + control @ self.walls.T

    def direct(self, readings: Piecewise) -> Piecewise:
        """The cost's derivative in u at a fixed state, ``Wᵀ misfit + Eᵀ r``."""
        return self.misfit(readings) @ self.feedthrough + readings @ self.walls

    def cost(self, readings: Piecewise, control: Piecewise) -> float:
        """The readings' part of the cost, integrated over time."""
        sensors = ((readings - self.targets.function) * np.sqrt(self.weights)).norm() ** 2 / 2
        dirichlet = (readings - control @ (self.feedthrough.T / 2)) @ self.walls
        return sensors + dirichlet.dot(control.on(dirichlet.breaks, dirichlet.degree))

    def extended(
        self, feedthrough: np.ndarray, level: np.ndarray, by_source: np.ndarray
    ) -> Outputs:
        """Append readings that have no cost, and whose `offset` is the constant ``level``."""
        zeros = np.zeros(len(level))

        def longer(old: Profiles, values: np.ndarray) -> Profiles:
            function = Piecewise.stack(
                [old.function, Piecewise.constant(old.function.breaks, values)]
            )
            return replace(old, function=function, errors=np.hstack([old.errors, [zeros] * 3]))

        return Outputs(
            feedthrough=np.vstack([self.feedthrough, feedthrough]),
            offset=longer(self.offset, level),
            by_source=np.hstack([self.by_source, by_source]),
            by_target=np.pad(self.by_target, [(0, 0), (0, len(level))]),
            weights=np.append(self.weights, zeros),
            targets=longer(self.targets, zeros),
            walls=np.vstack([self.walls, 0 * feedthrough]),
        )

    def starting_at(self, start: float) -> Outputs:
        offset, targets = self.offset.starting_at(start), self.targets.starting_at(start)
        return replace(self, offset=offset, targets=targets)
