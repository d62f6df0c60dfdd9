"""All that the run time reads from a `Model`: its equations, its task and its accuracy."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._api.objects.fields import fields_of
from .._api.objects.model import Model
from .._api.objects.nonlinear_model import NonlinearModel
from .._dense.constraints.limits import STATE
from .._dense.error.certificate import Certificate
from .._dense.error.residuals import Residuals
from .._dense.linear.model import ModelRecord
from .._dense.linear.state_space import StateSpace, state_space_of
from .._dense.model.dense import DenseSystem
from .._dense.model.task import Task
from .._dense.nonlinear.operating_point import OperatingPoint
from .._dense.nonlinear.record import NonlinearRecord
from .._dense.plan.on_model import field_rows_of, probes_of
from .._dense.specification.constraints import Constraint
from .._dense.specification.probes import Probes, Rows, task_rows
from .._dense.specification.record import kept_probes
from .._dense.time.piecewise import Piecewise
from .._util import checks

_FREQUENCIES = 16  # The error of a heat equation's transfer function has no narrow peaks.


@dataclass(frozen=True)
class LinearModel:
    """A linear model in continuous time.

    Attributes:
        space: Its arrays, in the coordinates of ``system``.
        probes, limits: What a limit may refer to, and the problem's own limits and budget.
        start, duration: The first time, and the length of the problem's whole interval.
        control: The control that the model was made with. It shows what sizes are usual.
        resting_control: The controls before the first step, from which their first change counts.
        accuracy: What the model promises for its sensors, if anything.
        sweep: The range that the state sweeps, if it is known.
        certificate: What bounds its distance from the mesh. A linearisation has none.
    """

    system: DenseSystem
    task: Task
    space: StateSpace
    probes: Probes
    limits: tuple[Constraint, ...]
    start: float
    duration: float
    control: Piecewise
    resting_control: np.ndarray
    accuracy: float | None
    sweep: float | None = None
    certificate: Certificate | None = None

    @property
    def data(self) -> Piecewise:
        """The inputs after the controls."""
        return self.space._data  # noqa: SLF001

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


def linear_model(model: Any, at: Any) -> LinearModel:
    """A linear model as it is, or a nonlinear one linearised at the time ``at``."""
    if not isinstance(model, Model):
        advice = " Give its .model." * hasattr(model, "model")
        raise TypeError(f"A Plant takes a Model, not a {type(model).__name__}.{advice}")
    at = None if at is None else checks.number("at", at)
    fields = model._fields or fields_of(model.basis)
    aliases = dict(fields.aliases) if fields else {}
    if isinstance(model, NonlinearModel):
        return _of_nonlinear(model._nonlinear, model._linearised(at), at, aliases)  # noqa: SLF001
    return _of_linear(model._record, aliases)  # noqa: SLF001


def _of_linear(record: ModelRecord, aliases: dict) -> LinearModel:
    system, task = record.reduced.system, record.reduced.task
    space = state_space_of(system, task, np.eye(system.size))
    probes, limits = probes_of(record, aliases).with_own_limits(field_rows_of(record))
    # At rest a heater is off, and a Dirichlet value is the one that disturbs the start least.
    (A, B, _, _), start = space, float(task.breaks[0])
    resting, free = np.zeros(task.bounds.size), list(task.layout.controlled)
    change = A @ space.initial + B[:, len(resting) :] @ space.data(start)
    resting[free] = np.linalg.lstsq(B[:, free], -change)[0]
    return LinearModel(
        system=system,
        task=task,
        space=space,
        probes=probes,
        limits=limits,
        start=start,
        duration=task.duration,
        control=task.bounds.clip(record.guess).function,
        resting_control=np.clip(resting, *task.bounds(task.breaks[0])),
        accuracy=record.accuracy,
        certificate=record.reduced.certificate,
    )


def _of_nonlinear(
    record: NonlinearRecord, point: OperatingPoint, at: Any, aliases: dict
) -> LinearModel:
    system, task, layout = point.system, point.task, point.task.layout
    no_radii = np.zeros(len(system.loads.outputs))

    def shifted(rows: Rows) -> Rows:
        """From the equations' coordinates (w, x) to the state ``x + K w`` of the system."""
        on_walls, matrix = np.split(rows.matrix.copy(), [point.shift.shape[1]], axis=1)
        on_walls -= matrix[:, : system.size] @ point.shift
        matrix[:, system.size + task.bounds.size : -1] += on_walls[:, : layout.moving]
        matrix[:, system.size + np.array(layout.controlled, int)] += on_walls[:, layout.moving :]
        return replace(rows, matrix=matrix)

    def own_rows(which: np.ndarray) -> Rows:
        return task_rows(task, system.loads.outputs, no_radii, which)

    probes = kept_probes(task, record.plan, aliases)
    if record.plan is None:
        probes = replace(probes, readings=own_rows(np.arange(len(layout.sensors))))
    else:
        regions = tuple(map(shifted, probes.regions))
        probes = replace(probes, readings=shifted(probes.readings), regions=regions)
    dofs = {
        limit.sign: replace(own_rows(limit.rows), levels=limit.profiles, shapes=limit.shapes)
        for limit in task.limits
        if limit.name == STATE and limit.rows is not None
    }
    probes, limits = probes.with_own_limits(dofs)
    return LinearModel(
        system=system,
        task=task,
        space=state_space_of(system, task, np.eye(system.size)),
        probes=probes,
        limits=limits,
        start=at,
        duration=record.model.task.duration,
        control=Piecewise.constant(task.breaks, point.control),
        resting_control=point.control,
        accuracy=record.accuracy,
        sweep=float(np.ptp(record.extent(record.state))),
    )
