"""`mesh_error`: the part of the control's error that its bound leaves out."""

from __future__ import annotations

import warnings
from collections.abc import Callable
from functools import partial

import numpy as np
from dolfinx import fem

from ..._mesh.enriched.indicators import apportion
from ..._mesh.enriched.restate import degree_of, restated
from ..._mesh.parallel.workspace import Options, workspace
from ..._mesh.statement.statement import Statement
from ..._util.errors import InfeasibleError, ToleranceError
from ..objects.fields import fields_of
from ..objects.mesh_error import MeshError
from ..objects.problem import problem_of
from ..objects.solution import Solution, run_of
from .solve import solve

# Each optimum is found to this share of their distance. Errors in time are nearly orthogonal to
# that of the mesh, so they change the distance by a few percent.
_NOISE = 0.25
_LOOSEST, _TIGHTEST = 1e-3, 1e-10  # tolerances: a looser one saves little; round-off bars the other
_NEGLIGIBLE = 1e-3  # of the solution's own error: a smaller distance is not worth resolving
# With more modes a digit costs more than a second try, so the first is as loose as the solution.
_FEW_MODES = 50
# Fields with more modes take more shapes in time, and leave more time in which to look at them.
_MODES_PER_LOOK, _FEWEST_LOOKS, _MOST_LOOKS = 5, 4, 24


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
    is then raised by what the higher degree still misses at corners.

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
    solver = partial(
        solve,
        progress=progress,
        petsc_options=petsc_options,
        petsc_options_prefix=petsc_options_prefix,
        form_compiler_options=form_compiler_options,
        jit_options=jit_options,
    )
    richer = restated(stated)
    distance, rich = _compare(solution, stated, richer, solver)
    looks = int(np.clip(rich.model.size // _MODES_PER_LOOK, _FEWEST_LOOKS, _MOST_LOOKS))
    # The grid has found where things happen, so the looks are spread like its points.
    times = np.quantile(rich.grid, np.linspace(0, 1, looks + 1))
    with workspace(stated.comm, None, None, form_compiler_options, jit_options) as work:
        fields = rich.state, rich.adjoint
        return MeshError(*apportion(distance, richer, stated.V, *fields, times, work))


def _compare(
    solution: Solution, stated: Statement, richer: Statement, solver: Callable[..., Solution]
) -> tuple[float, Solution]:
    """The distance between the two optima, and the richer one."""
    size = solution.control.norm or 1.0
    own = (solution.error_estimate or 0.0) / size
    floor = max(_NEGLIGIBLE * own, _TIGHTEST)
    is_hard = solution.model is not None and solution.model.size > _FEW_MODES
    tol = min(max(own if is_hard else _resolving(stated.V), floor), _LOOSEST)
    while True:
        pair, is_stuck = [], False
        for problem in (stated, richer):
            try:
                pair.append(solver(problem_of(problem), tol=tol))
            except ToleranceError as error:
                pair.append(error.solution)
                is_stuck = True
            except InfeasibleError as error:
                if problem is stated:
                    raise
                cause = "The limits can be kept on this mesh, but not one degree up."
                raise InfeasibleError(f"{cause} {error}", error.solution) from None
        distance = pair[0].control.distance(pair[1].control)
        noise = max(each.error_estimate or 0.0 for each in pair)
        if noise <= _NOISE * distance or tol <= floor or distance == 0:
            return distance, pair[1]
        if is_stuck:
            warnings.warn(
                f"The controls on the two spaces differ by {distance:.1e}, but could be found only "
                f"to {noise:.1e}. The mesh's error may be anything up to about their sum.",
                stacklevel=3,
            )
            return distance, pair[1]
        tol = max(min(_NOISE * distance / size, tol) / 2, floor)


def _resolving(space: fem.FunctionSpace) -> float:
    """A tolerance that shows the error of a smooth problem, which is about h² at degree 1."""
    h_squared = space.dofmap.index_map.size_global ** (-2 / space.mesh.topology.dim)
    return max(_NOISE / 2 * h_squared ** degree_of(space), _LOOSEST**2)
