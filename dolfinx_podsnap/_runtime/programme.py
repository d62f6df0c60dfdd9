"""The quadratic programme of one step, condensed to the controls.

Stage k lasts L_k steps, in which the control u_k is held. With the outputs y_k at its end, the
programme minimises

    Σ L_k |y_k - target_k|² + |u_k - u_{k-1}|² / G_k + L_k |excess of the soft limits|²

in the weights of `Tuning`, within the hard limits. G_k is the mean of L_{k-1} and L_k. Since only
changes of the controls cost, a target within reach is met exactly. The long stages of the tail
repeat the horizon's last row of the schedule. They stand in for an infinite horizon, so that a
short one is stable too.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import linalg, sparse

from .kalman import KalmanFilter
from .preview import Preview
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


@dataclass(frozen=True)
class Programme:
    """Minimise ``½ vᵀ H v + fᵀ v + ½ Σ s_i² / softness_i`` subject to ``rows @ v - s <= b``.

    ``scales * v`` holds the controls, stage by stage. H has a unit diagonal. The slack s_i of a
    hard row is zero.

    Attributes:
        rows: First ``v <= b`` and ``-v <= b`` for the bounds, and then the other limits.
        margins: For each row, the slack above which it is reported as violated.
        affine: Gives ``[f, b]`` from the estimator's vector followed by the schedule's rows.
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


def condense(preview: Preview, kalman: KalmanFilter, tuning: Tuning, horizon: int) -> Programme:
    """Write each output as a matrix on the controls and the parameters, stage after stage."""
    stepper, hard, columns = kalman.stepper, preview.hard, preview.schedule.columns
    controls, length = len(tuning.changes), len(stepper.initial)
    size = controls * len(tuning.lengths)
    if size > MOST_UNKNOWNS:
        raise ValueError(
            f"horizon = {horizon} with {controls} controls gives {size} unknowns, past the limit "
            f"of {MOST_UNKNOWNS}. Shorten the horizon, and lengthen the plant's step."
        )
    width = size + length + horizon * len(columns)
    varies = np.array([not column.is_constant for column in columns])

    def pick(indices: np.ndarray) -> np.ndarray:
        matrix = np.zeros((len(indices), width))
        matrix[np.arange(len(indices)), indices] = 1
        return matrix

    one_step = np.eye(length)
    one_step[stepper.states] = stepper.transition
    vector = pick(size + np.arange(length))
    outputs, cost = stepper.readout @ vector, np.zeros((size, width))
    is_tracked, gaps = (
        tuning.outputs > 0,
        np.convolve(np.append(1, tuning.lengths), [0.5, 0.5], "valid"),
    )
    margin = max(preview.accuracy, _NOISES * kalman.noise.max(initial=0))
    uppers, lowers, others, softness, margins = [], [], [], [], []
    for stage, (steps, gap) in enumerate(zip(tuning.lengths, gaps)):
        # A constant column is read from the first row alone, which keeps the matrix sparse.
        place = min(stage, horizon - 1) * len(columns) * varies + np.arange(len(columns))
        ahead, control = pick(size + length + place), pick(stage * controls + np.arange(controls))
        change, before = control - vector[stepper.controls], outputs
        vector[stepper.controls], vector[stepper.data] = control, ahead[preview.data]
        vector = np.linalg.matrix_power(one_step, steps) @ vector
        outputs = stepper.readout @ vector

        misses = outputs.copy()
        misses[preview.sensors] -= ahead[preview.targets]
        misses[preview.field] -= preview.field_target.shapes @ ahead[preview.profiles]
        terms = np.vstack([misses[is_tracked], change])
        weights = np.append(steps * tuning.outputs[is_tracked], tuning.changes / gap)
        cost += (weights * terms[:, :size].T) @ terms

        upper, lower, levels = np.split(ahead[preview.hard_levels], [controls, 2 * controls])
        rates = (outputs - before)[preview.rates] / (steps * preview.sampled.clock.dt)
        uppers.append(sparse.csr_array(control - upper))
        lowers.append(sparse.csr_array(-control - lower))
        others.append(
            sparse.csr_array(hard.values @ control + hard.changes @ change / gap - levels)
        )
        others.append(
            sparse.csr_array(outputs[preview.values] + rates - ahead[preview.soft_levels])
        )
        softness += [np.zeros(len(levels)), 1 / (steps * tuning.excesses)]
        shown = margin * np.sqrt(tuning.excesses.min(initial=np.inf) / tuning.excesses)
        margins += [np.full(len(levels), np.inf), shown if stage < horizon else shown + np.inf]

    # Each unknown is scaled to a unit diagonal of H, and each row to unit size.
    scales = 1 / np.sqrt(np.diag(cost))
    hessian = cost[:, :size] * np.outer(scales, scales)
    hessian = (hessian + hessian.T) / 2
    excesses = sparse.vstack([*uppers, *lowers, *others], format="csr")
    rows = sparse.csr_array(excesses[:, :size] * scales)
    soft = np.concatenate([np.zeros(2 * size), *softness])
    squares = np.sum((rows @ inverse_factor(hessian)) ** 2, axis=1)
    soft = np.maximum(soft, _LEAST_SOFTNESS * squares * (soft > 0))
    norms = np.sqrt(squares + soft)
    norms[: 2 * size] = np.tile(scales, 2)
    gradient = sparse.csr_array(scales[:, None] * cost[:, size:])
    return Programme(
        hessian=hessian,
        scales=scales,
        rows=sparse.csr_array(rows / norms[:, None]),
        softness=soft / norms**2,
        margins=np.concatenate([np.full(2 * size, np.inf), *margins]) / norms,
        affine=sparse.vstack([gradient, -excesses[:, size:] / norms[:, None]], format="csr"),
        most_iterations=50 + 10 * (size + int(np.count_nonzero(soft))),
    )


def inverse_factor(hessian: np.ndarray) -> np.ndarray:
    """The upper triangular Z with ``Z Zᵀ = H⁻¹``."""
    return linalg.solve_triangular(linalg.cholesky(hessian), np.eye(len(hessian)))
