"""`solve` and `simulate` for equations that vary with the state or with time."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext, suppress
from dataclasses import replace
from functools import partial
from typing import Any, TypeVar

import numpy as np

from ..._dense.adapt.goal import Goal
from ..._dense.constraints.bounds import ProjectedControl
from ..._dense.linear.response import Trajectory
from ..._dense.model.readout import Readout
from ..._dense.nonlinear.collocation import Steps
from ..._dense.nonlinear.verdict import Verdict
from ..._dense.optimise.optimum import Optimum
from ..._dense.time.schemes import Galerkin
from ..._mesh.adaptive.working_set import WorkingSet
from ..._mesh.basis.pod import Modes, Truncation, decompose, new_identifier
from ..._mesh.loads.operators import Operators
from ..._mesh.nonlinear.growth import GrowingBasis
from ..._mesh.nonlinear.mesh_problem import MeshProblem
from ..._mesh.nonlinear.search import Search
from ..._mesh.nonlinear.unreduced import Unreduced
from ..._mesh.parallel.workspace import Options, Workspace, workspace
from ..._mesh.statement.linearity import as_linear
from ..._mesh.statement.statement import Statement
from ..._util.errors import Indefinite, InfeasibleError, ToleranceError
from ..objects.basis import Basis
from ..objects.mesh_fields import MeshFields
from ..objects.nonlinear_model import NonlinearModel, Start
from ..objects.solution import Run, Simulation, Solution

T = TypeVar("T")

_DATA_SHARE = 1e-2  # of tol, for the loads that are sampled in time
_FULL_RTOL, _GUESS_TOL = 1e-8, 1e-2  # of the control on the mesh, and of its reduced first guess
_KEPT_SHARE = 0.5  # of a model's modes start its next solve, which grows the others anew
_ADVICE = {
    "time": "the time grid, at {points} points; raise max_points, or use the scheme 'dg2'",
    "basis": "the basis of {modes} modes or its quadrature, which have stopped improving; "
    "raise tol or atol",
    "optimiser": "the optimiser, which kinks in the forms or round-off have stopped; raise tol, "
    "atol or alpha, or widen any narrow peak or step in a table",
}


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
        accuracy = float(np.clip(_DATA_SHARE * (goal.tol or 1e-6), 1e-13, 1e-5))
        problem = MeshProblem(stated, work, accuracy)
        with work.report.stage("snapshots"):
            space = GrowingBasis(problem)
            if start is not None:
                space.add(start.rows[: int(_KEPT_SHARE * len(start.rows))])
        is_watched = stated.state_bounds and control is None
        watch = WorkingSet(problem.operators, goal.limit_tol) if is_watched else None
        search = Search(space, goal, control, None if start is None else start.control, watch)
        verdict = search.run()
        with work.report.stage("pod"):
            result = _result(space, search, verdict, partial(run_nonlinear, options))
    if verdict.obstacle == "limits":
        worst = max(verdict.shown.limits, key=lambda each: (each.least_violation > 0, each.ratio))
        local = " As the problem is nonlinear, that was shown only near this error's .solution."
        raise InfeasibleError(worst.refusal(0.0) + local * (worst.time > 0), result)
    if verdict.obstacle:
        sizes = {"points": len(result.grid), "modes": result.model.size}
        raise ToleranceError(
            f"The error estimate is {verdict.excess:.2g} times what the tolerances allow. The "
            f"cause is {_ADVICE[verdict.obstacle].format(**sizes)}. This error's .solution is "
            "the best found.",
            result,
        )
    return result


def optimum_on_mesh(
    stated: Statement, work: Workspace, scheme: Galerkin, grid: np.ndarray, rtol: float = _FULL_RTOL
) -> tuple[Operators, Optimum]:
    """For `solve_full`. A reduced solve gives the first guess and the Hessian. Collective."""
    problem = MeshProblem(stated, work, 1e-3 * rtol)
    space = GrowingBasis(problem)
    search = Search(space, Goal.read(_GUESS_TOL, 0, None, None))
    near, steps = search.run().found, Steps(problem.forcing, scheme, grid)
    with work.report.stage("optimise"):
        return problem.operators, Unreduced(space, search.projection, near, steps, rtol).optimum()


def _result(space: GrowingBasis, search: Search, verdict: Verdict, again: Any) -> Simulation:
    """In the modes of the POD of the state and the adjoint."""
    problem, optimum = space.problem, verdict.shown
    work, comm, task = problem.work, problem.comm, problem.operators.task
    own = slice(len(problem.embedding.walls), None)
    state, adjoint = optimum.state.part(own), optimum.adjoint.part(own)
    scale = (state.norm() or 1.0) / (adjoint.norm() or 1.0)
    snapshots = np.concatenate([state.rows(), scale * adjoint.rows()])
    floor = 1e-14 * float(np.linalg.norm(snapshots))
    directions, eigenvalues = decompose(work, comm, snapshots, floor, Truncation())
    rows = directions @ space.rows[: state.size]
    modes = Modes(problem.embedding, rows, eigenvalues, "L2", new_identifier(comm))

    seen = state @ search.system.loads.outputs[:, own][:, : state.size].T
    readout = Readout(task, optimum.control, seen)
    fields = MeshFields(problem.embedding, modes, problem.problem)
    start = Start(rows, optimum.control.unprojected)
    model = NonlinearModel(problem.problem, task, start, again, Basis(modes), fields)
    state, adjoint, shares = state @ directions.T, adjoint @ directions.T, verdict.by_cause
    if verdict.found.duals is None:
        path = Trajectory(state, optimum.tracking, optimum.cost)
        return Simulation(path, readout, None, fields, model, work.report, sum(shares.values()))
    optimum = replace(optimum, state=state, adjoint=adjoint, shares=shares)
    run = Run(optimum, work.report, None, search.rounds, search.snapshot_times, True, readout)
    return Solution(replace(run, proven=False), fields, model)
