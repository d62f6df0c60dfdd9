"""The size of a large change of each control, which scales the programme and measures calmness."""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..specification.conditions import Condition
from ..specification.holds import just_before
from ..specification.record import Yardstick
from .dynamics import Linearisation

# A region's dofs are sampled, since only an order of magnitude is needed.
_SAMPLED_DOFS, _SAMPLED_TIMES = 200, 4


def control_scales(
    linearisation: Linearisation,
    conditions: Sequence[Condition],
    yardstick: Yardstick,
    box: tuple[np.ndarray, np.ndarray],
) -> np.ndarray:
    """For each control, the range that its bounds allow or, if that is less, one that does enough.

    That is a few times the step that moves a limited value, or the cost's miss, by the whole range
    of the state.
    """
    steps = _step_responses(linearisation.transitions)
    effects = np.zeros(steps.shape[2])
    for condition in conditions:
        effects = np.maximum(effects, _effects(linearisation, condition, steps))
    if linearisation.hessians is not None and yardstick.weight > 0:
        squares = np.sum(steps * (linearisation.hessians @ steps), axis=(0, 1))
        effects = np.maximum(effects, np.sqrt(np.abs(squares) / yardstick.weight))

    # A control that moves nothing takes its size from the limits on the actuators, or else is 1.
    levels = [
        np.abs(each.level.coefficients).max() / np.abs(each.inequality.controls).max()
        for each in conditions
        if each.inequality.controls.any() and not each.inequality.has_state
    ]
    lower, upper = box
    ranges = upper.max(axis=0) - lower.min(axis=0)
    idle = np.where(np.isfinite(ranges) & (ranges > 0), ranges, max(levels, default=0) or 1.0)
    enough = np.divide(5 * yardstick.sweep, effects, out=idle, where=effects > 0)
    return np.where(ranges > 0, np.minimum(ranges, enough), enough)


def _step_responses(transitions: np.ndarray) -> np.ndarray:
    """Each w_k for a unit step of each control, of shape (N, r + m, m)."""
    count, size, width = transitions.shape
    steps = np.zeros((count, width, width - size))
    steps[:, size:] = np.eye(width - size)
    for hold in range(count - 1):
        steps[hold + 1, :size] = transitions[hold] @ steps[hold]
    return steps


def _effects(linearisation: Linearisation, condition: Condition, steps: np.ndarray) -> np.ndarray:
    """The most that a unit step of each control moves a value that a condition reads."""
    inequality, probes = condition.inequality, condition.probes
    used = (inequality.readings != 0) | (inequality.reading_rates != 0)
    rows = [probes.readings.matrix[used] / probes.readings.gains[used, None]]
    rows += [each.matrix[:: 1 + len(each) // _SAMPLED_DOFS] for each, _ in condition.extremes]
    matrix, effects = np.concatenate(rows), np.zeros(steps.shape[2])
    for hold in np.unique(np.geomspace(1, len(steps), _SAMPLED_TIMES).round().astype(int)) - 1:
        times = np.full(len(matrix), just_before(condition.holds[hold + 1]))
        moved = linearisation.rows(matrix[:, : probes.controls.start], times) @ steps[hold]
        moved += matrix[:, probes.controls]
        effects = np.maximum(effects, np.abs(moved).max(axis=0, initial=0))
    return effects
