"""What a reduced model keeps of the mesh in order to bound its own error.

docs/theory/method.md proves the estimates. K is the symmetric part of A plus ``shift`` times M.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from operator import is_not
from typing import Any

import numpy as np

from ..._util.tall import qr_r

NORMS = ("weak", "energy", "strong")
"""The norms of a load r: ``‖K⁻¹r‖_M``, ``‖r‖_{K⁻¹}`` and ``‖r‖_{M⁻¹}``."""

Terms = dict[str, np.ndarray]
"""Rows of coordinates by the name of a term: one for each basis vector, or for each load."""


@dataclass(frozen=True)
class Constants:
    """Numbers computed on the mesh, each from the safe side.

    Attributes:
        shift: The σ in K.
        decay: At most the smallest eigenvalue of (sym A, M), and not negative.
        observation: At least the largest eigenvalue of (C, M).
        terminal: The same for the matrix of the terminal cost.
        plain: At least the largest eigenvalue of (M₀, M), with M₀ the L² matrix.
        noise: The estimated round-off in a product with A, as a rate.
    """

    shift: float
    decay: float
    observation: float
    terminal: float
    plain: float
    noise: float


@dataclass(frozen=True)
class Response:
    """Bounds on the solution e of an error equation: in L²(0, T; M), and in M at its end."""

    running: float
    final: float

    def __add__(self, other: Response) -> Response:
        return Response(self.running + other.running, self.final + other.final)

    def __mul__(self, factor: float) -> Response:
        return Response(self.running * factor, self.final * factor)

    def least(self, other: Response) -> Response:
        """The better of two bounds on the same error."""
        return Response(min(self.running, other.running), min(self.final, other.final))


class Memo:
    """Values derived from some objects, which are forgotten once any of those is replaced."""

    def __init__(self) -> None:
        self._sources: tuple[Any, ...] = ()
        self._values: dict[Any, Any] = {}

    def of(self, *sources: Any) -> dict[Any, Any]:
        """The store for values that depend on these very objects, and on nothing else."""
        if len(sources) != len(self._sources) or any(map(is_not, sources, self._sources)):
            self._sources, self._values = sources, {}
        return self._values


@dataclass(frozen=True)
class Certificate:
    """Coordinates for every term of a residual, one set for each of `NORMS`.

    The Euclidean length of a combination of coordinates is at least the norm of the same
    combination of terms. Terms thus cancel before they are squared, and no digits are lost.

    Attributes:
        riesz_coordinates: The `Terms` for each norm. Those of the basis V are ``mass`` (MV),
            ``stiffness`` (AV), ``transposed`` (AᵀV), ``observation`` and ``terminal``. The others
            are ``initial`` (M y₀) and the fields of `Loads`.
        memo: What `Residuals` has derived. It never serves another system or other coordinates.
    """

    riesz_coordinates: dict[str, Terms]
    constants: Constants
    symmetric: bool
    memo: Memo = field(default_factory=Memo, compare=False, repr=False)

    def compacted(self) -> Certificate:
        """An equivalent certificate, with no more coordinates than it has terms."""
        images = {}
        for norm, terms in self.riesz_coordinates.items():
            joint = np.concatenate(list(terms.values()))
            joint = qr_r(joint.T).T
            ends = np.cumsum([len(part) for part in terms.values()])[:-1]
            images[norm] = dict(zip(terms, np.split(joint, ends)))
        return replace(self, riesz_coordinates=images)

    def memory(self, duration: float) -> float:
        """At least ``∫ ‖e‖² dt`` for free decay from a state of norm one."""
        return duration / max(1.0, 2 * self.constants.decay * duration)

    def gains(self, duration: float) -> tuple[str, float, float]:
        """Stability constants for the error e that solves ``M e' + A e = r`` with ``e(0) = 0``.

        Returns:
            ``(norm, c, d)``, where ``norm`` is one of the `NORMS`. With r measured in L² over
            time, ``‖e‖ ≤ c ‖r‖_norm`` in L²(0, T; M), and ``‖e(t)‖_M ≤ d ‖r‖_energy`` for all t.
        """
        shift, decay = self.constants.shift, self.constants.decay
        if self.symmetric:
            frequency = np.pi / (2 * duration)
            worst = max(decay, frequency**2 / shift)
            running = (worst + shift) / np.hypot(worst, frequency)
            return "weak", running, np.sqrt(0.5 + shift * self.memory(duration))
        rate, ratio, growth = self.weighting(duration)
        return "energy", growth * np.sqrt(ratio / rate), growth * np.sqrt(ratio / 2)

    def weighting(self, duration: float) -> tuple[float, float, float]:
        """The proof's rate ρ, ratio k and growth ``exp((ρ - λ) T)``, which serve any A."""
        shift, decay = self.constants.shift, self.constants.decay
        rate = max(decay, 1 / duration)
        return rate, max(1.0, (shift + decay) / rate), float(np.exp((rate - decay) * duration))

    def impulse_response(self, size: float, duration: float) -> Response:
        """The error from an initial error, or a residual in L¹(0, T; M⁻¹), of this size."""
        return Response(np.sqrt(self.memory(duration)) * size, size)

    def in_cost_norm(self, response: Response) -> float:
        """At least the norm ``‖e‖_J`` that the cost gives to an error with these bounds."""
        weights = np.sqrt([self.constants.observation, self.constants.terminal])
        return float(np.hypot(weights[0] * response.running, weights[1] * response.final))
