"""The δ within which the true response to a control keeps a limit. See docs/theory/method.md.

A limit reads ``c(t) = ±(L y + W u + o(t)) - ψ(t) <= 0``. If ĉ is that excess along a reduced
response whose error is at most E in the M norm at every time, then ``|c - ĉ| <= E ‖L‖_{M⁻¹}``.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..constraints.limits import Limit
from ..model.profiles import LINF
from ..model.task import Task
from ..time.extremes import peaks
from ..time.grids import divisible
from ..time.piecewise import Piecewise, merge
from .residuals import Residuals
from .state_error import EPS, state_error

# Each pass cuts the pieces that hold a layer to a sixteenth, so these reach 2e-10 of a piece.
_LAYER_PASSES = 8


@dataclass(frozen=True, kw_only=True)
class BoundedResponse:
    """A reduced response, with bounds on its distance from the true one.

    Attributes:
        state_bound: At least that distance in L²(0, T; L²).
        at_any_time: By cause, the parts of the bound E on ``max_t ‖error(t)‖_M``.
    """

    state: Piecewise
    state_bound: float
    at_any_time: dict[str, float]


def bounded_response(
    residuals: Residuals, task: Task, control: Piecewise, state: Piecewise, wanted: float
) -> BoundedResponse:
    """The response to ``control``, on pieces so fine that time adds about ``wanted`` to E.

    A point value depends on the fastest modes, which each kink of the load excites, so pieces are
    cut near their start. ``state`` is a continuous first response, on pieces where the control
    and the data are polynomials.
    """
    system, degree = residuals.system, state.degree - 1
    load = task.source.function @ system.loads.source + control @ system.loads.actuators
    for passes_left in reversed(range(_LAYER_PASSES)):
        defect = load - state.derivative() - state @ system.stiffness.T
        squares = residuals.final_squares(defect)
        rough = (squares > wanted**2 / 2 / len(squares)) & divisible(state.breaks)
        rough &= squares > 1e-4 * squares.max()
        if squares.sum() <= wanted**2 or not rough.any() or not passes_left:
            break
        cuts = state.breaks[:-1][rough] + np.outer([1 / 16, 1 / 4], state.widths[rough])
        pieces = merge(state.breaks, cuts.ravel())
        state = system.march(load.on(pieces, degree), system.initial).continuous()

    error = state_error(residuals, task, control, state, defect, final=True, always=True)
    # Bounds that were fitted to δ in L² move the control by δ, and the state with it.
    from_bounds = residuals.input_to_state_gain() * task.bounds.error
    at_any_time = {cause: response.final for cause, response in error.by_cause.items()}
    at_any_time["data"] += from_bounds.final
    to_l2 = float(np.sqrt(residuals.certificate.constants.plain))
    state_bound = to_l2 * (error.running + from_bounds.running) + task.wall_error
    return BoundedResponse(state=state, state_bound=state_bound, at_any_time=at_any_time)


def row_norms(residuals: Residuals, limit: Limit) -> np.ndarray:
    """At least ``‖L‖_{M⁻¹}`` for each row of a limit. The budget reads no state."""
    if limit.is_budget:
        return np.zeros(1)
    rows = residuals.certificate.riesz_coordinates["strong"]["outputs"][limit.rows]
    return np.linalg.norm(rows, axis=1)


def fit_error(task: Task, limit: Limit, control: Piecewise) -> float:
    """The largest error in ĉ from the fits in time of the level ψ and the offset o."""
    if limit.is_budget:  # No error of the state hides the round-off in the sum of the controls.
        return limit.error + 8 * EPS * float(np.abs(control.coefficients).sum(axis=(1, 2)).max())
    return limit.error + float(task.offset_errors[LINF][limit.rows].max(initial=0))


def displacements(excess: Piecewise, is_active: np.ndarray) -> np.ndarray:
    """By row: the greatest ĉ, or the greatest ``-ĉ`` where the multiplier is positive.

    That is how far the limit has to move onto the response for the control to be optimal.
    ``is_active`` tells where the multiplier is positive, by piece of ``excess`` and row.
    """
    slack = peaks(excess * -is_active[:, None].astype(float))[0]
    return np.maximum(peaks(excess)[0], np.where(is_active, slack, -np.inf)).max(axis=0)


def delta_by_cause(
    moves: np.ndarray, norms: np.ndarray, data: float, at_any_time: dict[str, float]
) -> dict[str, float]:
    """The parts of ``δ = max over rows of (displacement + E ‖L‖ + fit error)``."""
    delta = float(np.max(moves + norms * sum(at_any_time.values()) + data, initial=0))
    return split(delta, float(moves.max(initial=0)), data, at_any_time)


def split(delta: float, inside: float, data: float, state: dict[str, float]) -> dict[str, float]:
    """Split δ by cause. The reduced response's own displacement, ``inside``, counts as time.

    The fit's error ``data`` counts as data. The rest is shared in proportion to ``state``, which
    holds the parts of E.
    """
    data, whole = min(data, delta - inside), sum(state.values())
    shares = {c: (delta - inside - data) * x / whole if whole else 0.0 for c, x in state.items()}
    return shares | {"time": shares["time"] + inside, "data": shares["data"] + data}
