"""Balanced truncation to the fewest states that keep the outputs to a given accuracy.

Modes that do not decay, such as the mean temperature of an insulated part, are kept as they are.
The others are balanced by the square-root method (Tombs and Postlethwaite, 1987).
"""

from __future__ import annotations

from bisect import bisect_left
from dataclasses import dataclass, replace
from functools import cache

import numpy as np
from scipy import linalg

from .discrete import DiscreteSystem, sample_responses

_SETTLED = 1e-10  # Once a power of A is this small, the later terms of a Gramian are round-off.
_MOST_DOUBLINGS = 60  # The steps are counted in 64 bits.
_LOOK_BACK = 4  # The error does not always fall with the order, so bisection may overshoot.


@dataclass(frozen=True)
class Truncated:
    """A small system, and an estimate of the greatest error of any output at any step."""

    system: DiscreteSystem
    error: float


def truncate(
    system: DiscreteSystem,
    *,
    ranges: np.ndarray,
    tolerances: np.ndarray,
    joint: slice,
    least_decay: float,
) -> Truncated:
    """The smallest balanced truncation whose errors are within ``tolerances``.

    The error is the worst over all inputs within their ranges: that of the response to the middle
    of the ranges from the initial state, plus half of each range times the ℓ¹ norm of the error
    in its impulse response. That norm is the total variation of the sampled step response.

    Args:
        system: The whole model.
        ranges: The least and the greatest value of each input, of shape (2, inputs).
        tolerances: One for each output. The error is returned as a multiple of them.
        joint: The outputs whose errors count together, by their Euclidean norm.
        least_decay: A mode that loses less than this share in one step is kept whole.
    """
    (slow_test, slow_trial), (test, trial) = _split(system.A, least_decay)
    stable = replace(system, C=system.C / tolerances[:, None]).projected(test, trial)
    # The initial state is the steady response to the load (I - A) x, and is weighed as that input.
    held = stable.initial - stable.A @ stable.initial
    loads = np.column_stack([stable.B * np.abs(ranges).max(axis=0), held])
    reached, steps = _gramian_factor(stable.A, loads)
    seen, _ = _gramian_factor(stable.A.T, stable.C.T)
    left, hankel, right = np.linalg.svd(seen.T @ reached, full_matrices=False)
    rank = int(np.sum(hankel > 1e-14 * hankel.max(initial=0)))
    roots = np.sqrt(hankel[:rank])
    to_balanced, from_balanced = (seen @ left[:, :rank] / roots).T, reached @ right[:rank].T / roots

    def responses(of: DiscreteSystem) -> np.ndarray:
        loads = np.column_stack([of.B @ ranges.mean(axis=0), of.B * np.ptp(ranges, axis=0) / 2])
        start = np.column_stack([of.initial, np.zeros_like(of.B)])
        return sample_responses(of.A, loads, of.C, start, 2 * steps)[1]

    exact = responses(stable)

    @cache
    def error(order: int) -> float:
        miss = responses(stable.projected(to_balanced[:order], from_balanced[:, :order])) - exact
        each = np.abs(miss[..., 0]).max(axis=0) + np.abs(np.diff(miss[..., 1:], axis=0)).sum((0, 2))
        return float(max(each.max(initial=0), np.linalg.norm(each[joint])))

    found = bisect_left(range(rank), True, key=lambda order: error(order) <= 1)
    order = next((x for x in range(max(found - _LOOK_BACK, 0), found) if error(x) <= 1), found)
    small = system.projected(
        np.vstack([slow_test, to_balanced[:order] @ test]),
        np.hstack([slow_trial, trial @ from_balanced[:, :order]]),
    )
    return Truncated(system=small, error=error(order))


def _split(A: np.ndarray, least_decay: float) -> list[tuple[np.ndarray, np.ndarray]]:
    """Test and trial bases of two invariant subspaces: the modes that last, and the others."""
    form, basis, count = linalg.schur(A, sort=lambda x, y: np.hypot(x, y) > 1 - least_decay)
    slow, fast = basis[:, :count], basis[:, count:]
    coupling = np.zeros((count, len(A) - count))
    if coupling.size:
        blocks = form[:count, :count], -form[count:, count:], -form[:count, count:]
        coupling = linalg.solve_sylvester(*blocks)
    return [(slow.T - coupling @ fast.T, slow), (fast.T, fast + slow @ coupling)]


def _gramian_factor(A: np.ndarray, B: np.ndarray) -> tuple[np.ndarray, int]:
    """A factor Z with ``Z Zᵀ = Σ Aᵏ B Bᵀ Aᵏᵀ``, and the number of steps in which A settles.

    This is Smith's squared iteration. SciPy's solver gives the Gramian itself, whose factor would
    have only half the digits.
    """
    factor, steps = B, 1
    for _ in range(_MOST_DOUBLINGS):
        if not B.size or np.linalg.norm(A) < _SETTLED:
            break
        factor = np.linalg.qr(np.hstack([factor, A @ factor]).T, mode="r").T
        A, steps = A @ A, 2 * steps
    return factor, steps
