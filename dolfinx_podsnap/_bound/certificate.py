"""What a reduced model keeps of the mesh in order to bound its own error.

docs/method.md proves the estimates. K is the symmetric part of A plus ``shift`` times M.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._time.piecewise import Piecewise

NORMS = ("weak", "energy", "strong")
"""The norms of a load r: ``‖K⁻¹r‖_M``, ``‖r‖_{K⁻¹}`` and ``‖r‖_{M⁻¹}``."""

BASIS_TERMS = ("mass", "stiffness", "transposed", "observation", "terminal")
"""The terms that are a matrix times each basis vector. The rest are `Loads` and ``M y₀``."""

Terms = dict[str, np.ndarray]


@dataclass(frozen=True)
class Constants:
    """Numbers computed on the mesh, each from the safe side.

    Attributes:
        shift: The σ in K.
        decay: At most the smallest eigenvalue of (sym A, M), and not negative.
        observation: At least the largest eigenvalue of (C, M).
        terminal: At least the largest eigenvalue of (γ M₀, M).
        noise: The estimated round-off in a product with A, as a rate.
    """

    shift: float
    decay: float
    observation: float
    terminal: float
    noise: float


@dataclass(frozen=True)
class Response:
    """Bounds on the solution e of an error equation: in L²(0, T; M), and in M at its end."""

    running: float
    final: float

    def __add__(self, other: Response) -> Response:
        return Response(self.running + other.running, self.final + other.final)


@dataclass(frozen=True)
class Certificate:
    """Coordinates for every term of a residual, one set for each of `NORMS`.

    The Euclidean length of a combination of coordinates is at least the norm of the same
    combination of terms. Terms thus cancel before they are squared, and no digits are lost.
    """

    images: dict[str, Terms]
    constants: Constants
    symmetric: bool

    def restricted(self, basis: np.ndarray) -> Certificate:
        """The certificate of the new basis whose rows combine the present one."""
        images = {}
        for norm, terms in self.images.items():
            parts = [basis @ rows if name in BASIS_TERMS else rows for name, rows in terms.items()]
            joint = np.linalg.qr(np.concatenate(parts).T, mode="r").T
            ends = np.cumsum([len(part) for part in parts])[:-1]
            images[norm] = dict(zip(terms, np.split(joint, ends)))
        return replace(self, images=images)

    def memory(self, duration: float) -> float:
        """At least ``∫ ‖e‖² dt`` for free decay from a state of norm one."""
        return duration / max(1.0, 2 * self.constants.decay * duration)

    def gains(self, duration: float) -> tuple[str, float, float]:
        """Which norm of r bounds ``‖e‖``, with what factor; and the factor from energy to e(T)."""
        shift, decay = self.constants.shift, self.constants.decay
        if self.symmetric:
            frequency = np.pi / (2 * duration)
            worst = max(decay, frequency**2 / shift)
            running = (worst + shift) / np.hypot(worst, frequency)
            return "weak", running, np.sqrt(0.5 + shift * self.memory(duration))
        rate = max(decay, 1 / duration)
        ratio = max(1.0, (shift + decay) / rate) * np.exp(2 * (rate - decay) * duration)
        return "energy", np.sqrt(ratio / rate), np.sqrt(ratio / 2)

    def response(
        self, residual: Piecewise, images: Terms, final: bool
    ) -> tuple[Response, np.ndarray]:
        """The error that a residual causes, and the square of its first part on each piece.

        Args:
            residual: The coefficients of some terms.
            images: Those terms' coordinates, by norm.
            final: Whether the bound at the last time is needed.
        """
        norm, running, to_final = self.gains(float(np.ptp(residual.breaks)))
        squares = running**2 * (residual @ images[norm]).squares()
        at_end = to_final * (residual @ images["energy"]).norm() if final else 0.0
        return Response(float(np.sqrt(squares.sum())), at_end), squares

    def impulse_response(self, size: float, duration: float) -> Response:
        """The error from an initial error, or a residual in L¹(0, T; M⁻¹), of this size."""
        return Response(np.sqrt(self.memory(duration)) * size, size)

    def initial_response(self, error: Terms, duration: float) -> Response:
        """The error from the initial error e₀, given the coordinates of ``M e₀``."""
        plain = self.impulse_response(float(np.linalg.norm(error["strong"])), duration)
        if not self.symmetric:
            return plain
        # A symmetric A smooths, so that a rough initial error costs less.
        energy, shift = float(np.linalg.norm(error["energy"])), self.constants.shift
        running = np.sqrt(0.5 + shift * self.memory(duration)) * energy
        final = np.sqrt(shift + 1 / (2 * np.e * duration)) * energy
        return Response(min(plain.running, running), min(plain.final, final))

    def in_cost_norm(self, response: Response) -> float:
        weights = np.sqrt([self.constants.observation, self.constants.terminal])
        return float(np.hypot(weights[0] * response.running, weights[1] * response.final))

    def actuator_norm(self) -> float:
        """At least ``‖M^(-1/2) B‖``."""
        return float(np.linalg.norm(self.images["strong"]["actuators"], 2))
