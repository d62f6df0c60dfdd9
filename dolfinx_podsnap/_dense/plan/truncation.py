"""A few states that stand for the reduced model from hold to hold, by balanced truncation.

An iteration of the programme costs the cube of its number of states. A basis that proves its own
error has hundreds, but those that outlast a hold and are then seen by a limit or the cost are far
fewer. The truncated model only gives derivatives: every table is checked on the whole one.
"""

from __future__ import annotations

from collections.abc import Sequence

import numpy as np

from ..model.exponential import Exponential


class Balancing:
    """Balances the model that is sampled at the ends of equal holds.

    Args:
        exponential: The model's exact step.
        sizes: The numbers n of its states and m of its controls.
        length, count: The length of a hold, and the number of holds over which effects count.
        outputs: The (n, n) Gram matrix of each group of functionals that has to be right. Each
            group, and each control, counts relative to its own greatest effect.
    """

    def __init__(
        self,
        exponential: Exponential,
        sizes: tuple[int, int],
        length: float,
        count: int,
        outputs: Sequence[np.ndarray],
    ) -> None:
        size, controls = sizes
        step = exponential.states(np.eye(size + controls), np.full(size + controls, length))
        powers = [step[:size].T]
        for _ in range(1, max(count - 1, 1).bit_length()):
            powers.append(powers[-1] @ powers[-1])

        inputs = step[size:]
        for power in powers:  # This sums the first pulses to a step, whose size sets the scale.
            inputs = inputs + inputs @ power.T
        lengths = np.linalg.norm(inputs, axis=1, keepdims=True)
        inputs = step[size:] / np.where(lengths > 0, lengths, 1)
        reachable = _gramian(inputs.T @ inputs, powers)
        effects = [float(np.vdot(gram, reachable)) for gram in outputs]
        seen = sum((g / e for g, e in zip(outputs, effects) if e > 0), np.zeros((size, size)))
        observable = _gramian(seen, [power.T for power in powers])

        self._roots = _root(observable), _root(reachable)
        self._svd = np.linalg.svd(self._roots[0].T @ self._roots[1])

    def truncated(self, tolerance: float) -> tuple[np.ndarray, np.ndarray]:
        """The (r, n) rows P and Q with which ``x ≈ ξ @ P`` and ``ξ = Q @ x``.

        The Hankel singular values that are left out add up to this share of the largest at most.
        """
        left, values, right = self._svd
        tails = np.cumsum(values[::-1])[::-1]
        kept = int(np.sum(tails > tolerance * values.max(initial=0)))
        scales = 1 / np.sqrt(values[:kept, None])
        return scales * right[:kept] @ self._roots[1].T, scales * left.T[:kept] @ self._roots[0].T


def _gramian(first: np.ndarray, powers: list[np.ndarray]) -> np.ndarray:
    """``Σ_j Φ^j first Φ^jᵀ`` by Smith's doubling, given Φ, Φ², Φ⁴ and so on."""
    for power in powers:
        first = first + power @ first @ power.T
    return first


def _root(matrix: np.ndarray) -> np.ndarray:
    """An R with ``R Rᵀ = matrix``, for a matrix that is positive semidefinite but for round-off."""
    values, vectors = np.linalg.eigh(matrix)
    return vectors * np.sqrt(np.maximum(values, 0))
