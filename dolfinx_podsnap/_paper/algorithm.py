"""Algorithm 1 of Alla, Gräßle and Hinze, run once."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from .._dense.adapt.goal import Goal
from .._dense.linear.problem import ReducedProblem
from .._dense.optimise.discrete import DiscreteProblem
from .._dense.optimise.optimum import Optimum
from .._dense.time.piecewise import Piecewise
from .._dense.time.schemes import Galerkin
from .._mesh.basis.builder import certified
from .._mesh.basis.error_weights import for_any_bound
from .._mesh.basis.growth import Growth
from .._mesh.basis.pod import Truncation
from .._mesh.basis.reduction import ModelOnMesh, model_of, pod_of
from .._mesh.basis.snapshots import TrainingInput
from .._mesh.basis.space import KrylovSpace
from .._mesh.basis.targets import ErrorWeights
from .._mesh.loads.operators import assemble
from .._mesh.parallel.ranks import on_root
from .._mesh.parallel.workspace import Workspace
from .._mesh.statement.statement import Statement
from .._util.report import Report
from .coarse import CoarseResult, coarse_steps
from .gradient import projected_gradient
from .locate.locate import GridRequest

OPTIMIZERS = ("newton", "gradient")
# The snapshots' relative error. It is far below the POD's tail in any of the paper's tables.
SNAPSHOT_ACCURACY = 1e-11
_ACCURATE = ErrorWeights(
    relative_state=1 / SNAPSHOT_ACCURACY, relative_adjoint=1 / SNAPSHOT_ACCURACY
)


@dataclass(frozen=True, kw_only=True)
class Settings:
    """The checked arguments of `solve_once`, under their names there."""

    budget: GridRequest
    truncation: Truncation
    coarse: Statement | None
    state_refinements: int
    snapshot_control: Piecewise | None
    inner_product: str
    scheme: Galerkin
    optimizer: str
    locate_method: str


def algorithm_1(
    problem: Statement, work: Workspace, settings: Settings
) -> tuple[Optimum, ModelOnMesh, CoarseResult | None]:
    """The optimum with its bound, its model, and the result of step 1 if that ran. Collective."""
    comm, report, operators = problem.comm, work.report, assemble(problem, work)
    with report.stage("snapshots"):
        space = KrylovSpace(operators, SNAPSHOT_ACCURACY / 10)

    # Steps 1 to 4: the time grid and the coarse control.
    coarse, grid, control = None, settings.budget.grid, settings.snapshot_control
    if grid is None or control is None or settings.state_refinements:
        coarse = coarse_steps(
            operators,
            space.diagonalised()[0],
            settings.coarse,
            settings.budget,
            settings.locate_method,
            settings.state_refinements,
        )
        grid, control = coarse.grid, control or coarse.located.control.function
        report.say(f"located {len(grid)} times")

    # Step 5: snapshots on the fine mesh. The factors give p and p' the units of y.
    with report.stage("snapshots"):
        growth = Growth(space, SNAPSHOT_ACCURACY / 10)
        training = TrainingInput(operators.task, settings.scheme, grid, control)
        whole = growth.grow(training, lambda _: _ACCURATE)[1]
        system, rotation = space.diagonalised()
        per_state = 1 / operators.matrices.coupling
        snapshots = training.snapshots(system).weighted(1.0, per_state / problem.T, per_state)
    report.say(f"took snapshots in a space of {len(space)} vectors")

    # Step 6: the POD basis and the reduced model.
    with report.stage("pod"):
        rows = snapshots @ rotation
        pod = pod_of(space, rows, settings.truncation, settings.inner_product, SNAPSHOT_ACCURACY)
        reduction = certified(growth, training, whole, pod.modes, for_any_bound(operators.task))

    # Step 7: the reduced problem.
    with report.stage("optimise"):
        optimum, report.counts["iterations"] = on_root(
            comm, lambda: _optimum(reduction.reduced, grid, settings, report)
        )
    with report.stage("pod"):
        return optimum, model_of(space, reduction, pod, grid, optimum.control.unprojected), coarse


def _optimum(
    reduced: ReducedProblem, grid: np.ndarray, settings: Settings, report: Report
) -> tuple[Optimum, int]:
    """The scheme's own optimum, state and cost, with their bounds; and the count of iterations."""
    if settings.optimizer == "gradient":
        problem = DiscreteProblem(reduced.system, reduced.task, settings.scheme, grid)
        iterate, steps = projected_gradient(problem)
        found = Optimum.of(problem, iterate)
        report.counts["iterations"] += steps
    else:
        goal = Goal(tol=0.0, atol=0.0, scheme=settings.scheme, max_points=len(grid))
        found = reduced.optimise(goal, grid, None, report)
    with report.stage("bound"):
        bound = reduced.bound(found)
    found = replace(
        found, shares=bound.shares, routes=bound.routes, state_bound=bound.scheme_state_bound
    )
    return found, report.counts["iterations"]
