"""The distance from a reduced state to the true response on the mesh. See docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.task import Task
from ..time.piecewise import Piecewise
from .certificate import NORMS, Response
from .residuals import Residual, Residuals, state_residual

EPS = np.finfo(float).eps


@dataclass(frozen=True)
class StateError:
    """Bounds on the error in the M norm.

    Attributes:
        by_cause: They add up to the whole. Each ``final`` is zero unless it was asked for.
        residual: The terms of the residual.
        defects: The square of the share of time, by piece.
        sizes: Of parts of the residual in M⁻¹: in L² for time and optimiser, in L¹ for data; and
            of the initial error.
    """

    by_cause: dict[str, Response]
    residual: Residual
    defects: np.ndarray
    sizes: dict[str, float]

    @property
    def running(self) -> float:
        """In L²(0, T; M)."""
        return sum(response.running for response in self.by_cause.values())


def state_error(
    residuals: Residuals,
    task: Task,
    control: Piecewise,
    state: Piecewise,
    defect: Piecewise,
    gap: Piecewise | None = None,
    *,
    final: bool = False,
    always: bool = False,
) -> StateError:
    """The error of a continuous ``state`` that starts from the system's initial value.

    Args:
        residuals, task: The reduced problem.
        control: What drives the state.
        state: On pieces on which the control and the source are polynomials.
        defect: What it leaves of the reduced equation, driven by ``control - gap``.
        gap: The part of the control that it has not seen.
        final: Whether the bounds at T are needed.
        always: Whether they must hold at every earlier time too.
    """
    system, certificate, duration = residuals.system, residuals.certificate, task.duration
    source, control = (f.on(state.breaks, state.degree) for f in (task.source.function, control))
    residual = state_residual(source, control, state)
    initial = {norm: residuals.outside(norm, "initial") for norm in NORMS}
    time, defects = residuals.inside_response(defect, final)
    unseen = Response(0.0, 0.0)
    sizes = {
        "time": defect.norm(),
        "optimiser": 0.0,
        "initial": float(np.linalg.norm(initial["strong"])),
    }
    sizes["data"] = residuals.data_size(task.source, "source")
    if gap is not None:
        unseen = residuals.inside_response(gap @ system.loads.actuators, final)[0]
        sizes["optimiser"] = (gap @ system.loads.actuators).norm()

    # An allowance for floating point, which the proof does not cover.
    memory = 1 / (system.rates + 1 / duration)
    rounding = (4 * EPS + certificate.constants.noise * memory.max(initial=0)) * state.norm()
    for profile, vectors in ((source, system.loads.source), (control, system.loads.actuators)):
        rounding += 2 * EPS * (profile * np.linalg.norm(vectors * memory, axis=1)).norm()
    start = certificate.initial_response(initial, duration)
    start = Response(start.running, sizes["initial"]) if always else start
    by_cause = {
        "time": time,
        "basis": residuals.outside_response(residual, final) + start,
        "optimiser": unseen,
        "data": certificate.impulse_response(sizes["data"], duration),
        "rounding": Response(rounding, rounding / np.sqrt(duration)),
    }
    return StateError(by_cause, residual, defects, sizes)
