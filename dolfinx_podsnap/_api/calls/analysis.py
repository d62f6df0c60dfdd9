"""`perturbation` and `error_terms`: the paper's error analysis, on the problem's own mesh."""

from __future__ import annotations

from typing import Any

from ..._dense.linear.model import ModelRecord
from ..._dense.optimise.discrete import DiscreteProblem
from ..._dense.time.grids import read_grid
from ..._dense.time.schemes import read_scheme
from ..._mesh.loads.operators import assemble
from ..._mesh.parallel.ranks import raise_on_all_ranks, same_on_all_ranks
from ..._mesh.parallel.workspace import Options, workspace
from ..._mesh.solvers.stepping import FullSystem
from ..._paper.analysis import ErrorTerms, Perturbation, perturbation_of, terms_of
from ..objects.control import read_control
from ..objects.fields import fields_of
from ..objects.location import located_of
from ..objects.problem import ControlProblem, statement_of
from ..objects.solution import Solution, run_of


def perturbation(
    problem: ControlProblem,
    control: Any,
    *,
    grid: Any,
    scheme: str | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> Perturbation:
    """Tröltzsch and Volkwein's ζ for any admissible control, by one sweep over the mesh.

    Collective.

    Args:
        problem: The problem.
        control: A function of t, a `TimeSeries`, numbers, or a solution's ``control``.
        grid, scheme: The time discretisation, as for `solve_full`.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.
    """
    stated = statement_of(problem)
    stated.refuse_limits("perturbation")
    comm = stated.comm
    with raise_on_all_ranks(comm):
        times, method = read_grid(grid, stated.breaks), read_scheme(scheme)
    size, names = len(stated.controls), stated.names
    function = same_on_all_ranks(
        comm, lambda: read_control("control", control, stated.breaks, size, names)
    )
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options
    with workspace(comm, *options) as work:
        operators = assemble(stated, work)
        full = DiscreteProblem(FullSystem(operators), operators.task, method, times)
        return perturbation_of(full, function)


def error_terms(
    solution: Solution,
    *,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> ErrorTerms:
    """Evaluate the paper's error analysis for a solution from `solve_once` or `solve`.

    Collective. It costs three sweeps over the mesh.
    """
    run = run_of(solution)
    if not run.as_stated or not isinstance(run.model, ModelRecord):
        raise ValueError("solution must come from solve_once or solve, for a linear problem.")
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options
    stated, modes = fields_of(solution).problem, fields_of(solution).modes
    stated.refuse_limits("error_terms")
    with workspace(stated.comm, *options) as work:
        operators, located = assemble(stated, work), located_of(solution.location)
        return terms_of(operators, run.optimum, modes, run.model.to_modes, located)
