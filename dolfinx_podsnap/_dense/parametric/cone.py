"""Inequalities between matrices ``Σ g_q X_q``, decided from their coefficients g alone.

A sum of positive semidefinite matrices is one too. So once a few combinations have been verified
on the mesh, every coefficient vector in their convex cone needs no mesh.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np
from scipy import optimize

_ROUND_OFF = 1e-12  # This relative error in a coefficient is taken for round-off.
_NEAR_ZERO = 1e-6  # A coefficient of zero is compared on the scale of this share of its usual size.
_SPAN, _BISECTIONS = 1e12, 10  # A margin is sought within this factor of one, and found to 6 %.


@dataclass(frozen=True, eq=False)
class Cone:
    """The nonnegative combinations of the rows of ``generators``.

    Attributes:
        generators: Coefficient vectors whose matrices are known to be positive semidefinite.
        sizes: The usual size of each coefficient, which is positive.
    """

    generators: np.ndarray
    sizes: np.ndarray

    def with_generator(self, coefficients: np.ndarray) -> Cone:
        return Cone(np.vstack([self.generators, coefficients]), self.sizes)

    def dominates(self, larger: np.ndarray, smaller: np.ndarray) -> bool:
        """Whether it follows that the matrix of ``larger`` is at least that of ``smaller``."""
        scale = np.maximum(np.abs(larger) + np.abs(smaller), _NEAR_ZERO * self.sizes)
        columns, wanted = (self.generators / scale).T, (larger - smaller) / scale
        columns = columns / np.linalg.norm(columns, axis=0)
        try:
            weights = optimize.nnls(columns, wanted, maxiter=30 * columns.shape[1])[0]
        except (RuntimeError, np.linalg.LinAlgError):  # It has cycled on dependent generators.
            return False
        return bool(np.abs(columns @ weights - wanted).max() <= _ROUND_OFF)

    def margin(self, larger: np.ndarray, reference: np.ndarray) -> float:
        """Nearly the largest c for which ``larger`` dominates ``c * reference``, or else zero."""
        found, exponent, step = 0.0, 0.0, 0.5
        for _ in range(_BISECTIONS):
            if self.dominates(larger, _SPAN**exponent * reference):
                found, exponent = _SPAN**exponent, exponent + step
            else:
                exponent -= step
            step /= 2
        return found
