"""The problem's limits and the user's, as rows on the steps of a controller."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._dense.specification.constraints import Inequality, read_limits, resolve
from .._dense.specification.probes import Rows
from .._dense.time.piecewise import Piecewise
from .hard_limits import HardLimits
from .sampled import SampledModel
from .schedule import FAR, Column, components

# A limit on many dofs is kept at no more than this many. Each adds a row for every step ahead.
_MOST_DOFS = 12
_TRIALS = (
    0.0,
    0.02,
    0.02,
    0.1,
    0.1,
    0.5,
    0.5,
)  # Random changes of the control, as shares of its range.


@dataclass(frozen=True)
class SoftLimit:
    """``value @ z + rate @ z' <= level`` at the ends of steps, where z is ``[x, w]``.

    z' is the change over the step per unit of time. The row is scaled to the sensors' units.
    """

    value: np.ndarray
    rate: np.ndarray
    level: Column


def gather_limits(sampled: SampledModel, given: Any) -> tuple[HardLimits, list[SoftLimit]]:
    """Limits on the controls alone are hard, and all others soft."""
    model, clock, task = sampled.model, sampled.clock, sampled.model.task
    # Each limit keeps its own ends, which may lie past T, since the controller runs on.
    limits = [replace(limit, start=-np.inf, end=np.inf) for limit in model.limits]
    for each in read_limits("limits", given):
        later = [time for time in (each.start, each.end) if task.breaks[-1] < time < np.inf]
        found = resolve(each, model.probes.names, np.union1d(task.breaks, later))
        limits.append(replace(found, start=each.start, end=each.end))
    controls, hard, soft = task.bounds.size, [], []
    for limit in limits:
        first, last = clock.count(np.array([limit.start, limit.end]))
        for row in limit.inequalities:
            if row.has_rates:  # A rate counts on the steps inside the interval.
                steps = np.ceil(first), np.floor(last) - 1
            elif row.has_state:  # A reading counts at the ends of all steps that meet it.
                steps = np.floor(first) - 1, np.ceil(last) - 1
            else:
                steps = np.floor(first), np.floor(last)
            if row.has_state:
                soft += _soft_limits(sampled, row, steps)
            else:
                level = clock.least(row.level).within(*steps)
                hard.append((row.controls, row.control_rates / clock.dt, level))
    hard = [row for row in hard if (row[0] + row[1]).any()]
    hard.sort(key=lambda row: bool(row[1].any()))
    return HardLimits(
        values=np.reshape([row[0] for row in hard], (-1, controls)),
        changes=np.reshape([row[1] for row in hard], (-1, controls)),
        columns=(*_bounds(sampled), *(row[2] for row in hard)),
    ), soft


def _bounds(sampled: SampledModel) -> Iterator[Column]:
    bounds = sampled.model.task.bounds
    signs = np.repeat([-1.0, 1.0], bounds.size)
    coefficients = bounds.limits.coefficients * signs * bounds.present[:, None]
    coefficients[:, 0] += FAR * ~bounds.present
    sides = components(bounds.limits.like(coefficients))
    return map(sampled.clock.least, sides[bounds.size :] + sides[: bounds.size])


def _soft_limits(sampled: SampledModel, row: Inequality, steps: tuple) -> list[SoftLimit]:
    """One limit, or one for each choice of dofs if the inequality has a region's extremes."""
    model, probes = sampled.model, sampled.model.probes
    readings, extremes = probes.readings, [(probes.regions[i], x) for i, x in row.extremes]
    value, rate = row.readings @ readings.matrix, row.reading_rates @ readings.matrix
    value[probes.controls] += row.controls
    rate[probes.controls] += row.control_rates
    weights = np.abs([row.readings, row.reading_rates]) * readings.units
    scale = max([weights.max(initial=0), *(abs(weight) for _, weight in extremes)])
    choices: list[tuple[int, ...]] = [()]
    if extremes:
        times, states = _trial_states(sampled)

        def trials(matrix: np.ndarray) -> np.ndarray:
            rows, constants = model.on_inputs(matrix)
            return states @ rows.T + constants

        terms = [
            weight * (trials(dofs.matrix) - _levels(dofs, row.level)(times))
            for dofs, weight in extremes
        ]
        rest = trials(value) - row.level(times)[:, 0]
        choices = _deciding(terms, rest, scale * sampled.default_accuracy)
    limits = []
    for choice in choices:
        total, level = value, row.level
        for (dofs, weight), dof in zip(extremes, choice):
            total = total + weight * dofs.matrix[dof]
            level += _levels(dofs, row.level).part(slice(dof, dof + 1)) * weight
        total, constant = model.on_inputs(total)
        level = (level - Piecewise.constant(level.breaks, constant)) * (1 / scale)
        limits.append(
            SoftLimit(
                value=total / scale,
                rate=model.on_inputs(rate)[0] / scale,
                level=sampled.clock.least_final(level).within(*steps),
            )
        )
    return limits


def _levels(dofs: Rows, like: Piecewise) -> Piecewise:
    """Each dof's own level, which only ``state_bounds`` have."""
    if dofs.levels is None:
        return Piecewise.constant(like.breaks, np.zeros(len(dofs)))
    return dofs.levels.function @ dofs.shapes


def _trial_states(sampled: SampledModel) -> tuple[np.ndarray, np.ndarray]:
    """Times, and ``[x, w]`` at each, under the model's own control and random changes of it."""
    controls, random = len(sampled.inputs.controls), np.random.default_rng(0)
    ranges = np.ptp(sampled.ranges(sampled.system, sampled.sweep), axis=0)[:controls]
    changes = [share * ranges * random.uniform(-1, 1, (8, controls)) for share in _TRIALS]
    times, states = zip(*map(sampled.coarse_run, changes))
    return np.concatenate(times), np.concatenate(states)


def _deciding(terms: list[np.ndarray], rest: np.ndarray, accuracy: float) -> list[tuple[int, ...]]:
    """Choose the dofs that stand for the excess ``rest + Σ max(term)``, one dof for each term.

    Each term has a row for each trial state and a column for each dof. The choice is greedy: it
    adds the extreme dofs of the state that is missed most, for its distance from the limit.
    """
    excess = rest + sum(term.max(axis=1) for term in terms)
    allowed = accuracy + np.abs(excess) / 20
    chosen: list[tuple[int, ...]] = []
    seen, worst = np.full(len(rest), -np.inf), int(excess.argmax())
    while len(chosen) < _MOST_DOFS and excess[worst] - seen[worst] > allowed[worst]:
        chosen.append(tuple(int(term[worst].argmax()) for term in terms))
        seen = np.maximum(seen, rest + sum(term[:, dof] for term, dof in zip(terms, chosen[-1])))
        worst = int(np.argmax((excess - seen) / allowed))
    return chosen
