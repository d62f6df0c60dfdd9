"""Discontinuous Galerkin (dG) time stepping for ``y' + A y = load`` with a small dense A.

The equations are decoupled in the eigenvectors of A, or made triangular by its Schur form. Each
scalar equation is then solved on all steps at once, with no Python loop over the steps.
"""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from ..time import legendre
from ..time.piecewise import Piecewise

# Eigenvectors with a condition number up to this lose too few digits to need iterative refinement.
_PLAIN_CONDITION = 30
# Beyond this condition number, iterative refinement may not converge, so the Schur form is used.
_WORST_CONDITION = 1e11
# One batch holds this many steps times equations, so that its arrays stay in the processor's cache.
_IN_CACHE = 16_000


class Marcher(Protocol):
    """Solves ``y' + A y = load`` for one matrix A, in time or in frequency."""

    @property
    def rates(self) -> np.ndarray:
        """The eigenvalues of A."""

    def march(self, load: Piecewise, start: np.ndarray, carries: np.ndarray) -> Piecewise:
        """Take a dG step of the load's degree on each of its pieces, from the value ``start``.

        A step whose entry in ``carries`` is False starts from zero instead of the last value.
        """

    def resolve(self, shifts: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """Apply ``(s + A)⁻¹`` to each load for each shift s, giving (shifts, loads, n)."""


def marchers(stiffness: np.ndarray, diagonal: bool) -> tuple[Marcher, Marcher]:
    """Choose the fastest accurate marchers for A and for its transpose."""
    if diagonal or len(stiffness) == 0:
        return (_Diagonal(np.diag(stiffness)),) * 2
    rates, right = np.linalg.eig(stiffness)
    rates, right = rates.astype(complex), right.astype(complex)
    with np.errstate(all="ignore"):
        try:
            left = np.linalg.inv(right)
        except np.linalg.LinAlgError:
            left = np.full_like(right, np.inf)
        condition = np.linalg.norm(left, axis=1).max()
    if not condition < _WORST_CONDITION:
        return _Triangular.of(stiffness), _Triangular.of(stiffness.T)
    # A march uses one mode of each conjugate pair, but the errors of the computed inverse cancel
    # only over both. So its two rows are averaged, which makes them exact conjugates.
    first = np.flatnonzero(rates.imag > 0)
    left[first] = (left[first] + left[first + 1].conj()) / 2
    left[first + 1] = left[first].conj()
    digits = 15 - np.log10(condition)  # Each pass of refinement gains this many digits.
    refine = 0 if condition <= _PLAIN_CONDITION else int(15 / digits)
    return (
        _Eigen(stiffness, rates, into=left.T, back=right.T, refinements=refine),
        _Eigen(stiffness.T, rates, into=right, back=left, refinements=refine),
    )


@dataclass(frozen=True)
class _Diagonal:
    """Marches with ``A = diag(rates)``."""

    rates: np.ndarray

    def march(self, load: Piecewise, start: np.ndarray, carries: np.ndarray) -> Piecewise:
        return load.like(_march_scalars(self.rates, load.widths, load.coefficients, start, carries))

    def resolve(self, shifts: np.ndarray, loads: np.ndarray) -> np.ndarray:
        return loads / (shifts[:, None, None] + self.rates)


@dataclass(frozen=True)
class _Eigen:
    """Marches in the eigenvectors of A, with some passes of iterative refinement.

    A row y has the modal coordinates ``z = y @ into``, and ``y = z @ back``.
    """

    stiffness: np.ndarray
    rates: np.ndarray
    into: np.ndarray
    back: np.ndarray
    refinements: int

    def march(self, load: Piecewise, start: np.ndarray, carries: np.ndarray) -> Piecewise:
        steps = self._march(load, start, carries)
        signs = legendre.parity(load.degree) * legendre.end_values(load.degree)
        for _ in range(self.refinements):
            incoming = np.concatenate([start[None], steps.ends[:-1]]) * carries[:, None]
            jumps = signs[:, None] * (steps.starts - incoming)[:, None]
            slopes = legendre.differentiation(load.degree) @ steps.coefficients + jumps
            derivative = load.like(slopes / load.widths[:, None, None])
            residual = load - steps @ self.stiffness.T - derivative
            steps = steps + self._march(residual, 0 * start, carries)
        return steps

    def _march(self, load: Piecewise, start: np.ndarray, carries: np.ndarray) -> Piecewise:
        # The solution is real, so one mode of each conjugate pair is marched, and counted twice.
        kept = self.rates.imag >= 0
        into = np.ascontiguousarray(self.into[:, kept])
        back = self.back[kept] * (1 + (self.rates[kept].imag > 0))[:, None]
        modes = (load @ into.view(float)).coefficients.view(complex)
        modes = _march_scalars(self.rates[kept], load.widths, modes, start @ into, carries)
        return load.like(modes.view(float)) @ np.ascontiguousarray(back.conj().T).view(float).T

    def resolve(self, shifts: np.ndarray, loads: np.ndarray) -> np.ndarray:
        def solve(right: np.ndarray) -> np.ndarray:
            return right @ self.into / (shifts[:, None, None] + self.rates) @ self.back

        found = solve(loads)
        for _ in range(self.refinements):
            found += solve(loads - shifts[:, None, None] * found - found @ self.stiffness.T)
        return found


@dataclass(frozen=True)
class _Triangular:
    """Marches by back substitution in the complex Schur form ``A = U R Uᴴ``.

    It serves where strong advection leaves the eigenvectors nearly parallel.
    """

    triangle: np.ndarray
    unitary: np.ndarray

    @property
    def rates(self) -> np.ndarray:
        return np.diag(self.triangle)

    @classmethod
    def of(cls, stiffness: np.ndarray) -> _Triangular:
        triangle, unitary = linalg.rsf2csf(*linalg.schur(stiffness))
        return cls(triangle, unitary)

    def march(self, load: Piecewise, start: np.ndarray, carries: np.ndarray) -> Piecewise:
        triangle, unitary = self.triangle, self.unitary
        modes = np.tensordot(unitary.conj(), load.coefficients, (0, 2))
        first = start @ unitary.conj()
        for i in reversed(range(len(triangle))):
            rest = modes[i] - np.tensordot(triangle[i, i + 1 :], modes[i + 1 :], 1)
            rate, value = triangle[i, i, None], first[i, None]
            modes[i] = _march_scalars(rate, load.widths, rest[..., None], value, carries)[..., 0]
        return load.like(np.tensordot(modes, unitary, (0, 1)).real)

    def resolve(self, shifts: np.ndarray, loads: np.ndarray) -> np.ndarray:
        right, identity = (loads @ self.unitary.conj()).T, np.eye(len(self.triangle))
        solved = [linalg.solve_triangular(self.triangle + s * identity, right).T for s in shifts]
        return np.array(solved) @ self.unitary.T


def _march_scalars(
    rates: np.ndarray, widths: np.ndarray, load: np.ndarray, start: np.ndarray, carries: np.ndarray
) -> np.ndarray:
    """Solve the uncoupled equations ``y' + rate y = load`` by dG, many steps at once.

    ``load`` and the result are Legendre coefficients of shape (steps, degree + 1, equations). On
    each step, y is the forced response from zero plus the incoming value times the free response.
    """
    if load.size == 0:
        return load
    steps, count = np.empty(load.shape, load.dtype), max(_IN_CACHE // len(rates), 1)
    at_end = legendre.end_values(load.shape[1] - 1)
    for first in range(0, len(widths), count):
        batch = slice(first, first + count)
        forced, free = _from_zero_and_one(rates, widths[batch], load[batch])
        forced_end, decay = (np.einsum("d,dpc->pc", at_end, x) for x in (forced, free))
        incoming = incoming_values(start, forced_end, decay, carries[batch])
        free *= incoming
        np.add(forced, free, out=steps[batch].swapaxes(0, 1))
        start = forced_end[-1] + decay[-1] * incoming[-1]
    return steps


def _from_zero_and_one(rates: np.ndarray, widths: np.ndarray, load: np.ndarray) -> np.ndarray:
    """Compute each step's response to its load from zero, and to an incoming value of one.

    Both solve ``(I + h rate X) Y = y_in + h X G``, with the X of `legendre.radau_integration`. The
    result has the shape (2, degree + 1, steps, equations).
    """
    pieces, terms, size = load.shape
    matrix, stiffness = legendre.radau_integration(terms - 1), widths[:, None] * rates
    work = np.zeros((terms, 2, pieces, size), dtype=load.dtype)
    work[:, 0] = (matrix @ load).swapaxes(0, 1) * widths[:, None]
    work[0, 1] = 1
    # This is the Thomas algorithm. The off-diagonal of X is skew, so no pivoting is needed.
    pivots = [1 + stiffness * matrix[0, 0]]
    for k in range(1, terms):
        factor = stiffness * matrix[k, k - 1] / pivots[-1]
        pivots.append(1 + stiffness * (matrix[k, k] - factor * matrix[k - 1, k]))
        work[k] -= factor * work[k - 1]
    work[-1] /= pivots[-1]
    for k in reversed(range(terms - 1)):
        work[k] -= stiffness * matrix[k, k + 1] * work[k + 1]
        work[k] /= pivots[k]
    return work.swapaxes(0, 1)


def incoming_values(
    start: np.ndarray, forced_end: np.ndarray, decay: np.ndarray, carries: np.ndarray
) -> np.ndarray:
    """Compute the value that enters each step, of shape (steps, equations).

    The recurrence ``y[j + 1] = forced_end[j] + decay[j] y[j]`` is solved as one bidiagonal system.
    """
    band = np.zeros((*decay.T.shape, 2), dtype=decay.dtype)
    band[:, :-1, 1] = -decay[:-1].T * carries[1:]
    right = np.concatenate([start[None], forced_end[:-1]]) * carries[:, None]
    (solve,) = linalg.get_lapack_funcs(("tbtrs",), (band,))
    found = solve(band.reshape(-1, 2).T, right.T.reshape(-1, 1), uplo="L", diag="U")[0]
    return np.ascontiguousarray(found.reshape(decay.T.shape).T)
