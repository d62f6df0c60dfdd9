"""`simulate`: the response to a given control, in a basis that is grown for it alone."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..._dense.adapt.advice import conclude
from ..._dense.adapt.goal import Goal
from ..._mesh.adaptive.simulation import simulate_linear
from ..._mesh.parallel.ranks import raise_on_all_ranks, same_on_all_ranks
from ..._mesh.parallel.workspace import Options, workspace
from ..._mesh.statement.statement import Statement
from ..objects.control import fit_control, unbounded
from ..objects.fields import fields_of
from ..objects.problem import ControlProblem, statement_of
from ..objects.solution import Simulation
from .nonlinear import linear_if_possible, run_nonlinear
from .results import as_model


def simulate(
    problem: ControlProblem,
    control: Any = None,
    *,
    tol: float | None = 1e-4,
    atol: float | None = 0.0,
    prove: bool = True,
    time_limit: float | None = None,
    progress: bool | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> Simulation:
    """The response to any control on the problem's mesh, with no optimisation. Collective.

    Its ``state_error_bound`` is at most ``atol`` plus ``tol`` times the norm of the state or, if
    that is less, of its change since the start. All three are in L²(0, T; L²). For a nonlinear
    problem, or with ``prove=False``, there is no bound, and ``error_estimate`` stands for it.

    Args:
        problem: It needs no ``controls`` and no ``alpha``. Its bounds and limits are not applied.
        control: A function of t, a `TimeSeries`, numbers, or a solution's ``control``; or
            a profile for each control, in a list or by name. None if there are no controls.
        tol, atol: The relative and the absolute tolerance.
        prove, time_limit, progress: See `solve`.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.

    Raises:
        ToleranceError: The tolerance cannot be reached. It says why, and its ``solution`` is
            the best simulation found.
        ConvergenceError: A solver failed.
    """
    stated = statement_of(problem, to_optimise=False, linear=False)
    with raise_on_all_ranks(stated.comm):
        goal = Goal.read(tol, atol, time_limit=time_limit, prove=prove)
    span = stated.breaks, len(stated.controls)
    fit = same_on_all_ranks(
        stated.comm, lambda: fit_control("control", control, *span, stated.names)
    )
    free = unbounded(fit.function, stated.breaks)
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options

    def linear(stated: Statement) -> Simulation:
        with workspace(stated.comm, *options, progress) as work:
            adapted, found = simulate_linear(stated, work, goal, free, fit)
        best, model = adapted.best.result, as_model(found)
        result = Simulation(
            best.path if goal.prove else replace(best.path, bound=None),
            best.readout,
            found.record,
            fields_of(model),
            model,
            work.report,
            estimate=best.path.bound,
        )
        return conclude(adapted, result, {"data", *work.remedies})

    return linear_if_possible(
        stated, linear, lambda s: run_nonlinear(options, s, goal, progress, free)
    )
