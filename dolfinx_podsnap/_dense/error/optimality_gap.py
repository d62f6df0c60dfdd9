"""How far the cost of `solve` can be above the least within the user's own limits.

Weak duality gives ``J(ũ) - J* <= Γ + a²/2 + b²/(2α)``, with ``Γ = ∫ μᵀ(-c̃) dt`` for the true
excess c̃. See docs/theory/method.md. A target that had to be sampled adds a constant to every
cost, ``½ ∫ c(y_d, y_d) dt``. Its fit in time is taken as exact.
"""

from __future__ import annotations

import numpy as np

from ..model.profiles import L2
from ..model.task import Task
from ..time import legendre
from ..time.piecewise import Piecewise, merge
from .bound import ErrorBound
from .residuals import Residuals
from .state_error import EPS


def complementarity(multiplier: Piecewise, excess: Piecewise, errors: np.ndarray) -> float:
    """At least one limit's part of Γ, if ``errors`` bound ``|c̃ - excess|`` for each row."""
    slack = Piecewise.constant(excess.breaks, errors) - excess
    breaks, degree = merge(slack.breaks, multiplier.breaks), max(slack.degree, multiplier.degree)
    return multiplier.on(breaks, degree).dot(slack.on(breaks, degree))


def optimality_gap(
    residuals: Residuals,
    task: Task,
    bound: ErrorBound,
    control: Piecewise,
    tracking: float,
    from_limits: float,
) -> float:
    """At least the cost along ``bound.state``, less the least cost of any admissible control.

    Args:
        residuals, task: The reduced problem.
        bound, control: The control's error bound, which gives a and b, and the control itself.
        tracking: The control's cost without the term in α.
        from_limits: At least Γ.
    """
    a, b = bound.a, bound.b
    # The reported cost is that of a state that is slightly off, and of fitted data.
    in_readings = float(np.linalg.norm(task.sensor_scales * task.offset_errors[L2]))
    of_cost = (bound.state_in_cost_norm + in_readings) * np.sqrt(2 * tracking)
    if in_load := residuals.data_size(bound.task.target, "target"):
        # A Legendre polynomial is largest at its end, which bounds |y(t)| for all t.
        lengths = np.linalg.norm(bound.state.coefficients, axis=2)
        of_cost += in_load * (lengths @ legendre.end_values(bound.state.degree)).max()
    of_cost += task.alphas.max() * task.bounds.error * control.norm()
    # The cost is computed as a sum of squares and products, whose terms may cancel.
    rounding = 100 * EPS * (tracking + task.total_energy() + task.terminal_energy)
    return max(float(of_cost + from_limits + a**2 / 2 + b**2 / (2 * task.alpha) + rounding), 0.0)
