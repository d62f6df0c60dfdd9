"""Planning on a model alone. Its basis cannot grow, so a larger error takes a larger margin."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..adapt.budget import Budget
from ..adapt.error_report import ErrorReport
from ..adapt.loop import Adapted, Refiner, adapt
from ..constraints.limits import STATE
from ..error.held_response import graded_pieces, respond_on
from ..linear.model import ModelRecord
from ..specification.constraints import Names
from ..specification.holds import held
from ..specification.probes import Probes, Rows, task_rows
from ..specification.record import RELATIVE_ACCURACY, Specification, Yardstick
from ..time.extremes import sweep
from .step import Planned, Start, plan_once


def probes_of(record: ModelRecord, aliases: dict) -> Probes:
    """A model's sensors, and the readings and regions of its plan, on its own coordinates."""
    task, kept = record.reduced.task, record.plan
    controls = tuple(task.layout.control_names(task.bounds.size))
    if kept is None:
        names = Names(controls, task.layout.sensors, (), aliases)
        sensors = _task_rows(record, np.arange(len(names.readings)))
        return Probes(task=task, names=names, readings=sensors)
    return Probes(
        task=task,
        names=Names(controls, kept.reading_names, kept.region_names, aliases | {**kept.aliases}),
        readings=kept.readings.in_basis(record.to_modes),
        regions=tuple(rows.in_basis(record.to_modes) for rows in kept.regions),
    )


def _task_rows(record: ModelRecord, which: np.ndarray) -> Rows:
    reduced = record.reduced
    radii = np.linalg.norm(reduced.certificate.riesz_coordinates["strong"]["outputs"], axis=1)
    return task_rows(reduced.task, reduced.system.loads.outputs, radii, which)


def field_rows_of(record: ModelRecord) -> dict[int, Rows]:
    """By sign, the dofs at which the model can keep each side of ``state_bounds``."""
    return {
        limit.sign: replace(
            _task_rows(record, limit.rows),
            places=limit.places,
            levels=limit.profiles,
            shapes=limit.shapes,
        )
        for limit in record.reduced.task.limits
        if limit.name == STATE and limit.rows is not None and limit.size
    }


def first_table(record: ModelRecord, holds: np.ndarray) -> np.ndarray:
    """The model's last control, at the middle of each hold."""
    middles = (holds[1:] + holds[:-1]) / 2
    return np.clip(record.guess(middles), *record.reduced.task.bounds(middles))


def yardstick_of(record: ModelRecord, probes: Probes, specification: Specification) -> Yardstick:
    """That of the model's plan or, if it had none, what its sensors show of its last control."""
    if record.plan is not None:
        yardstick = record.plan.yardstick
        return replace(yardstick, accuracy=specification.accuracy or yardstick.accuracy)
    system, task, holds = record.reduced.system, record.reduced.task, specification.holds
    control = held(holds, first_table(record, holds))
    state = respond_on(system, task, control, graded_pieces(system, task, holds), 2)
    values = probes.signal(state, control) @ probes.readings.matrix.T
    extent = max((sweep(values.part([i])) for i in range(values.size)), default=0.0) or 1.0
    # No value moves by more than the range, so this is at most the field's share of the weights.
    change = state.ends - system.initial
    form = task.duration * system.observation + system.terminal
    weight = np.vecdot(change @ form, change).max() / extent**2
    return Yardstick(
        accuracy=specification.accuracy or RELATIVE_ACCURACY * extent,
        sweep=extent,
        weight=float(weight + task.duration * np.sum(task.sensor_scales**2)),
    )


def plan_on_model(
    record: ModelRecord, probes: Probes, specification: Specification, proven: bool, budget: Budget
) -> Adapted[Start, Planned]:
    yardstick = yardstick_of(record, probes, specification)
    probes, own_limits = probes.with_own_limits(field_rows_of(record))

    def step(start: Start, _: Planned | None) -> tuple[Planned, ErrorReport]:
        planned = plan_once(
            record.reduced,
            probes,
            own_limits,
            specification,
            yardstick=yardstick,
            start=start,
            proven=proven,
            progress=budget.progress,
        )
        return planned, planned.report

    refiners: list[Refiner] = [_TimeRefiner(), _BackOffRefiner()]
    return adapt(step, Start(table=first_table(record, specification.holds)), refiners, budget)


@dataclass(frozen=True)
class _TimeRefiner:
    """Plans again on the pieces that the bound found necessary."""

    cause: str = "time"

    def refine(self, start: Start, result: Planned, factor: float) -> Start | None:
        finer = result.plan.state.breaks
        return replace(result.following, finer=finer) if len(finer) > len(start.finer) else None


@dataclass(frozen=True)
class _BackOffRefiner:
    """Keeps each limit by a margin that covers its proven error."""

    cause: str = "basis"

    def refine(self, start: Start, result: Planned, factor: float) -> Start | None:
        needed = np.maximum(result.needed_back_offs, start.back_offs or 0.0).tolist()
        if (
            not needed
            or needed == start.back_offs
            or all(x.margin >= 0 for x in result.plan.limits)
        ):
            return None
        return replace(result.following, back_offs=needed)
