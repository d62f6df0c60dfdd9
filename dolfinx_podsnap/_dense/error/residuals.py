"""The terms of the residuals on the mesh, and the errors that they cause."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from functools import cached_property
from typing import Any

import numpy as np

from ..._util.tall import qr_r
from ..model.dense import DenseSystem
from ..model.profiles import Profiles
from ..time.piecewise import Piecewise
from .certificate import Certificate, Response, Terms
from .peak import Transfer
from .terms import error_terms

# Proving an H∞ norm costs an eigenproblem, which is skipped if its estimate gains less than this.
_LEAST_GAIN = 1.5

Residual = dict[str, Piecewise]
"""A residual on the mesh: the coefficients in time of each term, all on the same pieces."""


def state_residual(source: Piecewise, control: Piecewise, state: Piecewise) -> Residual:
    """``F + B u - A y``. The term ``M y'`` has nothing outside the basis, and is left out."""
    return {"source": source, "actuators": control, "stiffness": state * -1.0}


def adjoint_residual(
    target: Piecewise, output_load: Piecewise, state: Piecewise, adjoint: Piecewise
) -> Residual:
    """``C y - D + Lᵀν - Aᵀp``, without the term ``M p'`` for the same reason."""
    return {
        "observation": state,
        "target": target * -1.0,
        "outputs": output_load,
        "transposed": adjoint * -1.0,
    }


def coefficients(residual: Residual) -> Piecewise:
    """The coefficients of all the terms, side by side in one function."""
    parts = list(residual.values())
    shape = len(parts[0].widths), max(part.degree for part in parts) + 1
    joint, first = np.zeros((*shape, sum(part.size for part in parts))), 0
    for part in parts:
        joint[:, : part.degree + 1, first : first + part.size] = part.coefficients
        first += part.size
    return parts[0].like(joint)


def inside_parts(system: DenseSystem) -> Terms:
    """The products of each term with the basis vectors, in rows."""
    return {
        "mass": np.eye(system.size),
        "stiffness": system.stiffness.T,
        "transposed": system.stiffness,
        "observation": system.observation,
        "terminal": system.terminal,
        "initial": system.initial[None],
        **vars(system.loads),
    }


def outside(coordinates: Terms, system: DenseSystem, names: tuple[str, ...]) -> np.ndarray:
    """The coordinates of ``r - M Vᵀ V r`` for each row r of the named terms, in any one frame."""
    inside = inside_parts(system)
    return np.concatenate([coordinates[n] - inside[n] @ coordinates["mass"] for n in names])


@dataclass(frozen=True)
class Residuals:
    """Measures residuals of a reduced system, on an interval of length ``duration``."""

    system: DenseSystem
    certificate: Certificate
    duration: float
    _lengths: dict[Any, tuple[float, Residual]] = field(default_factory=dict, init=False)

    def outside(self, norm: str, *names: str) -> np.ndarray:
        """The coordinates in ``norm`` of ``r - M Vᵀ V r``, for each row r of the named terms."""
        return outside(self.certificate.riesz_coordinates[norm], self.system, names)

    def length(self, norm: str, residual: Residual) -> float:
        """The norm, in L² in time, of what a residual has outside the basis."""
        images = self._kept((norm, *residual), lambda: _narrowed(self.outside(norm, *residual)))
        key = norm, *map(id, residual.values())
        if key not in self._lengths:  # The residual is kept too, so that its id stays its own.
            self._lengths[key] = (coefficients(residual) @ images).norm(), residual
        return self._lengths[key][0]

    def term_sizes(self, measure: str, residual: Residual, start: Terms | None) -> list[float]:
        """The value of each of the `error_terms` that bound this measure of an error.

        Args:
            measure: ``"running"``, ``"final"``, ``"always"`` or ``"paired"``.
            residual: The equation's residual. Only its part outside the basis counts.
            start: For each of the `NORMS`, the coordinates of ``M e₀``; or None if e₀ is zero.
        """

        def size(part: str, norm: str) -> float:
            if part == "equation":
                return self.length(norm, residual)
            return float(np.linalg.norm(start[norm])) if start else 0.0

        return [
            min(factor * size(term.part, norm) for norm, factor in term.factors.items())
            for term in error_terms(self.certificate, self.duration)[measure]
        ]

    def inside_response(self, residual: Piecewise, final: bool) -> tuple[Response, np.ndarray]:
        """The error from the residual ``M V r``, and each piece's share of its square in L²."""

        def measured(norm: str) -> Piecewise:
            images = self.certificate.riesz_coordinates[norm]
            return residual @ self._kept(norm, lambda: _narrowed(images["mass"]))

        norm, running, to_final = self.certificate.gains(self.duration)
        squares = running**2 * measured(norm).squares()
        at_end = to_final * measured("energy").norm() if final else 0.0
        return Response(float(np.sqrt(squares.sum())), at_end), squares

    def final_squares(self, residual: Piecewise) -> np.ndarray:
        """Each piece's share of the square of the error, at any one time, from ``M V r``."""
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
        """At least ``max ‖Σ_i v_i w_i b_i‖`` over ``|v| = 1``, in one of the `NORMS`.

        The b_i are the named loads, and the w_i their ``weights``. For the actuators and the
        strong norm, this is the proof's β.
        """
        rows = self.certificate.riesz_coordinates[norm][name]
        weights = np.ones(len(rows)) if weights is None else weights
        rows, key = (weights[:, None] * rows)[weights > 0], (norm, name, weights.tobytes())
        return self._kept(key, lambda: float(np.linalg.norm(rows, 2)) if rows.size else 0.0)

    def input_to_state_gain(
        self, name: str = "actuators", weights: np.ndarray | None = None
    ) -> Response:
        """Bounds on the state's response to an input of norm one in L²(0, T).

        The input drives the weighted actuators. With ``"outputs"`` it drives the adjoint instead.
        """
        norm, running, to_final = self.certificate.gains(self.duration)
        own, energy, strong = (
            self.input_norm(n, name, weights) for n in (norm, "energy", "strong")
        )
        rough = self.certificate.impulse_response(strong * np.sqrt(self.duration), self.duration)
        return Response(running * own, to_final * energy).least(rough)

    def transfer(self, name: str, weights: np.ndarray) -> Transfer:
        """The map from weighted ``"actuators"`` or ``"outputs"`` to the residual they leave.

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

    def hinf_norm(self, name: str, weights: np.ndarray, *, proven: bool = True) -> float:
        """The g of the proof: at least the largest gain of `transfer`, over all frequencies.

        Unless ``proven``, it is a cheaper estimate from below.
        """
        if not weights.any():
            return 0.0
        key, lowest = (name, weights.tobytes()), self.certificate.constants.shift
        sampled = self._kept(key, lambda: self.transfer(name, weights).sampled(lowest))
        if not proven:
            return sampled
        return self._kept((*key, "peak"), lambda: self.transfer(name, weights).peak(sampled))

    def product(
        self, name: str, weights: np.ndarray, sizes: list[float], direct: list[float]
    ) -> list[float]:
        """For each term, the lesser of its ``direct`` bound and of a product of residuals.

        ``sizes`` are the ``"paired"`` `term_sizes`, and the other factor is that of `hinf_norm`.
        """
        estimate = self.hinf_norm(name, weights, proven=False) * np.array(sizes)
        if _LEAST_GAIN * np.minimum(estimate, direct).sum() >= sum(direct):
            return direct
        gain = self.hinf_norm(name, weights)
        return [min(gain * x, y) if x else 0.0 for x, y in zip(sizes, direct)]

    def residual_hinf_norm(
        self, name: str, weights: np.ndarray, *, proven: bool = True
    ) -> tuple[float, float]:
        """Bounds on what the basis misses of the response to those loads, for a signal of norm one.

        They are in L²(0, T; K), and in M at any time. ``proven`` is as for `hinf_norm`.
        """
        gain = self.hinf_norm(name, weights, proven=proven)
        equation, start = error_terms(self.certificate, self.duration)["paired"]
        return gain * equation.factors["energy"], gain * start.factors["strong"]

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
