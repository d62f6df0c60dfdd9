"""What an export holds: the numbers that the C templates refer to, and the variables of an FMU."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from scipy import sparse

from ..arguments import HUGE
from ..kalman import FADING, USUAL, KalmanFilter
from ..preview import Preview
from ..programme import ROOM, Programme, inverse_factor
from ..sampled import SampledModel
from ..schedule import Schedule
from ..stepper import Stepper


@dataclass(frozen=True)
class Variables:
    """An array of an FMU's real variables. ``key`` is what `Unit.step` and `Unit.show` call it.

    ``suffix`` is added to each name. Optional inputs replace a profile only once they are set.
    """

    key: str
    names: Sequence[str]
    starts: np.ndarray
    description: str
    suffix: str = ""
    is_optional: bool = False


@dataclass
class Unit:
    """A plant, an estimator or a controller, as data for the templates.

    Attributes:
        templates: The stems of the C files that make it up, in order.
        names: The user's names, by the macro that counts them.
        constants, arrays: What the templates refer to. Matrices are written row by row.
        members: The type and the length of each member of the C state. A scalar has no length.
        step, show: The C statements by which an FMU takes a step and updates its outputs.
    """

    kind: str
    dt: float
    steps: int
    templates: list[str]
    names: dict[str, Sequence[str]]
    constants: dict[str, int | float]
    arrays: dict[str, np.ndarray]
    members: dict[str, tuple[str, int | None]]
    inputs: list[Variables] = field(default_factory=list)
    outputs: list[Variables] = field(default_factory=list)
    step: str = ""
    show: str = "unit_read(&self->state, {sensors});"


def plant_unit(stepper: Stepper, sampled: SampledModel) -> Unit:
    unit = _stepping("plant", stepper, stepper.schedule, sampled)
    unit.templates.append("plant")
    unit.inputs = [_controls(stepper), _data(stepper)]
    unit.outputs = [Variables("sensors", unit.names["SENSORS"], _first(stepper, unit), "reading")]
    unit.step = "unit_step(&self->state, {controls}, {data}, {sensors});"
    return unit


def estimator_unit(kalman: KalmanFilter, sampled: SampledModel) -> Unit:
    unit = _filtering("estimator", kalman, kalman.stepper.schedule, sampled)
    unit.templates.append("estimator")
    unit.inputs = [_controls(kalman.stepper), *unit.inputs]
    unit.step = "unit_step(&self->state, {controls}, {readings}, {data}, {sensors});"
    return unit


def controller_unit(
    kalman: KalmanFilter, preview: Preview, programme: Programme, horizon: int, tracked: np.ndarray
) -> Unit:
    unit = _filtering("controller", kalman, preview.schedule, preview.sampled)
    unit.templates += ["sparse", "solver", "hard_limits", "controller"]
    hard, size, rows = preview.hard, programme.size, len(programme.softness)
    targets = preview.targets.start + np.flatnonzero(tracked)
    unit.names["TARGETS"] = [kalman.sensors[index] for index in np.flatnonzero(tracked)]
    # The hard rows of a working set are independent, and every soft row may join them.
    active = size + int(np.count_nonzero(programme.softness))
    unit.constants |= {
        "HORIZON": horizon,
        "COLUMNS": len(preview.schedule.columns),
        "FIRST_HARD_LEVEL": preview.hard_levels.start,
        "HARD_ROWS": len(hard.values),
        "FIRST_RATE": int(np.sum(~hard.changes.any(axis=1))),
        "UNKNOWNS": size,
        "ROWS": rows,
        "MOST_ACTIVE": active,
        "MOST_ITERATIONS": programme.most_iterations,
        "ROOM": ROOM,
    }
    # C is given the unconstrained optimum in place of f, since H⁻¹ would amplify f's round-off.
    root = inverse_factor(programme.hessian)
    optimum = sparse.csr_array(-root @ (root.T @ programme.affine[:size].toarray()))
    affine = sparse.vstack([optimum, programme.affine[size:]], format="csr")
    for name, matrix in (("row", programme.rows), ("affine", affine)):
        matrix = matrix.sorted_indices()
        unit.arrays[f"{name}_starts"] = matrix.indptr.astype(np.int64)
        unit.arrays[f"{name}_indices"] = matrix.indices.astype(np.uint32)
        unit.arrays[f"{name}_values"] = matrix.data
    unit.arrays |= {
        "target_columns": targets.astype(np.int32),
        "hard_rows": hard.values + hard.changes,
        "hard_changes": hard.changes,
        "only_controls": np.array(hard.only_controls, dtype=np.int32),
        "scales": programme.scales,
        "softness": programme.softness,
        "margins": np.minimum(programme.margins, HUGE),
        "inverse_factor": root.T[np.tril_indices(size)],
    }
    reals = {
        "last": len(unit.names["CONTROLS"]),
        "last_data": len(unit.names["DATA"]) + 1,
        "parameters": programme.affine.shape[1],
        "vectors": size + rows,
        "unknowns": size,
        "work": size,
        "multipliers": active,
        "step": active,
        "combination": active,
        "triangle": (active + 1) * (active + 2) // 2,
    }
    unit.members |= {name: ("unit_real", length) for name, length in reals.items()}
    unit.members |= {"working": ("int", active), "standing": ("unsigned char", rows)}
    unit.members |= dict.fromkeys(("active", "iterations", "has_started"), ("int", None))
    first = preview.schedule.rows(0, 1)[0, targets]
    unit.inputs.append(
        Variables("targets", unit.names["TARGETS"], first, "target", ".target", True)
    )
    unit.outputs = [_controls(kalman.stepper), *unit.outputs]
    unit.step = "self->status = unit_step(&self->state, {readings}, {targets}, {data}, {controls});"
    return unit


def _stepping(kind: str, stepper: Stepper, schedule: Schedule, sampled: SampledModel) -> Unit:
    inputs, columns, sensors = stepper.inputs, schedule.columns, sampled.model.task.layout.sensors
    knots = np.concatenate([[], *(column.knots for column in columns)]).astype(np.int64)
    if knots.max(initial=0) > 2e9:
        raise ValueError("The profiles last for more steps than C's long can count; lengthen step.")
    states, length = stepper.transition.shape
    return Unit(
        kind=kind,
        dt=sampled.clock.dt,
        steps=round(sampled.steps),
        templates=["stepper"],
        names={"CONTROLS": inputs.controls, "DATA": inputs.measurable, "SENSORS": sensors},
        constants={
            "STATES": states,
            "DATA_COLUMNS": len(inputs.columns),
            "LAST_KNOT": int(knots.max(initial=0)),
            "HUGE_VALUE": HUGE,
        },
        arrays={
            # A - I keeps the digits of slow modes in single precision, where A would lose them.
            "increment": stepper.transition - np.eye(states, length),
            "readout": stepper.readout[: len(sensors)],
            "initial": stepper.initial,
            "owners": inputs.owners.astype(np.int32),
            "column_starts": np.cumsum([0, *(len(x.knots) for x in columns)], dtype=np.int64),
            "knots": knots,
            "knot_values": np.concatenate([[], *(column.values for column in columns)]),
        },
        members={
            "vector": ("unit_real", length + 1),
            "carry": ("unit_real", states + 1),
            "count": ("long", None),
        },
    )


def _filtering(kind: str, kalman: KalmanFilter, schedule: Schedule, sampled: SampledModel) -> Unit:
    unit = _stepping(kind, kalman.stepper, schedule, sampled)
    unit.templates.append("kalman")
    offsets, (states, width) = kalman.disturbances.names, kalman.propagation.shape
    unit.names |= {"MEASURED": kalman.measured_names, "OFFSETS": offsets}
    unit.arrays |= {
        "measured": np.array(kalman.measured, dtype=np.int32),
        "noise": kalman.noise,
        "process_noise": kalman.process_noise.T,
        "propagation": kalman.propagation.T,
    }
    unit.constants |= {"FADING": FADING, "USUAL": USUAL, "NOISES": len(kalman.process_noise)}
    unit.members["recent"] = ("unit_real", states + 1)
    unit.members["factor"] = ("unit_real", states**2 + 1)
    unit.members["array"] = ("unit_real", width * (width + len(kalman.process_noise)) + 1)
    first, sensors = _first(kalman.stepper, unit), kalman.sensors
    # The name of a measured sensor is its reading's, so its estimate needs another.
    estimates = [name + ".estimate" * (name in kalman.measured_names) for name in sensors]
    unit.inputs = [
        Variables("readings", kalman.measured_names, first[kalman.measured], "measured reading"),
        _data(kalman.stepper),
    ]
    unit.outputs = [
        Variables("sensors", estimates, first, "estimate"),
        Variables("deviations", sensors, 0 * first, "standard deviation", ".deviation"),
        Variables("offsets", offsets, np.zeros(len(offsets)), "estimated offset", ".offset"),
    ]
    unit.show += "\n  unit_deviations(&self->state, {deviations});"
    unit.show += "\n  unit_offsets(&self->state, {offsets});"
    return unit


def _first(stepper: Stepper, unit: Unit) -> np.ndarray:
    return unit.arrays["readout"] @ stepper.initial


def _controls(stepper: Stepper) -> Variables:
    return Variables(
        "controls", stepper.inputs.controls, stepper.initial[stepper.controls], "control"
    )


def _data(stepper: Stepper) -> Variables:
    names = stepper.inputs.measurable
    starts = stepper.initial[stepper.data][: len(names)]
    return Variables("data", names, starts, "measured source or Dirichlet value", is_optional=True)
