"""`mesh_error`: the part of the control's error that its bound leaves out."""

from __future__ import annotations

from typing import Any

from ..._mesh.enriched.comparison import estimate_mesh_error
from ..._mesh.enriched.excess import limit_excesses
from ..._mesh.enriched.restate import restated
from ..._mesh.parallel.workspace import Options, workspace
from ..._mesh.statement.statement import Statement
from ..objects.fields import fields_of
from ..objects.mesh_error import MeshError
from ..objects.problem import problem_of
from ..objects.solution import Simulation, Solution, readout_of, run_of
from .simulate import simulate
from .solve import solve


def mesh_error(
    solution: Solution,
    *,
    progress: bool | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> MeshError:
    """Estimate how far the optimum on this mesh is from the exact one, and find the cells to blame.

    Collective. The problem is solved on its own space and on that of the next degree, with the
    values that its ``Function``s and ``Constant``s have now. The distance between the two controls
    is then raised by what the higher degree still misses at corners, and where good conductors
    touch at a point. The solution's own control is simulated one degree up, to check its limits.

    Both spaces share the mesh and the data, so the estimate cannot see:

    - a curved wall or interface that was meshed by straight facets;
    - the error of data given as a ``Function``, wall values included;
    - terms that depend on the cells' size, such as stabilisation;
    - a layer or a heater far thinner than a cell.

    Args:
        solution: From `solve`, `solve_once` or `solve_full`. Its own accuracy matters little.
        progress, petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As for
            `solve`.

    Raises:
        InfeasibleError: No control keeps the limits on one of the two spaces.

    Warns:
        UserWarning: The two controls could not be found accurately enough to tell them apart.
    """
    if not run_of(solution).as_stated:
        raise ValueError(
            "solution must come from solve, solve_once or solve_full. A model may have solved with "
            "other data than its problem's, so state those as a ControlProblem and solve that."
        )
    stated = fields_of(solution).problem
    if (cell := stated.V.mesh.basix_cell().name) in ("prism", "pyramid"):
        raise ValueError(f"mesh_error needs simplices, quadrilaterals or hexahedra, not {cell}s.")
    options: dict[str, Any] = {
        "progress": progress,
        "petsc_options": petsc_options,
        "petsc_options_prefix": petsc_options_prefix,
        "form_compiler_options": form_compiler_options,
        "jit_options": jit_options,
    }

    def optimum(problem: Statement, tol: float) -> Solution:
        return solve(problem_of(problem), tol=tol, **options)

    def response(problem: Statement, tol: float) -> Simulation:
        return simulate(problem_of(problem), solution.control, tol=tol, **options)

    richer = restated(stated)
    with workspace(stated.comm, None, None, form_compiler_options, jit_options) as work:
        estimate, indicators = estimate_mesh_error(solution, stated, richer, optimum, work)
        limits = limit_excesses(richer, response, readout_of, work)
    return MeshError(estimate=estimate, indicators=indicators, limits=limits)
