"""The reduced model as users hold it: to solve again, to simulate, and to save."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..._dense.adapt.advice import conclude
from ..._dense.adapt.error_report import Round
from ..._dense.adapt.goal import Goal, read_time_limit
from ..._dense.linear.changes import Changes
from ..._dense.linear.continuation import workable_alpha
from ..._dense.linear.model import ModelRecord
from ..._dense.linear.nested import without_proofs
from ..._dense.linear.optimal_control import raise_if_infeasible, solve_on_model
from ..._dense.linear.response import Trajectory, respond, unfitted
from ..._dense.linear.state_space import StateSpace, state_space
from ..._dense.optimise.optimum import Optimum
from ..._dense.plan.on_model import plan_on_model
from ..._dense.specification.record import Request
from ..._io.atomic import FilePath
from ..._io.model_file import write_model
from ..._util.report import Report, world_rank
from ..._util.threads import one_thread
from .control import fit_control, unbounded
from .fields import Fields, OnMesh, fields_of
from .plan import PlanSolution, finish_plan
from .solution import Run, Simulation, Solution

_ROUGH = 0.01  # A simulation warns if its error bound exceeds this share of the state's change.


class Model(OnMesh):
    """A small dense model that knows how to bound its own error.

    It needs only NumPy and SciPy. Its methods do no work on the mesh and are not collective.
    Get one from ``solution.model`` or `load_model`.

    Attributes:
        basis: The POD basis that turns reduced states into fields, or None.
    """

    def __init__(self, record: ModelRecord, basis: Any, fields: Fields | None = None) -> None:
        self._record, self.basis, self._fields = record, basis, fields

    @property
    def size(self) -> int:
        """The number of modes."""
        return self._record.reduced.size

    def __repr__(self) -> str:
        return f"<Model of {self.size} modes and {self._record.reduced.task.bounds.size} controls>"

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter that `at` can change, by name."""
        family = self._record.family
        return {} if family is None else family.system.factors.ranges.by_name(family.values)

    def at(self, /, **values: float) -> Model:
        """The model at other values of its parameters. Those that are not named keep theirs.

        It needs no mesh, and the new model's bounds are proven for the new values.

        Raises:
            ValueError: A name is unknown, or a value lies outside its range.
        """
        with one_thread():
            return Model(self._record.at(values), self.basis, self._fields)

    def solve(
        self,
        *,
        alpha: Any = None,
        bounds: Any = None,
        source: Any = None,
        target: Any = None,
        bcs: Any = None,
        sensors: Any = None,
        state_bounds: Any = None,
        sensor_bounds: Any = None,
        budget: Any = None,
        start: float | None = None,
        initial: Any = None,
        tol: float | None = 1e-4,
        atol: float | None = 0.0,
        limit_tol: float | None = None,
        scheme: str | None = None,
        max_points: int | None = None,
        time_limit: float | None = None,
        progress: bool | None = None,
    ) -> Solution:
        """Solve again, until ``error_bound <= atol + tol * control.norm``.

        A model that was built with ``prove=False`` holds its ``error_estimate`` to that instead.

        None keeps what the model has. The model itself does not change.

        Args:
            alpha: The weight of the controls in the cost: one number, or one for each.
            bounds: As for `ControlProblem`. ``(None, None)`` removes them.
            source, target: A list with a new profile (or None) for each ``(profile, shape)``
                pair in which these data were given.
            bcs: The same, for each ``(profile, DirichletBC)`` pair.
            sensors: A list with a new target (or None) for each sensor, or a dictionary by name.
            state_bounds: ``(lower, upper)``, each None or a profile for all dofs.
            sensor_bounds: Such pairs, in a dictionary by the sensors' names.
            budget: A profile. ``math.inf`` removes it.
            start: The time from which to solve, up to T. It needs ``initial``.
            initial: The reduced state at ``start``, from `Solution.reduced_state` or
                ``basis.project``. The bound takes it as exact.
            tol, atol, limit_tol, scheme, max_points, time_limit, progress: As for `solve`.

        Raises:
            ToleranceError: The basis cannot reach the tolerance. It carries the best solution.
            InfeasibleError: No control keeps the limits. It carries the one of least violation.

        Warns:
            UserWarning: The model holds only some of the dofs for which ``state_bounds`` are meant.
        """
        changes = Changes(
            alpha=alpha,
            bounds=bounds,
            source=source,
            target=target,
            bcs=bcs,
            sensors=sensors,
            state_bounds=state_bounds,
            sensor_bounds=sensor_bounds,
            budget=budget,
            start=start,
            initial=initial,
        )
        accuracy = {
            "tol": tol,
            "atol": atol,
            "scheme": scheme,
            "max_points": max_points,
            "limit_tol": limit_tol,
            "time_limit": time_limit,
        }
        return self._solve(changes, accuracy, progress)

    def _solve(self, changes: Changes, accuracy: dict[str, Any], progress: bool | None) -> Solution:
        goal, fields = Goal.read(**accuracy), self._fields or fields_of(self.basis)
        rank = world_rank() if fields is None else fields.rank
        report = Report(progress, speaks=rank == 0)
        with one_thread():
            with report.stage("data"):
                record = self._record.changed(changes)
            task = record.reduced.task
            check_solvable(task.bounds.size, task.alpha != 0)
            adapted, optimum = solve_on_model(record, goal, report, self._record.reduced.task.alpha)
        found = _for_all_dofs(without_proofs(optimum) if record.coarser else optimum)
        record = replace(record, grid=found.grid, guess=found.control.unprojected)
        rounds = [Round.of(each) for each in adapted.reports]
        run = Run(found, report, record, rounds=rounds, proven=not record.coarser)
        solution = Solution(run, fields, Model(record, self.basis, fields))
        raise_if_infeasible(adapted, optimum, solution)
        remedies = {"alpha", "data", "mesh", *goal.remedies(len(found.grid))}
        return conclude(adapted, solution, remedies, workable_alpha(record.reduced))

    def plan(
        self,
        *,
        hold: Any = None,
        minimise: Any = None,
        limits: Any = None,
        accuracy: float | None = None,
        prove: bool = True,
        time_limit: float | None = None,
        progress: bool | None = None,
        **changes: Any,
    ) -> PlanSolution:
        """Plan again. None keeps what the model's own plan had. The model itself does not change.

        Limits may refer to the problem's sensors and to all that the first plan referred to. After
        `load_model` they are found by name, as in ``Region("wafer")``.

        Args:
            hold, minimise, limits, accuracy, prove, time_limit, progress: As for `plan`. New
                ``limits`` replace the old, and ``minimise="cost"`` restores the problem's own cost.
            changes: Any of ``alpha``, ``bounds``, ``source``, ``target``, ``bcs``, ``sensors``,
                ``state_bounds``, ``sensor_bounds``, ``budget``, ``start`` and ``initial``, as for
                `solve`.

        Raises:
            ToleranceError: The basis cannot prove the accuracy. It carries the best plan.
            InfeasibleError: No table keeps the limits. It carries the one of least violation.

        Warns:
            UserWarning: The model holds only some of the dofs for which ``state_bounds`` are meant.
        """
        if unknown := sorted(set(changes) - set(vars(Changes()))):
            raise TypeError(f"Model.plan() got an unexpected keyword argument {unknown[0]!r}.")
        request = Request.read(
            hold=hold,
            minimise=minimise,
            limits=limits,
            accuracy=accuracy,
            prove=prove,
            time_limit=read_time_limit(time_limit),
        )
        return self._plan(Changes(**changes), request, progress)

    def _plan(self, changes: Changes, request: Request, progress: bool | None) -> PlanSolution:
        fields = self._fields or fields_of(self.basis)
        report = Report(progress, speaks=(world_rank() if fields is None else fields.rank) == 0)
        with one_thread():
            with report.stage("data"):
                record = self._record.changed(changes)
            check_solvable(record.reduced.task.bounds.size, has_alpha=True)
            aliases = fields.aliases if fields else {}
            adapted, record = plan_on_model(record, aliases, request, report)
        model = Model(record, self.basis, fields)
        return finish_plan(adapted, record, fields, model, report, {"mesh"}, sees_all_dofs=False)

    def simulate(
        self,
        control: Any = None,
        *,
        source: Any = None,
        bcs: Any = None,
        sensors: Any = None,
        start: float | None = None,
        initial: Any = None,
    ) -> Simulation:
        """The model's response to any control, whether it keeps to the bounds or not.

        It warns unless its ``state_error_bound`` is within 1 % of the state's change, or it comes
        from `reduce` or `calibrate` and its ``accuracy`` covers this control.

        Args:
            control: A function of t, a `TimeSeries`, numbers, or a solution's ``control``; or
                a profile for each control, in a list or by name. None if there are no controls.
            source, bcs, sensors, start, initial: As for `solve`.
        """
        changes = Changes(source=source, bcs=bcs, sensors=sensors, start=start, initial=initial)
        record = self._record.changed(changes)
        task = record.reduced.task
        fit = fit_control("control", control, task.breaks, task.bounds.size, task.layout.controls)
        report = Report(progress=False)
        with one_thread(), report.stage("simulate"):
            response = respond(record.reduced, fit.function, unseen=unfitted(record.reduced, fit))
        is_as_stated = source is None and bcs is None and initial is None
        if not (is_as_stated and record.was_built_for(fit.function)):
            _warn_if_rough(record, response)
        readout = record.readout(response.state, unbounded(fit.function, task.breaks))
        fields = self._fields or fields_of(self.basis)
        model = Model(record, self.basis, fields)
        return Simulation(response, readout, record, fields, model, report)

    def state_space(self, at: float | None = None) -> StateSpace:
        """The arrays ``(A, B, C, D)`` of ``x' = A x + B w`` and ``readings = C x + D w``.

        x is the reduced state. The inputs w are, in this order: the controls; the profiles of
        the source's pairs; those of the pairs in ``bcs``; any other terms of the source that
        vary in time; and, if there is anything constant to carry, the number one.

        The tuple also has ``initial``, which is x at the start; ``inputs`` and ``outputs``, which
        are names; and ``data(t)``, which gives the inputs after the controls.

        A nonlinear model needs ``at``, the time about which to linearise. A linear one ignores it.
        """
        return state_space(self._record)

    def save(self, path: FilePath) -> None:
        """Write the model to one ``.npz`` file, atomically.

        Not collective: every rank that calls it writes the whole file, so call it on one rank
        or on all. Missing folders are created. The basis is saved apart, by ``basis.save``.
        """
        write_model(self._record, path)


def check_solvable(controls: int, has_alpha: bool) -> None:
    if not (controls and has_alpha):
        lack = "needs alpha" if controls else "has no controls"
        raise ValueError(f"The model's problem was only simulated, and {lack}.")


def _for_all_dofs(found: Optimum) -> Optimum:
    """Warn, and make δ infinite, for state bounds on dofs that the model does not hold."""
    if not (partial := [each for each in found.limits if not each.limit.is_whole]):
        return found
    warnings.warn(
        f"The model holds only {partial[0].limit.size} dofs, at which it keeps state_bounds to "
        f"{max(each.bound for each in partial):.2e}. It cannot vouch for the others, so their "
        "limit_error_bound is infinite; dolfinx_podsnap.solve checks them all.",
        stacklevel=4,
    )
    unseen = {"unseen dofs": np.inf}
    limits = [x if x.limit.is_whole else replace(x, shares=x.shares | unseen) for x in found.limits]
    return replace(found, limits=tuple(limits))


def _warn_if_rough(record: ModelRecord, response: Trajectory) -> None:
    size = float(np.sqrt(record.reduced.certificate.constants.plain)) * response.state.norm()
    if response.bound is not None and response.bound > _ROUGH * size:
        warnings.warn(
            f"The model cannot show that this response is right to 1 %: state_error_bound is "
            f"{response.bound:.2e}, for a change of {size:.2e}. Its basis lacks what this control "
            "or these data stir; call dolfinx_podsnap.simulate on the problem.",
            stacklevel=3,
        )
