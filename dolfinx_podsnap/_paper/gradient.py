"""The paper's optimiser."""

from __future__ import annotations

from .._dense.optimise.iterate import Iterate, Optimality, nearest_to_zero, project, start_from
from .._util.errors import ConvergenceError

MAX_GRADIENT_STEPS = 2000


def projected_gradient(problem: Optimality, rtol: float = 1e-9) -> tuple[Iterate, int]:
    """Projected gradient steps with Armijo's rule."""
    law, coupling = problem.law, problem.scheme.coupling
    first, longest = nearest_to_zero(problem), 1 / law.weights.min()
    control, iterate, length = first.function, start_from(problem, law, first), longest
    for steps in range(MAX_GRADIENT_STEPS):
        if iterate.gap.norm() <= rtol * iterate.moments.norm():
            return iterate, steps
        gradient = law.residual(control, coupling(iterate.sensitivity))
        length = min(2 * length, longest)
        for _ in range(60):
            moved = law.bounds.clip(control - gradient * length).function
            move = moved - control
            step = project(problem, move)
            change = problem.sensitivity(step, data=False)
            # The cost is quadratic, so its change follows from gradients, free of cancellation.
            curvature = move.dot(move @ law.matrix) + step.dot(coupling(change))
            descent = move.dot(gradient.on(move.breaks, move.degree))
            if min(descent, -(move.norm() ** 2) / length) * 0.75 + curvature / 2 <= 0:
                break
            length /= 2
        control, iterate = moved, iterate.moved(step, change, 1.0)
    raise ConvergenceError(
        f"The projected gradient method did not converge in {MAX_GRADIENT_STEPS} steps; "
        'use optimizer="newton".'
    )
