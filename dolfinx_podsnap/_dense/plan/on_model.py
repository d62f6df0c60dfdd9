"""Planning on a model alone. Its basis cannot grow, so a larger error takes a larger margin."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np

from ..._util.report import Report
from ..adapt.budget import Budget
from ..adapt.error_report import ErrorReport
from ..adapt.loop import Adapted, Refiner, adapt
from ..constraints.limits import STATE
from ..error.held_response import respond_on
from ..linear.model import ModelRecord
from ..specification.constraints import Constraint
from ..specification.holds import held
from ..specification.probes import Probes, Rows, task_rows
from ..specification.record import (
    RELATIVE_ACCURACY,
    PlanRecord,
    Request,
    Specification,
    Yardstick,
    kept_probes,
)
from ..time.extremes import sweep
from ..time.piecewise import Piecewise
from .first_sweep import first_sweep
from .start import Start
from .step import Planned, plan_once


def probes_on_coordinates(
    probes: Probes, plan: PlanRecord | None, to_modes: np.ndarray, rows: Callable[..., Rows]
) -> Probes:
    """Kept probes on a model's own coordinates. Without a plan, ``rows`` gives the sensors'."""
    if plan is None:
        return replace(probes, readings=rows(np.arange(len(probes.names.readings))))
    return replace(
        probes,
        readings=probes.readings.in_basis(to_modes),
        regions=tuple(region.in_basis(to_modes) for region in probes.regions),
    )


def probes_of(record: ModelRecord, aliases: Mapping[Any, str]) -> Probes:
    """A model's sensors, and the readings and regions of its plan, on its own coordinates."""
    probes = kept_probes(record.reduced.task, record.plan, aliases)
    return probes_on_coordinates(probes, record.plan, record.to_modes, partial(_task_rows, record))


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


def _yardstick(
    record: ModelRecord,
    probes: Probes,
    own_limits: tuple[Constraint, ...],
    specification: Specification,
) -> Yardstick:
    """That of the model's plan or, if it had none, what its sensors and its limits show."""
    accuracy = specification.accuracy or record.accuracy
    if record.plan is not None:
        return replace(record.plan.yardstick, accuracy=accuracy or record.plan.yardstick.accuracy)
    system, task, holds = record.reduced.system, record.reduced.task, specification.holds
    weight = task.duration * float(np.sum(task.sensor_scales**2))
    of_sensors = 0.0 if system.observation.any() or system.terminal.any() else weight

    def respond(table: np.ndarray) -> Piecewise:
        return respond_on(system, task, held(holds, table), task.partition(holds), 2)

    extent, state, table = first_sweep(
        respond, record.reduced.tracking, probes, own_limits, specification, of_sensors
    )
    if (last := first_table(record, holds)).any():
        table, state = last, respond(last)
    values = probes.signal(state, held(holds, table)) @ probes.readings.matrix.T
    values *= 1 / probes.readings.units
    extent = max([extent, *(sweep(values.part([i])) for i in range(values.size))]) or 1.0
    # No value moves by more than the range, so this is about the field's share of the weights.
    change, form = state.ends - system.initial, task.duration * system.observation + system.terminal
    weight += float(np.vecdot(change @ form, change).max()) / extent**2
    return Yardstick(accuracy=accuracy or RELATIVE_ACCURACY * extent, sweep=extent, weight=weight)


def plan_on_model(
    record: ModelRecord, aliases: Mapping[Any, str], request: Request, progress: Report
) -> tuple[Adapted[Start, Planned], ModelRecord]:
    """How the loop ended, and the model with its new plan."""
    named, kept = probes_of(record, aliases), record.plan
    span = record.reduced.task.breaks
    specification = request.specification(named.names, span, kept.specification if kept else None)
    probes, own_limits = named.with_own_limits(field_rows_of(record))
    yardstick = _yardstick(record, probes, own_limits, specification)

    def step(start: Start, _: Planned | None) -> tuple[Planned, ErrorReport]:
        planned = plan_once(
            record.reduced,
            probes,
            own_limits,
            specification,
            yardstick=yardstick,
            start=start,
            proven=request.proven,
            progress=progress,
        )
        return planned, planned.report

    refiners: list[Refiner] = [_TimeRefiner(), _BackOffRefiner()]
    holds = specification.holds
    start = Start(holds=holds, table=first_table(record, holds))
    adapted = adapt(step, start, refiners, Budget(progress, time_limit=request.time_limit))

    if kept is None:
        kept = PlanRecord(
            specification=specification,
            yardstick=yardstick,
            reading_names=named.names.readings,
            readings=named.readings.in_basis(np.linalg.inv(record.to_modes)),
            region_names=(),
            regions=(),
        )
    kept = replace(kept, specification=specification, yardstick=yardstick)
    guess = held(holds, adapted.best.result.plan.table)
    return adapted, replace(record, plan=kept, grid=holds, guess=guess)


class _TimeRefiner:
    """Plans again on the pieces that the bound found necessary."""

    cause = "time"

    def refine(self, start: Start, result: Planned, factor: float) -> Start | None:
        finer = result.plan.state.breaks
        return replace(result.following, finer=finer) if len(finer) > len(start.finer) else None


class _BackOffRefiner:
    """Keeps each limit by a margin that covers its proven error."""

    cause = "basis"

    def refine(self, start: Start, result: Planned, factor: float) -> Start | None:
        needed = np.maximum(result.needed_back_offs, start.back_offs or 0.0).tolist()
        if (
            not needed
            or needed == start.back_offs
            or all(x.margin >= 0 for x in result.plan.limits)
        ):
            return None
        return replace(result.following, back_offs=needed)
