"""Steps 1 to 4 for a fine problem: on the user's coarse mesh, or on a small projection."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._dense.model.dense import DenseSystem
from .._dense.time.grids import with_jumps
from .._mesh.adaptive.optimal_control import Start
from .._mesh.forms.embedding import Embedding
from .._mesh.loads.operators import Operators, assemble
from .._mesh.parallel.ranks import on_root, raise_on_all_ranks
from .._mesh.statement.statement import Statement
from .locate.locate import GridRequest, Located, locate, refine_for_state
from .locate.model_problem import ModelProblem

# The first grid of `solve` has these points, one more for each breakpoint, and some before and
# after each jump in the data.
_POINTS, _PER_JUMP = 17, 6
# The space-time system grows with points times controls, so it has at most this many points or, if
# that is more, this many control unknowns.
_MOST_POINTS, _MOST_UNKNOWNS = 99, 1500
# Below this share of the cost's curvature, α shows the same times at far more Newton steps.
_LEAST_ALPHA = 1e-3


@dataclass(frozen=True)
class CoarseResult:
    """The result of step 1, the grid after step 4, and the coarse mesh's dofs if it had one."""

    located: Located
    grid: np.ndarray
    embedding: Embedding | None


def coarse_steps(
    operators: Operators,
    projection: DenseSystem,
    coarse: Statement | None,
    budget: GridRequest,
    method: str = "newton",
    state_refinements: int = 0,
) -> CoarseResult:
    """Run on ``coarse`` or, without it, on ``projection``. Collective."""
    comm, work = operators.comm, operators.work

    def steps(problem: ModelProblem) -> tuple[Located, np.ndarray]:
        located = locate(problem, budget, method)
        return located, refine_for_state(problem, located, state_refinements)

    with work.report.stage("locate"):
        if coarse is None:
            located, grid = on_root(
                comm, lambda: steps(ModelProblem.projected(operators, projection))
            )
            return CoarseResult(located, grid, None)
        # The coarse mesh may have its own communicator. If it shares ours, so do its errors.
        with raise_on_all_ranks(comm):
            small = assemble(coarse, work)
            located, grid = steps(ModelProblem.on_mesh(small))
        grid, control = comm.bcast((grid, located.control))
        return CoarseResult(replace(located, control=control), grid, small.embedding)


def located_start(
    operators: Operators, projection: DenseSystem, coarse: Statement | None, max_points: int
) -> Start:
    """The first grid and control of `solve`, from step 1. Collective."""
    task = operators.task
    jumps = len(with_jumps(task.breaks[[0, -1]], task.data, max_points)) - 2
    points = _POINTS + len(task.breaks) - 2 + _PER_JUMP * jumps
    points = min(points, max_points, max(_MOST_POINTS, _MOST_UNKNOWNS // task.bounds.size))
    budget = GridRequest(points, least_alpha=_LEAST_ALPHA * projection.gain(task) ** 2)
    found = coarse_steps(operators, projection, coarse, budget)
    return Start(found.grid, found.located.control, location=found)
