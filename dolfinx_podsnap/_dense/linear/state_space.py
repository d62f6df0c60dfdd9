"""A reduced model as the four arrays that control tools take."""

from __future__ import annotations

from collections.abc import Iterable
from typing import Any

import numpy as np

from ..model.dense import DenseSystem
from ..model.layout import distinct_names
from ..model.task import Task
from ..time.grids import read_times
from ..time.piecewise import Piecewise
from .model import ModelRecord


class StateSpace(tuple):
    """The tuple ``(A, B, C, D)`` of ``x' = A x + B w`` and ``readings = C x + D w``.

    x is the reduced state. w holds the controls, and then the data.

    Attributes:
        initial: x at the model's first time, t₀. ``scipy.signal.lsim`` takes its initial state
            to be that at time zero, so give it the times ``t - t₀``.
        inputs, outputs: The names of the entries of w, and of the sensors. If a control has the
            name of a datum, such as "one", the datum's gets an underscore.
    """

    initial: np.ndarray
    inputs: list[str]
    outputs: list[str]

    def __new__(cls, arrays: Iterable[np.ndarray], data: Piecewise | None = None) -> StateSpace:
        return super().__new__(cls, arrays)

    def __init__(self, arrays: Iterable[np.ndarray], data: Piecewise) -> None:
        self._data = data

    def data(self, t: Any) -> np.ndarray:
        """The entries of w after the controls, as the model has them, at one time or many."""
        return self._data(read_times(t, self._data.breaks))


def state_space(model: ModelRecord) -> StateSpace:
    """The model's arrays, in the coordinates of the modes that the user sees."""
    return state_space_of(model.reduced.system, model.reduced.task, model.to_modes)


def state_space_of(system: DenseSystem, task: Task, to_modes: np.ndarray) -> StateSpace:
    """The arrays for the state ``x = y @ to_modes``, where y holds the system's own coordinates."""
    layout, source, sensors = task.layout, task.source, len(task.layout.sensors)
    controls = task.bounds.size

    # Each input has one row, which holds its column of B and then its column of D.
    direct = np.zeros((controls + source.function.size + 1, sensors))
    if (outputs := task.outputs) is not None:
        steady = outputs.offset.function.starts[:1]
        direct = np.vstack([outputs.feedthrough.T, outputs.by_source, steady])[:, :sensors]
    loads = np.vstack([system.loads.actuators, system.loads.source, np.zeros(system.size)])
    rows = np.hstack([loads @ to_modes, direct])

    # Profiles that the user cannot name, and that never change, join the constant input.
    theta = source.function
    steady = (theta - Piecewise.constant(task.breaks, theta.starts[0])).coefficients
    is_kept = steady.any(axis=(0, 1)) | (np.arange(theta.size) < task.dirichlet_block(source).stop)
    constant = rows[-1] + theta.starts[0, ~is_kept] @ rows[controls:-1][~is_kept]
    rows = np.vstack([rows[:controls], rows[controls:-1][is_kept]])
    data = theta.part(is_kept)
    names = [
        *layout.control_names(controls),
        *(f"source_{number + 1}" for number in range(source.pairs)),
        *(f"wall_{number + 1}" for number in range(layout.moving)),
    ]
    names += [f"term_{number + 1}" for number in range(len(rows) - len(names))]
    if constant.any():
        rows, names = np.vstack([rows, constant]), [*names, "one"]
        data = Piecewise.stack([data, Piecewise.constant(task.breaks, 1.0)])

    from_modes = np.linalg.inv(to_modes)
    dynamics = -(from_modes @ system.stiffness.T @ to_modes).T
    seen = system.loads.outputs[:sensors] @ from_modes.T
    arrays = dynamics, rows[:, : system.size].T, seen, rows[:, system.size :].T
    result = StateSpace([np.array(array, order="C") for array in arrays], data)
    result.initial = system.initial @ to_modes
    result.inputs, result.outputs = distinct_names(names), list(layout.sensors)
    return result
