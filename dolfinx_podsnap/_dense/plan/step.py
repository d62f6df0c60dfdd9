"""One step of the adaptive loop: plan on a linear reduced problem, and bound the plan's errors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from itertools import cycle

import numpy as np

from ..._util.report import Report
from ..adapt.error_report import ErrorReport, QuantityError
from ..error.gap import miss_of_data
from ..error.held_response import respond_on
from ..error.limit_error import BoundedResponse, bounded_response
from ..error.residuals import Residuals
from ..error.sensor_error import sensor_error
from ..error.state_error import state_error
from ..linear.problem import ReducedProblem
from ..specification.conditions import Condition
from ..specification.constraints import Constraint
from ..specification.holds import held
from ..specification.probes import Probes
from ..specification.record import COST, PEAK, Specification, Yardstick
from ..time.piecewise import Piecewise
from .cost_gap import cost_gap, least_violation
from .exchange import Exchange
from .iterate import VIOLATION, Iterate
from .linear import LinearDynamics
from .report import Plan, as_plan
from .requirement import BACK_OFF, TOLERANCE, Requirement
from .search import Outcome, best_table
from .start import Start, coarse_holds

# This share of the accuracy is left for the model's error: in a limit, a peak or the cost's miss.
MODEL_SHARE = BACK_OFF - TOLERANCE
# The bound on a value at a point is a few hundred times its true error, or more. Without a proof,
# it is divided by this to give an estimate.
OVERSTATEMENT = 30.0
# The response that is reported has this degree. A defect counts far more in the bound than in fact.
_DEGREE = 8
# Of the error that the limits allow, the response's defect in time may take this share.
_TIME_SHARE = 0.1


@dataclass(frozen=True, kw_only=True)
class Planned:
    """A step's result.

    Attributes:
        tracking, state_bound: As for a `Trajectory`.
        sweep: The range that the state sweeps under this table, as far as that is known.
        allowed_error: The error in the M norm that the limits allow at any time.
        is_idle: Whether the table stays as near to zero as its bounds allow.
        scales: The size of a large change of each control.
        needed_back_offs: For each requirement, the back-off that would cover its proven error.
        tight_dofs: For each region, by its index, the rows of the cuts that are nearest to binding.
    """

    plan: Plan
    report: ErrorReport
    tracking: float
    state_bound: float
    sweep: float
    allowed_error: float
    is_idle: bool
    scales: np.ndarray
    following: Start
    needed_back_offs: list[float]
    tight_dofs: dict[int, np.ndarray]


def plan_once(
    reduced: ReducedProblem,
    probes: Probes,
    own_limits: tuple[Constraint, ...],
    specification: Specification,
    *,
    yardstick: Yardstick,
    start: Start,
    proven: bool,
    progress: Report,
) -> Planned:
    """Find the best table. Unless ``proven``, its errors are estimates, and it has no gap."""
    holds, objective = specification.holds, specification.objective
    constraints = (*specification.constraints, *own_limits)
    functionals = [
        Condition(inequality, probes, holds).functionals()
        for constraint in (*constraints, *objective.constraints)
        for inequality in constraint.inequalities
    ]

    def search(holds: np.ndarray, start: Start) -> tuple[Exchange, Outcome]:
        start = start.on(holds)
        exchange = Exchange(
            LinearDynamics(reduced, holds, functionals, start.finer),
            probes,
            holds=holds,
            objective=objective,
            constraints=constraints,
            yardstick=yardstick,
            guess=start.table,
            report=progress,
        )
        for each, cuts in zip(exchange.requirements, start.cuts):
            each.take([cuts])
        for each, back_off in zip(exchange.requirements, cycle(start.back_offs or [BACK_OFF])):
            each.back_off(back_off)
        return exchange, best_table(exchange, start.deadline)

    with progress.stage("optimise"):
        coarse = coarse_holds(holds, reduced.task.bounds)
        if len(coarse) < len(holds) and not (start.cuts and start.is_for(holds)):
            start = _following(start, *search(coarse, start))
        exchange, outcome = search(holds, start)
    while True:
        with progress.stage("bound"):
            planned = _assess(reduced, exchange, outcome, start, proven)
        # The multipliers of a refusal may need a sharper truncation than its table did.
        is_unproven = not outcome.is_feasible and planned.report.ratio("optimiser") > 0.5
        if not (is_unproven and exchange.dynamics.sharpen()):
            return planned
        with progress.stage("optimise"):
            outcome = best_table(exchange, outcome.iterate.deadline)


def _following(start: Start, exchange: Exchange, outcome: Outcome) -> Start:
    return replace(
        start,
        holds=exchange.holds,
        table=outcome.iterate.table,
        deadline=outcome.iterate.deadline,
        cuts=[each.cuts for each in exchange.requirements],
    )


def _assess(
    reduced: ReducedProblem, exchange: Exchange, outcome: Outcome, start: Start, proven: bool
) -> Planned:
    system, task, found = reduced.system, reduced.task, outcome.iterate
    requirements, yardstick = exchange.requirements, exchange.yardstick
    residuals = Residuals(system, reduced.certificate, task.duration)
    control, factor = held(exchange.holds, found.table), 1 if proven else 1 / OVERSTATEMENT

    # Each limit needs its share of the accuracy, or else a tenth of a violation that is far larger.
    needed = max(MODEL_SHARE, 0 if outcome.is_feasible else 0.1 * found.answer.level)
    radii = [factor * each.condition.radii() for each in requirements]
    readings = factor * exchange.probes.readings.radii / exchange.probes.readings.units
    per_error = max(
        [readings.max(initial=0) / yardstick.accuracy]
        + [np.max(radius / each.unit) for radius, each in zip(radii, requirements)]
    )
    allowed_error = needed / per_error if per_error else np.inf
    first = respond_on(system, task, control, found.state.breaks, _DEGREE)
    response = bounded_response(residuals, task, control, first, _TIME_SHARE * allowed_error)
    checked = exchange.evaluate(found.table, response.state, found.deadline)
    any_time = sum(response.at_any_time.values())

    errors = [
        _limit_error(each, index, outcome, checked, response.at_any_time, radius, needed)
        for index, (each, radius) in enumerate(zip(requirements, radii))
    ]
    miss = {}
    if exchange.objective.kind == COST and outcome.is_feasible:
        miss = _miss(residuals, reduced, control, response)
        by_cause = {cause: factor * size for cause, size in miss.items()}
        allowed = 2 * MODEL_SHARE * yardstick.in_cost_norm(checked.value)
        errors.append(_error("the root of twice the cost", by_cause, allowed))
    if outcome.aim.mode == VIOLATION:
        # A refusal needs the model to be right for all tables, and not just for this one.
        parts, size = least_violation(exchange, checked, found, residuals, any_time)
        scaled = parts | {"basis": factor * parts["basis"]}
        errors.append(_error("the least violation", scaled, size))
    if not errors:
        errors.append(_error("the table", {"basis": 0.0}, yardstick.accuracy))
    report = ErrorReport(
        errors=tuple(errors), proven=proven, points=len(exchange.holds), modes=reduced.size
    )

    doubts = [r * any_time + each.condition.data_errors() for r, each in zip(radii, requirements)]
    plan = as_plan(exchange, outcome, checked, doubts)
    if proven and outcome.is_feasible and report.is_met:
        gap = cost_gap(exchange, outcome, checked, residuals, (any_time, sum(miss.values())))
        plan = replace(plan, cost_gap=gap)
    return Planned(
        plan=plan,
        report=report,
        tracking=reduced.tracking(response.state, control),
        state_bound=response.state_bound,
        sweep=yardstick.sweep,
        allowed_error=allowed_error,
        is_idle=bool((np.abs(found.table - exchange.rest) < 1e-3 * exchange.proposer.scales).all()),
        scales=exchange.proposer.scales,
        following=_following(start, exchange, outcome),
        needed_back_offs=[
            max(BACK_OFF, TOLERANCE + 1.2 * np.max(doubt / each.unit))
            for doubt, each in zip(doubts, requirements)
        ],
        tight_dofs=_tight_dofs(requirements, checked),
    )


def _error(name: str, by_cause: dict[str, float], allowed: float) -> QuantityError:
    return QuantityError(name=name, by_cause=by_cause, allowed=allowed, tolerance="accuracy")


def _limit_error(
    requirement: Requirement,
    index: int,
    outcome: Outcome,
    checked: Iterate,
    at_any_time: dict[str, float],
    radii: np.ndarray,
    needed: float,
) -> QuantityError:
    """The error of an excess, beside the margin that has to cover it, on the worst hold."""
    unit, upper = requirement.unit, checked.excesses[index].upper
    counts = np.isfinite(upper)
    parts = {cause: radii * size for cause, size in at_any_time.items()}
    parts["data"] = parts["data"] + requirement.condition.data_errors()
    allowed = needed * unit
    if requirement.role == PEAK:
        allowed = 2 * allowed / requirement.share
    elif outcome.is_feasible:
        # What a table has beyond its tolerance is an error of the exchange, or of the time steps.
        accepted = (requirement.target + requirement.tolerance) * unit
        planned = outcome.iterate.excesses[index].upper
        parts["optimiser"] = np.maximum(np.minimum(planned, upper) - accepted, 0)
        parts["time"] = parts["time"] + np.maximum(upper - accepted, 0) - parts["optimiser"]
        level = unit * (requirement.is_raised or not requirement.has_state)
        margin = level - np.where(counts, np.minimum(upper, accepted), accepted)
        # Where the limit may bind, an error above the accuracy would hide a better table.
        promised = unit / requirement.share
        allowed = np.minimum(margin, np.maximum(promised, margin - 2 * sum(parts.values())))
    worst = int(np.argmax(sum(parts.values()) / allowed * counts))
    by_cause = {cause: float(size[worst] * counts[worst]) for cause, size in parts.items()}
    return _error(f"the limit {requirement.constraint.name}", by_cause, float(allowed[worst]))


def _miss(
    residuals: Residuals, reduced: ReducedProblem, control: Piecewise, response: BoundedResponse
) -> dict[str, float]:
    """By cause, bounds on the response's error in the cost's norm."""
    system, task, state = reduced.system, reduced.task, response.state
    load = task.source.function @ system.loads.source + control @ system.loads.actuators
    defect = load - state.derivative() - state @ system.stiffness.T
    has_final = reduced.certificate.constants.terminal > 0
    error = state_error(residuals, task, control, state, defect, final=has_final)
    miss = {name: reduced.certificate.in_cost_norm(size) for name, size in error.by_cause.items()}
    if task.sensor_scales.any():
        sensed = sensor_error(residuals, task, error, task.sensor_scales)
        miss = {name: float(np.hypot(size, sensed[name])) for name, size in miss.items()}
    return miss | {"data": miss["data"] + miss_of_data(task)}


def _tight_dofs(requirements: list[Requirement], checked: Iterate) -> dict[int, np.ndarray]:
    """Each region's distinct dofs among the cuts, those with the greatest excess first."""
    found = {}
    for each in requirements:
        if len(extremes := each.condition.inequality.extremes) == 1:
            excess = each.condition.excess(checked.signal, each.cuts.times, each.cuts.dofs)
            dofs = each.cuts.dofs[np.argsort(-excess, kind="stable"), 0]
            found[extremes[0][0]] = dofs[np.sort(np.unique(dofs, return_index=True)[1])]
    return found
