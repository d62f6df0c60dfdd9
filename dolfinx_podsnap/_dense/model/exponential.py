"""The exact step of ``x' = -A x + B u`` with a constant u, for many lengths of time at once."""

from __future__ import annotations

from functools import cached_property

import numpy as np
from scipy import special

from .dense import DenseSystem

# With ``‖A‖ s <= 1/2``, this many terms of Taylor's series reach round-off.
_TAYLOR_TERMS = 14


class Exponential:
    """Gives ``x(s) = Φ_s x(0) + Γ_s u``, where ``Φ_s = exp(-A s)``, to round-off.

    A symmetric system is diagonal. For any other, s is split into a short rest, for Taylor's
    series, and a sum of powers of two, for which the exponentials are kept.
    """

    def __init__(self, system: DenseSystem) -> None:
        self._system = system
        self._squares: list[np.ndarray] = []

    def rows(self, functionals: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """``L (Φ_s, Γ_s)`` for K functionals L and K lengths s, of shape (K, n + m)."""
        actuators = self._system.loads.actuators
        if not self._system.symmetric:
            return self._apply(np.pad(functionals, [(0, 0), (0, len(actuators))]), lengths, False)
        decay, integral = self._diagonal(lengths)
        return np.hstack([functionals * decay, (functionals * integral) @ actuators.T])

    def states(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """``Φ_s x + Γ_s u`` for K rows (x, u) and K lengths s, of shape (K, n)."""
        size = self._system.size
        if not self._system.symmetric:
            return self._apply(starts, lengths, True)[:, :size]
        decay, integral = self._diagonal(lengths)
        return (
            starts[:, :size] * decay + (starts[:, size:] @ self._system.loads.actuators) * integral
        )

    def _diagonal(self, lengths: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The diagonals of Φ_s and of its integral from 0 to s."""
        distinct, back = np.unique(lengths, return_inverse=True)
        exponents = -np.outer(distinct, np.diag(self._system.stiffness))
        return np.exp(exponents)[back], (distinct[:, None] * special.exprel(exponents))[back]

    @cached_property
    def _generator(self) -> np.ndarray:
        """The G of ``(x, u)' = G (x, u)``."""
        actuators = self._system.loads.actuators
        top = np.hstack([-self._system.stiffness, actuators.T])
        return np.pad(top, [(0, len(actuators)), (0, 0)])

    @cached_property
    def _short(self) -> float:
        return 0.5 / max(float(np.linalg.norm(self._system.stiffness, 2)), 1e-100)

    def _taylor(self, rows: np.ndarray, lengths: np.ndarray, generator: np.ndarray) -> np.ndarray:
        result = rows
        for order in range(_TAYLOR_TERMS, 0, -1):
            result = rows + (lengths[:, None] / order) * (result @ generator)
        return result

    def _apply(self, rows: np.ndarray, lengths: np.ndarray, transposed: bool) -> np.ndarray:
        """Multiply each row from the right by ``exp(G s)``, or by its transpose."""
        steps, rest = np.divmod(lengths, self._short)
        rows = self._taylor(rows, rest, self._generator.T if transposed else self._generator)
        counts, squares = steps.astype(np.int64), self._squares
        for bit in range(int(counts.max(initial=0)).bit_length()):
            if not squares:
                identity, short = np.eye(len(self._generator)), np.array([self._short])
                squares.append(self._taylor(identity, short, self._generator))
            elif bit == len(squares):
                squares.append(squares[-1] @ squares[-1])
            has_bit = (counts >> bit) & 1 == 1
            rows[has_bit] = rows[has_bit] @ (squares[bit].T if transposed else squares[bit])
        return rows
