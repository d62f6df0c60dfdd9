"""Semismooth Newton for the bounded, time-discrete control problem."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from .._basics.errors import ConvergenceError
from .._constraints.bounds import Clipped
from .._time.piecewise import Piecewise
from .damping import continuation, step_length
from .iterate import Iterate, Optimality, nearest_to_zero, start_from

NewtonSystem = Callable[[np.ndarray, float, Piecewise], Piecewise]
"""Takes N, α and r to the solution of ``(I + N H / α) x = r``; see `Riccati`."""

MAX_NEWTON_STEPS = 200


def semismooth_newton(
    problem: Optimality,
    solve: NewtonSystem,
    *,
    gain: float,
    guess: Piecewise | None = None,
    rtol: float = 1e-13,
) -> tuple[Iterate, int]:
    """Solve the optimality system, and count the steps.

    Args:
        problem: What to solve.
        solve: Solves one Newton system.
        gain: An estimate of the norm of the control-to-state map.
        guess: An unclipped control near the optimum.
        rtol: The residual to reach, relative to the control, unless round-off forbids it.
    """
    alpha, steps = problem.alpha, 0
    if guess is not None:
        guess = problem.moments(guess)
        iterate = _step_from(problem, solve, alpha, guess, problem.bounds.clip(guess))
        iterate, steps, done = _iterate(iterate, solve, rtol, most=20)
        if done:
            return iterate, steps + 1

    iterate = start_from(problem, nearest_to_zero(problem))
    weights = continuation(alpha, gain**2) if problem.bounds.present.any() else [alpha]
    for stage, weight in enumerate(weights):
        if stage == 0:
            iterate = Iterate(problem, weight, iterate.moments, iterate.sensitivity)
        else:
            near = problem.scheme.coupling(iterate.proposal)
            iterate, steps = _step_from(problem, solve, weight, near, iterate.clipped), steps + 1
        last = weight == alpha
        iterate, taken, done = _iterate(iterate, solve, rtol if last else 1e-3, MAX_NEWTON_STEPS)
        steps += taken
    if not done:
        advice = "raise alpha" if problem.scheme.exact_adjoint else 'use scheme="dg2"'
        raise ConvergenceError(
            f"The optimiser did not converge in {steps} Newton steps; {advice}, or change grid."
        )
    return iterate, steps


def _step_from(
    problem: Optimality, solve: NewtonSystem, alpha: float, near: Piecewise, clipped: Clipped
) -> Iterate:
    """A full step with the active sets of ``near``, which outlast a change of grid or of α."""
    start = start_from(problem, clipped)
    start = Iterate(problem, alpha, start.moments, start.sensitivity)
    jacobian = clipped.jacobian(problem.grid, problem.scheme.degree)
    offset = problem.scheme.coupling(start.proposal) - near
    right = offset.like(np.einsum("jcab,jbc->jac", jacobian, offset.coefficients))
    step = solve(jacobian, alpha, right)
    return start.moved(step, problem.sensitivity(step, data=False), 1.0)


def _iterate(
    iterate: Iterate, solve: NewtonSystem, rtol: float, most: int
) -> tuple[Iterate, int, bool]:
    problem, best, largest = iterate.problem, np.inf, 0.0
    for steps in range(most + 1):
        gap, size = iterate.gap.norm(), iterate.moments.norm()
        largest = max(largest, size)
        size = max(size, 1e-6 * largest)
        at_round_off = best / 2 < gap < 1e-9 * size
        if gap <= rtol * size or at_round_off:
            return iterate, steps, True
        if steps == most or not np.isfinite(gap):
            break
        best = min(best, gap)
        jacobian = iterate.clipped.jacobian(problem.grid, problem.scheme.degree)
        iterate = _damped(iterate, solve(jacobian, iterate.alpha, iterate.gap), best)
    return iterate, most, False


def _damped(iterate: Iterate, step: Piecewise, best: float) -> Iterate:
    """Move along ``step`` so as to lower the dual cost, whose gradient is ``-H gap``."""
    change = iterate.problem.sensitivity(step, data=False)
    trials = {0.0: iterate, 1.0: iterate.moved(step, change, 1.0)}
    if trials[1.0].gap.norm() <= best / 2:
        return trials[1.0]
    pull = iterate.problem.scheme.coupling(change)

    def trial(length: float) -> Iterate:
        if length not in trials:
            trials[length] = iterate.moved(step, change, length)
        return trials[length]

    def slope(length: float) -> float:
        return -pull.dot(trial(length).gap)

    if (first := slope(0.0)) < 0:
        return trial(step_length(slope, first))
    # Euler's inexact adjoint is no gradient, so its step may not descend. Judge the residual.
    return min((trial(0.5**k) for k in range(8)), key=lambda near: near.gap.norm())
