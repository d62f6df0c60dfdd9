"""A model's plan, to and from the optional group ``plan`` of the model file."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._dense.model.task import Task
from .._dense.specification.constraints import Constraint, Inequality
from .._dense.specification.holds import MOST_HOLDS
from .._dense.specification.probes import Rows
from .._dense.specification.record import (
    ENERGY,
    KINDS,
    PEAK,
    TIME,
    Objective,
    PlanRecord,
    Specification,
    Yardstick,
)
from .archive import Archive
from .checked_arrays import piecewise_arrays, read_piecewise, read_size, read_times


def plan_arrays(plan: PlanRecord) -> dict[str, Any]:
    specification, yardstick = plan.specification, plan.yardstick
    objective = specification.objective
    arrays = {
        "plan_holds": specification.holds,
        "plan_objective": objective.kind,
        "plan_accuracy": float(yardstick.accuracy),
        "plan_sweep": float(yardstick.sweep),
        "plan_weight": float(yardstick.weight),
        "plan_reading_names": np.array(plan.reading_names, dtype=str),
        "plan_region_names": np.array(plan.region_names, dtype=str),
        **_row_arrays("plan_readings", plan.readings),
        **_constraint_arrays("plan_limit", specification.constraints),
        **_constraint_arrays("plan_goal", objective.constraints),
        **({} if objective.price is None else piecewise_arrays("plan_price", objective.price)),
    }
    for number, rows in enumerate(plan.regions):
        arrays |= _row_arrays(f"plan_region_{number}", rows)
    return arrays


def read_plan(file: Archive, task: Task, modes: int) -> PlanRecord:
    holds, kind = read_times(file, "plan_holds"), file.scalar("plan_objective", str)
    file.require(
        holds[0] <= task.breaks[0] < holds[-1] == task.breaks[-1], "plan_holds has other ends"
    )
    file.require(len(holds) <= MOST_HOLDS + 1, "plan_holds is too long")
    file.require(kind in KINDS, "plan_objective is unknown")
    readings = tuple(file.array("plan_reading_names", "rows of plan_readings", kind=str).tolist())
    regions = tuple(file.array("plan_region_names", "regions", kind=str).tolist())
    goals = _read_constraints(file, "plan_goal", len(regions))
    file.require(
        bool(goals) == (kind in (TIME, PEAK)), "plan_goal_names does not fit the objective"
    )
    price = read_piecewise(file, "plan_price", "controls", task.breaks) if kind == ENERGY else None
    yardstick = Yardstick(
        accuracy=read_size(file, "plan_accuracy", positive=True),
        sweep=read_size(file, "plan_sweep", positive=True),
        weight=read_size(file, "plan_weight"),
    )
    width = modes + task.bounds.size + task.layout.moving + 1
    region_rows = tuple(_read_rows(file, f"plan_region_{i}", width) for i in range(len(regions)))
    file.require(all(map(len, region_rows)), "a region has no dofs")
    return PlanRecord(
        specification=Specification(
            holds=holds,
            objective=Objective(kind=kind, constraints=goals, price=price),
            constraints=_read_constraints(file, "plan_limit", len(regions)),
            accuracy=yardstick.accuracy,
        ),
        yardstick=yardstick,
        reading_names=readings,
        readings=_read_rows(file, "plan_readings", width),
        region_names=regions,
        regions=region_rows,
    )


def _row_arrays(name: str, rows: Rows) -> dict[str, Any]:
    return {
        f"{name}_matrix": rows.matrix,
        f"{name}_radii": rows.radii,
        f"{name}_gains": rows.gains,
        f"{name}_places": rows.places,
    }


def _read_rows(file: Archive, name: str, width: int) -> Rows:
    count = f"rows of {name}"
    radii, gains = file.array(f"{name}_radii", count), file.array(f"{name}_gains", count)
    file.require((radii >= 0).all() and (gains > 0).all(), f"{name} has a negative size")
    return Rows(
        matrix=file.array(f"{name}_matrix", count, width),
        radii=radii,
        gains=gains,
        places=file.array(f"{name}_places", count, f"axes of {name}"),
    )


def _constraint_arrays(prefix: str, constraints: tuple[Constraint, ...]) -> dict[str, Any]:
    arrays: dict[str, Any] = {
        f"{prefix}_names": np.array([each.name for each in constraints], dtype=str),
        f"{prefix}_spans": np.reshape([(each.start, each.end) for each in constraints], (-1, 2)),
        f"{prefix}_signs": np.array([each.sign for each in constraints], dtype=int),
        f"{prefix}_sizes": np.array([len(each.inequalities) for each in constraints], dtype=int),
    }
    for number, constraint in enumerate(constraints):
        for part, each in enumerate(constraint.inequalities):
            name = f"{prefix}_{number}_{part}"
            arrays |= {
                f"{name}_readings": np.array([each.readings, each.reading_rates]),
                f"{name}_controls": np.array([each.controls, each.control_rates]),
                f"{name}_regions": np.array([index for index, _ in each.extremes], dtype=int),
                f"{name}_weights": np.array([weight for _, weight in each.extremes], dtype=float),
                **piecewise_arrays(f"{name}_level", each.level),
                f"{name}_level_error": float(each.level_error),
            }
    return arrays


def _read_constraints(file: Archive, prefix: str, regions: int) -> tuple[Constraint, ...]:
    names = file.array(f"{prefix}_names", prefix, kind=str).tolist()
    spans = file.array(f"{prefix}_spans", prefix, 2)
    signs, sizes = (file.array(f"{prefix}_{x}", prefix, kind=int) for x in ("signs", "sizes"))
    is_sound = np.isin(signs, (-1, 1)).all() and (sizes >= 0).all() and (np.diff(spans) >= 0).all()
    file.require(is_sound, f"the signs, sizes or spans of {prefix} cannot be")
    return tuple(
        Constraint(
            name=name,
            inequalities=tuple(
                _read_inequality(file, f"{prefix}_{number}_{part}", spans[number], regions)
                for part in range(sizes[number])
            ),
            start=float(spans[number, 0]),
            end=float(spans[number, 1]),
            sign=int(signs[number]),
        )
        for number, name in enumerate(names)
    )


def _read_inequality(file: Archive, name: str, span: np.ndarray, regions: int) -> Inequality:
    readings = file.array(f"{name}_readings", 2, "rows of plan_readings")
    controls = file.array(f"{name}_controls", 2, "controls")
    indices = file.array(f"{name}_regions", f"extremes of {name}", kind=int)
    file.require(np.isin(indices, range(regions)).all(), f"{name}_regions has no such region")
    weights = file.array(f"{name}_weights", f"extremes of {name}")
    return Inequality(
        readings=readings[0],
        controls=controls[0],
        reading_rates=readings[1],
        control_rates=controls[1],
        extremes=tuple(zip(indices.tolist(), weights.tolist())),
        level=read_piecewise(file, f"{name}_level", 1, span),
        level_error=read_size(file, f"{name}_level_error"),
    )
