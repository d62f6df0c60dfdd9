"""Semismooth Newton for the bounded, time-discrete control problem."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import replace

import numpy as np

from ..._util.errors import ConvergenceError
from ..constraints.bounds import Clipped
from ..constraints.projection import Jacobian, PointwiseProjection
from ..time.piecewise import Piecewise
from .damping import continuation, step_length
from .iterate import Iterate, Optimality, nearest_to_zero, project, start_from

NewtonSystem = Callable[[Jacobian, Piecewise], Piecewise]
"""Takes N and r to the solution of ``(I + N H) x = r``; see `Riccati`."""

MAX_NEWTON_STEPS = 200
WARM_STEPS = 20  # a guess that needs more is no better than a cold start
EXACT, ROUGH = 1e-13, 1e-3  # relative residuals: at the end, and during continuation in α


def semismooth_newton(
    problem: Optimality,
    solve: NewtonSystem,
    *,
    gain: float,
    guess: Piecewise | None = None,
    rtol: float = EXACT,
) -> tuple[Iterate, int]:
    """Solve the optimality system, and count the steps.

    Args:
        problem: The fixed-point equation, in the simplest case ``u = clip(-Bᵀp(u) / α)``.
        solve: Solves one Newton system.
        gain: An estimate of the norm of the control-to-state map.
        guess: An unclipped control near the optimum.
        rtol: The residual to reach, relative to the control, unless round-off forbids it.
    """
    law, steps = problem.law, 0
    if guess is not None:
        near = law.bounds.clip(problem.scheme.load(guess, problem.grid))
        iterate, steps, done = converge(step_from(problem, solve, law, near), solve, rtol)
        if done:
            return iterate, steps + 1

    least = float(law.weights.min())
    weights = continuation(least, gain**2) if law.bounds.present.any() else [least]
    for stage, weight in enumerate(weights):
        raised = replace(law, matrix=law.matrix + np.diag(np.maximum(weight - law.weights, 0)))
        if stage == 0:
            iterate = start_from(problem, raised, nearest_to_zero(problem))
        else:
            iterate, steps = step_from(problem, solve, raised, iterate.clipped), steps + 1
        wanted = rtol if weight == least else ROUGH
        iterate, taken, done = converge(iterate, solve, wanted, MAX_NEWTON_STEPS)
        steps += taken
    if not done:
        advice = "raise alpha" if problem.scheme.exact_adjoint else 'use scheme="dg2"'
        raise ConvergenceError(
            f"The optimiser did not converge in {steps} Newton steps; {advice}, or change grid."
        )
    return iterate, steps


def step_from(
    problem: Optimality, solve: NewtonSystem, law: PointwiseProjection, near: Clipped
) -> Iterate:
    """Take a full Newton step with the active sets of ``near``.

    Active sets are a good guess even if they come from another grid, or from other weights α.
    """
    start = start_from(problem, law, near)
    right = project(problem, law.correction(near, problem.scheme.coupling(start.sensitivity)))
    step = solve(law.jacobian(near, problem.grid, problem.scheme.degree), right)
    return start.moved(step, problem.sensitivity(step, data=False), 1.0)


def converge(
    iterate: Iterate, solve: NewtonSystem, rtol: float, most: int = WARM_STEPS
) -> tuple[Iterate, int, bool]:
    """Take damped Newton steps. Return the last iterate, their count, and whether it converged."""
    problem, best, largest = iterate.problem, np.inf, 0.0
    for steps in range(most + 1):
        gap, size = iterate.size(iterate.gap), iterate.size(iterate.moments)
        largest = max(largest, size)
        size = max(size, 1e-6 * largest)
        at_round_off = best / 2 < gap < 1e-9 * size
        if gap <= rtol * size or at_round_off:
            return iterate, steps, True
        if steps == most or not np.isfinite(gap):
            break
        best = min(best, gap)
        jacobian = iterate.law.jacobian(iterate.clipped, problem.grid, problem.scheme.degree)
        iterate = _damped(iterate, solve(jacobian, iterate.gap), best)
    return iterate, most, False


def _damped(iterate: Iterate, step: Piecewise, best: float) -> Iterate:
    """Search along ``step`` until the residual ``gap`` is orthogonal to the sensitivity's change.

    Without limits that lowers the dual cost, whose gradient is ``-H gap``; with limits and no
    bounds it lowers the cost itself. With both, the slope still rises along the step. The full
    step is taken at once if it halves ``best``, the least residual so far.
    """
    change = iterate.problem.sensitivity(step, data=False)
    trials = {0.0: iterate, 1.0: iterate.moved(step, change, 1.0)}
    if iterate.size(trials[1.0].gap) <= best / 2:
        return trials[1.0]
    output_load = iterate.problem.scheme.coupling(change)

    def trial(length: float) -> Iterate:
        if length not in trials:
            trials[length] = iterate.moved(step, change, length)
        return trials[length]

    def slope(length: float) -> float:
        return -output_load.dot(trial(length).gap)

    if (first := slope(0.0)) < 0:
        return trial(step_length(slope, first))
    # Euler's inexact adjoint is no gradient, so its step may not descend. Judge the residual.
    return min((trial(0.5**k) for k in range(8)), key=lambda near: near.size(near.gap))
