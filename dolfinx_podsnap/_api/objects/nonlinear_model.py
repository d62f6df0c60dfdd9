"""The model of a nonlinear problem by itself, as `load_model` gives it. It needs no DOLFINx."""

from __future__ import annotations

import warnings
from dataclasses import replace
from typing import Any

import numpy as np

from ..._dense.adapt.goal import Goal
from ..._dense.constraints.bounds import ProjectedControl
from ..._dense.linear.changes import Changes
from ..._dense.linear.state_space import StateSpace, state_space_of
from ..._dense.nonlinear.on_model import plan_on_model, solve_on_model
from ..._dense.nonlinear.operating_point import OperatingPoint, linearised_at
from ..._dense.nonlinear.record import NonlinearRecord
from ..._dense.specification.record import Request
from ..._dense.time.piecewise import Piecewise
from ..._io.atomic import FilePath
from ..._io.model_file import write_nonlinear_model
from ..._util.report import Report, world_rank
from ..._util.threads import one_thread
from .control import read_control, unbounded
from .fields import Fields, fields_of
from .model import Model, check_solvable
from .nonlinear_results import Origin, finish_plan, finish_solve
from .plan import PlanSolution
from .solution import Simulation, Solution


class NonlinearModel(Model):
    """The `Model` of a problem that varies with the state or with time.

    Its modes and its quadrature were fitted to one solution, and only the mesh could tell how well
    they serve another. So its ``error_estimate`` covers the time steps alone, and it warns when the
    state leaves the range that it was built for.

    Attributes:
        tol: The default of `simulate`, which `reduce` and `calibrate` set from their ``accuracy``.
    """

    tol = 1e-4

    def __init__(self, record: NonlinearRecord, basis: Any, fields: Fields | None = None) -> None:
        self._nonlinear, self.basis, self._fields = record, basis, fields

    @property
    def size(self) -> int:
        """The number of modes."""
        return self._nonlinear.size

    @property
    def parameters(self) -> dict[str, float]:
        """A file keeps a nonlinear model at the values that it had, so none is open."""
        return {}

    def at(self, /, **values: float) -> Model:
        """A file keeps no parameter of a nonlinear model open."""
        if values:
            raise ValueError(
                "A nonlinear model from a file has no open parameters; call at before save."
            )
        return self

    def __repr__(self) -> str:
        controls = self._nonlinear.model.task.bounds.size
        return f"<Nonlinear model of {self.size} modes and {controls} controls>"

    def simulate(  # type: ignore[override]
        self, control: Any = None, *, tol: float | None = None, **changes: Any
    ) -> Simulation:
        """As `Model.simulate`, to an estimated relative error of ``tol``."""
        return self._simulate(
            control, Goal.read(self.tol if tol is None else tol, 0), Changes(**changes)
        )

    def state_space(self, at: float | None = None) -> StateSpace:
        """As `Model.state_space`, for the linearisation about the model's solution at a time.

        ``initial`` is the reduced state at that time. The input ``"one"`` carries the constant
        term, so that x, the controls and the readings are whole values and not deviations.
        """
        point = self._linearised(at)
        return state_space_of(point.system, point.task, np.eye(point.system.size))

    def save(self, path: FilePath) -> None:
        """See `Model.save`. The formulas are stored as data, with their quadrature points."""
        write_nonlinear_model(self._nonlinear, path)

    def _linearised(self, at: float | None) -> OperatingPoint:
        if at is None:
            raise ValueError(
                "This model's equations vary with the state or with time, so no constant matrices "
                "describe them. Give at=t, for the linearisation about its solution at that time."
            )
        return linearised_at(self._nonlinear, at)

    def _simulate(self, control: Any, goal: Goal, changes: Changes) -> Simulation:
        record = self._nonlinear.changed(changes)
        task = record.model.task
        given = read_control(
            "control", control, task.breaks, task.bounds.size, task.layout.controls
        )
        return self._adapted(record, goal, False, unbounded(given, task.breaks))

    def _solve(self, changes: Changes, accuracy: dict[str, Any], progress: bool | None) -> Solution:
        goal, record = Goal.read(**accuracy), self._nonlinear.changed(changes)
        check_solvable(record.model.task.bounds.size, record.model.task.alpha != 0)
        self._warn_unchecked(record, "solution")
        return self._adapted(record, goal, progress, None)

    def _adapted(
        self,
        record: NonlinearRecord,
        goal: Goal,
        progress: bool | None,
        given: ProjectedControl | None,
    ) -> Any:
        report = Report(progress, speaks=world_rank() == 0)
        with one_thread():
            adapted = solve_on_model(record, goal, report, given)
        assessed = adapted.best.result
        return finish_solve(adapted, assessed, self._origin(record, report, assessed.shown.state))

    def _plan(self, changes: Changes, request: Request, progress: bool | None) -> PlanSolution:
        report, record = (
            Report(progress, speaks=world_rank() == 0),
            self._nonlinear.changed(changes),
        )
        check_solvable(record.model.task.bounds.size, has_alpha=True)
        self._warn_unchecked(record, "plan")
        with one_thread():
            adapted, record = plan_on_model(record, {}, request, report)
        origin = self._origin(record, report, adapted.best.result.plan.state)
        return finish_plan(adapted, origin, "the margins are unchecked: the model has no mesh")

    def _origin(self, record: NonlinearRecord, report: Report, state: Piecewise) -> Origin:
        if message := record.range_warning(state):
            warnings.warn(message, stacklevel=5)
        model = NonlinearModel(record, self.basis)
        return Origin(record=record, model=model, fields=fields_of(self.basis), report=report)

    @staticmethod
    def _warn_unchecked(record: NonlinearRecord, result: str) -> None:
        partial = [limit for limit in record.model.task.limits if not limit.is_whole]
        dofs = f", and keeps state_bounds at only {partial[0].size} dofs" if partial else ""
        warnings.warn(
            f"This {result} is unchecked: a nonlinear model from a file has no mesh on which to "
            f"test its modes and its quadrature{dofs}.",
            stacklevel=4,
        )


def built_to(model: Any, accuracy: float | None, tol: float) -> Any:
    """Mark a nonlinear model with the ``accuracy`` that simulations to ``tol`` give its sensors."""
    model._nonlinear, model.tol = replace(model._nonlinear, accuracy=accuracy), tol  # noqa: SLF001
    return model
