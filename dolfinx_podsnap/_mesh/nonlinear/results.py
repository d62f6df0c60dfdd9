"""From the last round of a nonlinear call to what the user is given of it."""

from __future__ import annotations

import warnings
from dataclasses import dataclass

import numpy as np

from ..._dense.adapt.goal import Goal
from ..._dense.nonlinear.collocation import Steps
from ..._dense.nonlinear.error_report import Assessed
from ..._dense.nonlinear.estimate import CONTROL, STATE
from ..._dense.optimise.optimum import Optimum
from ..._dense.time.piecewise import Piecewise
from ..._dense.time.schemes import Galerkin
from ..basis.pod import Modes, Truncation, decompose, new_identifier
from ..loads.operators import Operators
from ..parallel.workspace import Workspace
from ..statement.statement import Statement
from .adaptive import adapt_nonlinear
from .mesh_problem import MeshProblem
from .reduction import Reduction
from .unreduced import Unreduced


@dataclass(frozen=True)
class Rotation:
    """The POD of a reduction's trajectories.

    Attributes:
        to_modes: Takes the equations' coordinates x to the coefficients ``x @ to_modes``. Its rows
            for the Dirichlet values are zero.
    """

    modes: Modes
    to_modes: np.ndarray


def rotation(reduction: Reduction, *paths: Piecewise) -> Rotation:
    """Order the basis by the POD of ``paths``, each scaled to the first one's norm. Collective."""
    problem, own = reduction.space.problem, slice(reduction.space.problem.forcing.walls, None)
    first = paths[0].part(own).norm() or 1.0
    snapshots = np.concatenate(
        [path.part(own).rows() * first / (path.part(own).norm() or 1.0) for path in paths]
    )
    floor = 1e-14 * float(np.linalg.norm(snapshots))
    with problem.work.report.stage("pod"):
        directions, values = decompose(problem.work, problem.comm, snapshots, floor, Truncation())
        rows = directions @ reduction.space.rows
    modes = Modes(problem.embedding, rows, values, "L2", new_identifier(problem.comm))
    return Rotation(modes, np.pad(directions.T, [(own.start, 0), (0, 0)]))


def warn_of_doubts(assessed: Assessed) -> None:
    """Say in which ways an accepted solution is less sharp than its tolerance suggests."""
    found, time = assessed.found, assessed.time
    error = sum(assessed.by_cause(CONTROL).values())
    if assessed.floor:
        norm = found.optimum.control.norm
        warnings.warn(
            f"The cost meets tol, but the control is determined only to {error / norm:.1e} of its "
            f"norm, and the state to {assessed.floor / norm:.1e}: with this alpha, the kinks in "
            "the forms move the optimum by more than tol. Raise alpha, or call plan.",
            stacklevel=6,
        )
    if time is not None and time.drift > assessed.allowed[STATE]:
        warnings.warn(
            f"The part is unstable: it magnifies a disturbance {found.growth:.1e} times. The state "
            "and the cost are those of the optimum, which the control keeps only with feedback.",
            stacklevel=6,
        )


def optimum_on_mesh(
    stated: Statement, work: Workspace, scheme: Galerkin, grid: np.ndarray, rtol: float = 1e-8
) -> tuple[Operators, Optimum]:
    """For `solve_full`. A rough reduced solve gives the first guess and the Hessian. Collective."""
    problem = MeshProblem(stated, work, 1e-3 * rtol)
    adapted = adapt_nonlinear(problem, Goal.read(1e-2, 0))
    if adapted.stop is not None:
        raise adapted.stop
    result, steps = adapted.best.result, Steps(problem.forcing, scheme, grid)
    with work.report.stage("optimise"):
        unreduced = Unreduced(result.reduction, result.assessed.found, steps, rtol)
        return problem.operators, unreduced.optimum()
