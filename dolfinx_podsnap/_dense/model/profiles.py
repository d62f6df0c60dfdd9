"""The time profiles θ_q of a load ``Σ θ_q(t) F_q``, and the errors of their polynomial fits."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..time.approximate import Approximation
from ..time.piecewise import Piecewise, merge

# These name the rows of an array of errors, which has one for each of these norms on (0, T).
L1, L2, LINF = range(3)


@dataclass(frozen=True)
class Profiles:
    """The Q profiles θ_q of a load ``Σ θ_q(t) F_q``.

    Attributes:
        function: The fitted profiles, one in each component.
        errors: The estimated error of each fit, of shape (3, Q). The rows are `L1`, `L2` and
            `LINF`.
        dropped: The L¹(0, T; M⁻¹) norm of the terms that low-rank compression took from the load.
        pairs: The number of leading θ_q that the user gave as ``(profile, shape)`` pairs.
    """

    function: Piecewise
    errors: np.ndarray
    dropped: float = 0.0
    pairs: int = 0

    @classmethod
    def of(cls, parts: list[Approximation], span: np.ndarray, pairs: int = 0) -> Profiles:
        """Stack the fits ``parts``, which may be none, on the time interval ``span``."""
        parts = [Approximation.exact(Piecewise.constant(span, [])), *parts]
        function = Piecewise.stack([part.function for part in parts])
        return cls(function, np.hstack([errors_of(part) for part in parts]), pairs=pairs)

    @property
    def error(self) -> np.ndarray:
        """The L¹ error of each profile. A load's error enters the bound in this norm."""
        return self.errors[L1]

    def starting_at(self, start: float) -> Profiles:
        return replace(self, function=self.function.on(cut(self.function.breaks, start)))


def errors_of(fit: Approximation) -> np.ndarray:
    """The errors of a fit's components, in the rows `L1`, `L2` and `LINF`."""
    squares = fit.function.widths @ fit.deviation**2
    return np.array([fit.l1_error, np.sqrt(squares), fit.deviation.max(axis=0)])


def cut(breaks: np.ndarray, start: float) -> np.ndarray:
    """The partition ``breaks``, restricted to the times from ``start`` on."""
    return merge(np.array([start, breaks[-1]]), breaks)
