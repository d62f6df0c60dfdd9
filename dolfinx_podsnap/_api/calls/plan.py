"""`plan`: the best table of held controls for a specification."""

from __future__ import annotations

from typing import Any

from ..._dense.adapt.goal import read_time_limit
from ..._dense.specification.record import Request
from ..._mesh.adaptive.planning import plan_linear
from ..._mesh.parallel.ranks import raise_on_all_ranks, same_on_all_ranks
from ..._mesh.parallel.workspace import Options, workspace
from ..._mesh.statement.probes import read_probes
from ..._mesh.statement.statement import Statement
from ..objects.fields import fields_of
from ..objects.nonlinear_on_mesh import OnItsMesh
from ..objects.plan import PlanSolution, finish_plan
from ..objects.problem import ControlProblem, statement_of
from .nonlinear import linear_if_possible
from .results import as_model


def plan(
    problem: ControlProblem,
    *,
    hold: Any = None,
    minimise: Any = None,
    limits: Any = (),
    accuracy: float | None = None,
    prove: bool = True,
    time_limit: float | None = None,
    progress: bool | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> PlanSolution:
    """Find the best control that is constant on each hold. Collective.

    For a linear problem, the true response on the mesh keeps every limit at every instant. No
    table that keeps them with ``accuracy`` to spare is better by more than that accuracy explains.
    Among equally good tables, it is a calm one.

    Args:
        problem: It needs no ``alpha``. Its own bounds, limits and budget count too.
        hold: The length of a hold, by default T/100; or the times from 0 to T at which the table
            changes. The last hold may be shorter. There may be 5,000 holds at most.
        minimise: `Time`, `Energy` or `Peak`; by default the problem's own cost.
        limits: A list of limits on quantities, such as ``[wafer.max <= 403, core.rate <= 1]``.
        accuracy: In the state's units; by default a thousandth of the range that the state sweeps.
            A limit that has no room, such as a start on the ceiling, is kept only to this.
        prove: False gives estimates in place of proofs, and no ``cost_gap``, for less work.
        time_limit, progress: As for `solve`. The first result, which is always finished, joins
            neighbouring holds if there are more than 150.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.

    Raises:
        InfeasibleError: No table keeps the limits. It names those in conflict and says by how
            much, and its ``solution`` violates them least.
        ValueError: The objective has no least value.
        ToleranceError: The accuracy cannot be reached. Its ``solution`` is the best found.
    """
    stated = statement_of(problem, to_optimise=False, linear=False)
    comm = stated.comm
    with raise_on_all_ranks(comm):
        if not stated.controls:
            raise ValueError("problem has no controls, so it can be simulated but not planned.")
        request = Request.read(
            hold=hold,
            minimise=minimise,
            limits=limits,
            accuracy=accuracy,
            prove=prove,
            time_limit=read_time_limit(time_limit),
        )
    probes = read_probes(stated, request.terms())
    specification = same_on_all_ranks(
        comm, lambda: request.specification(probes.names, stated.breaks)
    )
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options

    def linear(stated: Statement) -> PlanSolution:
        with workspace(comm, *options, progress) as work:
            adapted, found = plan_linear(
                stated,
                probes,
                specification,
                work,
                proven=request.proven,
                time_limit=request.time_limit,
            )
        model, remedies = as_model(found), {"data", *work.remedies}
        return finish_plan(adapted, found.record, fields_of(model), model, work.report, remedies)

    def nonlinear(stated: Statement) -> PlanSolution:
        return OnItsMesh(stated, options).plan(request, progress)

    return linear_if_possible(stated, linear, nonlinear)
