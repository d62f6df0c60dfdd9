"""The terms of the residuals on the mesh, and the errors that they cause."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._util.tall import qr_r
from ..model.dense import DenseSystem
from ..model.profiles import Profiles
from ..time.piecewise import Piecewise
from .certificate import Certificate, Response, Terms
from .peak import Transfer

Residual = dict[str, Piecewise]
"""By term, its coefficients in time, all on the same pieces."""


def state_residual(source: Piecewise, control: Piecewise, state: Piecewise) -> Residual:
    return {"source": source, "actuators": control, "stiffness": state * -1.0}


def adjoint_residual(
    target: Piecewise, output_load: Piecewise, state: Piecewise, adjoint: Piecewise
) -> Residual:
    return {
        "observation": state,
        "target": target * -1.0,
        "outputs": output_load,
        "transposed": adjoint * -1.0,
    }


def coefficients(residual: Residual) -> Piecewise:
    """Those of all terms, side by side."""
    parts = list(residual.values())
    shape = len(parts[0].widths), max(part.degree for part in parts) + 1
    joint, first = np.zeros((*shape, sum(part.size for part in parts))), 0
    for part in parts:
        joint[:, : part.degree + 1, first : first + part.size] = part.coefficients
        first += part.size
    return parts[0].like(joint)


def inside_parts(system: DenseSystem) -> Terms:
    """Each term, tested with the basis."""
    return {
        "mass": np.eye(system.size),
        "stiffness": system.stiffness.T,
        "transposed": system.stiffness,
        "observation": system.observation,
        "terminal": system.terminal,
        "initial": system.initial[None],
        **vars(system.loads),
    }


@dataclass(frozen=True)
class Residuals:
    """Measures residuals of a reduced system, on an interval of length ``duration``."""

    system: DenseSystem
    certificate: Certificate
    duration: float

    def outside(self, norm: str, *names: str) -> np.ndarray:
        """The coordinates of what these terms have outside the basis."""
        images, inside = self.certificate.riesz_coordinates[norm], inside_parts(self.system)
        return np.concatenate([images[name] - inside[name] @ images["mass"] for name in names])

    def length(self, norm: str, residual: Residual) -> float:
        """The norm, in L² in time, of what a residual has outside the basis."""
        images = self._kept((norm, *residual), lambda: _narrowed(self.outside(norm, *residual)))
        return (coefficients(residual) @ images).norm()

    def outside_response(self, residual: Residual, final: bool) -> Response:
        """The error from what a residual has outside the basis; at one time only if ``final``."""
        norm, running, to_final = self.certificate.gains(self.duration)
        length = self.length(norm, residual)
        energy = self.length("energy", residual) if final and norm != "energy" else length * final
        return Response(running * length, to_final * energy)

    def inside_response(self, residual: Piecewise, final: bool) -> tuple[Response, np.ndarray]:
        """The error from the residual ``M V r``, and the square of its first part by piece."""

        def measured(norm: str) -> Piecewise:
            images = self.certificate.riesz_coordinates[norm]
            return residual @ self._kept(norm, lambda: _narrowed(images["mass"]))

        norm, running, to_final = self.certificate.gains(self.duration)
        squares = running**2 * measured(norm).squares()
        at_end = to_final * measured("energy").norm() if final else 0.0
        return Response(float(np.sqrt(squares.sum())), at_end), squares

    def final_squares(self, residual: Piecewise) -> np.ndarray:
        """By piece, the square of that error at any one time."""
        images = self.certificate.riesz_coordinates["energy"]
        measured = residual @ self._kept("energy", lambda: _narrowed(images["mass"]))
        return self.certificate.gains(self.duration)[2] ** 2 * measured.squares()

    def data_size(self, profiles: Profiles, name: str) -> float:
        """The norm in L¹(0, T; M⁻¹) of what the fit in time misses of a load."""
        sizes = np.linalg.norm(self.certificate.riesz_coordinates["strong"][name], axis=1)
        return float(profiles.error @ sizes) + profiles.dropped

    def input_norm(
        self, norm: str, name: str = "actuators", weights: np.ndarray | None = None
    ) -> float:
        """At least this norm of the weighted loads, for a signal of norm one.

        For the actuators, the strong one is the proof's β.
        """
        rows = self.certificate.riesz_coordinates[norm][name]
        weights = np.ones(len(rows)) if weights is None else weights
        rows, key = (weights[:, None] * rows)[weights > 0], (norm, name, weights.tobytes())
        return self._kept(key, lambda: float(np.linalg.norm(rows, 2)) if rows.size else 0.0)

    def input_to_state_gain(
        self, name: str = "actuators", weights: np.ndarray | None = None
    ) -> Response:
        """The most that such a signal moves the state or, through ``"outputs"``, the adjoint."""
        norm, running, to_final = self.certificate.gains(self.duration)
        own, energy, strong = (
            self.input_norm(n, name, weights) for n in (norm, "energy", "strong")
        )
        rough = self.certificate.impulse_response(strong * np.sqrt(self.duration), self.duration)
        return Response(running * own, to_final * energy).least(rough)

    def transfer(self, name: str, weights: np.ndarray) -> Transfer:
        """From the weighted ``"actuators"`` or ``"outputs"`` to the residual that they leave.

        Actuators drive the state, and outputs the adjoint.
        """
        backward, constants = name == "outputs", self.certificate.constants
        scale, used = weights[weights > 0, None], weights > 0
        return Transfer(
            self.system,
            scale * getattr(self.system.loads, name)[used],
            scale * self.outside("energy", name)[used],
            -self.outside("energy", "transposed" if backward else "stiffness"),
            max(constants.shift - constants.decay, 0.0),
            backward,
        )

    def residual_hinf_norm(
        self, name: str, weights: np.ndarray, *, proven: bool = True
    ) -> tuple[float, float]:
        """What the basis misses of the response to those loads, driven by a signal of norm one.

        Returns the bounds in L²(0, T; K), and in M at any time. Unless ``proven``, they are
        cheaper estimates, from below.
        """
        if not weights.any():
            return 0.0, 0.0
        key, lowest = (name, weights.tobytes()), self.certificate.constants.shift
        gain = self._kept(key, lambda: self.transfer(name, weights).sampled(lowest))
        if proven:
            sampled = gain
            gain = self._kept((*key, "peak"), lambda: self.transfer(name, weights).peak(sampled))
        _, ratio, growth = self.certificate.weighting(self.duration)
        return growth * ratio * gain, growth * np.sqrt(ratio / 2) * gain

    def _kept(self, key: Any, compute: Callable[[], Any]) -> Any:
        if key not in self._memo:
            self._memo[key] = compute()
        return self._memo[key]

    @cached_property
    def _memo(self) -> dict[Any, Any]:
        """Nothing kept depends on the initial value, so a model that restarts keeps it all."""
        system, certificate = self.system, self.certificate
        coordinates = (
            rows
            for terms in certificate.riesz_coordinates.values()
            for name, rows in terms.items()
            if name != "initial"
        )
        matrices = system.stiffness, system.observation, system.terminal
        return certificate.memo.of(*matrices, system.loads, certificate.constants, *coordinates)


def _narrowed(images: np.ndarray) -> np.ndarray:
    """Coordinates with the same lengths, and no more columns than rows."""
    return qr_r(images.T).T
