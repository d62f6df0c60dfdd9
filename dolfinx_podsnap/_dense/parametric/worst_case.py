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


def worst_case(
    parametric: ParametricSystem,
    values: np.ndarray,
    leading: int,
    task: Task,
    box: InputBox,
    capacity: float,
) -> tuple[float, float]:
    """The error of the first ``leading`` basis vectors, and the widest range that a sensor sweeps.

    The initial state must lie in their span. If there is no sensor, both figures are of the state's
    root mean square: the length of its coordinates, over the root of the total ``capacity``.
    """
    (system, basis), duration = parametric.orthonormal(values), task.duration
    loads, sensors = box.loads(system), system.loads.outputs[task.layout.sensor_rows]
    fine = step_responses(system.stiffness, loads, duration)
    error = fine.copy()
    coarse = system.stiffness[:leading, :leading]
    error[..., :leading] -= step_responses(coarse, loads[:, :leading], duration, system.stiffness)
    if len(sensors):
        fine, error = ((states @ sensors.T)[..., None] for states in (fine, error))
    else:
        fine, error = ((x @ basis / np.sqrt(capacity))[:, :, None] for x in (fine, error))

    def reach(responses: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """By time and sensor, the size of the central response, and how far inputs can move it."""
        steps = np.linalg.norm(np.diff(responses[:, 1:], axis=0, prepend=0), axis=-1)
        return np.linalg.norm(responses[:, 0], axis=-1), np.cumsum(steps.sum(axis=1), axis=0)

    central, spread = reach(fine)
    sweep = max(np.max(central + spread), 2 * np.max(spread))
    return float(np.max(np.add(*reach(error)))), float(sweep)


def step_responses(
    stiffness: np.ndarray, loads: np.ndarray, duration: float, fastest: np.ndarray | None = None
) -> np.ndarray:
    """Solve ``x' + A x = load`` from rest, at times that are graded towards zero.

    The result has the shape (times, loads, n). The times end at ``duration``, and depend otherwise
    on the norm of ``fastest``, which is A by default. Each octave follows from the last by
    ``x(t + s) = exp(-A t) x(s) + x(t)``, so that no eigenvectors are needed.
    """
    norm = np.linalg.norm(stiffness if fastest is None else fastest)
    octaves = int(np.ceil(np.log2(max(norm * duration / _FIRST_STEPS, 1))))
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
    return np.concatenate(found)
