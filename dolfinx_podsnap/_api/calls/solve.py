"""`solve`: Algorithm 1, repeated until the error bound meets a tolerance."""

from __future__ import annotations

from ..._dense.adapt.goal import Goal
from ..._mesh.adaptive.optimal_control import Search
from ..._mesh.parallel.ranks import raise_on_all_ranks
from ..._mesh.parallel.workspace import Options, workspace
from ..._mesh.statement.statement import Statement
from ..objects.problem import ControlProblem, statement_of
from ..objects.solution import Solution
from .coarse import read_coarse
from .nonlinear import linear_if_possible, run_nonlinear


def solve(
    problem: ControlProblem,
    *,
    tol: float | None = 1e-4,
    atol: float | None = 0.0,
    limit_tol: float | None = None,
    coarse: ControlProblem | None = None,
    scheme: str | None = None,
    max_points: int | None = None,
    progress: bool | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> Solution:
    """Find the optimal control, with ``error_bound <= atol + tol * control.norm``.

    Collective. Grid and modes are chosen for you. A control that is zero, to 1e-8 of the size
    that its data would normally call for, takes that size in place of its norm.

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
        progress: Whether the first rank shows progress. By default it does in a terminal.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.

    Raises:
        ToleranceError: The tolerance cannot be reached. It says why, and its ``solution`` is
            the best found.
        InfeasibleError: No control keeps the limits. Its ``solution`` passes them least.
        ConvergenceError: A solver failed.
    """
    stated = statement_of(problem, linear=False)
    comm = stated.comm
    with raise_on_all_ranks(comm):
        goal = Goal.read(tol, atol, scheme, max_points, limit_tol)
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options

    def nonlinear(stated: Statement) -> Solution:
        if coarse is not None:
            raise ValueError("coarse is for linear problems; a nonlinear one finds its own grid.")
        return run_nonlinear(options, stated, goal, progress)

    def linear(stated: Statement) -> Solution:
        with raise_on_all_ranks(comm):
            small = read_coarse(stated, coarse)
        with workspace(comm, *options, progress) as work:
            search = Search(stated, work, goal)
            location = search.locate(small)
            outcome, solution = search.run(location)
        if outcome.obstacle:
            advice = "it has stopped improving: raise tol or atol, or unset ksp_rtol and ksp_atol"
            raise outcome.error(solution, solution.model.size, advice)
        return solution

    return linear_if_possible(stated, linear, nonlinear)
