"""The quadratic programme of one step, condensed to the controls.

The control u_k is held over stage k. The outputs y_i are sampled once or more in each stage, L_i
steps after the sample before. In the weights of `Tuning`, the programme minimises

    Σ L_i |y_i - target_i|² + Σ L_i |excess of the soft limits|² + Σ |u_k - u_{k-1}|² / G_k

within the hard limits. G_k is the mean length of the stages k - 1 and k. Since only changes of the
controls cost, a target within reach is met exactly. Combinations of controls that move no target
also cost a little, which draws them back to rest. The long stages of the tail repeat the
horizon's last row of the schedule. They stand in for an infinite horizon, which a short one needs
to be stable.

Soft limits are far stiffer than targets, and would turn the sensors' noise into wild controls. So
they are kept on outputs from which the filter's recent corrections fade out, as `KalmanFilter`
describes. In a steady state there are none.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from .kalman import FADING, KalmanFilter
from .preview import Preview
from .schedule import Column
from .tuning import Tuning

MOST_UNKNOWNS = 3000
"""The Hessian is dense, and past this size its set-up takes minutes."""

ROOM = 1e-5
"""Hard rows that conflict are relaxed by this much more than they must be, to leave an interior."""

# An excess counts as a violation if it is above the accuracy and this many times the noise.
_NOISES = 3
# A soft row is at least this soft, relative to its length in H⁻¹. Single precision could not tell
# a stiffer one from a hard row, and so could not solve with both.
_LEAST_SOFTNESS = 1e-5
# In the tail, a change costs at least this share of what it does to the targets. Controls that act
# alike would otherwise make the Hessian singular in single precision.
_LEAST_PENALTY = 1e-3
_FADED = 1e-3  # Past this share, the recent corrections are dropped from the matrices.


@dataclass(frozen=True)
class Programme:
    """Minimise ``½ vᵀ H v + fᵀ v + ½ Σ s_i² / softness_i`` subject to ``rows @ v - s <= b``.

    ``scales * v`` holds the controls, stage by stage. H has a unit diagonal. The slack s_i of a
    hard row is zero.

    Attributes:
        rows: First ``v <= b`` and ``-v <= b`` for the bounds, and then the other limits.
        margins: For each row, the slack above which it is reported as violated.
        affine: Gives ``[f, b]`` from the filter's vector, its recent corrections, and the rows
            of the schedule over the horizon.
        most_iterations: The most that one solve may take.
    """

    hessian: np.ndarray
    scales: np.ndarray
    rows: sparse.csr_array
    softness: np.ndarray
    margins: np.ndarray
    affine: sparse.csr_array
    most_iterations: int

    @property
    def size(self) -> int:
        return len(self.scales)


class _Prediction:
    """The outputs, sample after sample, as matrices on the unknowns followed by the parameters.

    Attributes:
        outputs: At the present sample.
        calm: The same, less what the recent corrections still add to them.
    """

    def __init__(
        self, kalman: KalmanFilter, size: int, columns: list[Column], horizon: int
    ) -> None:
        self._system, self._stepper = kalman.system, kalman.stepper
        length, states = len(self._stepper.initial), self._system.size
        self._first_row, self._horizon = size + length + states, horizon
        self._varies = np.array([not column.is_constant for column in columns])
        self.width = self._first_row + horizon * len(columns)
        self._one_step = np.eye(length)
        self._one_step[:states] = self._stepper.transition
        self._vector = self.pick(size + np.arange(length))
        self._recent = self.pick(size + length + np.arange(states))
        self.advance(0)

    def pick(self, indices: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(indices), self.width))
        matrix[np.arange(len(indices)), indices] = 1
        return matrix

    def schedule(self, stage: int) -> np.ndarray:
        """The schedule's row. A constant column is read from the first, to keep matrices sparse."""
        count = len(self._varies)
        places = min(stage, self._horizon - 1) * count * self._varies + np.arange(count)
        return self.pick(self._first_row + places)

    def hold(self, control: np.ndarray, data: np.ndarray) -> np.ndarray:
        """Set the inputs, and return the change of the control."""
        change = control - self._vector[self._stepper.controls]
        self._vector[self._stepper.controls], self._vector[self._stepper.data] = control, data
        return change

    def advance(self, steps: int) -> None:
        self._vector = np.linalg.matrix_power(self._one_step, steps) @ self._vector
        self._recent = np.linalg.matrix_power(FADING * self._system.A, steps) @ self._recent
        self._recent *= FADING**steps > _FADED
        self.outputs = self._stepper.readout @ self._vector
        self.calm = self.outputs - self._system.C @ self._recent


def condense(preview: Preview, kalman: KalmanFilter, tuning: Tuning, horizon: int) -> Programme:
    hard, controls = preview.hard, len(tuning.changes)
    size, resting = controls * len(tuning.stages), preview.sampled.model.resting_control
    if size > MOST_UNKNOWNS:
        raise ValueError(
            f"horizon = {horizon} with {controls} controls gives {size} unknowns, past the limit "
            f"of {MOST_UNKNOWNS}. Shorten the horizon, and lengthen the plant's step."
        )
    future = _Prediction(kalman, size, preview.schedule.columns, horizon)
    cost, is_tracked = np.zeros((size, future.width)), tuning.outputs > 0
    lengths = np.array([1, *map(sum, tuning.stages)])
    gaps = (lengths[1:] + lengths[:-1]) / 2
    margin = max(preview.accuracy, _NOISES * kalman.noise.max(initial=0))
    shown = margin * np.sqrt(tuning.excesses.min(initial=np.inf) / tuning.excesses)
    changes, uppers, lowers, others, softness, margins = [], [], [], [], [], []
    for stage, gap in enumerate(gaps):
        ahead, control = future.schedule(stage), future.pick(stage * controls + np.arange(controls))
        change = future.hold(control, ahead[preview.data])
        changes.append(change)
        uneven = tuning.sharing @ change
        cost += uneven[:, :size].T @ uneven / gap
        idle = tuning.idle @ (control - resting[:, None] * ahead[preview.one])
        cost += lengths[stage + 1] * idle[:, :size].T @ idle
        upper, lower, levels = np.split(ahead[preview.hard_levels], [controls, 2 * controls])
        uppers.append(sparse.csr_array(control - upper))
        lowers.append(sparse.csr_array(-control - lower))
        excess = hard.values @ control + hard.changes @ change / gap - levels
        others.append(sparse.csr_array(excess))
        softness.append(np.zeros(len(levels)))
        margins.append(np.full(len(levels), np.inf))

        targets = np.zeros_like(future.outputs)
        targets[preview.sensors] = ahead[preview.targets]
        targets[preview.field] = preview.field_target.shapes @ ahead[preview.profiles]
        for steps in tuning.stages[stage]:
            before = future.calm
            future.advance(steps)
            misses = (future.outputs - targets)[is_tracked]
            cost += (steps * tuning.outputs[is_tracked] * misses[:, :size].T) @ misses
            rates = (future.calm - before)[preview.rates] / (steps * preview.sampled.clock.dt)
            excess = future.calm[preview.values] + rates - ahead[preview.soft_levels]
            others.append(sparse.csr_array(excess))
            softness.append(1 / (steps * tuning.excesses))
            margins.append(shown if stage < horizon else shown + np.inf)
    penalties, tail = np.outer(1 / gaps, tuning.changes).ravel(), slice(horizon * controls, None)
    penalties[tail] = np.maximum(penalties[tail], _LEAST_PENALTY * np.diag(cost)[tail])
    change = np.vstack(changes)
    cost += (penalties * change[:, :size].T) @ change
    return _scaled(
        cost,
        excesses=sparse.vstack([*uppers, *lowers, *others], format="csr"),
        softness=np.concatenate([np.zeros(2 * size), *softness]),
        margins=np.concatenate([np.full(2 * size, np.inf), *margins]),
    )


def _scaled(
    cost: np.ndarray, *, excesses: sparse.csr_array, softness: np.ndarray, margins: np.ndarray
) -> Programme:
    """Scale each unknown to a unit diagonal of H, and each row to unit size.

    The cost's gradient and the rows' excesses are matrices on the controls and the parameters.
    """
    size, scales = len(cost), 1 / np.sqrt(np.diag(cost))
    hessian = cost[:, :size] * np.outer(scales, scales)
    hessian = (hessian + hessian.T) / 2
    rows = sparse.csr_array(excesses[:, :size] * scales)
    squares = np.sum((rows @ inverse_factor(hessian)) ** 2, axis=1)
    softness = np.maximum(softness, _LEAST_SOFTNESS * squares * (softness > 0))
    norms = np.sqrt(squares + softness)
    norms[: 2 * size] = np.tile(scales, 2)
    gradient = sparse.csr_array(scales[:, None] * cost[:, size:])
    return Programme(
        hessian=hessian,
        scales=scales,
        rows=sparse.csr_array(rows / norms[:, None]),
        softness=softness / norms**2,
        margins=margins / norms,
        affine=sparse.vstack([gradient, -excesses[:, size:] / norms[:, None]], format="csr"),
        most_iterations=50 + 10 * (size + int(np.count_nonzero(softness))),
    )


def inverse_factor(hessian: np.ndarray) -> np.ndarray:
    """The upper triangular Z with ``Z Zᵀ = H⁻¹``."""
    try:
        return linalg.solve_triangular(linalg.cholesky(hessian), np.eye(len(hessian)))
    except (linalg.LinAlgError, ValueError) as error:
        raise ValueError(
            "The controller's programme is singular to round-off, as for an unstable plant that "
            "grows a lot within the horizon. Shorten the horizon or the plant's step."
        ) from error
