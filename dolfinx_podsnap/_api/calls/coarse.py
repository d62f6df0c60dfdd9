"""`locate_snapshots`: step 1 of the paper alone, and the check of a coarse problem."""

from __future__ import annotations

from typing import Any

from ..._mesh.loads.operators import assemble
from ..._mesh.parallel.ranks import raise_on_all_ranks
from ..._mesh.parallel.workspace import Options, workspace
from ..._mesh.statement.statement import Statement
from ..._paper.locate.locate import GridRequest, locate
from ..._paper.locate.model_problem import ModelProblem
from ..._paper.locate.spacetime import METHODS
from ..._util import checks
from ..._util.errors import ToleranceError
from ..objects.location import Location
from ..objects.mesh_fields import MeshFields
from ..objects.problem import ControlProblem, statement_of


def locate_snapshots(
    problem: ControlProblem,
    *,
    points: int | None = None,
    tol: float | None = None,
    grid: Any = None,
    method: str = "newton",
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> Location:
    """Step 1 alone: an adaptive time grid from the space-time problem on the problem's mesh.

    Collective. Give one of ``points``, ``tol`` and ``grid``.

    Args:
        problem: Usually on a coarse mesh: the system has two unknowns per dof and time.
        points: The size of the grid, both ends included.
        tol: Refine until ``estimate <= tol``.
        grid: Solve on these times, and do not refine.
        method: ``"newton"``, or the paper's ``"fixed_point"``, which needs a large α.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.

    Raises:
        ConvergenceError: The nonlinear or the linear solver failed.
        ToleranceError: ``tol`` needs more points than the limit.
    """
    stated = statement_of(problem)
    comm = stated.comm
    with raise_on_all_ranks(comm):
        budget = GridRequest.read(stated.breaks, points=points, tol=tol, grid=grid)
        checks.choice("method", method, METHODS)
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options
    with workspace(comm, *options) as work:
        operators = assemble(stated, work)
        located = locate(ModelProblem.on_mesh(operators), budget, method, alone=True)
    location = Location(located, MeshFields(operators.embedding))
    if tol is not None and location.estimate > budget.tol:
        raise ToleranceError(
            f"The estimate is {location.estimate:.2e} at the limit of {budget.points} points; "
            "raise tol.",
            location,
        )
    return location


def read_coarse(problem: Statement, coarse: Any) -> Statement | None:
    if coarse is None:
        return None
    small = statement_of(coarse, "coarse")
    for name, own, other in (
        ("T", problem.T, small.T),
        ("number of controls", len(problem.controls), len(small.controls)),
    ):
        if own != other:
            raise ValueError(f"coarse must have the problem's {name}, {own}, but has {other}.")
    return small
