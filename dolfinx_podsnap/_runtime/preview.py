"""What a controller looks ahead on: the outputs that it predicts, and its schedule."""

from __future__ import annotations

from itertools import accumulate, pairwise
from typing import Any

import numpy as np

from .field_target import FieldTarget
from .limits import gather_limits
from .sampled import SampledModel
from .schedule import Column, Schedule, components


class Preview:
    """A system that is truncated for the cost and the limits too, and its schedule.

    Attributes:
        system: Its outputs are the slices ``sensors``, ``field``, ``values`` and ``rates``. The
            last two are those of the ``soft`` limits.
        schedule: Its columns are the slices ``data``, ``targets`` (one for each sensor),
            ``profiles`` (of the field's target), ``hard_levels``, ``soft_levels`` and ``one``.
        weights: The weight of each sensor in the problem's cost.
        sweep, field_sweep: The scales of the sensors, and of the field's outputs together.
    """

    def __init__(self, sampled: SampledModel, accuracy: float, limits: Any) -> None:
        model, clock, task = sampled.model, sampled.clock, sampled.model.task
        self.sampled, self.accuracy, self.sweep = sampled, accuracy, sampled.sweep
        self.hard, self.soft = gather_limits(sampled, limits)
        self.field_target = field = FieldTarget.of(model)
        count = len(task.layout.sensors)

        self.sensors, self.field, self.values, self.rates = _slices(
            [count, len(field.rows), len(self.soft), len(self.soft)]
        )
        rows = [field.rows, *(x.value for x in self.soft), *(x.rate for x in self.soft)]
        self.field_sweep = sampled.sweep_of(field.rows, 2) if len(field.rows) else 0.0
        sweeps = np.full(self.rates.stop, self.sweep)
        sweeps[self.field] = self.field_sweep
        whole = sampled.with_outputs(np.vstack(rows))
        self.system = sampled.truncated(whole, sweeps, accuracy, joint=self.field).system
        self.ranges = np.ptp(sampled.ranges(whole, sweeps), axis=0)[: task.bounds.size]

        # A sensor that has no target of its own is held where it starts, if it is tracked at all.
        first = self.system.C @ self.system.initial + self.system.D @ sampled.inputs.initial
        self.weights = np.zeros(count)
        targets = [Column.constant(value) for value in first[self.sensors]]
        if task.outputs is not None:
            self.weights = task.outputs.weights[:count]
            for index in np.flatnonzero(self.weights):
                targets[index] = clock.final(components(task.outputs.targets.function)[index])
        groups = [
            sampled.inputs.columns,
            targets,
            [clock.final(profile) for profile in components(field.profiles)],
            self.hard.columns,
            [limit.level for limit in self.soft],
            [Column.constant(1.0)],
        ]
        self.schedule = Schedule([column for group in groups for column in group])
        slices = _slices([len(group) for group in groups])
        self.data, self.targets, self.profiles, self.hard_levels, self.soft_levels, self.one = (
            slices
        )

    def output_weights(self, tracked: tuple[bool, ...]) -> np.ndarray:
        """The weight of each output in the cost, if these sensors are tracked.

        A sensor with no weight of its own gets the others' mean. As in a problem, the first target
        for a sensor takes the place of the field's. The weights are scaled so that to miss every
        target by its sweep costs one.
        """
        own, weights = self.weights, np.zeros(self.rates.stop)
        weights[self.sensors] = np.where(own > 0, own, own[own > 0].mean() if own.any() else 1)
        weights[self.sensors] *= tracked
        total = weights.sum() * self.sweep**2
        if own.any() or not any(tracked):
            weights[self.field], total = 1, total + self.field_sweep**2
        return weights / (total or 1)


def _slices(sizes: list[int]) -> list[slice]:
    return [slice(*ends) for ends in pairwise(accumulate(sizes, initial=0))]
