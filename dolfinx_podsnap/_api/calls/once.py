"""Algorithm 1 of Alla, Gräßle and Hinze, run once."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._dense.adapt.goal import Goal
from ..._dense.adapt.refinement import Round
from ..._dense.linear.problem import OPTIMIZERS
from ..._dense.optimise.optimum import Optimum
from ..._dense.time.schemes import Galerkin, read_scheme
from ..._mesh.basis.growth import Growth
from ..._mesh.basis.pod import Truncation
from ..._mesh.basis.reduction import Reduction, pod_of, reduce, wrap
from ..._mesh.basis.snapshots import TrainingInput
from ..._mesh.basis.space import KrylovSpace
from ..._mesh.basis.targets import ErrorWeights
from ..._mesh.forms.matrices import INNER_PRODUCTS
from ..._mesh.loads.operators import assemble
from ..._mesh.parallel.ranks import on_root, raise_on_all_ranks, same_on_all_ranks
from ..._mesh.parallel.workspace import Options, workspace
from ..._paper.locate.locate import MAX_LOCATED_POINTS, Budget
from ..._paper.locate.spacetime import METHODS
from ..._util import checks
from ..._util.report import Report
from ..objects.control import bounded_of, read_control
from ..objects.problem import ControlProblem, statement_of
from ..objects.solution import Run, Solution
from .coarse import coarse_stage, read_coarse

SNAPSHOT_ACCURACY = 1e-11
_ACCURATE = ErrorWeights(
    relative_state=1 / SNAPSHOT_ACCURACY, relative_adjoint=1 / SNAPSHOT_ACCURACY
)


def solve_once(
    problem: ControlProblem,
    *,
    points: int | None = None,
    grid: Any = None,
    modes: int | None = None,
    pod_tol: float | None = None,
    coarse: ControlProblem | None = None,
    state_refinements: int = 0,
    snapshot_control: Any = None,
    inner_product: str = "L2",
    scheme: str | None = None,
    optimizer: str = "newton",
    locate_method: str = "newton",
    progress: bool | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> Solution:
    """Run Algorithm 1 once, on a fixed budget. The solution has its error bound.

    Collective. Give ``points`` or ``grid``, and ``modes`` or ``pod_tol``.

    Args:
        problem: The problem on the fine mesh.
        points: The size of the adaptive grid, both ends included.
        grid: Times to use in place of the adaptive grid.
        modes: How many. If the snapshots hold fewer above round-off, a warning says so.
        pod_tol: Keep the fewest modes with ``tail <= pod_tol² * sum(eigenvalues)``.
        coarse: The same problem on a coarse mesh. By default a small space is chosen.
        state_refinements: How many points step 4 adds for the state's sake.
        snapshot_control: What drives the snapshots: numbers, a `TimeSeries` or a function of t.
            By default the coarse control; the paper's tables use 0.
        inner_product: Of the POD: ``"L2"`` or ``"H1"``.
        scheme: ``"euler"`` (the paper's), ``"dg0"``, ``"dg1"`` or ``"dg2"`` (the default).
        optimizer: ``"newton"``, or the paper's projected ``"gradient"`` method.
        locate_method: ``"newton"``, or the paper's ``"fixed_point"`` iteration.
        progress: See `solve`.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.

    Raises:
        ConvergenceError: A solver failed.
    """
    stated = statement_of(problem)
    stated.refuse_limits("solve_once")
    comm = stated.comm
    with raise_on_all_ranks(comm):
        budget = Budget.read(stated.breaks, points=points, grid=grid)
        keep, method = Truncation.read(modes, pod_tol=pod_tol), read_scheme(scheme)
        small = read_coarse(stated, coarse)
        extra = checks.count("state_refinements", state_refinements or 0, 0, MAX_LOCATED_POINTS)
        product = checks.choice("inner_product", inner_product or "L2", INNER_PRODUCTS)
        checks.choice("optimizer", optimizer, OPTIMIZERS)
        checks.choice("locate_method", locate_method, METHODS)
    control = None
    if snapshot_control is not None:
        given = "snapshot_control", snapshot_control, stated.breaks, len(stated.controls)
        control = same_on_all_ranks(comm, lambda: read_control(*given, stated.names))

    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options
    with workspace(comm, *options, progress) as work:
        report, operators = work.report, assemble(stated, work)
        with report.stage("snapshots"):
            space = KrylovSpace(operators, SNAPSHOT_ACCURACY / 10)

        # Steps 1 to 4: the time grid and the coarse control.
        location, times = None, budget.grid
        if times is None or control is None or extra:
            location, times = coarse_stage(
                operators, space.diagonalised()[0], small, budget, locate_method, extra
            )
            report.say(f"located {len(times)} times")
            control = bounded_of(location.control).function if control is None else control

        # Step 5: snapshots on the fine mesh. The factors give p and p' the units of y.
        with report.stage("snapshots"):
            growth = Growth(space, SNAPSHOT_ACCURACY / 10)
            drive = TrainingInput(operators.task, method, times, control)
            growth.grow(drive, lambda _: _ACCURATE)
            system, rotation = space.diagonalised()
            per_state = 1 / operators.matrices.coupling
            rows = drive.snapshots(system).weighted(1.0, per_state / stated.T, per_state) @ rotation
        report.say(f"took snapshots in a space of {len(space)} vectors")

        # Step 6: the POD basis and the reduced model.
        with report.stage("pod"):
            pod = pod_of(space, rows, keep, product, SNAPSHOT_ACCURACY)
            reduction = on_root(comm, lambda: reduce(growth, pod.modes))

        # Step 7: the reduced problem.
        optimum = _optimise(comm, reduction, method, times, optimizer, report)
        rounds = [Round(len(times), reduction.reduced.size, optimum.bound, optimum.shares or {})]
        with report.stage("pod"):
            return wrap(space, reduction, pod, Run(optimum, report, None, rounds, times), location)


def _optimise(
    comm: Any, model: Reduction, scheme: Galerkin, grid: np.ndarray, optimizer: str, report: Report
) -> Optimum:
    def run() -> tuple[Optimum, int]:
        goal = Goal(0.0, 0.0, scheme, len(grid))
        found = model.reduced.optimise(goal, grid, None, report, optimizer)[0]
        return found, report.counts["iterations"]

    with report.stage("optimise"):
        optimum, report.counts["iterations"] = on_root(comm, run)
    return optimum
