"""The half of a control problem that knows no space: weights, bounds and profiles in time."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._constraints.bounds import Bounds
from .._time.approximate import Approximation
from .._time.piecewise import Piecewise, merge


@dataclass(frozen=True)
class Profiles:
    """The θ of a load ``Σ θ_q(t) F_q``.

    Attributes:
        error: The estimated L¹ error of each θ_q.
        dropped: The L¹(0, T; M⁻¹) norm of what compression took from the load.
        pairs: How many leading θ_q the user gave as ``(profile, shape)`` pairs.
    """

    function: Piecewise
    error: np.ndarray
    dropped: float = 0.0
    pairs: int = 0

    @classmethod
    def of(cls, parts: list[Approximation], span: np.ndarray, pairs: int = 0) -> Profiles:
        parts = [Approximation.exact(Piecewise.constant(span, [])), *parts]
        function = Piecewise.stack([part.function for part in parts])
        return cls(function, np.concatenate([part.l1_error for part in parts]), pairs=pairs)

    def starting_at(self, start: float) -> Profiles:
        return replace(self, function=self.function.on(cut(self.function.breaks, start)))


def cut(breaks: np.ndarray, start: float) -> np.ndarray:
    return merge(np.array([start, breaks[-1]]), breaks)


@dataclass(frozen=True)
class Task:
    """Everything that a reduced model can change without a mesh.

    Attributes:
        breaks: The first time, the user's breakpoints, and T.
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

    @property
    def duration(self) -> float:
        return float(self.breaks[-1] - self.breaks[0])

    def partition(self, *grids: np.ndarray) -> np.ndarray:
        """A refinement of ``grids`` on whose pieces the loads are polynomials."""
        return merge(*grids, self.source.function.breaks, self.target.function.breaks)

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
        return replace(self, breaks=cut(self.breaks, start), source=source, target=target)
