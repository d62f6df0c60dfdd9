"""`solve` and `simulate` for equations that vary with the state or with time."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

from ..._dense.adapt.advice import conclude
from ..._dense.adapt.error_report import Round
from ..._dense.adapt.goal import Goal
from ..._dense.adapt.loop import Adapted
from ..._dense.constraints.bounds import ProjectedControl
from ..._dense.constraints.report import infeasibility_message
from ..._dense.linear.response import Trajectory
from ..._dense.model.readout import Readout
from ..._dense.nonlinear.estimate import CONTROL, STATE
from ..._mesh.adaptive.data_accuracy import DataAccuracy
from ..._mesh.nonlinear.adaptive import Checked, Start, adapt_nonlinear
from ..._mesh.nonlinear.mesh_problem import MeshProblem
from ..._mesh.nonlinear.results import rotation, warn_of_doubts
from ..._mesh.parallel.workspace import Options, workspace
from ..._mesh.statement.linearity import as_linear
from ..._mesh.statement.statement import Statement
from ..._util.errors import Indefinite, InfeasibleError
from ..objects.basis import Basis
from ..objects.mesh_fields import MeshFields
from ..objects.nonlinear_model import NonlinearModel
from ..objects.solution import Run, Simulation, Solution

T = TypeVar("T")

LOCAL = " As the problem is nonlinear, that was shown only near this error's .solution."


def linear_if_possible(
    stated: Statement, linear: Callable[[Statement], T], nonlinear: Callable[[Statement], T]
) -> T:
    """The linear path has a proof, unless a source's slope makes the stiffness indefinite."""
    if (plain := as_linear(stated)) is not None:
        with nullcontext() if plain is stated else suppress(Indefinite):
            return linear(plain)
    return nonlinear(stated)


def run_nonlinear(
    options: tuple[Options | None, str | None, Options | None, Options | None],
    stated: Statement,
    goal: Goal,
    progress: bool | None,
    control: ProjectedControl | None = None,
    start: Start | None = None,
) -> Any:
    """The `Solution` or, for a given ``control``, the `Simulation`. Collective."""
    with workspace(stated.comm, *options, progress) as work:
        problem = MeshProblem(stated, work, DataAccuracy.for_tolerance(goal.tol).tol)
        adapted = adapt_nonlinear(problem, goal, control, start)
        result = _result(adapted, partial(run_nonlinear, options))
    assessed = adapted.best.result.assessed
    if adapted.stop is None and adapted.best.report.is_met:
        if assessed.shown.seems_infeasible:
            message = infeasibility_message(assessed.shown.limits, 0.0)
            raise InfeasibleError(message + LOCAL * message.startswith("No control"), result)
        warn_of_doubts(assessed)
    remedies = {"tables"} | ({"alpha", *goal.remedies(len(result.grid))} if not control else set())
    return conclude(adapted, result, remedies)


def _result(adapted: Adapted[Any, Checked], again: Any) -> Simulation:
    reduction, assessed = adapted.best.result.reduction, adapted.best.result.assessed
    problem, optimum, task = reduction.space.problem, assessed.shown, reduction.space.operators.task
    pod = rotation(reduction, optimum.state, optimum.adjoint)
    readout = Readout(task, optimum.control, optimum.state @ reduction.system.loads.outputs.T)
    fields = MeshFields(problem.embedding, pod.modes, problem.problem)
    start = Start(pod.modes.rows, optimum.control.unprojected)
    model = NonlinearModel(problem.problem, task, start, again, Basis(pod.modes), fields)
    state, adjoint = optimum.state @ pod.to_modes, optimum.adjoint @ pod.to_modes
    if assessed.found.duals is None:
        path = Trajectory(state, optimum.tracking, optimum.cost)
        error = sum(assessed.by_cause(STATE).values())
        return Simulation(path, readout, None, fields, model, problem.work.report, error)
    run = Run(
        optimum=replace(optimum, state=state, adjoint=adjoint, shares=assessed.by_cause(CONTROL)),
        report=problem.work.report,
        rounds=[Round.of(report) for report in adapted.reports],
        snapshot_grid=reduction.snapshot_times,
        as_stated=True,
        readout=readout,
        proven=False,
    )
    return Solution(run, fields, model)
