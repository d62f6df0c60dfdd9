"""Estimates of the basis' error without a proof, from a coarser basis nested inside it.

Every other cause of error is bounded as usual, with the whole basis taken for the mesh.
"""

from __future__ import annotations

from dataclasses import replace

import numpy as np

from ..._util.report import Report
from ..adapt.goal import Goal
from ..model.coarser import Coarser
from ..model.dense import DenseSystem
from ..model.task import Task
from ..optimise.discrete import DiscreteProblem
from ..optimise.optimum import Optimum
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin
from .problem import ReducedProblem


def state_change(
    system: DenseSystem, coarser: Coarser, task: Task, control: Piecewise, grid: np.ndarray
) -> Piecewise:
    """The response to ``control``, less that of the system on the ``coarser`` subspace."""
    small, basis = system.diagonalised(coarser.rows)
    scheme = Galerkin(max(2, control.degree))
    problems = (DiscreteProblem(each, task, scheme, grid) for each in (system, small))
    fine, coarse = (problem.state(problem.moments(control)).steps for problem in problems)
    return fine - coarse @ basis


def with_estimated_basis(
    problem: ReducedProblem, coarser: Coarser, found: Optimum, goal: Goal, progress: Report
) -> Optimum:
    """With the basis' shares estimated from the optimum on the ``coarser`` subspace."""
    if not found.seems_infeasible:
        small = replace(problem, system=problem.system.diagonalised(coarser.rows)[0])
        guess = found.guess_for_own_grid
        other = small.optimise(goal, found.grid, guess, progress, rtol=goal.tol / 100)
        change = (found.control.function - other.control.function).norm()
        found = replace(found, shares=(found.shares or {}) | {"basis": coarser.weight * change})
    with progress.stage("bound"):
        return _with_limit_changes(problem, coarser, found) if found.limits else found


def without_proofs(found: Optimum) -> Optimum:
    """With None for the bounds that an estimated attempt found by taking its basis for the mesh."""
    return replace(found, state_bound=None, cost_gap=None)


def _with_limit_changes(problem: ReducedProblem, coarser: Coarser, found: Optimum) -> Optimum:
    """With the change in each limited reading, at the ends of the steps, as the basis' share."""
    system, task = problem.system, problem.task
    change = state_change(system, coarser, task, found.control.function, found.grid)
    readings = np.abs(change.ends @ system.loads.outputs.T).max(axis=0)
    reports = []
    for each in found.limits:
        share = 0.0 if each.limit.is_budget else float(readings[each.limit.rows].max(initial=0))
        shares, uncertainty = each.shares | {"basis": share}, each.uncertainty + share
        reports.append(replace(each, shares=shares, uncertainty=uncertainty))
    # The other dofs are checked through an error in M, so take one that would explain as much.
    radii = np.linalg.norm(problem.certificate.riesz_coordinates["strong"]["outputs"], axis=1)
    in_mass = float((readings[radii > 0] / radii[radii > 0]).max(initial=0))
    return replace(found, limits=tuple(reports), at_any_time=found.at_any_time | {"basis": in_mass})
