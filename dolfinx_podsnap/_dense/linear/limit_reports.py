"""How an optimum keeps its limits: the proof's δ, joined with what the optimiser knows."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..constraints.limits import Limit
from ..constraints.report import ConstraintReport, conflict, state_error_budget
from ..error import limit_error
from ..error.limit_error import BoundedResponse
from ..error.optimality_gap import complementarity
from ..error.residuals import Residuals
from ..model.task import Task
from ..optimise.optimum import Optimum
from ..optimise.penalised import key
from ..optimise.stage import constraint_tol
from ..time.extremes import peaks, stretches
from ..time.piecewise import Piecewise, containing, merge


@dataclass(frozen=True, kw_only=True)
class LimitExcess:
    """The excess ĉ over one limit along the accurate reduced response.

    Attributes:
        allowed, least_violation: As in `ConstraintReport`.
        is_active: By piece of ``excess`` and row, whether the multiplier is positive.
        discrete: The excess that the optimiser saw on its time grid, if the limit had a multiplier.
    """

    limit: Limit
    excess: Piecewise
    allowed: float
    least_violation: float
    is_active: np.ndarray
    discrete: Piecewise | None

    @cached_property
    def peaks(self) -> tuple[np.ndarray, np.ndarray]:
        """By piece and row: the greatest excess, and its time."""
        return peaks(self.excess)

    @cached_property
    def time_errors(self) -> np.ndarray:
        """By piece and row: the distance from the optimiser's excess, where that matters."""
        highest = self.peaks[0]
        if self.discrete is None:
            return np.maximum(highest, 0)
        matters = self.is_active | (highest > self.least_violation)
        difference = (self.excess - self.discrete) * matters[:, None]
        size = np.maximum(peaks(difference)[0], peaks(difference * -1.0)[0])
        avoidable = np.maximum(highest - self.least_violation, 0)
        return np.where(self.is_active, size, np.minimum(size, avoidable))

    def state_error_budget(self, residuals: Residuals) -> float:
        norms, highest = limit_error.row_norms(residuals, self.limit), self.peaks[0].max(axis=0)
        own = state_error_budget(self.allowed, self.least_violation, highest, norms)
        return min(own, self.limit.room)


@dataclass(frozen=True, kw_only=True)
class CheckedLimits:
    """The response to an optimum's control, and an excess and a report for each limit.

    Attributes:
        optimum: As the optimiser found it, with the time scheme's own state.
        complementarity: At least the Γ of `optimality_gap`.
    """

    optimum: Optimum
    response: BoundedResponse
    excesses: list[LimitExcess]
    reports: tuple[ConstraintReport, ...]
    complementarity: float


def check_limits(
    residuals: Residuals, task: Task, optimum: Optimum, state: Piecewise, tol: float
) -> CheckedLimits:
    """``state`` is as for `bounded_response`, and ``tol`` is the user's ``limit_tol``."""
    control = optimum.control.function

    def along(path: Piecewise) -> list[LimitExcess]:
        readings = task.readings(path @ residuals.system.loads.outputs.T, control)
        return [_excess(x, x.quantity(readings, control), optimum, tol) for x in task.limits]

    excesses = along(state)
    budget = min(excess.state_error_budget(residuals) for excess in excesses)
    response = limit_error.bounded_response(residuals, task, control, state, budget / 4)
    if response.state is not state:
        excesses = along(response.state)
    reports = tuple(_report(residuals, task, optimum, response, excess) for excess in excesses)
    return CheckedLimits(
        optimum=optimum,
        response=response,
        excesses=excesses,
        reports=reports,
        complementarity=sum(
            _complementarity(residuals, task, optimum, response, x) for x in excesses
        ),
    )


def _complementarity(
    residuals: Residuals, task: Task, optimum: Optimum, response: BoundedResponse, x: LimitExcess
) -> float:
    if (multiplier := optimum.multipliers.get(key(x.limit))) is None:
        return 0.0
    errors = limit_error.row_norms(residuals, x.limit) * sum(response.at_any_time.values())
    errors += limit_error.fit_error(task, x.limit, optimum.control.function)
    # Bounds that were fitted to δ in L² move the control by δ, and W u with it.
    values, direct = multiplier.clipped.function, task.limited_rows([x.limit])[1]
    return complementarity(values, x.excess, errors) + (values @ direct).norm() * task.bounds.error


def _excess(limit: Limit, quantity: Piecewise, optimum: Optimum, tol: float) -> LimitExcess:
    excess, multiplier = limit.excess(quantity), optimum.multipliers.get(key(limit))
    penalty = optimum.penalty(limit)
    is_active, discrete = np.zeros((len(excess.widths), limit.size), dtype=bool), None
    if multiplier and penalty:
        clipped = multiplier.clipped
        excess = excess.on(merge(excess.breaks, clipped.function.breaks))
        is_active = (clipped.side == 0) & clipped.function.coefficients.any(axis=1)
        is_active = is_active[containing(clipped.function.breaks, excess.breaks[:-1])]
        relaxation = Piecewise.constant(excess.breaks, np.full(limit.size, penalty.moved))
        discrete = multiplier.excess + relaxation
    return LimitExcess(
        limit=limit,
        excess=excess,
        allowed=constraint_tol(limit, quantity, penalty, tol),
        least_violation=penalty.least_violation if penalty else 0.0,
        is_active=is_active,
        discrete=discrete,
    )


def _report(
    residuals: Residuals, task: Task, optimum: Optimum, response: BoundedResponse, x: LimitExcess
) -> ConstraintReport:
    limit, seems_infeasible = x.limit, x.least_violation > 0
    moves = limit_error.displacements(x.excess, x.is_active)
    shares = limit_error.delta_by_cause(
        moves=moves,
        norms=limit_error.row_norms(residuals, limit),
        data=limit_error.fit_error(task, limit, optimum.control.function),
        at_any_time=response.at_any_time,
    )
    inside, greatest, time, row = float(moves.max(initial=0)), -np.inf, 0.0, 0
    if limit.size:
        values, times = x.peaks
        most = float(values.max())
        # A relaxed limit is reached at other times too, but its conflict is where μ peaks.
        if seems_infeasible and x.is_active.any():
            values, times = peaks(optimum.multipliers[key(limit)].clipped.function)
        greatest, time, row = conflict(x.excess, most, values, times, seems_infeasible)
    return ConstraintReport(
        limit=limit,
        shares=shares,
        allowed=x.allowed,
        inside=inside,
        excess=greatest,
        time=time,
        row=row,
        uncertainty=sum(shares.values()) - inside + float(x.time_errors.max(initial=0)),
        room=x.state_error_budget(residuals),
        least_violation=x.least_violation,
        binding=stretches(x.excess.breaks, x.is_active.any(axis=1)),
    )
