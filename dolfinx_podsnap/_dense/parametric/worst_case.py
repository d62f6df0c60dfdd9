"""The greatest error of a model's sensors at any instant, over all inputs within a box.

An input that stays within ``centre ± radius`` moves a reading by at most the radius times the L¹
norm of its impulse response, which is the total variation of its step response. A bang-bang input
attains that. The error is estimated by applying this to the difference between the whole basis and
its leading part.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..constraints.bounds import Bounds
from ..model.dense import DenseSystem
from ..model.task import Task
from ..time.piecewise import Piecewise
from .system import ParametricSystem

DEFAULT_ACCURACY = 1e-3  # This share of the readings' range is the default accuracy.
_PER_OCTAVE = 16  # This many times in each octave follow the ripples that a flow's delay leaves.
_FIRST_STEPS = 1e-2  # Up to this value of t ‖A‖, three terms of the exponential series suffice.


@dataclass(frozen=True)
class InputBox:
    """The range of each input: first the controls, and then the profiles of the source."""

    centre: np.ndarray
    radius: np.ndarray

    @classmethod
    def of(cls, controls: np.ndarray, task: Task) -> InputBox:
        """``controls`` holds each control's least value in one row, and its greatest in another."""
        low, high = np.hstack([controls, value_range(task.source.function)])
        return cls((high + low) / 2, (high - low) / 2)

    def loads(self, system: DenseSystem) -> np.ndarray:
        """The loads that drive the state's change: the central one, and then each radius."""
        rows = np.vstack([system.loads.actuators, system.loads.source])
        central = self.centre @ rows - system.stiffness @ system.initial
        return np.vstack([central, (self.radius[:, None] * rows)[self.radius > 0]])


def value_range(function: Piecewise) -> np.ndarray:
    """Each component's least and greatest value, from the ends and the means of its pieces."""
    values = np.vstack([function.starts, function.ends, function.coefficients[:, 0]])
    return np.array([values.min(axis=0), values.max(axis=0)])


def bounds_range(bounds: Bounds) -> np.ndarray:
    """Each control's least lower and greatest upper bound. One that ever lacks is infinite."""
    size, (least, greatest) = bounds.size, value_range(bounds.limits)
    is_finite = bounds.present.all(axis=0).reshape(2, size)
    return np.where(is_finite, [least[:size], greatest[size:]], [[-np.inf], [np.inf]])


def sweeping_control(controls: np.ndarray, span: np.ndarray) -> Piecewise:
    """A control that stirs a part fully: all at their greatest, then each alone, then none.

    ``controls`` is as for `InputBox.of`. All are at their greatest for over half of the time.
    """
    size = controls.shape[1]
    is_on = np.vstack([np.ones(size), np.eye(size), np.zeros(size)])
    shares = np.append(0, np.linspace(0.6, 1, size + 2))
    levels = np.where(is_on, controls[1], controls[0])
    return Piecewise(np.interp(shares, [0, 1], span[[0, -1]]), levels[:, None]).simplified()


@dataclass(frozen=True, kw_only=True)
class WorstCase:
    """Estimates for the leading part of a basis, at one value of the parameters.

    Attributes:
        error, sweep: A sensor's greatest error, and the widest range that one sweeps. If there is
            no sensor, both are of the state's root mean square.
        residual: The norm in L²(0, T; K⁻¹) of the residual if every input takes one step. A plan's
            proven error is about this times the norm in M⁻¹ of a reading.
    """

    error: float
    sweep: float
    residual: float


def worst_case(
    parametric: ParametricSystem,
    values: np.ndarray,
    leading: int,
    task: Task,
    box: InputBox,
    capacity: float,
) -> WorstCase:
    """Measure the first ``leading`` basis vectors, which hold the initial state, against all.

    ``capacity`` is the square of a uniform field's length in the basis' own inner product.
    """
    system, basis = parametric.orthonormal(values)
    loads, sensors = box.loads(system), system.loads.outputs[task.layout.sensor_rows]
    stiffness = system.stiffness
    octaves = int(
        np.ceil(np.log2(max(np.linalg.norm(stiffness) * task.duration / _FIRST_STEPS, 1)))
    )
    times, fine = step_responses(stiffness, loads, task.duration, octaves)
    own = stiffness[:leading, :leading], loads[:, :leading]
    coarse = step_responses(*own, task.duration, octaves)[1]

    residuals = loads[:, leading:] - coarse @ stiffness[leading:, :leading].T
    energy = (stiffness + stiffness.T) / 2 + np.eye(len(stiffness)) / task.duration
    squares = np.vecdot(residuals @ np.linalg.inv(energy)[leading:, leading:], residuals)
    residual = np.sqrt(np.abs(np.diff(times, prepend=0) @ squares.sum(axis=1)))

    def reach(states: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By time and sensor, the size of the central response, and how far inputs can move it."""
        if len(sensors):
            responses = (states @ sensors.T)[..., None]
        else:
            responses = (states @ basis / np.sqrt(capacity))[:, :, None]
        steps = np.linalg.norm(np.diff(responses[:, 1:], axis=0, prepend=0), axis=-1)
        return np.linalg.norm(responses[:, 0], axis=-1), np.cumsum(steps.sum(axis=1), axis=0)

    central, spread = reach(fine)
    fine[..., :leading] -= coarse
    return WorstCase(
        error=float(np.max(np.add(*reach(fine)))),
        sweep=float(max(np.max(central + spread), 2 * np.max(spread))),
        residual=float(residual),
    )


def step_responses(
    stiffness: np.ndarray, loads: np.ndarray, duration: float, octaves: int
) -> tuple[np.ndarray, np.ndarray]:
    """Solve ``x' + A x = load`` from rest, at times that are graded towards zero over ``octaves``.

    Returns the times, and states of shape (times, loads, n). Each octave follows from the last by
    ``x(t + s) = exp(-A t) x(s) + x(t)``, so that no eigenvectors are needed.
    """
    span, matrix = duration / 2**octaves, stiffness.T
    times = span * np.linspace(0, 1, _PER_OCTAVE + 1)[1:, None, None]
    once = loads @ matrix
    even = times * (loads - times / 2 * (once - times / 3 * once @ matrix))
    # Keeping exp(-A t) - I in place of the exponential saves the digits of the slow modes.
    scaled = span * matrix
    change = -scaled + scaled @ (scaled / 2 - scaled @ scaled / 6)
    found = [even]
    for _ in range(octaves):
        flat = even.reshape(len(even) * len(loads), len(matrix))
        found.append(later := even + (flat @ change).reshape(even.shape) + even[-1])
        even, change = np.concatenate([even, later])[1::2], 2 * change + change @ change
    graded = np.outer(2.0 ** np.arange(octaves), span + times)
    return np.append(times, graded), np.concatenate(found)
