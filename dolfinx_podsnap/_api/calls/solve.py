"""`solve`: the optimal control, to a tolerance."""

from __future__ import annotations

from functools import partial

from ..._dense.adapt.advice import conclude
from ..._dense.adapt.error_report import Round
from ..._dense.adapt.goal import Goal
from ..._dense.linear.continuation import workable_alpha
from ..._dense.linear.optimal_control import raise_if_infeasible
from ..._mesh.adaptive.optimal_control import solve_linear
from ..._mesh.parallel.ranks import raise_on_all_ranks
from ..._mesh.parallel.workspace import Options, workspace
from ..._mesh.statement.statement import Statement
from ..._paper.coarse import located_start
from ..objects.problem import ControlProblem, statement_of
from ..objects.solution import Run, Solution
from .coarse import read_coarse
from .nonlinear import linear_if_possible, run_nonlinear
from .results import as_solution


def solve(
    problem: ControlProblem,
    *,
    tol: float | None = 1e-4,
    atol: float | None = 0.0,
    limit_tol: float | None = None,
    coarse: ControlProblem | None = None,
    scheme: str | None = None,
    max_points: int | None = None,
    prove: bool = True,
    time_limit: float | None = None,
    progress: bool | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> Solution:
    """Find the optimal control, with ``error_bound <= atol + tol * control.norm``.

    Collective. Grid and modes are chosen for you. A control that is zero, to 1e-8 of the size
    that its data would normally call for, takes that size in place of its norm.

    Where a limit binds, ``error_bound`` is the distance to the optimum for limits that are moved
    by up to ``limit_error_bound``. ``cost_gap`` is about your own limits.

    A nonlinear problem gets a local optimum, and ``error_estimate`` stands for the bound.

    Args:
        problem: The problem.
        tol, atol: The relative and absolute tolerance on the control, in L²(0, T; ℝ^m).
        limit_tol: How closely limits are kept, relative to the range that each limited quantity
            sweeps. By default ``tol``.
        coarse: The same problem on a coarse mesh, on which to find the first grid. By default
            a small space is chosen.
        scheme: ``"dg2"`` (the default), ``"dg1"``, ``"dg0"`` or ``"euler"``.
        max_points: The most time points to use; 20,000 by default.
        prove: False holds an ``error_estimate`` against the tolerance, which needs a far smaller
            basis. ``error_bound`` and the other bounds are then None.
        time_limit: In seconds. After them a `ToleranceError` carries the best result so far. A
            first result is always finished.
        progress: Whether the first rank shows progress. By default it does in a terminal.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.

    Raises:
        ToleranceError: The tolerance cannot be reached. It says why, and its ``solution`` is
            the best found.
        InfeasibleError: No control keeps the limits. Its ``solution`` violates them least.
        ConvergenceError: A solver failed. Like any error after the first round, and like the
            ``KeyboardInterrupt`` of Ctrl-C, it has the best result so far as ``solution``.
    """
    stated = statement_of(problem, linear=False)
    comm = stated.comm
    with raise_on_all_ranks(comm):
        goal = Goal.read(tol, atol, scheme, max_points, limit_tol, time_limit, prove)
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options

    def nonlinear(stated: Statement) -> Solution:
        if coarse is not None:
            raise ValueError("coarse is for linear problems; a nonlinear one finds its own grid.")
        return run_nonlinear(options, stated, goal, progress)

    def linear(stated: Statement) -> Solution:
        with raise_on_all_ranks(comm):
            small = read_coarse(stated, coarse)
        find_start = partial(located_start, coarse=small, max_points=goal.max_points)
        with workspace(comm, *options, progress) as work:
            solved = solve_linear(stated, work, goal, find_start)
        adapted, found = solved.adapted, solved.optimum
        run = Run(
            found,
            work.report,
            rounds=[Round.of(report) for report in adapted.reports],
            snapshot_grid=adapted.best.discretisation.snapshot_grid,
            proven=goal.prove,
        )
        solution = as_solution(run, solved.model, solved.location)
        raise_if_infeasible(adapted, found, solution)
        remedies = {"alpha", "data", *goal.remedies(len(found.grid)), *work.remedies}
        return conclude(adapted, solution, remedies, workable_alpha(solved.model.record.reduced))

    return linear_if_possible(stated, linear, nonlinear)
