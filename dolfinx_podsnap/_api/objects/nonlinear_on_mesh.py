"""The calls on a nonlinear problem, and their model, which goes back to the mesh."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

from ..._dense.adapt.goal import Goal
from ..._dense.constraints.bounds import ProjectedControl, read_bounds
from ..._dense.linear.changes import Changes
from ..._dense.linear.limits import with_limits
from ..._dense.linear.profiles import read_pairs, read_sensors
from ..._dense.nonlinear.record import NonlinearRecord
from ..._dense.specification.holds import held
from ..._dense.specification.quantities import Term
from ..._dense.specification.record import PlanRecord, Request
from ..._mesh.adaptive.data_accuracy import DataAccuracy
from ..._mesh.nonlinear.adaptive import WarmStart, adapt_nonlinear
from ..._mesh.nonlinear.keep import Kept, keep
from ..._mesh.nonlinear.mesh_problem import MeshProblem
from ..._mesh.nonlinear.planning import plan_nonlinear
from ..._mesh.nonlinear.reduction import ReducedOnMesh
from ..._mesh.parallel.ranks import raise_on_all_ranks, same_on_all_ranks
from ..._mesh.parallel.workspace import Options, workspace
from ..._mesh.parametric.placement import with_values
from ..._mesh.statement.inputs import Reader
from ..._mesh.statement.limits import read_state_bounds
from ..._mesh.statement.parameters import ranges_of
from ..._mesh.statement.probes import read_probes
from ..._mesh.statement.statement import Statement
from ..._util import checks
from .basis import Basis
from .control import read_control, unbounded
from .mesh_fields import MeshFields
from .model import check_solvable
from .nonlinear_model import NonlinearModel, built_to
from .nonlinear_results import Origin, finish_plan, finish_solve
from .plan import PlanSolution
from .solution import Simulation, Solution


@dataclass(frozen=True)
class OnItsMesh:
    """A nonlinear problem, with what its calls have in common. Every method is collective.

    Attributes:
        options: The four arguments that go to PETSc and to the form compiler.
        start: Where the next call begins, if a model makes it.
        request, terms: The arguments of the last plan, and the sensors and regions that it knew.
    """

    stated: Statement
    options: tuple[Options | None, str | None, Options | None, Options | None]
    start: WarmStart | None = None
    request: Request | None = None
    terms: tuple[Term, ...] = ()

    def solve(
        self, goal: Goal, progress: bool | None, given: ProjectedControl | None = None
    ) -> Any:
        """The `Solution` or, for a ``given`` control, the `Simulation`."""
        with workspace(self.stated.comm, *self.options, progress) as work:
            problem = MeshProblem(self.stated, work, DataAccuracy.for_tolerance(goal.tol).tol)
            adapted = adapt_nonlinear(problem, goal, given, self.start)
            reduction, assessed = adapted.best.result.reduction, adapted.best.result.assessed
            found = assessed.shown
            kept = keep(reduction, found.control.function, found.state, found.adjoint)
        origin = self._origin(
            reduction, kept, WarmStart(kept.modes.rows, found.control.unprojected)
        )
        return finish_solve(adapted, assessed, origin)

    def plan(self, request: Request, progress: bool | None) -> PlanSolution:
        stated, terms = self.stated, (*self.terms, *request.terms())
        request = request.merged(self.request)
        named = read_probes(stated, terms)
        specification = same_on_all_ranks(
            stated.comm, lambda: request.specification(named.names, stated.breaks)
        )
        with workspace(stated.comm, *self.options, progress) as work:
            problem = MeshProblem(stated, work, DataAccuracy.for_tolerance(0).tol)
            adapted, on_mesh = plan_nonlinear(
                problem, named, specification, request.time_limit, self.start
            )
            reduction, plan = adapted.best.result.reduction, adapted.best.result.plan
            control = held(plan.holds, plan.table)
            kept = keep(reduction, control, plan.state)
            probes = on_mesh.probes(kept.record.model.task, kept.modes.rows)
        record = PlanRecord(
            specification=specification,
            yardstick=plan.yardstick,
            reading_names=named.names.readings,
            readings=probes.readings,
            region_names=named.names.regions,
            regions=probes.regions,
            aliases=named.names.aliases,
        )
        kept = replace(
            kept, record=replace(kept.record, plan=record, accuracy=plan.yardstick.accuracy)
        )
        planned = replace(self, request=request, terms=terms)
        origin = planned._origin(reduction, kept, WarmStart(kept.modes.rows, control))  # noqa: SLF001  its own class
        return finish_plan(adapted, origin, "the margins are estimates, checked on this mesh")

    def _origin(self, reduction: ReducedOnMesh, kept: Kept, start: WarmStart) -> Origin:
        problem = reduction.space.problem
        fields = MeshFields(problem.embedding, kept.modes, self.stated)
        return Origin(
            record=kept.record,
            model=NonlinearModelOnMesh(
                kept.record, Basis(kept.modes), fields, replace(self, start=start)
            ),
            fields=fields,
            report=problem.work.report,
            rotation=kept.rotation,
            snapshot_times=reduction.snapshot_times,
        )


class NonlinearModelOnMesh(NonlinearModel):
    """A nonlinear model that still has its problem.

    `solve`, `simulate` and `plan` start from its modes, but check and grow them on the mesh. They
    are collective, read the values that ``Function``s and ``Constant``s have then, and take no
    later ``start``.
    """

    def __init__(
        self, record: NonlinearRecord, basis: Basis, fields: MeshFields, source: OnItsMesh
    ) -> None:
        super().__init__(record, basis, fields)
        self._source = source
        self._values = {each.name: float(each.constant.value) for each in source.stated.parameters}

    @property
    def parameters(self) -> dict[str, float]:
        """The value of each parameter that `at` can change, by name."""
        return dict(self._values)

    def at(self, /, **values: float) -> NonlinearModelOnMesh:
        """The model at other values of its parameters. Those that are not named keep theirs.

        Collective: its equations are built anew, by one simulation of its own control.
        """
        stated, ranges = self._source.stated, ranges_of(self._source.stated.parameters)
        present = ranges.changed(ranges.low, self._values | values)
        source = replace(self._source, stated=with_values(stated, present))
        if ranges.by_name(present) == self._values:
            model = NonlinearModelOnMesh(self._nonlinear, self.basis, self._fields, source)  # type: ignore[arg-type]
        else:
            control = unbounded(self._nonlinear.control, stated.breaks)
            model = source.solve(Goal.read(self.tol, 0), False, control).model
        return built_to(model, self._nonlinear.accuracy, self.tol)

    def _solve(self, changes: Changes, accuracy: dict[str, Any], progress: bool | None) -> Solution:
        with raise_on_all_ranks(self._source.stated.comm):
            goal, problem = Goal.read(**accuracy), self._changed(changes)
            check_solvable(len(problem.controls), problem.alpha is not None)
        return replace(self._source, stated=problem).solve(goal, progress)

    def _simulate(self, control: Any, goal: Goal, changes: Changes) -> Simulation:
        with raise_on_all_ranks(self._source.stated.comm):
            problem = self._changed(changes)
        breaks, size = problem.breaks, len(problem.controls)
        function = same_on_all_ranks(
            problem.comm, lambda: read_control("control", control, breaks, size, problem.names)
        )
        source = replace(self._source, stated=problem)
        return source.solve(goal, None, unbounded(function, problem.breaks))

    def _plan(self, changes: Changes, request: Request, progress: bool | None) -> PlanSolution:
        with raise_on_all_ranks(self._source.stated.comm):
            problem = self._changed(changes)
            check_solvable(len(problem.controls), has_alpha=True)
        return replace(self._source, stated=problem).plan(request, progress)

    def _changed(self, changes: Changes) -> Statement:
        problem, task = self._source.stated, self._nonlinear.model.task
        count = len(problem.controls)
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
