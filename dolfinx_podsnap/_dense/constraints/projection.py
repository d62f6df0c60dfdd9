"""The pointwise projection that gives controls and multipliers, and its generalised derivative.

At each time the unknowns v solve a variational inequality on the box of their bounds. The residual
``Q v + g`` is zero where v is free, nonnegative on a lower bound and nonpositive on an upper one.
For a diagonal Q, v is the clip of ``-g / Q``; without limits, ``Q = diag(α)`` and ``g = Bᵀp``.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..time.piecewise import Piecewise, containing, merge, restrictions, sum_by_step
from .bounds import Bounds, Clipped
from .coupled import coupled_unprojected, free_inverse


def scaled(function: Piecewise, factors: Piecewise) -> Piecewise:
    """Multiply ``function`` by ``factors``, which must be piecewise constant."""
    breaks = merge(function.breaks, factors.breaks)
    return function.on(breaks) * factors.on(breaks).coefficients


@dataclass(frozen=True)
class Jacobian:
    """The projection's derivative N: a change δg moves the moments of v by ``-N δg``.

    Moments are Legendre coefficients on a step. N is block diagonal, with one block for each step.

    Attributes:
        single: The blocks of the uncoupled unknowns, of shape (steps, unknowns, d, d) for d
            moments. Those of the coupled unknowns are zero.
        coupled: The indices of the c coupled unknowns.
        joint: Their common block, of shape (steps, c d, c d).
    """

    single: np.ndarray
    coupled: np.ndarray
    joint: np.ndarray

    def __call__(self, change: Piecewise) -> Piecewise:
        values = change.coefficients.mT
        result = np.einsum("jcab,jcb->jca", self.single, values)
        if len(self.coupled):
            rows = values[:, self.coupled]
            product = self.joint @ rows.reshape(len(rows), -1, 1)
            result[:, self.coupled] = product.reshape(rows.shape)
        return change.like(result.mT)

    @cached_property
    def responsive(self) -> np.ndarray:
        """Whether N has entries for an unknown on a step, of shape (steps, unknowns)."""
        found = self.single.any(axis=(2, 3))
        if len(self.coupled):
            found[:, self.coupled] = self.joint.any(axis=(1, 2))[:, None]
        return found

    def on_step(self, step: int, which: np.ndarray | slice, rows: np.ndarray) -> np.ndarray:
        """Multiply ``rows`` by one step's block of N, restricted to the sorted unknowns ``which``.

        ``rows`` has the shape (unknowns, moments, columns).
        """
        result = self.single[step, which] @ rows
        if len(self.coupled) and self.responsive[step, self.coupled[0]]:
            at = self.coupled if isinstance(which, slice) else np.searchsorted(which, self.coupled)
            product = self.joint[step] @ rows[at].reshape(-1, rows.shape[2])
            result[at] = product.reshape(len(at), -1, rows.shape[2])
        return result


@dataclass(frozen=True, eq=False)
class PointwiseProjection:
    """The map from g to v. The optimisers hold it as ``law``, for the control law.

    Attributes:
        matrix: Q, whose symmetric part is positive definite.
        offset: A given function that is added to g. It is not projected on the time steps.
        factors: A factor on g for each step and unknown, with which a penalty is made stiffer
            locally. It must be one for the unknowns that are `coupled`.
    """

    bounds: Bounds
    matrix: np.ndarray
    offset: Piecewise | None = None
    factors: Piecewise | None = None

    @cached_property
    def weights(self) -> np.ndarray:
        return np.diag(self.matrix)

    @cached_property
    def coupled(self) -> np.ndarray:
        """The unknowns that cannot be clipped one by one."""
        return np.flatnonzero(np.count_nonzero(self.matrix, axis=1) > 1)

    def __call__(self, gradient: Piecewise) -> Clipped:
        return self.bounds.clip(self.unprojected(gradient))

    def unprojected(self, gradient: Piecewise) -> Piecewise:
        """A function whose clip to the bounds is v. For a diagonal Q it is ``-g / Q``."""
        gradient, coupled = self._whole(gradient), self.coupled
        alone = gradient * (-1 / self.weights)
        if len(coupled) == 0:
            return alone
        matrix = self.matrix[np.ix_(coupled, coupled)]
        joint = coupled_unprojected(matrix, self.bounds.part(coupled), gradient.part(coupled))
        result = alone.on(joint.breaks, joint.degree).coefficients.copy()
        result[..., coupled] = joint.coefficients
        return joint.like(result)

    def residual(self, values: Piecewise, gradient: Piecewise) -> Piecewise:
        """The residual ``Q v + g``, where g includes the offset and the factors."""
        return values @ self.matrix.T + self._whole(gradient)

    def correction(self, near: Clipped, gradient: Piecewise) -> Piecewise:
        """The change to ``near`` that makes the residual zero wherever ``near`` is free."""
        residual = self.residual(near.function, gradient) * -1.0
        free = near.side[containing(near.function.breaks, residual.breaks[:-1])] == 0
        result = residual.coefficients * (free / self.weights)[:, None]
        if len(coupled := self.coupled):
            result[..., coupled] = residual.part(coupled).coefficients @ self._inverses(free).mT
        return residual.like(result)

    def jacobian(self, near: Clipped, grid: np.ndarray, degree: int) -> Jacobian:
        """The derivative of v's moments on ``grid``, for the active sets of ``near``."""
        single, coupled = near.jacobian(grid, degree) / self.weights[:, None, None], self.coupled
        if self.factors is not None:
            single *= self.factors.coefficients.mT[..., None]
        if len(coupled) == 0:
            return Jacobian(single, coupled, np.zeros(0))
        single[:, coupled], breaks = 0, near.function.breaks
        parent, matrices = restrictions(grid, breaks, degree)
        grams = matrices.mT @ matrices * (np.diff(breaks) / np.diff(grid)[parent])[:, None, None]
        inverses = self._inverses(near.side == 0)
        joint = sum_by_step(grid, breaks, np.einsum("pcd,pab->pcadb", inverses, grams))
        size = len(coupled) * (degree + 1)
        return Jacobian(single, coupled, joint.reshape(-1, size, size))

    def _whole(self, gradient: Piecewise) -> Piecewise:
        gradient = gradient if self.offset is None else gradient + self.offset
        return gradient if self.factors is None else scaled(gradient, self.factors)

    def _inverses(self, free: np.ndarray) -> np.ndarray:
        return free_inverse(self.matrix[np.ix_(self.coupled, self.coupled)], free[:, self.coupled])
