"""The residuals that a basis is grown for, as coefficients of the certificate's terms."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._dense.error.residuals import Residual, coefficients
from ..._dense.model.dense import DenseSystem
from ..._dense.time.piecewise import Piecewise
from ..._util.tall import qr_r

# Up to this frequency, times T, a step's spectrum counts in full. Above it, the spectrum falls off.
_STEP_BAND = 10


@dataclass(frozen=True, eq=False, kw_only=True)
class Signal:
    """A residual in time, at one instant, or of a response over frequency.

    Attributes:
        names: Its terms, as in a `Certificate`.
        blocks: Their coefficients, of shape (frequencies or 1, rows, terms). In time, the squares
            of the rows add up. At a frequency, they are the real and then the imaginary parts for
            each input, and the worst frequency counts.
        fields: In the same shape, the reduced solution that leaves this residual.
        backward: Whether it is a residual of the adjoint equation.
        in_time: The coefficients as functions of time, of which ``blocks`` is a compression.
        frequencies: In 1/time.
        each_input_alone: Whether the worst single input counts, and not their worst combination.
    """

    names: tuple[str, ...]
    blocks: np.ndarray
    fields: np.ndarray
    backward: bool
    in_time: Piecewise | None = None
    frequencies: np.ndarray | None = None
    each_input_alone: bool = False

    def size(self, images: np.ndarray) -> float:
        """The residual's norm, given the coordinates in that norm of each row of ``blocks``."""
        if self.frequencies is None:
            return float(np.linalg.norm(images))
        if self.each_input_alone:
            real, imaginary = np.split(np.sum(images**2, axis=2), 2, axis=1)
            return float(np.sqrt((real + imaginary).max()))
        return float(np.sqrt(np.linalg.eigvalsh(images @ images.mT).max()))

    def samples(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Random combinations of the rows, whose squares add up to about those of one block.

        They mix the rows in time, since a compression's rows differ with the number of ranks.
        """
        rows = np.concatenate(self.blocks) if self.in_time is None else self.in_time.rows()
        return random.normal(size=(count, len(rows))) @ rows / np.sqrt(count * len(self.blocks))


def in_time(residual: Residual, size: int, *, backward: bool) -> Signal:
    """The residual of a trajectory, whose last term holds its ``size`` coordinates."""
    function = coefficients(residual)
    rows = function.rows()
    blocks = (qr_r(rows) if len(rows) > 2 * rows.shape[1] else rows)[None]
    fields = blocks[..., function.size - size :]
    return Signal(
        names=tuple(residual), blocks=blocks, fields=fields, backward=backward, in_time=function
    )


def at_instant(terms: dict[str, np.ndarray], start: np.ndarray, *, backward: bool) -> Signal:
    """The residual of the condition from which a trajectory starts, at the value ``start``."""
    blocks = np.concatenate(list(terms.values()))[None, None]
    return Signal(names=tuple(terms), blocks=blocks, fields=start[None, None], backward=backward)


def of_response(
    system: DenseSystem, name: str, weights: np.ndarray, shifts: np.ndarray, *, alone: bool = False
) -> Signal:
    """The residual that the ``"actuators"`` or the ``"outputs"`` leave at some complex ``shifts``.

    ``weights`` scale the inputs, and may have a row for each shift.
    """
    weights = np.broadcast_to(weights, (len(shifts), weights.shape[-1]))
    backward, used = name == "outputs", weights.any(axis=0)
    states = system.resolve(shifts, getattr(system.loads, name)[used], backward)
    inputs = np.broadcast_to(np.eye(len(used))[used], (*states.shape[:2], len(used)))
    rows = np.concatenate([inputs, -states], axis=2) * weights[:, used, None]
    blocks = np.concatenate([rows.real, rows.imag], axis=1)
    return Signal(
        names=(name, "transposed" if backward else "stiffness"),
        blocks=blocks,
        fields=blocks[..., len(used) :],
        backward=backward,
        frequencies=shifts.imag,
        each_input_alone=alone,
    )


def of_steps(system: DenseSystem, shifts: np.ndarray, duration: float) -> Signal:
    """The residual of the response to a step of each actuator, relative to that response."""
    corner, frequencies = _STEP_BAND / duration, shifts.imag
    full = system.resolve(
        shifts.real + 1j * np.minimum(frequencies, corner), system.loads.actuators
    )
    spectrum = np.sqrt(corner / np.maximum(frequencies, corner))
    weights = spectrum[:, None] / np.maximum(np.linalg.norm(full, axis=2), 1e-300)
    return of_response(system, "actuators", weights, shifts, alone=True)
