"""`solve_once`: the paper's Algorithm 1 on a fixed budget."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

from ..._dense.adapt.error_report import Round
from ..._dense.time.schemes import read_scheme
from ..._mesh.basis.pod import Truncation
from ..._mesh.forms.matrices import INNER_PRODUCTS
from ..._mesh.parallel.ranks import raise_on_all_ranks, same_on_all_ranks
from ..._mesh.parallel.workspace import Options, workspace
from ..._paper.algorithm import OPTIMIZERS, Settings, algorithm_1
from ..._paper.locate.locate import MAX_LOCATED_POINTS, GridRequest
from ..._paper.locate.spacetime import METHODS
from ..._util import checks
from ..objects.control import read_control
from ..objects.problem import ControlProblem, statement_of
from ..objects.solution import Run, Solution
from .coarse import read_coarse
from .results import as_solution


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
        settings = Settings(
            budget=GridRequest.read(stated.breaks, points=points, grid=grid),
            truncation=Truncation.read(modes, pod_tol=pod_tol),
            scheme=read_scheme(scheme),
            coarse=read_coarse(stated, coarse),
            state_refinements=checks.count(
                "state_refinements", state_refinements or 0, 0, MAX_LOCATED_POINTS
            ),
            inner_product=checks.choice("inner_product", inner_product or "L2", INNER_PRODUCTS),
            optimizer=checks.choice("optimizer", optimizer, OPTIMIZERS),
            locate_method=checks.choice("locate_method", locate_method, METHODS),
            snapshot_control=None,
        )
    if snapshot_control is not None:
        size, names = len(stated.controls), stated.names
        control = same_on_all_ranks(
            comm,
            lambda: read_control("snapshot_control", snapshot_control, stated.breaks, size, names),
        )
        settings = replace(settings, snapshot_control=control)

    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options
    with workspace(comm, *options, progress) as work:
        optimum, model, located = algorithm_1(stated, work, settings)
    only_round = Round(
        points=len(optimum.grid),
        modes=model.record.reduced.size,
        error_bound=optimum.bound,
        error_by_cause=optimum.shares or {},
    )
    run = Run(optimum, work.report, rounds=[only_round], snapshot_grid=optimum.grid)
    return as_solution(run, model, located)
