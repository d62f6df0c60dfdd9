"""The state of a running plant, and its step. ``templates/stepper.c`` does the same in C."""

from __future__ import annotations

from typing import Any

import numpy as np

from .arguments import HUGE, read_values
from .discrete import DiscreteSystem
from .sampled import Inputs
from .schedule import Schedule


class Stepper:
    """Steps the vector ``[x, controls, data]``, whose inputs are those of the last step.

    Attributes:
        transition: ``[A, B]``, which gives the next x.
        readout: ``[C, D]``, which gives the outputs.
        count: The number of steps since the start.
    """

    def __init__(self, system: DiscreteSystem, inputs: Inputs) -> None:
        self.inputs, self.schedule = inputs, Schedule(inputs.columns)
        self.transition = np.hstack([system.A, system.B])
        self.readout = np.hstack([system.C, system.D])
        self.initial = np.concatenate([system.initial, inputs.initial])
        self.states = slice(system.size)
        self.controls = slice(system.size, system.size + len(inputs.controls))
        self.data = slice(self.controls.stop, len(self.initial))
        self.reset()

    def reset(self) -> None:
        self.vector, self.count = self.initial.copy(), 0

    def read_data(self, data: Any) -> np.ndarray | None:
        return None if data is None else read_values("data", data, self.inputs.measurable)

    def replace_data(self, columns: np.ndarray, given: np.ndarray | None) -> None:
        """Hold each datum that is ``given``, in place of its own polynomial in ``columns``."""
        if given is not None:
            for datum in np.flatnonzero(np.abs(given) < HUGE):
                columns[..., self.inputs.owners == datum] = 0
                columns[..., datum] = given[datum]

    def advance(self, controls: np.ndarray, given: np.ndarray | None) -> None:
        vector = self.vector
        vector[self.controls] = controls
        vector[self.data] = self.schedule.rows(self.count, 1)[0]
        self.replace_data(vector[self.data], given)
        vector[self.states] = self.transition @ vector
        self.count += 1
