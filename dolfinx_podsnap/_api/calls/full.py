"""`solve_full`: the optimum with no model reduction, by time stepping on the mesh."""

from __future__ import annotations

from typing import Any

from ..._dense.model.readout import Readout
from ..._dense.time.grids import read_grid
from ..._dense.time.schemes import read_scheme
from ..._mesh.full_order import full_order_optimum
from ..._mesh.nonlinear.unreduced import optimum_on_mesh
from ..._mesh.parallel.ranks import raise_on_all_ranks, total
from ..._mesh.parallel.workspace import Options, workspace
from ..objects.mesh_fields import MeshFields
from ..objects.problem import ControlProblem, statement_of
from ..objects.solution import Run, Solution
from .nonlinear import linear_if_possible


def solve_full(
    problem: ControlProblem,
    *,
    grid: Any,
    scheme: str | None = None,
    progress: bool | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> Solution:
    """The optimum of the time-discrete problem on the whole finite element space.

    Collective. Every state and adjoint is stepped on the mesh, and held for all times. The
    solution has no error bound, basis or model.

    Args:
        problem: The problem.
        grid: Increasing times from 0 to T.
        scheme: ``"euler"`` (the paper's), ``"dg0"``, ``"dg1"`` or ``"dg2"`` (the default).
        progress: See `solve`.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.

    Raises:
        ConvergenceError: A solver failed.
    """
    stated = statement_of(problem, linear=False)
    stated.refuse_limits("solve_full")
    comm = stated.comm
    with raise_on_all_ranks(comm):
        times, method = read_grid(grid, stated.breaks), read_scheme(scheme)
    with workspace(
        comm,
        petsc_options=petsc_options,
        petsc_options_prefix=petsc_options_prefix,
        form_compiler_options=form_compiler_options,
        jit_options=jit_options,
        progress=progress,
    ) as work:
        operators, optimum = linear_if_possible(
            stated,
            lambda plain: full_order_optimum(plain, work, method, times),
            lambda varying: optimum_on_mesh(varying, work, method, times),
        )
    seen = optimum.state @ operators.loads.outputs.T
    readout = Readout(operators.task, optimum.control, seen.like(total(comm, seen.coefficients)))
    run = Run(optimum, work.report, as_stated=True, readout=readout)
    return Solution(run, MeshFields(operators.embedding, problem=stated))
