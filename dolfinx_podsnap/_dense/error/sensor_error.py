"""The error of weighted readings. It mirrors that of the gradient; see docs/method.md."""

from __future__ import annotations

import numpy as np

from ..model.profiles import L1, L2
from ..model.task import Task
from .residuals import Residuals
from .state_error import StateError


def sensor_error(
    residuals: Residuals, task: Task, error: StateError, weights: np.ndarray
) -> dict[str, float]:
    """By cause, bounds on ``weights * L e`` in L²(0, T), where e is the state's error.

    A point's value has a norm that grows with the mesh. So each part of the residual is also
    paired with the adjoint that the readings drive, and the smaller bound is kept.
    """
    direct, reach = (
        residuals.input_norm("strong", "outputs", weights),
        residuals.input_to_state_gain("outputs", weights),
    )
    found = {cause: direct * response.running for cause, response in error.by_cause.items()}
    paired = {
        "time": reach.running * error.sizes["time"],
        "optimiser": reach.running * error.sizes["optimiser"],
        "data": reach.final * error.sizes["data"],
    }
    inside = weights[:, None] * residuals.system.loads.outputs
    paired["rounding"] = float(np.linalg.norm(inside)) * error.by_cause["rounding"].running
    energy = residuals.length("energy", error.residual)

    def product(proven: bool) -> float:
        running, final = residuals.residual_hinf_norm("outputs", weights, proven=proven)
        return running * energy + final * error.sizes["initial"] if np.isfinite(running) else np.inf

    if product(False) < found["basis"] / 1.5:
        paired["basis"] = product(True)
    found |= {cause: min(found[cause], size) for cause, size in paired.items()}
    moved = residuals.input_norm("strong") * task.bounds.error * np.sqrt(task.duration)
    return found | {"data": found["data"] + reach.final * moved}


def data_errors(residuals: Residuals, task: Task) -> tuple[float, float]:
    """What the fits of offsets and targets miss: of the adjoint's load, and of the gradient.

    The first is in L¹(0, T; M⁻¹). The second is in L², where what compression took from a
    sampled target counts as if it were spread over time.
    """
    if (outputs := task.outputs) is None:
        return 0.0, 0.0
    errors = task.offset_errors + outputs.targets.errors
    lengths = np.linalg.norm(residuals.certificate.riesz_coordinates["strong"]["outputs"], axis=1)
    direct = float(np.linalg.norm(errors[L2] @ np.abs(outputs.cross)))
    if ceiling := residuals.certificate.constants.observation:
        walls = np.abs(np.sum(outputs.walls * outputs.feedthrough))
        direct += task.target.dropped * np.sqrt(walls / ceiling / task.duration)
    return float(outputs.weights * errors[L1] @ lengths), direct
