"""The result of `plan`, as users get it."""

from __future__ import annotations

import warnings
from typing import Any

import numpy as np

from ..._dense.adapt.advice import conclude
from ..._dense.adapt.error_report import Round
from ..._dense.adapt.loop import Adapted
from ..._dense.constraints.bounds import ProjectedControl
from ..._dense.constraints.limits import STATE
from ..._dense.linear.model import ModelRecord
from ..._dense.linear.response import Trajectory
from ..._dense.model.readout import Readout
from ..._dense.nonlinear.record import NonlinearRecord
from ..._dense.plan.report import LimitReport, Plan
from ..._dense.specification.holds import held
from ..._dense.specification.record import COST, ENERGY, PEAK, TIME
from ..._io.atomic import FilePath
from ..._util.errors import InfeasibleError, ToleranceError
from ..._util.report import Report
from .fields import Fields
from .solution import Simulation, Solution
from .summary import Row, as_table, by_name

_TITLES = {COST: "cost", TIME: "least time", ENERGY: "least energy", PEAK: "least peak"}
_MOST_INTERVALS = 3  # A report lists this many of a limit's binding intervals.


class PlanSolution(Solution):
    """A table of held controls, with its response and a report on every limit.

    It has no adjoint, and no ``error_bound`` on the control, which a small α leaves undetermined.

    Attributes:
        cost: The objective's value: a time, an energy, a peak, or the problem's own cost.
        cost_gap: At least ``cost`` less the least objective of any table on these holds that keeps
            the limits as they were given. None without a proof.
        limits: For each limit, its ``name``, least ``margin``, ``binding`` intervals and ``price``.
            Those given to `plan` come first, then the problem's own, then those of ``until``.
        grid: The times at which the holds begin and end.
        table: The controls, with a row for each hold.
        accuracy: The accuracy that was asked for or chosen, in the state's units.
    """

    def __init__(
        self,
        plan: Plan,
        path: Trajectory,
        readout: Readout,
        *,
        record: ModelRecord | NonlinearRecord,
        fields: Fields | None,
        model: Any,
        report: Report,
        rounds: list[Round],
        basis_of_limits: str,
    ) -> None:
        """``basis_of_limits`` says what the margins rest on, such as a proof."""
        Simulation.__init__(self, path, readout, record, fields, model, report)
        self._plan, self._holds, self._basis_of_limits = plan, plan.holds, basis_of_limits
        self.cost, self.cost_gap, self.limits = plan.value, plan.cost_gap, list(plan.limits)
        self.grid, self.table = plan.holds.copy(), plan.table.copy()
        self.accuracy, self.rounds, self.scheme = plan.yardstick.accuracy, rounds, "held"
        self.error_bound = self.error_estimate = self.error_by_cause = None
        self.snapshot_grid = self.location = self.limit_error_bound = None

    def write_csv(self, path: FilePath, times: Any = None, *, readings: bool = False) -> None:
        """Write the table as CSV: by default one row for each hold, at its start.

        Not collective: every rank that calls it writes the whole file, atomically. Missing
        folders are created. With ``readings``, a column for each sensor follows.
        """
        super().write_csv(path, self.grid[:-1] if times is None else times, readings=readings)

    def adjoint(self, t: float) -> Any:
        raise ValueError("A plan has no adjoint; each of its limits has a price instead.")

    def _frame(self, t: float) -> list[Any]:
        return [self.state(t)]

    def __str__(self) -> str:
        plan, lengths = self._plan, self.grid[1:] - self.grid[:-1]
        value = f"{self.cost:.8g}"
        if plan.objective.kind == PEAK:
            value += f" of {plan.objective.constraints[0].name}"
        if plan.refusal:
            value = "none: no table keeps the limits, and this one violates them least"
        elif self.cost_gap == 0:
            value += "; no table within the limits is better"
        elif self.cost_gap is not None and plan.objective.kind == TIME:
            least = self.cost - self.cost_gap
            value += f"; none is below {least:.8g}, and a finer accuracy may narrow the difference"
        elif self.cost_gap is not None:
            value += f"; no table within the limits is better by more than {self.cost_gap:.3g}"
        span = " to ".join(dict.fromkeys(f"{x:.6g}" for x in (lengths.min(), lengths.max())))
        rows = [
            (_TITLES[plan.objective.kind], value),
            ("holds", f"{len(lengths)} of length {span}"),
            ("accuracy", f"{self.accuracy:.3g}; {self._basis_of_limits}"),
            *self._limit_rows(),
            *by_name(self._readout),
            ("modes", str(self.model.size)),
        ]
        return as_table([*rows, *self._work()])

    def _limit_rows(self) -> list[Row]:
        if not self.limits:
            return []
        cells = [("limits", "margin", "price", "binds")]
        cells += [
            (f"  {each.name}", f"{each.margin:.3g}", f"{each.price:.3g}", self._when(each))
            for each in self.limits
        ]
        widths = [max(len(row[column]) for row in cells) for column in range(3)]
        return [
            (name.ljust(widths[0]), f"{margin:>{widths[1]}}  {price:>{widths[2]}}  {binds}")
            for name, margin, price, binds in cells
        ]

    def _when(self, limit: LimitReport) -> str:
        spans = [f"{a:.4g} to {b:.4g}" if b > a else f"at {a:.4g}" for a, b in limit.binding]
        if len(spans) > _MOST_INTERVALS:
            spans = [
                f"{len(spans)} times from {limit.binding[0, 0]:.4g} to {limit.binding[-1, 1]:.4g}"
            ]
        note = "" if limit.has_room else "; it has no room, and is kept only to the accuracy"
        return (", ".join(spans) or "never") + note


def plan_of(solution: Any) -> Plan | None:
    """The record of a plan, or None for any other result."""
    return solution._plan if isinstance(solution, PlanSolution) else None  # noqa: SLF001  the one way


def finish_plan(
    adapted: Adapted,
    record: ModelRecord,
    fields: Fields | None,
    model: Any,
    report: Report,
    remedies: set[str],
    sees_all_dofs: bool = True,
) -> PlanSolution:
    """Return the result of a linear plan's loop, or raise the error that carries it.

    A model alone does not see all the dofs for which ``state_bounds`` are meant.
    """
    planned, proven = adapted.best.result, adapted.best.report.proven
    plan, task = planned.plan, record.reduced.task
    control = held(plan.holds, plan.table)
    cost = planned.tracking + task.control_cost(control)
    solution = PlanSolution(
        plan,
        Trajectory(plan.state, planned.tracking, cost, planned.state_bound),
        record.readout(plan.state, ProjectedControl(control, task.bounds)),
        record=record,
        fields=fields,
        model=model,
        report=report,
        rounds=[Round.of(each) for each in adapted.reports],
        basis_of_limits=(
            "the margins are proven at every instant, on this mesh"
            if proven
            else "the margins are estimates"
        ),
    )
    partial = [] if sees_all_dofs else [limit for limit in task.limits if not limit.is_whole]
    if partial:
        warnings.warn(
            f"The model holds only {partial[0].size} dofs, at which it keeps state_bounds. It "
            "cannot vouch for the others, so their limit_error_bound is infinite, and the margin "
            "is for those dofs alone; dolfinx_podsnap.plan checks them all.",
            stacklevel=4,
        )
    if proven:
        solution.limit_error_bound = _violations(plan) | ({STATE: np.inf} if partial else {})
    if plan.refusal and adapted.best.report.is_met:
        raise InfeasibleError(plan.refusal, solution)
    if plan.refusal and adapted.stop is None:
        advice = "call dolfinx_podsnap.plan on the problem" if "mesh" in remedies else "ease them"
        raise ToleranceError(
            f"No table was found that keeps the limits, but the model is too rough to prove that "
            f"there is none; {advice}. On the model: {plan.refusal}",
            solution,
        )
    return conclude(
        adapted, solution, remedies, {"mesh": "call dolfinx_podsnap.plan on the problem"}
    )


def _violations(plan: Plan) -> dict[str, float]:
    """At least the violation of each limit, with the sides of the problem's own under one name."""
    found: dict[str, float] = {}
    for limit in plan.limits:
        name = limit.name.removesuffix(" (upper)").removesuffix(" (lower)")
        found[name] = max(found.get(name, 0.0), limit.violation)
    return found
