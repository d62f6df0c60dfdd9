"""A plan as the engineer reads it: each limit's margin, when it binds, and its price."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..specification.constraints import Constraint
from ..specification.holds import just_before
from ..specification.record import PEAK, TIME, Objective, Yardstick
from ..time.extremes import stretches
from ..time.piecewise import Piecewise
from .exchange import Exchange
from .iterate import Iterate
from .refusal import refusal
from .requirement import ACTUATOR_ACCURACY, UNTIL, Requirement
from .search import Outcome, least_violation_at

# A limit binds where its excess is this near to its target: half of the accuracy, or this share of
# the actuators' range, within which an interior point stays off a limit that is barely active.
_NEAR_STATE, _NEAR_ACTUATORS = 0.5, 1e-4
# A picture takes about this many samples in time.
_SAMPLES = 1000


@dataclass(frozen=True, kw_only=True)
class LimitReport:
    """How a plan keeps one limit.

    Attributes:
        name: The limit as it was typed, or the name of one of the problem's own.
        margin: The least distance from the limit at any instant, in the limit's own units, with the
            model's error taken off. It is negative if the limit is violated, or has no room.
        binding: The start and the end of each interval on which the plan is at the limit, in rows.
        price: By about how much the objective would fall for each unit by which the limit is eased.
        has_room: False if no table keeps the limit with room to spare, as for a start on a ceiling.
            It is then kept to the accuracy.
        violation: At least the greatest excess, or zero. Unlike the margin, it counts round-off.
    """

    name: str
    margin: float
    binding: np.ndarray
    price: float
    has_room: bool
    violation: float


@dataclass(frozen=True, kw_only=True)
class Trace:
    """Samples of ``sign * (values - levels) <= 0``. The levels are NaN where it is not in force."""

    name: str
    sign: int
    times: np.ndarray
    values: np.ndarray
    levels: np.ndarray


@dataclass(frozen=True, kw_only=True)
class Plan:
    """A table, its reduced response, and all that is reported of them.

    Attributes:
        value: The objective's.
        limits, traces: In the same order. The traces end with the quantity of a `Peak`, if any.
        refusal: If the limits cannot be kept, the message that says why.
    """

    holds: np.ndarray
    table: np.ndarray
    state: Piecewise
    objective: Objective
    yardstick: Yardstick
    value: float
    limits: tuple[LimitReport, ...]
    traces: tuple[Trace, ...]
    refusal: str | None
    cost_gap: float | None = None


def as_plan(
    exchange: Exchange, outcome: Outcome, checked: Iterate, errors: list[np.ndarray]
) -> Plan:
    """Report on a search's table.

    Args:
        exchange, outcome: The search.
        checked: Its table, with the response that is to be reported.
        errors: For each requirement, by hold, the error of its excess in that response.
    """
    prices, limits, traces = _prices(exchange, outcome), [], []
    for constraint in exchange.constraints:
        own = [i for i, each in enumerate(exchange.requirements) if each.constraint is constraint]
        requirements = [exchange.requirements[i] for i in own]
        # A goal that is never reached is drawn over all the time, and not at T alone.
        deadline = checked.deadline if outcome.is_feasible else 0
        traces.append(_trace(constraint, requirements, checked, deadline))
        if any(each.role == PEAK for each in requirements):
            continue
        margin, violation, is_binding = np.inf, 0.0, np.zeros(len(checked.table), dtype=bool)
        for index, each in zip(own, requirements):
            excess = checked.excesses[index]
            upper = excess.upper + errors[index]
            violation = max(violation, upper.max())
            if not each.has_state:  # What the solver leaves on the limit is round-off.
                upper = np.where(np.abs(upper) <= each.unit, 0.0, upper)
            near = _NEAR_STATE if each.has_state else _NEAR_ACTUATORS / ACTUATOR_ACCURACY
            is_binding |= excess.attained >= (min(each.target, 0) - near) * each.unit
            margin = min(margin, 0.0 - upper.max())
        windows = [window for each in requirements if (window := each.window(checked.deadline))]
        binding = stretches(exchange.holds, is_binding)
        if windows:
            binding = np.clip(binding, windows[0].first, windows[0].last)
        price = float(prices[own].sum())
        is_raised = outcome.is_feasible and any(each.is_raised for each in requirements)
        name = constraint.name
        limits.append(
            LimitReport(
                name=f"until {name}" if any(r.role == UNTIL for r in requirements) else name,
                margin=float(margin),
                binding=binding,
                price=price if len(binding) or exchange.objective.kind == TIME else 0.0,
                has_room=not (is_raised and margin < 0),
                violation=float(violation),
            )
        )
    return Plan(
        holds=exchange.holds,
        table=checked.table,
        state=checked.state,
        objective=exchange.objective,
        yardstick=exchange.yardstick,
        value=checked.value,
        limits=tuple(limits),
        traces=tuple(traces),
        refusal=None if outcome.is_feasible else refusal(exchange, outcome, checked),
    )


def _prices(exchange: Exchange, outcome: Outcome) -> np.ndarray:
    """For each requirement, the sum of its multipliers in the objective's units.

    A least time moves in whole holds, and has no multipliers. So those of the least violation one
    hold earlier are divided by the rate at which that violation falls with time.
    """
    found, factor, deadline = outcome.iterate, float(outcome.is_feasible), outcome.aim.deadline
    if exchange.objective.kind == TIME and outcome.is_feasible:
        earlier = [least_violation_at(exchange, outcome, k) for k in range(deadline)[-2:]]
        if not earlier or not (last := earlier[-1]):
            return np.zeros(len(exchange.requirements))
        found, fall, hold = last, max(last.answer.level, 1.0), deadline - 1
        if earlier[0] and earlier[0].answer.level > last.answer.level:
            fall, hold = earlier[0].answer.level - last.answer.level, deadline - 2
        factor = np.diff(exchange.holds)[hold] / fall
    sums = np.array([values.sum() for values in found.answer.multipliers])
    weights = sums * [each.large.mean() for each in exchange.requirements]
    # An interior point leaves every cut a multiplier, however far it is from binding.
    return factor * sums * (weights > 10 * found.answer.allowance)


def _trace(
    constraint: Constraint, requirements: list[Requirement], checked: Iterate, deadline: int
) -> Trace:
    """The greatest of the inequalities, against the mean of their levels, as for ``abs``."""
    times, sign = checked.state.breaks[[0, -1]], constraint.sign
    values = levels = np.full(2, np.nan)
    if requirements:
        holds = requirements[0].condition.holds
        shares = np.linspace(0, 1, max(_SAMPLES // len(holds), 1), endpoint=False)
        times = (holds[:-1, None] + np.diff(holds)[:, None] * shares).ravel()
        ends = np.clip([constraint.start, constraint.end], holds[0], holds[-1])
        times = np.unique(np.concatenate([times, just_before(holds[1:]), ends]))
        conditions = [each.condition for each in requirements]
        levels = np.mean([condition.shown_level(times) for condition in conditions], axis=0)
        values = levels + np.max(
            [c.excess(checked.signal, times, None) for c in conditions], axis=0
        )
        if requirements[0].role == PEAK:
            levels = levels + checked.value
        window = requirements[0].window(deadline)
        levels = np.where(window.holds(times) if window else False, levels, np.nan)
    return Trace(
        name=constraint.name, sign=sign, times=times, values=sign * values, levels=sign * levels
    )
