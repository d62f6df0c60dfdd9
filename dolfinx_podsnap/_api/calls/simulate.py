"""`simulate`: the response to a given control, in a basis that is grown for it alone."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._dense.adapt.goal import Goal
from ..._dense.constraints.bounds import ProjectedControl
from ..._dense.linear.problem import ReducedProblem
from ..._dense.linear.response import Trajectory, respond, response_error, unfitted
from ..._dense.model.profiles import Profiles
from ..._dense.model.readout import Readout
from ..._dense.time.grids import first_grid
from ..._dense.time.schemes import Galerkin
from ..._mesh.adaptive.data_accuracy import DataAccuracy
from ..._mesh.adaptive.working_set import WorkingSet
from ..._mesh.basis.builder import BasisBuilder
from ..._mesh.basis.growth import Growth
from ..._mesh.basis.reduction import Decomposition, Reduction, model_of, reduce
from ..._mesh.basis.snapshots import TrainingInput
from ..._mesh.basis.space import KrylovSpace
from ..._mesh.basis.state_size import StateSize
from ..._mesh.basis.targets import ErrorWeights
from ..._mesh.loads.operators import assemble
from ..._mesh.parallel.ranks import on_root, raise_on_all_ranks, same_on_all_ranks
from ..._mesh.parallel.workspace import Options, Workspace, workspace
from ..._mesh.statement.statement import Statement
from ..._util import checks
from ..._util.errors import ToleranceError
from ..objects.control import fit_control, unbounded
from ..objects.fields import fields_of
from ..objects.problem import ControlProblem, statement_of
from ..objects.solution import Simulation
from .nonlinear import linear_if_possible, run_nonlinear

_BASIS_SHARE = 0.4  # of the tolerance; the POD may then add half as much again
_TIME_SHARE = 1e-2  # of the tolerance, for the jumps between time steps
_SNAPSHOT_DEGREE = 4  # the least; with the graded times it resolves the layers
_FIRST_TOL = 3e-2  # only a scale is needed
# The search ends after so many rounds that leave more than this of the best bound.
_PATIENCE, _GAIN = 3, 0.7
_NO_CHANGE = 1e-9  # of the state's norm: a smaller change is taken for round-off
_ADVICE = {
    "data": "the data, which cannot be fitted more finely in time; smooth them, or raise tol",
    "basis": "the basis, which has stopped improving; raise tol, or unset ksp_rtol and ksp_atol",
}


def simulate(
    problem: ControlProblem,
    control: Any = None,
    *,
    tol: float | None = 1e-4,
    atol: float | None = 0.0,
    progress: bool | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> Simulation:
    """The response to any control on the problem's mesh, with no optimisation. Collective.

    Its ``state_error_bound`` is at most ``atol`` plus ``tol`` times the norm of the state or, if
    that is less, of its change since the start. All three are in L²(0, T; L²). For a nonlinear
    problem there is no bound, and ``error_estimate`` stands for it.

    Args:
        problem: It needs no ``controls`` and no ``alpha``. Its bounds and limits are not applied.
        control: A function of t, a `TimeSeries`, numbers, or a solution's ``control``; or
            a profile for each control, in a list or by name. None if there are no controls.
        tol, atol: The relative and the absolute tolerance.
        progress: See `solve`.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.

    Raises:
        ToleranceError: The tolerance cannot be reached. It says why, and its ``solution`` is
            the best simulation found.
        ConvergenceError: A solver failed.
    """
    stated = statement_of(problem, to_optimise=False, linear=False)
    with raise_on_all_ranks(stated.comm):
        goal = Goal.read(tol, atol, None, None)
    span = stated.breaks, len(stated.controls)
    fit = same_on_all_ranks(
        stated.comm, lambda: fit_control("control", control, *span, stated.names)
    )
    free = unbounded(fit.function, stated.breaks)
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options

    def linear(stated: Statement) -> Simulation:
        with workspace(stated.comm, *options, progress) as work:
            return _simulate(_Search(stated, work, goal, free, fit), work)

    return linear_if_possible(
        stated, linear, lambda s: run_nonlinear(options, s, goal, progress, free)
    )


def _simulate(search: _Search, work: Workspace) -> Simulation:
    best = search.run()
    with work.report.stage("pod"):
        result = search.result(best)
    if best.excess > 1:
        cause = _ADVICE.get(best.cause, "round-off; raise tol or atol")
        raise ToleranceError(
            f"state_error_bound is {best.path.bound:.2e}, and only {best.allowed:.2e} is allowed. "
            f"The cause is {cause}. This error's .solution is the best found.",
            result,
        )
    return result


@dataclass(frozen=True)
class _Pass:
    """A response, the size of its change, the error that is allowed, and the largest cause."""

    reduction: Reduction
    path: Trajectory
    readout: Readout
    size: float
    allowed: float
    cause: str
    pod: Decomposition | None

    @property
    def excess(self) -> float:
        bound = self.path.bound or 0.0
        return bound and (bound / self.allowed if self.allowed else np.inf)


class _Search:
    """Grows the basis, and samples the data, until the bound is small enough. Collective."""

    def __init__(
        self,
        problem: Statement,
        work: Workspace,
        goal: Goal,
        control: ProjectedControl,
        fit: Profiles,
    ) -> None:
        self._fit = fit
        self._goal, self._report, self._control, tol = goal, work.report, control, goal.tol
        self._data = DataAccuracy.for_tolerance(tol)
        operators = assemble(problem, work, self._data.tol)
        if problem.state_bounds:  # its model holds no dof, and must say so if it is to optimise
            operators = WorkingSet(operators, goal.limit_tol).extended(operators)
        rtol = float(np.clip(1e-3 * (tol or 1e-6), 1e-12, 1e-6))
        with work.report.stage("snapshots"):
            self._space = KrylovSpace(operators, rtol)
            self._growth, self._size = Growth(self._space, rtol), StateSize(self._space)
        self._jumps = float(np.clip(_TIME_SHARE * (tol or 1e-8), 1e-13, 1e-5))

    def run(self) -> _Pass:
        space, fitter = self._space, BasisBuilder(self._growth)
        # A first look finds the size of the response, and the times that resolve it.
        with self._report.stage("snapshots"):
            rough = ErrorWeights(relative_state=1 / _FIRST_TOL)
            self._growth.grow(self._drive(space.operators.task.breaks), lambda _: rough)
        last = self._respond(on_root(space.comm, lambda: reduce(self._growth)))
        best, failures, share = None, 0, _BASIS_SHARE
        while failures < _PATIENCE:
            drive, wanted = self._drive(last.path.state.breaks), self._wanted(last, share)
            earlier, last = last, self._respond(*fitter.fit(drive, lambda _: wanted))  # noqa: B023
            self._report.say(f"{last.reduction.reduced.size} modes: bound {last.path.bound:.2e}")
            failures += best is not None and last.excess > _GAIN * best.excess
            best = last if best is None or last.excess < best.excess else best
            if last.excess <= 1:
                break
            factor = float(np.clip(0.5 / last.excess, 0.01, 0.5))
            if last.cause == "data":
                if (operators := self._data.tightened(space.operators, factor)) is None:
                    break
                space.take_operators(operators)
            elif last.cause == "time":
                self._jumps = max(self._jumps * factor**2, 1e-14)
            elif best is not last or last.allowed > earlier.allowed / 2:
                share *= max(factor, 0.5)
        assert best is not None
        return best

    def result(self, found: _Pass) -> Simulation:
        assert found.pod is not None
        grid = first_grid(found.reduction.reduced.task.breaks, checks.MAX_POINTS)
        record, model = model_of(
            self._space, found.reduction, found.pod, grid, self._control.function
        )
        return Simulation(found.path, found.readout, record, fields_of(model), model, self._report)

    def _drive(self, grid: np.ndarray) -> TrainingInput:
        task, control = self._space.operators.task, self._control.function
        degree = max(_SNAPSHOT_DEGREE, *(function.degree for function in (control, *task.data)))
        return TrainingInput(task, Galerkin(degree), grid, control, graded=True)

    def _respond(self, reduction: Reduction, pod: Decomposition | None = None) -> _Pass:
        reduced, control = reduction.reduced, self._control

        def march(reduced: ReducedProblem) -> tuple[Trajectory, str]:
            unseen = unfitted(reduced, self._fit)
            path = respond(reduced, control.function, self._jumps, unseen)
            if 2 * (unseen + reduced.task.wall_error) > (path.bound or 0.0):
                return path, "data"
            causes = response_error(reduced, control.function, path.state).by_cause
            return path, max(causes, key=lambda cause: causes[cause].running)

        with self._report.stage("simulate"):
            path, cause = on_root(self._space.comm, lambda: march(reduced))
            readout = Readout(reduced.task, control, path.state @ reduced.system.loads.outputs.T)
            whole, change = self._size.norms(reduction.basis, path.state, readout.wall_factors)
        size = min(whole, change) if change > _NO_CHANGE * whole else whole
        return _Pass(
            reduction, path, readout, size, self._goal.atol + self._goal.tol * size, cause, pod
        )

    def _wanted(self, last: _Pass, share: float) -> ErrorWeights:
        """The state to the tolerance, and each sensor as closely as the state is on average."""
        if not last.allowed:
            return ErrorWeights(relative_state=1 / (share * self._goal.tol))
        weight = 1 / (share * last.allowed)
        state = weight * np.sqrt(self._growth.certifier.constants.plain)
        return ErrorWeights(state=state, outputs=weight * self._size.per_reading)
