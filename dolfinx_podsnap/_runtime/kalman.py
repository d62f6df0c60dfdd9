"""A Kalman filter in square-root form. ``templates/kalman.c`` does the same in C.

The covariance is ``P = UᵀU``, and one QR decomposition takes U through a step and its readings
(Kailath, Sayed and Hassibi, Linear Estimation, 2000). So P stays positive semidefinite in single
precision, and after a sensor has been lost for a long time.
"""

from __future__ import annotations

from collections.abc import Mapping
from typing import Any

import numpy as np
from scipy.linalg import lapack

from .._util import checks
from .arguments import HUGE, read_names, read_values
from .discrete import DiscreteSystem
from .disturbances import default_drift, read_drift
from .sampled import SampledModel
from .stepper import Stepper

FADING = 0.9
"""The share of `KalmanFilter.recent` that is left after a step. It averages out white noise."""

USUAL = 2.0
"""An innovation beyond this many standard deviations is taken for an event, and not for noise."""


class KalmanFilter:
    """Estimates the state of a system, and offsets on it, from some of its sensors.

    Attributes:
        system, stepper: With the offsets as their last states. The vector is the estimate.
        measured, noise: The indices of the sensors that are read, and their standard deviations.
        propagation: ``[AᵀCᵀ, Aᵀ]``, where C has the measured rows.
        process_noise: ``[GCᵀ, G]``, where GᵀG is the covariance that a step adds.
        recent: The part of the estimate that may be noise. It sums the corrections, each clipped
            to a `USUAL` size, and follows the system while it fades.
    """

    def __init__(
        self,
        system: DiscreteSystem,
        sampled: SampledModel,
        *,
        measured: Any,
        noise: Any,
        drift: Any,
    ) -> None:
        inputs, self.sensors = sampled.inputs, sampled.model.task.layout.sensors
        aliases = sampled.model.probes.names.aliases
        self.measured = read_names("measured", measured, self.sensors, aliases)
        self.measured_names = [self.sensors[index] for index in self.measured]
        self.noise = self._read_noise(noise)
        if drift is None:
            self.disturbances = default_drift(
                system,
                groups=[inputs.controls, inputs.measurable, self.sensors],
                measured=self.measured,
                noise=self.noise,
                steps=sampled.steps,
                doubling=sampled.doubling,
            )
        else:
            self.disturbances = read_drift(drift, inputs.names, self.sensors)
        self.system = system = self.disturbances.added_to(system)
        self.stepper = Stepper(system, inputs)
        self.offsets = slice(system.size - len(self.disturbances.names), system.size)
        self.propagation = np.hstack([(system.C[self.measured] @ system.A).T, system.A.T])
        self._rows, count = self.stepper.readout[self.measured], len(self.measured)
        # The rows of the array are the noise, the last covariance, and the process noise.
        self._array = np.zeros((count + system.size, count + system.size))
        self._array[:count, :count] = np.diag(self.noise)
        added = self.disturbances.process_noise(system)
        self.process_noise = np.hstack([added @ system.C[self.measured].T, added])
        self._array = np.asfortranarray(np.vstack([self._array, self.process_noise]))
        self._fading = FADING * system.A
        self._upper = np.triu(np.ones((system.size, system.size)))
        self.reset()

    def _read_noise(self, noise: Any) -> np.ndarray:
        if checks.is_number(noise):
            return np.full(len(self.measured), checks.positive("noise", noise))
        if not isinstance(noise, Mapping):
            noise = checks.real_array("noise", noise)
        values = read_values("noise", noise, self.measured_names, self.sensors)
        return np.array(
            [
                checks.positive(f"The noise of {name!r}", value)
                for name, value in zip(self.measured_names, values)
            ]
        )

    def reset(self) -> None:
        """Start from the model's initial state, which is taken as known, and no offsets."""
        self.stepper.reset()
        self._factor, self.recent = np.zeros_like(self._upper), np.zeros(len(self._upper))

    def read(self, readings: Any) -> np.ndarray:
        return read_values("readings", readings, self.measured_names, self.sensors)

    def update(self, controls: np.ndarray, given: np.ndarray | None, readings: np.ndarray) -> None:
        """Take one step, and weigh the readings at its end. Those that are NaN are skipped."""
        self.stepper.advance(controls, given)
        vector, count, size = self.stepper.vector, len(readings), len(self._factor)
        if size == 0:
            return
        array = self._array.copy(order="F")
        array[count : count + size] = self._factor @ self.propagation
        innovation = readings - self._rows @ vector
        if not (is_valid := np.abs(readings) < HUGE).all():
            array[count:, :count] *= is_valid
            innovation[~is_valid] = 0
        # The triangle is [[S, G], [0, U]]. SᵀS is the innovation's covariance, and the gain GᵀS⁻ᵀ.
        triangle = lapack.dgeqrf(array, overwrite_a=True)[0]
        self._factor = triangle[count : count + size, count:] * self._upper
        if count:
            whitened = lapack.dtrtrs(triangle[:count, :count], innovation, trans=1)[0]
            vector[:size] += whitened @ triangle[:count, count:]
            usual = np.minimum(np.maximum(whitened, -USUAL), USUAL) @ triangle[:count, count:]
            self.recent = self._fading @ self.recent + usual

    def estimates(self) -> dict[str, float]:
        values = self.stepper.readout[: len(self.sensors)] @ self.stepper.vector
        return dict(zip(self.sensors, values.tolist()))

    def deviations(self) -> dict[str, float]:
        values = np.linalg.norm(self.system.C[: len(self.sensors)] @ self._factor.T, axis=1)
        return dict(zip(self.sensors, values.tolist()))

    def estimated_offsets(self) -> dict[str, float]:
        return dict(zip(self.disturbances.names, self.stepper.vector[self.offsets].tolist()))
