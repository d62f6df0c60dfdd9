"""From the end of a nonlinear call's loop to the result that it returns, or the error it raises."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._dense.adapt.advice import conclude
from ..._dense.adapt.error_report import Round
from ..._dense.adapt.loop import Adapted
from ..._dense.constraints.bounds import ProjectedControl
from ..._dense.constraints.report import infeasibility_message
from ..._dense.linear.response import Trajectory
from ..._dense.model.readout import Readout
from ..._dense.nonlinear.error_report import AssessedSolution
from ..._dense.nonlinear.estimate import CONTROL, STATE
from ..._dense.nonlinear.record import NonlinearRecord
from ..._dense.specification.holds import held
from ..._dense.time.piecewise import Piecewise
from ..._util.errors import InfeasibleError
from ..._util.report import Report
from .fields import Fields
from .plan import PlanSolution
from .solution import Run, Simulation, Solution

_LOCAL = " As the problem is nonlinear, that was shown only near this error's .solution."


@dataclass(frozen=True, kw_only=True)
class Origin:
    """What a result keeps of the call that made it.

    Attributes:
        rotation: Takes the loop's coordinates to the record's, if they differ.
        snapshot_times: Those of the last true residuals, if the call had a mesh.
    """

    record: NonlinearRecord
    model: Any
    fields: Fields | None
    report: Report
    rotation: np.ndarray | None = None
    snapshot_times: np.ndarray | None = None

    def rotated(self, path: Piecewise) -> Piecewise:
        return path if self.rotation is None else path @ self.rotation

    def readout(self, state: Piecewise, control: ProjectedControl) -> Readout:
        model = self.record.model
        return Readout(model.task, control, state @ model.system.loads.outputs.T)


def finish_solve(adapted: Adapted, assessed: AssessedSolution, origin: Origin) -> Any:
    """The `Solution` or the `Simulation` of the best round, whose estimates are ``assessed``."""
    found, is_solve = assessed.shown, assessed.found.duals is not None
    state = origin.rotated(found.state)
    readout = origin.readout(state, found.control)
    result: Simulation
    if is_solve:
        adjoint, shares = origin.rotated(found.adjoint), assessed.by_cause(CONTROL)
        run = Run(
            optimum=replace(found, state=state, adjoint=adjoint, shares=shares),
            report=origin.report,
            model=origin.record,
            rounds=[Round.of(report) for report in adapted.reports],
            snapshot_grid=origin.snapshot_times,
            as_stated=origin.snapshot_times is not None,
            readout=readout,
            proven=False,
        )
        result = Solution(run, origin.fields, origin.model)
    else:
        result = Simulation(
            Trajectory(state, found.tracking, found.cost),
            readout,
            record=origin.record,
            fields=origin.fields,
            model=origin.model,
            report=origin.report,
            estimate=sum(assessed.by_cause(STATE).values()),
        )
    if adapted.stop is None and adapted.best.report.is_met:
        if found.seems_infeasible:
            message = infeasibility_message(found.limits, found.grid[0])
            raise InfeasibleError(message + _LOCAL * message.startswith("No control"), result)
        for doubt in assessed.doubts():
            warnings.warn(doubt, stacklevel=6)
    own = {"alpha", *assessed.goal.remedies(len(found.grid))} if is_solve else set()
    wording = (
        {"tables": "shorten T, since the part is unstable"} if assessed.found.is_unstable else {}
    )
    return conclude(adapted, result, {"tables", *own}, wording)


def finish_plan(adapted: Adapted, origin: Origin, basis_of_limits: str) -> PlanSolution:
    """The `PlanSolution` of the best round, whose result has a ``plan`` and its ``tracking``."""
    plan, tracking = adapted.best.result.plan, adapted.best.result.tracking
    task, control = origin.record.model.task, held(plan.holds, plan.table)
    state = origin.rotated(plan.state.like(plan.state.coefficients))
    solution = PlanSolution(
        replace(plan, state=state),
        Trajectory(state, tracking, tracking + task.control_cost(control)),
        origin.readout(state, ProjectedControl(control, task.bounds)),
        record=origin.record,
        fields=origin.fields,
        model=origin.model,
        report=origin.report,
        rounds=[Round.of(report) for report in adapted.reports],
        basis_of_limits=basis_of_limits,
    )
    if plan.refusal and adapted.best.report.is_met:
        raise InfeasibleError(plan.refusal + _LOCAL * plan.refusal.startswith("No table"), solution)
    return conclude(adapted, solution, {"tables"})
