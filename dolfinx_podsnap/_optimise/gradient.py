"""The paper's optimiser."""

from __future__ import annotations

from .._basics.errors import ConvergenceError
from .iterate import Iterate, Optimality, nearest_to_zero, project, start_from

MAX_GRADIENT_STEPS = 2000


def projected_gradient(problem: Optimality, rtol: float = 1e-9) -> tuple[Iterate, int]:
    """Projected gradient steps with Armijo's rule."""
    alpha, coupling = problem.alpha, problem.scheme.coupling
    first = nearest_to_zero(problem)
    control, iterate, length = first.function, start_from(problem, first), 1 / alpha
    for steps in range(MAX_GRADIENT_STEPS):
        if iterate.gap.norm() <= rtol * iterate.moments.norm():
            return iterate, steps
        gradient = control * alpha + coupling(iterate.sensitivity)
        length = min(2 * length, 1 / alpha)
        for _ in range(60):
            moved = problem.bounds.clip(control - gradient * length).function
            move = moved - control
            step = project(problem, move)
            change = problem.sensitivity(step, data=False)
            # The cost is quadratic, so its change follows from gradients, free of cancellation.
            curvature = alpha * move.norm() ** 2 + step.dot(coupling(change))
            descent = move.dot(gradient.on(move.breaks, move.degree))
            if min(descent, -(move.norm() ** 2) / length) * 0.75 + curvature / 2 <= 0:
                break
            length /= 2
        control, iterate = moved, iterate.moved(step, change, 1.0)
    raise ConvergenceError(
        f"The projected gradient method did not converge in {MAX_GRADIENT_STEPS} steps; "
        'use optimizer="newton".'
    )
