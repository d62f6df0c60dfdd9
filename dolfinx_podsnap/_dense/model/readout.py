"""What a run shows with no mesh: its control, its sensors and its walls."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..constraints.bounds import ProjectedControl
from ..time.piecewise import Piecewise
from .task import Task


@dataclass(frozen=True, eq=False)
class Readout:
    """A task, a control, and ``seen = L y`` for the state that it drives."""

    task: Task
    control: ProjectedControl
    seen: Piecewise

    @cached_property
    def sensors(self) -> Piecewise:
        return self._of_sensors(self.task.readings(self.seen, self.control.function))

    @property
    def targets(self) -> Piecewise:
        """Zero for a sensor that has none."""
        outputs = self.task.outputs
        return self._of_sensors(self.seen if outputs is None else outputs.targets.function)

    def misfits(self) -> np.ndarray:
        """The root mean square of each sensor's distance from its target."""
        squares = np.sum((self.sensors - self.targets).rows() ** 2, axis=0)
        return np.sqrt(squares / self.task.duration)

    @cached_property
    def wall_factors(self) -> Piecewise:
        """The factor of each wall's field: those that move, and then those that are controls."""
        source, layout = self.task.source, self.task.layout
        moving = source.function.part(slice(source.pairs, source.pairs + layout.moving))
        controlled = self.control.function.part(np.array(layout.controlled, dtype=int))
        return Piecewise.stack([moving, controlled])

    def _of_sensors(self, readings: Piecewise) -> Piecewise:
        return readings.part(slice(len(self.task.layout.sensors)))
