"""The distance from a reduced state to the true response on the mesh. See docs/theory/method.md."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.task import Task
from ..time.piecewise import Piecewise
from .certificate import NORMS, Response, Terms
from .residuals import Residual, Residuals, state_residual

EPS = np.finfo(float).eps


@dataclass(frozen=True)
class StateError:
    """Bounds on the state's error e in the M norm.

    Attributes:
        by_cause: The bounds for each cause, which add up to the whole. A ``final`` bound may be
            zero unless it was asked for.
        residual: The coefficients in time of each term of the residual on the mesh.
        initial: For each of the `NORMS`, the coordinates of ``M e(0)``.
        defects: Each piece's contribution to the square of the time error.
        sizes: The M⁻¹ norms of the residual's parts, in L²(0, T) for "time" and "optimiser" and
            in L¹(0, T) for "data"; and ``|e(0)|`` for "initial".
    """

    by_cause: dict[str, Response]
    residual: Residual
    initial: Terms
    defects: np.ndarray
    sizes: dict[str, float]

    @property
    def running(self) -> float:
        """The bound on e in L²(0, T; M)."""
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
    """Bound the error of a continuous reduced state that starts at the initial value.

    Args:
        residuals, task: The reduced problem.
        control: The control whose true response is meant.
        state: The reduced state, on pieces on which the control and the source are polynomials.
        defect: Its residual in the reduced equation, when that is driven by ``control - gap``.
        gap: The part of the control that the state was not computed with.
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

    # The proof does not cover floating point, so this share is an estimate. An error in a mode's
    # rate of decay accumulates over that mode's time constant, 1 / (rate + 1/T).
    memory = 1 / (system.rates + 1 / duration)
    rounding = (4 * EPS + certificate.constants.noise * memory.max(initial=0)) * state.norm()
    for profile, vectors in ((source, system.loads.source), (control, system.loads.actuators)):
        rounding += 2 * EPS * (profile * np.linalg.norm(vectors * memory, axis=1)).norm()
    outside = residuals.term_sizes("running", residual, initial)
    at_end = (
        residuals.term_sizes("always" if always else "final", residual, initial) if final else []
    )
    by_cause = {
        "time": time,
        "basis": Response(sum(outside), sum(at_end)),
        "optimiser": unseen,
        "data": certificate.impulse_response(sizes["data"], duration),
        "rounding": Response(rounding, rounding / np.sqrt(duration)),
    }
    return StateError(
        by_cause=by_cause, residual=residual, initial=initial, defects=defects, sizes=sizes
    )
