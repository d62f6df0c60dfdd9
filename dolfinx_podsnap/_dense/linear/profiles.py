"""Replaces a task's profiles: those of sources, targets, Dirichlet values and sensor targets."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

from ..model.profiles import Profiles, errors_of
from ..model.task import Task
from ..time.approximate import Approximation
from ..time.piecewise import Piecewise
from ..time.series import as_piecewise
from .changes import Changes


def with_profiles(task: Task, changes: Changes) -> Task:
    """The task with the profiles that ``changes`` gives, after checking them."""
    dirichlet = read_pairs("bcs", changes.bcs, task.layout.moving, "(profile, DirichletBC)", task)

    def load(name: str, old: Profiles) -> Profiles:
        new = read_pairs(name, getattr(changes, name), old.pairs, "(profile, shape)", task)
        first = task.dirichlet_block(old).start
        return _replaced(old, new | {first + k: fit for k, fit in dirichlet.items()})

    outputs = task.outputs
    if (schedules := read_sensors(changes.sensors, task)) and outputs is not None:
        outputs = replace(outputs, targets=_replaced(outputs.targets, schedules))
    source, target = load("source", task.source), load("target", task.target)
    return replace(task, source=source, target=target, outputs=outputs)


def read_pairs(
    name: str, given: Any, count: int, kind: str, task: Task
) -> dict[int, Approximation]:
    """Fit the user's list of ``count`` profiles, by position. An entry of None is left out.

    ``name`` is the argument and ``kind`` the form of its pairs, both for messages.
    """
    if given is None:
        return {}
    if count == 0:
        raise ValueError(
            f"{name} can take new profiles only if the problem gave it as {kind} pairs."
        )
    if not isinstance(given, list | tuple) or len(given) != count:
        raise ValueError(f"{name} must be a list of {count} profiles, one for each pair.")
    return {
        q: as_piecewise(f"Profile {q} of {name}", profile, task.breaks)
        for q, profile in enumerate(given)
        if profile is not None
    }


def read_sensors(given: Any, task: Task) -> dict[int, Approximation]:
    """Fit the user's new sensor targets, a list or a dictionary, by the index of the sensor."""
    names = task.layout.sensors
    if given is None:
        return {}
    if not names:
        raise ValueError("sensors can take new targets only if the problem has sensors.")
    if isinstance(given, Mapping):
        if unknown := [name for name in given if name not in names]:
            raise ValueError(f"No sensor is named {unknown[0]!r}; the names are {list(names)}.")
        given = [given.get(name) for name in names]
    if not isinstance(given, list | tuple) or len(given) != len(names):
        raise ValueError(
            f"sensors must be a list of {len(names)} profiles, one for each sensor, or a "
            "dictionary of profiles by name."
        )
    new = {s: profile for s, profile in enumerate(given) if profile is not None}
    if untracked := [names[s] for s in new if not task.layout.tracked[s]]:
        raise ValueError(
            f"The sensor {untracked[0]!r} has no target in the problem to be replaced."
        )
    return {
        s: as_piecewise(f"The target of the sensor {names[s]!r}", profile, task.breaks)
        for s, profile in new.items()
    }


def _replaced(old: Profiles, new: dict[int, Approximation]) -> Profiles:
    """The profiles ``old``, with the fits ``new`` and their errors at the given positions."""
    if not new:
        return old
    parts, errors = [], old.errors.copy()
    for q in range(old.function.size):
        if q in new:
            parts.append(new[q].function)
            errors[:, q] = errors_of(new[q])[:, 0]
        else:
            parts.append(old.function.part(slice(q, q + 1)).simplified())
    return replace(old, function=Piecewise.stack(parts), errors=errors)
