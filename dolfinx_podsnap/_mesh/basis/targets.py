"""What a basis is asked to do, as weighted residuals. All of it is dense, and steers only."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property

import numpy as np

from ..._dense.error.certificate import Certificate
from ..._dense.error.residuals import Residual, Residuals, coefficients
from ..._dense.error.state_error import EPS
from ..._dense.model.dense import DenseSystem
from ..._dense.time.piecewise import Piecewise
from ..._util.tall import qr_r
from .snapshots import Snapshots

_STEP_BAND = 10  # over T: up to this frequency an actuator's response counts in full


@dataclass(frozen=True)
class ErrorWeights:
    """The factors that take errors to one, which is what is allowed of each. Zero asks nothing.

    Attributes:
        state, final_state: For the state's error in L²(0, T; M), and in M at any one time.
        relative_state, relative_adjoint: For their errors in L²(0, T; M), relative to themselves.
            The adjoint's is only estimated.
        responses: The same for the response to a step of each actuator.
        actuators: For the error of each row of ``Bᵀp`` in L²(0, T).
        outputs: For that of each row of ``L y``.
    """

    state: float = 0.0
    final_state: float = 0.0
    relative_state: float = 0.0
    relative_adjoint: float = 0.0
    responses: float = 0.0
    actuators: np.ndarray | float = 0.0
    outputs: np.ndarray = field(default_factory=lambda: np.zeros(0))


@dataclass(frozen=True, eq=False)
class ResidualTarget:
    """A residual that should be small in one norm.

    Attributes:
        names: Its terms. The last is the one that holds a path in the basis.
        blocks: Their coefficients: rows for each of some ``frequencies``, of which the worst
            combination counts; or else one block of rows, whose squares add up.
        in_time: The coefficients that such a block stands for, unless it is for T alone.
        product_with: The need whose size multiplies this one's, by its index. Without one,
            each signal at a frequency counts by itself.
    """

    names: tuple[str, ...]
    blocks: np.ndarray
    norm: str
    weight: float
    frequencies: np.ndarray | None = None
    in_time: Piecewise | None = None
    product_with: int | None = None

    @property
    def backward(self) -> bool:
        return "stiffness" not in self.names


def list_needs(
    system: DenseSystem,
    taken: Snapshots,
    wanted: ErrorWeights,
    gauge: Certificate,
    duration: float,
    fastest: float,
) -> list[ResidualTarget]:
    """``gauge`` gives the bound's constants, and ``fastest`` is the mesh's highest rate."""
    norm, running, to_final = gauge.gains(duration)
    _, ratio, growth = gauge.weighting(duration)
    state, adjoint = _in_time(taken.forward), _in_time(taken.backward)
    sizes = taken.state.steps.norm(), taken.adjoint.steps.norm()
    of_state = max(wanted.state, wanted.relative_state / sizes[0] if sizes[0] else 0.0)
    of_adjoint = wanted.relative_adjoint / sizes[1] if sizes[1] else 0.0
    needs = [
        replace(state, norm=norm, weight=running * of_state),
        replace(state, weight=to_final * wanted.final_state),
        replace(adjoint, norm="weak", weight=of_adjoint),
    ]
    at_end = ResidualTarget(
        ("terminal_target", "terminal"), np.append(-1, taken.state.final)[None, None], "strong", 0.0
    )
    if gauge.constants.terminal:
        needs.append(replace(at_end, weight=of_adjoint * np.sqrt(gauge.memory(duration)) / 3))
    needs = [need for need in needs if need.weight]

    shift = max(gauge.constants.shift - gauge.constants.decay, 0.0)
    frequencies = system.frequencies(1 / duration, 3 * fastest)
    controls = np.ones(len(system.loads.actuators))
    for name, weights, partners in (
        (
            "actuators",
            wanted.actuators * controls,
            [adjoint, at_end] if gauge.constants.terminal else [adjoint],
        ),
        ("outputs", wanted.outputs, [state]),
    ):
        if weights.any():
            response = _in_frequency(system, name, weights, shift, frequencies)
            first = len(needs)
            needs.append(replace(response, weight=1.5 * growth * ratio, product_with=first + 1))
            needs += [replace(other, weight=1.0, product_with=first) for other in partners]
    if wanted.responses and len(controls):
        response = _in_frequency(system, "actuators", controls, shift, frequencies)
        # A step's spectrum falls off, and with it what counts of a frequency.
        corner = _STEP_BAND / duration
        full = system.resolve(shift + 1j * np.minimum(frequencies, corner), system.loads.actuators)
        scale = np.sqrt(corner / np.maximum(frequencies, corner))[:, None] / np.maximum(
            np.linalg.norm(full, axis=2), 1e-300
        )
        blocks = response.blocks * np.tile(scale, 2)[..., None]
        needs.append(replace(response, blocks=blocks, norm=norm, weight=running * wanted.responses))
    return needs


def _in_time(residual: Residual) -> ResidualTarget:
    function = coefficients(residual)
    rows = function.rows()
    rows = qr_r(rows) if len(rows) > 2 * rows.shape[1] else rows
    return ResidualTarget(tuple(residual), rows[None], "energy", 0.0, in_time=function)


def _in_frequency(
    system: DenseSystem, name: str, weights: np.ndarray, shift: float, frequencies: np.ndarray
) -> ResidualTarget:
    """The residual that weighted actuators or outputs leave, its real and imaginary parts."""
    backward, signals = name == "outputs", np.diag(weights)[weights > 0]
    states = system.resolve(
        shift + 1j * frequencies, signals @ getattr(system.loads, name), backward
    )
    rows = np.concatenate(
        [np.broadcast_to(signals, (len(states), *signals.shape)), -states], axis=2
    )
    names = name, "transposed" if backward else "stiffness"
    return ResidualTarget(
        names, np.concatenate([rows.real, rows.imag], axis=1), "energy", 0.0, frequencies
    )


@dataclass(frozen=True, eq=False)
class MeasuredResidual:
    """A need, measured."""

    need: ResidualTarget
    residuals: Residuals

    @cached_property
    def outside(self) -> np.ndarray:
        return self.residuals.outside(self.need.norm, *self.need.names)

    @cached_property
    def images(self) -> np.ndarray:
        blocks = self.need.blocks
        return (blocks.reshape(-1, blocks.shape[2]) @ self.outside).reshape(*blocks.shape[:2], -1)

    @cached_property
    def size(self) -> float:
        """With the need's own weight, but not its partner's size."""
        images = self.images
        if self.need.frequencies is None:
            return self.need.weight * float(np.linalg.norm(images))
        if self.need.product_with is None:
            real, imaginary = np.split(np.sum(images**2, axis=2), 2, axis=1)
            return self.need.weight * float(np.sqrt((real + imaginary).max()))
        return self.need.weight * float(np.sqrt(np.linalg.eigvalsh(images @ images.mT).max()))

    @cached_property
    def roughness(self) -> float:
        """The rate at which the error that this residual causes would decay."""
        need, shift = self.need, self.residuals.certificate.constants.shift
        if need.norm == "strong":
            return shift
        weak, energy = (
            np.linalg.norm(np.concatenate(need.blocks) @ self.residuals.outside(norm, *need.names))
            for norm in ("weak", "energy")
        )
        return max(float(energy / weak) ** 2, shift) if weak else shift

    @cached_property
    def is_round_off(self) -> bool:
        need, certificate = self.need, self.residuals.certificate
        terms = np.concatenate(
            [certificate.riesz_coordinates[need.norm][name] for name in need.names]
        )
        whole = np.linalg.norm(need.blocks * np.linalg.norm(terms, axis=1), axis=(1, 2)).max()
        slowest = self.residuals.system.rates.min(initial=np.inf) + certificate.constants.shift
        return self.size <= need.weight * whole * (
            20 * EPS + certificate.constants.noise / slowest / 10
        )


def excesses(found: list[MeasuredResidual]) -> np.ndarray:
    """By what factor each need is missed. One that round-off hides is met."""
    sizes = [0.0 if each.is_round_off else each.size for each in found]
    return np.array([size * factor for size, factor in zip(sizes, partner_sizes(found))])


def partner_sizes(found: list[MeasuredResidual]) -> np.ndarray:
    """What multiplies each need: the sum of the sizes of those that it is paired with."""
    factors = np.ones(len(found))
    for index, each in enumerate(found):
        if each.need.product_with is not None:
            factors[index] = (
                sum(other.size for other in found if other.need.product_with == index)
                or found[each.need.product_with].size
            )
    return factors
