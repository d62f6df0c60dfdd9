"""The factors in time of a load, with the errors of their fits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..time.approximate import Approximation
from ..time.piecewise import Piecewise, merge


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
