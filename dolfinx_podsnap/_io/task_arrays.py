"""A `Task`, to and from the arrays of the model file."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np

from .._dense.constraints.bounds import Bounds
from .._dense.model.layout import Layout
from .._dense.model.outputs import Outputs
from .._dense.model.profiles import L2, LINF, Profiles
from .._dense.model.task import Task
from .archive import Archive
from .checked_arrays import piecewise_arrays, read_piecewise, read_size, read_times
from .limit_arrays import limit_arrays, read_limits


def task_arrays(task: Task) -> dict[str, Any]:
    return {
        "breakpoints": task.breaks,
        "alpha": task.alpha,
        "alpha_ratios": task.alpha_ratios * np.ones(task.bounds.size),
        **piecewise_arrays("bounds", task.bounds.limits),
        "bounds_present": task.bounds.present,
        "bounds_error": float(task.bounds.error),
        **_profile_arrays("source", task.source),
        **_profile_arrays("target", task.target),
        "cost_gram": task.target_gram,
        **piecewise_arrays("cost_rest", task.target_energy),
        "cost_terminal": float(task.terminal_energy),
        **_layout_arrays(task.layout),
        **limit_arrays(task.limits),
        **({} if task.outputs is None else _output_arrays(task.outputs)),
    }


def read_task(file: Archive, controls: int, outputs: int) -> Task:
    breaks = read_times(file, "breakpoints")
    limits = read_piecewise(file, "bounds", 2 * controls, breaks)
    present = file.array("bounds_present", len(limits.widths), 2 * controls, kind=bool)
    task = Task(
        breaks=breaks,
        alpha=read_size(file, "alpha", positive=file.version == 1),
        bounds=Bounds(limits, present, read_size(file, "bounds_error")),
        source=_read_profiles(file, "source", "sources", breaks),
        target=_read_profiles(file, "target", "targets", breaks),
        target_gram=file.array("cost_gram", "targets", "targets"),
        target_energy=read_piecewise(file, "cost_rest", 1, breaks),
        terminal_energy=file.scalar("cost_terminal"),
    )
    if file.version == 1:
        return task
    ratios = file.array("alpha_ratios", controls)
    file.require((ratios >= 1).all(), "alpha_ratios are not all at least 1")
    return replace(
        task,
        alpha_ratios=ratios if (ratios > 1).any() else 1.0,
        outputs=_read_outputs(file, breaks) if outputs else None,
        layout=_read_layout(file, task, outputs),
        limits=read_limits(file, breaks, outputs),
    )


def _output_arrays(outputs: Outputs) -> dict[str, Any]:
    return {
        "feedthrough": outputs.feedthrough,
        **_profile_arrays("offset", outputs.offset),
        "offset_by_source": outputs.by_source,
        "offset_by_target": outputs.by_target,
        "output_weights": outputs.weights,
        **_profile_arrays("output_target", outputs.targets),
        "output_walls": outputs.walls,
    }


def _read_outputs(file: Archive, span: np.ndarray) -> Outputs:
    weights = file.array("output_weights", "outputs")
    file.require((weights >= 0).all(), "output_weights is negative")
    return Outputs(
        feedthrough=file.array("feedthrough", "outputs", "controls"),
        offset=_read_profiles(file, "offset", "outputs", span),
        by_source=file.array("offset_by_source", "sources", "outputs"),
        by_target=file.array("offset_by_target", "targets", "outputs"),
        weights=weights,
        targets=_read_profiles(file, "output_target", "outputs", span),
        walls=file.array("output_walls", "outputs", "controls"),
    )


def _layout_arrays(layout: Layout) -> dict[str, Any]:
    return {
        "control_names": np.array(layout.controls, dtype=str),
        "sensor_names": np.array(layout.sensors, dtype=str),
        "sensor_tracked": np.array(layout.tracked, dtype=bool),
        "moving_walls": layout.moving,
        "controlled_walls": np.array(layout.controlled, dtype=int),
        "wall_norms": layout.wall_norms,
        "cost_final_walls": layout.final_products,
    }


def _read_layout(file: Archive, task: Task, outputs: int) -> Layout:
    controls = file.array("control_names", "names", kind=str)
    file.require(len(controls) in (0, task.bounds.size), "control_names does not fit the controls")
    sensors = file.array("sensor_names", "sensors", kind=str)
    file.require(len(sensors) <= outputs, "sensor_names does not fit the outputs")
    moving = file.scalar("moving_walls", int)
    room = min(load.function.size - load.pairs for load in (task.source, task.target))
    file.require(0 <= moving <= room, "moving_walls is out of range")
    controlled = file.array("controlled_walls", "controlled", kind=int)
    file.require(np.isin(controlled, range(task.bounds.size)).all(), "a wall has no control")
    return Layout(
        controls=tuple(controls.tolist()),
        sensors=tuple(sensors.tolist()),
        tracked=tuple(file.array("sensor_tracked", "sensors", kind=bool).tolist()),
        moving=moving,
        controlled=tuple(controlled.tolist()),
        wall_norms=np.abs(file.array("wall_norms", moving + len(controlled))),
        final_products=file.array("cost_final_walls", moving, moving + 1),
    )


def _profile_arrays(name: str, profiles: Profiles) -> dict[str, Any]:
    return {
        **piecewise_arrays(name, profiles.function),
        f"{name}_error": profiles.error,
        f"{name}_deviation": profiles.errors[[L2, LINF]],
        f"{name}_dropped": float(profiles.dropped),
        f"{name}_pairs": profiles.pairs,
    }


def _read_profiles(file: Archive, name: str, size: str, span: np.ndarray) -> Profiles:
    function = read_piecewise(file, name, size, span)
    error, pairs = file.array(f"{name}_error", size), file.scalar(f"{name}_pairs", int)
    file.require((error >= 0).all(), f"{name}_error is negative")
    file.require(0 <= pairs <= function.size, f"{name}_pairs is out of range")
    # Version 1 has no readings or walls, for which alone the other norms count.
    wider = file.array(f"{name}_deviation", 2, size) if file.version > 1 else [0 * error] * 2
    file.require(np.min(wider, initial=0) >= 0, f"{name}_deviation is negative")
    return Profiles(function, np.vstack([error, wider]), read_size(file, f"{name}_dropped"), pairs)
