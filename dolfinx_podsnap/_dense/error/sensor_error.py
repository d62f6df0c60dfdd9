"""Bounds on the errors of the readings, and of the data in them. See docs/theory/method.md."""

from __future__ import annotations

import numpy as np

from ..model.task import Task
from .residuals import Residuals
from .state_error import StateError


def sensor_error(
    residuals: Residuals, task: Task, error: StateError, weights: np.ndarray
) -> dict[str, float]:
    """Bound ``weights * L e`` in L²(0, T) for each cause, where e is the state's error.

    The direct bound is ``‖L M^(-1/2)‖ ‖e‖``, and for a point that factor grows as the mesh is
    refined. So each part of the residual is also paired with the adjoint that the readings drive,
    and the smaller of the two bounds is kept.
    """
    direct = residuals.input_norm("strong", "outputs", weights)
    gain = residuals.input_to_state_gain("outputs", weights)
    found = {cause: direct * response.running for cause, response in error.by_cause.items()}
    paired = {
        "time": gain.running * error.sizes["time"],
        "optimiser": gain.running * error.sizes["optimiser"],
        "data": gain.final * error.sizes["data"],
    }
    inside = weights[:, None] * residuals.system.loads.outputs
    paired["rounding"] = float(np.linalg.norm(inside)) * error.by_cause["rounding"].running
    sizes = residuals.term_sizes("paired", error.residual, error.initial)
    paired["basis"] = residuals.product("outputs", weights, [sum(sizes)], [found["basis"]])[0]
    found |= {cause: min(found[cause], size) for cause, size in paired.items()}
    # Bounds that are fitted to δ in L² move the control by δ, and its load by this much in L¹.
    moved = residuals.input_norm("strong") * task.bounds.error * np.sqrt(task.duration)
    return found | {"data": found["data"] + gain.final * moved}


def data_errors(residuals: Residuals, task: Task) -> tuple[float, float]:
    """Bounds on what the fits in time of the readings' offsets and targets leave out.

    Returns:
        The error of the adjoint's load ``Lᵀν``, in L¹(0, T; M⁻¹); and the error of the gradient's
        direct term d, in L²(0, T; ℝ^m).
    """
    if (outputs := task.outputs) is None:
        return 0.0, 0.0
    in_l1, in_l2, _ = task.offset_errors + outputs.targets.errors
    rows = residuals.certificate.riesz_coordinates["strong"]["outputs"]
    of_load = outputs.weights * in_l1 @ np.linalg.norm(rows, axis=1)
    return float(of_load), float(np.linalg.norm(in_l2 @ np.abs(outputs.cross)))


def final_dirichlet_error(task: Task) -> float:
    """A bound on what the fits of the Dirichlet values miss at T, in the terminal cost's norm.

    A fit's deviation d on its last piece, of width w or more, obeys ``w d ≤ ‖error‖_L¹``. So a cusp
    at an earlier time, which spoils the L^∞ norm, does not count here.
    """
    in_l1, _, largest = task.wall_errors
    at_end = np.minimum(largest, in_l1 / task.source.function.widths[-1])
    squares = np.diag(task.layout.final_products[:, 1:])
    return float(at_end @ np.sqrt(np.abs(squares)))
