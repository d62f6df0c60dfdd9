"""The signals of a run that need no mesh: its control, sensors and Dirichlet values."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..constraints.bounds import ProjectedControl
from ..time.piecewise import Piecewise
from .task import Task


@dataclass(frozen=True, eq=False)
class Readout:
    """Derives the signals from a task, a control and ``seen = L y``, where y is its response."""

    task: Task
    control: ProjectedControl
    seen: Piecewise

    @cached_property
    def sensors(self) -> Piecewise:
        return self._of_sensors(self.task.readings(self.seen, self.control.function))

    @property
    def targets(self) -> Piecewise:
        """The target of each sensor, which is zero for a sensor that has none."""
        outputs = self.task.outputs
        return self._of_sensors(self.seen if outputs is None else outputs.targets.function)

    def misfits(self) -> np.ndarray:
        """The root mean square of each sensor's distance from its target."""
        squares = np.sum((self.sensors - self.targets).rows() ** 2, axis=0)
        return np.sqrt(squares / self.task.duration)

    @cached_property
    def wall_factors(self) -> Piecewise:
        """The factor of each Dirichlet lift: first the prescribed profiles, then the controls."""
        controlled = self.control.function.part(np.array(self.task.layout.controlled, dtype=int))
        return Piecewise.stack([self.task.dirichlet_profiles, controlled])

    def _of_sensors(self, readings: Piecewise) -> Piecewise:
        return readings.part(self.task.layout.sensor_rows)
