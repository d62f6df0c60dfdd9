"""The readings of a linear reduced system at a log's stamps, integrated exactly in time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import special

from ..model.dense import DenseSystem
from ..model.marching import incoming_values
from ..model.task import Task
from ..time import legendre
from ..time.piecewise import Piecewise, merge
from .runs import Run

_BATCH = 50_000  # This many steps times modes are formed at once, which bounds the memory.
# Eigenvectors worse than this would leave too few digits for a difference quotient.
_WORST_CONDITION = 1e6
_FALLBACK_DEGREE = 6  # Strong advection is then marched by dG of this degree.


@dataclass(frozen=True, eq=False)
class Excitation:
    """All that drives one run, whatever the parameters are.

    Attributes:
        inputs: The controls and the source's profiles. Every stamp is among their breaks.
        stamps: The position of each stamp among those breaks.
        direct: The part ``W u + o(t)`` of each sensor's reading at each stamp.
    """

    inputs: Piecewise
    stamps: np.ndarray
    direct: np.ndarray

    @classmethod
    def of(cls, run: Run, task: Task) -> Excitation:
        source, times = task.source.function.simplified(), run.times
        breaks = merge(run.control.breaks, times, source.breaks)
        inputs = Piecewise.stack([run.control.simplified().on(breaks), source.on(breaks)])
        assert task.outputs is not None
        direct = run.control(times) @ task.outputs.feedthrough.T + task.offsets()(times)
        return cls(inputs, np.searchsorted(breaks, times), direct[:, task.layout.sensor_rows])

    def readings(self, system: DenseSystem) -> np.ndarray:
        """A row for each stamp and a column for each sensor. ``system`` is diagonalised."""
        loads = np.vstack([system.loads.actuators, system.loads.source])
        sensors, start = system.loads.outputs[: self.direct.shape[1]].T, system.initial
        first, rates = start @ sensors, np.diag(system.stiffness)
        if not system.symmetric and system.size:
            rates, vectors = np.linalg.eig(system.stiffness)
            if np.linalg.cond(vectors) > _WORST_CONDITION:
                return self._at_stamps(first, self._marched(system, loads) @ sensors)
            into = np.linalg.inv(vectors).T
            loads, start, sensors = loads @ into, start @ into, vectors.T @ sensors
        return self._at_stamps(first, _modal_response(rates, self.inputs, loads, start, sensors))

    def _at_stamps(self, first: np.ndarray, at_ends: np.ndarray) -> np.ndarray:
        return np.vstack([first, at_ends])[self.stamps] + self.direct

    def _marched(self, system: DenseSystem, loads: np.ndarray) -> np.ndarray:
        """The state at the end of each piece. A long piece is cut, and graded towards its start."""
        breaks, ends, state = self.inputs.breaks, [], system.initial
        for first in range(0, len(breaks) - 1, count := max(_BATCH // system.size, 1)):
            own = breaks[first : first + count + 1]
            long = np.diff(own) > 2.0**-10 * breaks[-1]
            cuts = own[:-1][long] + np.outer([1 / 64, 1 / 16, 1 / 4, 1 / 2], np.diff(own)[long])
            grid = merge(own, cuts.ravel(), np.linspace(0, breaks[-1], 2**7 + 1))
            path = system.march(self.inputs.on(grid, _FALLBACK_DEGREE) @ loads, state).steps
            ends.append(path.ends[np.searchsorted(grid, own[1:]) - 1])
            state = ends[-1][-1]
        return np.concatenate(ends)


def _modal_response(
    rates: np.ndarray, inputs: Piecewise, loads: np.ndarray, start: np.ndarray, sensors: np.ndarray
) -> np.ndarray:
    """The values ``x @ sensors`` at each piece's end, where ``x' + rates x = inputs @ loads``."""
    widths, found = inputs.widths, np.zeros((len(inputs.widths), sensors.shape[1]))
    count = max(_BATCH // max(len(rates), 1), 1)
    for first in range(0, len(widths) if len(rates) else 0, count):
        batch = slice(first, first + count)
        distinct, which = np.unique(widths[batch], return_inverse=True)
        exponents = distinct[:, None] * rates
        forced = np.zeros((len(which), len(rates)), dtype=rates.dtype)
        for degree in range(inputs.degree + 1):
            weights = distinct[:, None] * _moment(exponents, degree)
            forced += weights[which] * (inputs.coefficients[batch, degree] @ loads)
        decay = np.exp(-exponents)[which]
        states = forced + decay * incoming_values(start, forced, decay, np.ones(len(which), bool))
        found[batch], start = (states @ sensors).real, states[-1]
    return found


def _moment(z: np.ndarray, degree: int) -> np.ndarray:
    """The integral over [0, 1] of ``exp(-z (1 - s))`` times a polynomial of `legendre`."""
    z = np.where(z.real > 1e-30, z, z - z.real + 1e-30)
    mean, scale = -np.expm1(-z) / z, legendre.end_values(degree)[-1]
    if degree == 0:
        return mean
    if degree == 1:  # The closed form cancels for small z, where the series takes over.
        series = z / 6 * (1 - z / 2 + 3 * z**2 / 20)
        return scale * np.where(np.abs(z) < 1e-3, series, (2 - mean * (z + 2)) / z)
    is_huge = np.abs(z) > 1e8  # SciPy's Bessel function gives up soon after.
    bessel = special.ive(degree + 0.5, np.where(is_huge, 1, z / 2)) * np.sqrt(np.pi / z)
    phase = np.exp(-0.5j * z.imag) if np.iscomplexobj(z) else 1
    return scale * np.where(is_huge, mean, bessel * phase)
