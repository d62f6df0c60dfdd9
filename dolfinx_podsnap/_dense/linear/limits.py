"""Replaces a task's limits. A new limit can only constrain readings that the model holds."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np

from ..constraints.limits import BUDGET, SIDES, STATE, Limit, check_order, read_limit, read_pair
from ..model.task import Task
from .changes import Changes


def with_limits(task: Task, changes: Changes) -> Task:
    """The task with the limits of ``changes``. Each replaces both sides of its namesake."""
    new: dict[str, tuple[Limit, ...]] = {}
    if changes.budget is not None:
        new[BUDGET] = read_limit(BUDGET, BUDGET, 1, changes.budget, None, task.breaks)
    if changes.state_bounds is not None:
        new[STATE] = _on_the_state(task, changes.state_bounds)
    if not isinstance(changes.sensor_bounds, Mapping | None):
        raise TypeError("sensor_bounds must be a dictionary of pairs (lower, upper) by name.")
    names = task.layout.sensors
    for name, pair in (changes.sensor_bounds or {}).items():
        if name not in names:
            raise ValueError(f"No sensor is named {name!r}; the names are {list(names)}.")
        if name in (BUDGET, STATE):
            raise ValueError(f"The sensor {name!r} needs another name to take a limit.")
        rows = np.array([names.index(name)])
        new[name] = _sides(f"sensor_bounds[{name!r}]", name, pair, rows, task)
    if not new:
        return task
    limits = sum(new.values(), tuple(limit for limit in task.limits if limit.name not in new))
    check_order(limits, task.breaks)
    return replace(task, limits=limits)


def with_past(task: Task, moved: np.ndarray) -> Task:
    """Widen each limit's range of values for a later start.

    ``moved`` is the change in each reading between the original start and the new one. A limit's
    tolerance is relative to its range, and would otherwise shrink with the remaining horizon.
    """

    def sweep(limit: Limit) -> float:
        return np.abs(moved[[] if limit.is_budget else limit.rows]).max(initial=limit.sweep)

    return replace(task, limits=tuple(replace(x, sweep=sweep(x)) for x in task.limits))


def _sides(label: str, name: str, pair: Any, rows: Any, task: Task) -> tuple[Limit, ...]:
    """Read the user's ``(lower, upper)`` as up to two limits on the readings ``rows``."""
    return tuple(
        limit
        for sign, side in read_pair(label, pair).items()
        for limit in read_limit(
            f"The {SIDES[sign]} limit of {label}", name, sign, side, rows, task.breaks
        )
    )


def _on_the_state(task: Task, pair: Any) -> tuple[Limit, ...]:
    """Read new ``state_bounds``, which hold at the dofs of the model's working set."""
    if not read_pair(STATE, pair):
        return ()
    if (old := next((limit for limit in task.limits if limit.name == STATE), None)) is None:
        raise ValueError(
            f"The model holds no dofs at which to keep {STATE}, since its problem had none; call "
            "dolfinx_podsnap.solve on the changed problem."
        )
    sides = _sides(STATE, STATE, pair, old.rows, task)
    return tuple(
        replace(x, places=old.places, is_whole=old.is_whole, sweep=old.sweep) for x in sides
    )
