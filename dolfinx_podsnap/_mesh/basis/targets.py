"""What a basis is asked to do, and how far it is from that. All of it is dense, and steers only."""

from __future__ import annotations

from dataclasses import dataclass, field
from functools import cached_property
from math import prod

import numpy as np

from ..._dense.error.certificate import Certificate
from ..._dense.error.peak import HEADROOM
from ..._dense.error.residuals import Residuals
from ..._dense.error.state_error import EPS
from ..._dense.error.terms import error_terms
from ..._dense.model.dense import DenseSystem
from . import signals
from .signals import Signal
from .snapshots import Snapshots

Factor = tuple[Signal, str]
"""A residual, and the one of the `NORMS` in which it is measured."""
Target = list[tuple[float, tuple[Factor, ...]]]
"""A sum of terms that should be at most one. Each is a weight times the sizes of its factors."""


@dataclass(frozen=True)
class ErrorWeights:
    """One over what is allowed of each error. A weight of zero asks for nothing.

    Attributes:
        state, final_state: For the state's error in L²(0, T; M), and in M at any one time.
        relative_state, relative_adjoint: For their errors in L²(0, T; M), relative to themselves.
            The adjoint's is only estimated.
        responses: The same for the response to a step of each actuator.
        steps: For the error in M, at any one time, of the response to a unit step of each actuator.
        actuators: For the error of each row of ``Bᵀp`` in L²(0, T).
        outputs: For that of each row of ``L y``.
    """

    state: float = 0.0
    final_state: float = 0.0
    relative_state: float = 0.0
    relative_adjoint: float = 0.0
    responses: float = 0.0
    steps: np.ndarray = field(default_factory=lambda: np.zeros(0))
    actuators: np.ndarray | float = 0.0
    outputs: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def scaled(self, factor: float) -> ErrorWeights:
        return ErrorWeights(**{name: factor * weight for name, weight in vars(self).items()})


@dataclass(frozen=True, eq=False, kw_only=True)
class Survey:
    """The residuals of one reduced system, and the targets that ``wanted`` sets for them.

    Attributes:
        gauge: Gives the bound's constants. It needs no coordinates.
        duration, fastest: T, and the highest rate of the mesh.
    """

    system: DenseSystem
    snapshots: Snapshots
    wanted: ErrorWeights
    gauge: Certificate
    duration: float
    fastest: float

    @cached_property
    def targets(self) -> dict[str, Target]:
        """The terms of the bound, weighted; and what else is wanted of the basis."""
        system, wanted, taken = self.system, self.wanted, self.snapshots
        table, constants = error_terms(self.gauge, self.duration), self.gauge.constants
        damping = max(constants.shift - constants.decay, 0.0)
        shifts = damping + 1j * system.frequencies(1 / self.duration, 3 * self.fastest)

        def bound(measure: str, weight: float, parts: dict[str, Signal], *more: Factor) -> Target:
            return [
                (weight * factor, ((parts[term.part], norm), *more))
                for term in table[measure]
                for norm, factor in list(term.factors.items())[:1]
                if term.part in parts
            ]

        targets = {}
        size = taken.state.steps.norm()
        if weight := max(wanted.state, wanted.relative_state / size if size else 0.0):
            targets["state"] = bound("running", weight, self._forward)
        if wanted.final_state:
            targets["final_state"] = bound("always", wanted.final_state, self._forward)
        if wanted.relative_adjoint and (size := taken.adjoint.steps.norm()):
            # K⁻¹r is about the error itself, whatever the bound makes of it for a flow.
            weight, parts = wanted.relative_adjoint / size, dict(self._backward)
            estimate: Target = [(weight, ((parts.pop("equation"), "weak"),))]
            targets["adjoint"] = estimate + bound("running", weight, parts)
        actuators = wanted.actuators * np.ones(len(system.loads.actuators))
        for name, weights in (("actuators", actuators), ("outputs", wanted.outputs)):
            if weights.any():
                response = signals.of_response(system, name, weights, shifts)
                parts = self._forward if name == "outputs" else self._backward
                targets[name] = bound("paired", HEADROOM, parts, (response, "energy"))
        if wanted.responses and len(actuators):
            steps = signals.of_steps(system, shifts, self.duration)
            targets["responses"] = bound("running", wanted.responses, {"equation": steps})
        if wanted.steps.any():
            # A step's energy in each band of frequencies is the square of its gain over |s|.
            spectrum = np.abs(shifts + 1 / self.duration)[:, None] ** -0.5
            steps = signals.of_response(
                system, "actuators", spectrum * wanted.steps, shifts, alone=True
            )
            targets["steps"] = bound("always", 1.0, {"equation": steps})
        return targets

    @cached_property
    def factors(self) -> list[Factor]:
        """All that occur in the targets, each once."""
        terms = (term for target in self.targets.values() for term in target)
        return list(dict.fromkeys(factor for _, factors in terms for factor in factors))

    @cached_property
    def _forward(self) -> dict[str, Signal]:
        state = self.snapshots.state
        return {
            "equation": signals.in_time(self.snapshots.forward, self.system.size, backward=False),
            "start": signals.at_instant({"initial": np.ones(1)}, state.start, backward=False),
        }

    @cached_property
    def _backward(self) -> dict[str, Signal]:
        taken = self.snapshots
        parts = {"equation": signals.in_time(taken.backward, self.system.size, backward=True)}
        if self.gauge.constants.terminal:
            terms = {"terminal_target": -np.ones(1), "terminal": taken.state.final}
            parts["start"] = signals.at_instant(terms, taken.adjoint.start, backward=True)
        return parts


@dataclass(frozen=True, eq=False)
class Measurement:
    """A survey's residuals, measured by a certificate."""

    survey: Survey
    residuals: Residuals
    _images: dict[Factor, np.ndarray] = field(default_factory=dict)
    _sizes: dict[Factor, float] = field(default_factory=dict)

    def images(self, factor: Factor) -> np.ndarray:
        """The coordinates, in the factor's norm, of each row of its signal's ``blocks``."""
        if factor not in self._images:
            signal, norm = factor
            rows = np.concatenate(signal.blocks) @ self.residuals.outside(norm, *signal.names)
            self._images[factor] = rows.reshape(*signal.blocks.shape[:2], rows.shape[1])
        return self._images[factor]

    def size(self, factor: Factor) -> float:
        if factor not in self._sizes:
            self._sizes[factor] = factor[0].size(self.images(factor))
        return self._sizes[factor]

    @cached_property
    def excesses(self) -> dict[str, float]:
        """The factor by which each target is missed. A term that round-off hides counts as zero."""
        return {
            name: sum(self.value(*term) for term in target)
            for name, target in self.survey.targets.items()
        }

    def value(self, weight: float, factors: tuple[Factor, ...]) -> float:
        """That of one term of a target."""
        if all(self.size(factor) <= self.round_off(factor) for factor in factors):
            return 0.0
        return weight * prod(map(self.size, factors))

    def slope(self, factor: Factor) -> float:
        """The largest derivative of any target by the size of this factor."""
        return max(
            weight * prod(self.size(other) for other in factors if other != factor)
            for target in self.survey.targets.values()
            for weight, factors in target
            if factor in factors
        )

    def rate(self, signal: Signal) -> float:
        """The rate at which the error that this residual causes would decay, in 1/time."""
        weak, energy = (np.linalg.norm(self.images((signal, norm))) for norm in ("weak", "energy"))
        shift = self.survey.gauge.constants.shift
        return max(float(energy / weak) ** 2, shift) if weak else shift

    def without_cancellation(self, factor: Factor) -> float:
        """The size that a residual would have if its terms did not cancel."""
        signal, norm = factor
        coordinates = self.residuals.certificate.riesz_coordinates[norm]
        sizes = np.concatenate([np.linalg.norm(coordinates[n], axis=1) for n in signal.names])
        return float(np.linalg.norm(signal.blocks * sizes, axis=(1, 2)).max())

    def round_off(self, factor: Factor) -> float:
        """The size below which a residual is lost in the round-off of its terms."""
        constants = self.survey.gauge.constants
        slowest = self.survey.system.rates.min(initial=np.inf) + constants.shift
        return self.without_cancellation(factor) * (20 * EPS + constants.noise / slowest / 10)
