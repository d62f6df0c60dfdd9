"""All that the run time reads from a `Model`: its equations, its task and its accuracy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Any

import numpy as np

from .._api.objects.model import Model
from .._dense.error.certificate import Certificate
from .._dense.error.residuals import Residuals
from .._dense.linear.state_space import StateSpace, state_space
from .._dense.model.dense import DenseSystem
from .._dense.model.task import Task
from .._dense.plan.on_model import field_rows_of, probes_of
from .._dense.specification.constraints import Constraint
from .._dense.specification.probes import Probes
from .._dense.time.piecewise import Piecewise
from .._util import checks

_FREQUENCIES = 16  # The error of a heat equation's transfer function has no narrow peaks.


@dataclass(frozen=True)
class LinearModel:
    """A linear model in continuous time.

    Attributes:
        space: Its arrays, in the coordinates of ``system``.
        probes, limits: What a limit may refer to, and the problem's own limits and budget.
        control: The control that the model was made with. It shows what sizes are usual.
        accuracy: What the model promises for its sensors, if anything.
        certificate: What bounds its distance from the mesh. A linearisation has none.
    """

    system: DenseSystem
    task: Task
    space: StateSpace
    probes: Probes
    limits: tuple[Constraint, ...]
    control: Piecewise
    accuracy: float | None
    certificate: Certificate | None

    @classmethod
    def of(cls, model: Any, at: Any) -> LinearModel:
        if not isinstance(model, Model):
            advice = " Give its .model." * hasattr(model, "model")
            raise TypeError(f"A Plant takes a Model, not a {type(model).__name__}.{advice}")
        if at is not None:
            checks.number("at", at)
        model.state_space()
        record = model._record  # noqa: SLF001
        system, task = record.reduced.system, record.reduced.task
        probes, limits = probes_of(record, {}).with_own_limits(field_rows_of(record))
        return cls(
            system=system,
            task=task,
            space=state_space(replace(record, to_modes=np.eye(system.size))),
            probes=probes,
            limits=limits,
            control=task.bounds.clip(record.guess).function,
            accuracy=record.accuracy,
            certificate=record.reduced.certificate,
        )

    @property
    def data(self) -> Piecewise:
        """The inputs after the controls."""
        return self.space._data  # noqa: SLF001

    @cached_property
    def resting_control(self) -> np.ndarray:
        """The controls before the first step, from which their first change is counted.

        A heater is off. A Dirichlet value is the one that disturbs the initial state least.
        """
        (A, B, _, _), task = self.space, self.task
        control, free = np.zeros(task.bounds.size), list(task.layout.controlled)
        change = A @ self.space.initial + B[:, len(control) :] @ self.data.starts[0]
        control[free] = np.linalg.lstsq(B[:, free], -change)[0]
        return np.clip(control, *task.bounds(task.breaks[0]))

    def on_inputs(self, matrix: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Rewrite rows on the signal of `Probes` as ``rows @ [x, w] + constants``."""
        known, block = self.probes.controls.stop, self.task.dirichlet_block(self.task.source)
        data = np.zeros((*matrix.shape[:-1], self.data.size))
        data[..., block] = matrix[..., known:-1]
        return np.concatenate([matrix[..., :known], data], axis=-1), matrix[..., -1]

    def sensor_errors(self, amplitudes: np.ndarray, highest: float) -> np.ndarray | None:
        """Estimate how far each sensor may be from its reading on the mesh.

        At a frequency, the error of the transfer function from an input to a sensor is about the
        product of their two residuals in K⁻¹: a dual-weighted residual. This is sampled up to the
        frequency ``highest``, for the leading inputs, which swing by ``amplitudes``.
        """
        task, sensors = self.task, len(self.task.layout.sensors)
        if self.accuracy is not None or not sensors:
            return np.full(sensors, self.accuracy, dtype=float)
        if self.certificate is None:
            return None
        residuals = Residuals(self.system, self.certificate, task.duration)
        lowest = 1 / task.duration
        frequencies = np.geomspace(lowest, max(highest, lowest), _FREQUENCIES)

        def left_by(name: str, count: int) -> np.ndarray:
            """The residuals of the first loads, by frequency, load and coordinate."""
            total = len(getattr(self.system.loads, name))
            transfer = residuals.transfer(name, 1.0 * (np.arange(total) < count))
            return transfer.states(frequencies) @ transfer.readout + transfer.direct

        counts = {"actuators": task.bounds.size, "source": task.dirichlet_block(task.source).stop}
        primal = [left_by(name, count) for name, count in counts.items() if count]
        if not primal:
            return None
        errors = np.abs(left_by("outputs", sensors) @ np.concatenate(primal, axis=1).mT)
        return np.max(errors @ amplitudes[: errors.shape[2]], axis=0)
