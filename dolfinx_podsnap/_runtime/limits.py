"""The problem's limits and the user's, as rows on the steps of a controller."""

from __future__ import annotations

from collections.abc import Iterator
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._dense.constraints.limits import Limit
from .._dense.specification.constraints import Inequality, read_limits, resolve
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
    controls, none = task.bounds.size, np.zeros(task.bounds.size)
    hard, soft = [], []
    for limit in task.limits:
        if limit.is_budget:
            hard.append((np.ones(controls), none, clock.least(limit.levels(task.breaks))))
        elif limit.size:
            soft += _own_limit(sampled, limit)
    for comparison in read_limits("limits", given):
        ends = np.array([comparison.start, comparison.end])
        later = ends[np.isfinite(ends) & (ends > task.breaks[-1])]  # The controller runs past T.
        first, last = clock.count(ends)
        for each in resolve(comparison, model.names, np.union1d(task.breaks, later)).inequalities:
            if each.has_rates:  # A rate counts on the steps inside the interval.
                steps = np.ceil(first), np.floor(last) - 1
            elif each.has_state:
                steps = np.floor(first) - 1, np.ceil(last) - 1
            else:
                steps = np.floor(first), np.floor(last)
            if each.has_state:
                soft += [
                    replace(x, level=x.level.within(*steps)) for x in _user_limit(sampled, each)
                ]
            else:
                level = clock.least(each.level).within(*steps)
                hard.append((each.controls, each.control_rates / clock.dt, level))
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


def _own_limit(sampled: SampledModel, limit: Limit) -> list[SoftLimit]:
    """A sensor's ``lower`` or ``upper``, or one side of ``state_bounds``."""
    span = sampled.model.task.breaks
    assert limit.rows is not None
    rows, constants = sampled.model.rows(limit.rows)
    levels = (limit.levels(span) - Piecewise.constant(span, constants)) * limit.sign
    times, states = _trial_states(sampled)
    excesses = limit.sign * states @ rows.T - levels(times)
    return [
        SoftLimit(
            value=limit.sign * rows[dof],
            rate=np.zeros_like(rows[dof]),
            level=sampled.clock.least_final(levels.part(slice(dof, dof + 1))),
        )
        for (dof,) in _deciding([excesses], np.zeros(len(times)), sampled.default_accuracy)
    ]


def _user_limit(sampled: SampledModel, each: Inequality) -> list[SoftLimit]:
    model = sampled.model
    readings, constants = model.named_rows()
    actuators = np.eye(readings.shape[1])[model.system.size :][: len(each.controls)]
    value = each.readings @ readings + each.controls @ actuators
    rate = each.reading_rates @ readings + each.control_rates @ actuators
    constant = float(each.readings @ constants)
    weights = [*each.readings, *each.reading_rates, *(weight for _, weight in each.extremes)]
    scale = np.abs(weights).max()
    regions = [[weight * x for x in model.region_rows(index)] for index, weight in each.extremes]
    choices: list[tuple[int, ...]] = [()]
    if regions:
        times, states = _trial_states(sampled)
        terms = [states @ rows.T + offsets for rows, offsets in regions]
        rest = states @ value + constant - each.level(times)[:, 0]
        choices = _deciding(terms, rest, scale * sampled.default_accuracy)
    limits = []
    for dofs in choices:
        row = value + sum(rows[dof] for (rows, _), dof in zip(regions, dofs))
        offset = constant + sum(offsets[dof] for (_, offsets), dof in zip(regions, dofs))
        level = (each.level - Piecewise.constant(each.level.breaks, offset)) * (1 / scale)
        limits.append(
            SoftLimit(value=row / scale, rate=rate / scale, level=sampled.clock.least_final(level))
        )
    return limits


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
