"""The model of a nonlinear problem, which goes back to its mesh to solve again."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from copy import copy
from dataclasses import replace
from typing import Any, NoReturn

from ..._dense.adapt.goal import Goal
from ..._dense.constraints.bounds import read_bounds
from ..._dense.linear.changes import Changes
from ..._dense.linear.limits import with_limits
from ..._dense.linear.profiles import read_pairs, read_sensors
from ..._dense.model.task import Task
from ..._mesh.nonlinear.adaptive import Start
from ..._mesh.parallel.ranks import raise_on_all_ranks, same_on_all_ranks
from ..._mesh.parametric.placement import with_values
from ..._mesh.statement.inputs import Reader
from ..._mesh.statement.limits import read_state_bounds
from ..._mesh.statement.parameters import ranges_of
from ..._mesh.statement.statement import Statement
from ..._util import checks
from .control import read_control, unbounded
from .fields import Fields
from .model import Model, check_solvable
from .solution import Simulation, Solution


class NonlinearModel(Model):
    """The `Model` of a problem that varies with the state or with time.

    Its modes and quadrature were fitted to one solution, and only the mesh can tell how well
    they serve another. So `solve` and `simulate` start from them, but check and grow them on the
    mesh. Both are collective, and read the values that ``Function``s and ``Constant``s have then.
    They have ``error_estimate`` for the bound, and take no later ``start``.

    Attributes:
        tol: The default of `simulate`, which `reduce` and `calibrate` set from their ``accuracy``.
    """

    tol = 1e-4

    def __init__(
        self,
        problem: Statement,
        task: Task,
        start: Start,
        run: Callable[..., Any],
        basis: Any,
        fields: Fields,
    ) -> None:
        self._problem, self._task, self._start, self._run = problem, task, start, run
        self.basis, self._fields = basis, fields

    @property
    def size(self) -> int:
        """The number of modes."""
        return len(self._start.rows)

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter that `at` can change, by name."""
        return {each.name: float(each.constant.value) for each in self._problem.parameters}

    def at(self, /, **values: float) -> NonlinearModel:
        """The model at other values of its parameters. Those that are not named keep theirs."""
        ranges, other = ranges_of(self._problem.parameters), copy(self)
        present = ranges.changed(ranges.low, self.parameters | values)
        other._problem = with_values(self._problem, present)  # noqa: SLF001  its own class
        return other

    def __repr__(self) -> str:
        return f"<Nonlinear model of {self.size} modes and {len(self._problem.controls)} controls>"

    def _solve(self, changes: Changes, accuracy: tuple, progress: bool | None) -> Solution:
        with raise_on_all_ranks(self._problem.comm):
            goal, problem = Goal.read(*accuracy), self._changed(changes)
            check_solvable(len(problem.controls), problem.alpha is not None)
        return self._run(problem, goal, progress, None, self._start)

    def simulate(  # type: ignore[override]
        self, control: Any = None, *, tol: float | None = None, **changes: Any
    ) -> Simulation:
        """As `Model.simulate`, to an estimated relative error of ``tol``."""
        with raise_on_all_ranks(self._problem.comm):
            goal, problem = (
                Goal.read(self.tol if tol is None else tol, 0, None, None),
                self._changed(Changes(**changes)),
            )
        given = "control", control, problem.breaks, len(problem.controls), problem.names
        function = same_on_all_ranks(problem.comm, lambda: read_control(*given))
        return self._run(problem, goal, None, unbounded(function, problem.breaks), self._start)

    def state_space(self) -> NoReturn:
        raise ValueError(
            "This model has no state_space: its equations vary with the state or with time, so "
            "no constant matrices describe them."
        )

    def save(self, path: Any) -> NoReturn:
        raise ValueError(
            "This model cannot be saved: its equations vary with the state or with time, so it "
            "needs their UFL and the mesh to solve again. basis.save and write_csv do work."
        )

    def _changed(self, changes: Changes) -> Statement:
        problem, task, count = self._problem, self._task, len(self._problem.controls)
        is_later = changes.start is not None and checks.number("start", changes.start) != 0
        if is_later or changes.initial is not None:
            raise ValueError(
                "A nonlinear model takes no start or initial, since it is checked against its "
                "problem on the mesh. State a new problem, with initial=solution.state(t)."
            )
        if (alpha := changes.alpha) is not None:
            problem = replace(problem, alpha=checks.weights("alpha", alpha, count, problem.names))
        if changes.bounds is not None:
            bounds = read_bounds(changes.bounds, problem.breaks, count, problem.names)
            problem = replace(problem, bounds=bounds)
        for name, given in (("source", changes.source), ("target", changes.target)):
            pairs = list(old) if isinstance(old := getattr(problem, name), list) else []
            for q in read_pairs(name, given, len(pairs), "(profile, shape)", task):
                pairs[q] = given[q], pairs[q][1]
                problem = replace(problem, **{name: pairs})  # type: ignore[arg-type]
        walls, probes = list(problem.walls), list(problem.sensors)
        moving = [index for index, wall in enumerate(walls) if wall.profile is not None]
        for q in read_pairs("bcs", changes.bcs, len(moving), "(profile, DirichletBC)", task):
            walls[moving[q]] = replace(walls[moving[q]], profile=changes.bcs[q])
        for s in read_sensors(changes.sensors, task):
            key = probes[s].name if isinstance(changes.sensors, Mapping) else s
            probes[s] = replace(probes[s], target=changes.sensors[key])
        if changes.state_bounds is not None:
            read = Reader(problem.V, problem.time, problem.breaks)
            problem = replace(problem, state_bounds=read_state_bounds(read, changes.state_bounds))
        task = with_limits(
            replace(task, limits=problem.limits), replace(changes, state_bounds=None)
        )
        return replace(problem, walls=walls, sensors=probes, limits=task.limits)
