"""The response of a reduced problem to a given control."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._util import checks
from ..error.bound import fine_degree
from ..error.residuals import Residuals
from ..error.state_error import StateError, state_error
from ..model.profiles import L2, Profiles
from ..optimise.discrete import DiscreteProblem
from ..time.grids import bisect, divisible
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin
from .problem import ReducedProblem

_HALVINGS = 40  # These leave 1e-12 of a step, near the least that floating point can divide.


@dataclass(frozen=True)
class Trajectory:
    """A reduced state in time, with its cost.

    Attributes:
        tracking, cost: The cost J without its control term, and with it.
        bound: At least the distance in L²(0, T; L²) from the true response, or None if unproven.
        by_cause: Parts that add up to ``bound``, after `respond`.
    """

    state: Piecewise
    tracking: float
    cost: float
    bound: float | None = None
    by_cause: dict[str, float] | None = None


def respond(
    reduced: ReducedProblem, control: Piecewise, tol: float = 1e-10, unseen: float = 0.0
) -> Trajectory:
    """March by dG of high degree, halving the steps at whose start the state jumps.

    A jump counts if it is above ``tol`` of the largest coordinate. ``unseen`` is added to the
    bound: it is the state's error from fitting the control in time, as `unfitted` gives it.
    """
    task = reduced.task
    scheme = Galerkin(max(fine_degree(task), control.degree))
    grid = task.partition(control.breaks)
    for _ in range(_HALVINGS):
        problem = DiscreteProblem(reduced.system, task, scheme, grid)
        path = problem.state(problem.moments(control))
        jumps = np.linalg.norm(path.incoming() - path.steps.starts, axis=1)
        rough = (jumps > tol * np.abs(path.steps.ends).max(initial=0)) & divisible(grid)
        if not rough.any() or len(grid) > checks.MAX_POINTS:
            break
        grid = bisect(grid, np.flatnonzero(rough))
    tracking = problem.tracking(path, control)
    state, to_l2 = path.continuous(), float(np.sqrt(reduced.certificate.constants.plain))
    error = response_error(reduced, control, state)
    by_cause = {cause: to_l2 * response.running for cause, response in error.by_cause.items()}
    by_cause["data"] += task.wall_error + unseen
    return Trajectory(
        state=state,
        tracking=tracking,
        cost=tracking + task.control_cost(control),
        bound=sum(by_cause.values()),
        by_cause=by_cause,
    )


def unfitted(reduced: ReducedProblem, control: Profiles) -> float:
    """What the fit of a control in time adds to the state's error in L²(0, T; L²)."""
    certificate, layout, duration = reduced.certificate, reduced.task.layout, reduced.task.duration
    load = Residuals(reduced.system, certificate, duration).data_size(control, "actuators")
    driven = certificate.impulse_response(load, duration).running
    on_walls = control.errors[L2, list(layout.controlled)] @ layout.controlled_lift_norms
    return float(np.sqrt(certificate.constants.plain) * driven + on_walls)


def response_error(reduced: ReducedProblem, control: Piecewise, state: Piecewise) -> StateError:
    """By cause, how far a state from `respond` is from the true response."""
    system, task = reduced.system, reduced.task
    load = task.source.function.on(state.breaks) @ system.loads.source
    load += control.on(state.breaks) @ system.loads.actuators
    defect = load - state.derivative() - state @ system.stiffness.T
    residuals = Residuals(system, reduced.certificate, task.duration)
    return state_error(residuals, task, control, state, defect)
