"""dG steps for ``y' + A y = load`` with a small dense A, all steps at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from .._time import legendre
from .._time.piecewise import Piecewise

_PLAIN_CONDITION = 30  # of the eigenvectors: up to here they cost no digit worth a second pass
_WORST_CONDITION = 1e11  # up to here a few passes of iterative refinement restore all digits


class Marcher(Protocol):
    @property
    def rates(self) -> np.ndarray:
        """The eigenvalues of A."""

    def march(self, load: Piecewise, start: np.ndarray, carries: np.ndarray) -> Piecewise:
        """A step whose entry in ``carries`` is False starts from zero."""

    def resolve(self, shifts: np.ndarray, loads: np.ndarray) -> np.ndarray:
        """``(s + A)⁻¹`` times each load, for each shift s."""


def marchers(stiffness: np.ndarray, diagonal: bool) -> tuple[Marcher, Marcher]:
    """For A and for its transpose."""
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
    # A march takes one mode of each conjugate pair, but the inverse's errors cancel only over both.
    first = np.flatnonzero(rates.imag > 0)
    left[first] = (left[first] + left[first + 1].conj()) / 2
    left[first + 1] = left[first].conj()
    digits = 15 - np.log10(condition)  # that each pass gains
    refine = 0 if condition <= _PLAIN_CONDITION else int(15 / digits)
    return (
        _Eigen(stiffness, rates, left.T, right.T, refine),
        _Eigen(stiffness.T, rates, right, left, refine),
    )


@dataclass(frozen=True)
class _Diagonal:
    rates: np.ndarray

    def march(self, load: Piecewise, start: np.ndarray, carries: np.ndarray) -> Piecewise:
        return load.like(_march_scalars(self.rates, load.widths, load.coefficients, start, carries))

    def resolve(self, shifts: np.ndarray, loads: np.ndarray) -> np.ndarray:
        return loads / (shifts[:, None, None] + self.rates)


@dataclass(frozen=True)
class _Eigen:
    """In the eigenvectors: a row y has the coordinates ``y @ into``, and ``back`` undoes that."""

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
            left = load - steps @ self.stiffness.T - load.like(slopes / load.widths[:, None, None])
            steps = steps + self._march(left, 0 * start, carries)
        return steps

    def _march(self, load: Piecewise, start: np.ndarray, carries: np.ndarray) -> Piecewise:
        # Of two conjugate modes one will do, counted twice.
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
    """In the Schur form, mode by mode, where advection leaves the eigenvectors nearly parallel."""

    triangle: np.ndarray
    unitary: np.ndarray

    @property
    def rates(self) -> np.ndarray:
        return np.diag(self.triangle)

    @classmethod
    def of(cls, stiffness: np.ndarray) -> _Triangular:
        return cls(*linalg.rsf2csf(*linalg.schur(stiffness)))

    def march(self, load: Piecewise, start: np.ndarray, carries: np.ndarray) -> Piecewise:
        triangle, unitary = self.triangle, self.unitary
        modes = np.tensordot(unitary.conj(), load.coefficients, (0, 2))
        first = start @ unitary.conj()
        for i in reversed(range(len(triangle))):
            rest = modes[i] - np.tensordot(triangle[i, i + 1 :], modes[i + 1 :], 1)
            one = triangle[i, i, None], load.widths, rest[..., None], first[i, None], carries
            modes[i] = _march_scalars(*one)[..., 0]
        return load.like(np.tensordot(modes, unitary, (0, 1)).real)

    def resolve(self, shifts: np.ndarray, loads: np.ndarray) -> np.ndarray:
        right, identity = (loads @ self.unitary.conj()).T, np.eye(len(self.triangle))
        solved = [linalg.solve_triangular(self.triangle + s * identity, right).T for s in shifts]
        return np.array(solved) @ self.unitary.T


def _march_scalars(
    rates: np.ndarray, widths: np.ndarray, load: np.ndarray, start: np.ndarray, carries: np.ndarray
) -> np.ndarray:
    """dG for the uncoupled equations ``y' + rate y = load``, all steps at once."""
    pieces, terms, size = load.shape
    if size == 0:
        return load
    matrix = legendre.radau_integration(terms - 1)
    stiffness = widths[:, None] * rates

    # Each step's tridiagonal system, for the load and for a unit incoming value. Its skew
    # off-diagonal makes elimination stable without pivoting.
    work = np.zeros((terms, 2, pieces, size), dtype=load.dtype)
    work[:, 0] = np.tensordot(matrix, load, axes=(1, 1)) * widths[:, None]
    work[0, 1] = 1
    pivots = [1 + stiffness * matrix[0, 0]]
    for k in range(1, terms):
        factor = stiffness * matrix[k, k - 1] / pivots[-1]
        pivots.append(1 + stiffness * (matrix[k, k] - factor * matrix[k - 1, k]))
        work[k] -= factor * work[k - 1]
    work[-1] /= pivots[-1]
    for k in reversed(range(terms - 1)):
        work[k] = (work[k] - stiffness * matrix[k, k + 1] * work[k + 1]) / pivots[k]

    # The incoming values follow a two-term recurrence: one bidiagonal solve.
    gained, kept = np.tensordot(legendre.end_values(terms - 1), work, axes=1)
    band = np.zeros((size, pieces, 2), dtype=load.dtype)
    band[:, :-1, 1] = -kept[:-1].T * carries[1:]
    right = np.concatenate([start[None], gained[:-1]]) * carries[:, None]
    (solve,) = linalg.get_lapack_funcs(("tbtrs",), (band,))
    incoming = solve(band.reshape(-1, 2).T, right.T.reshape(-1, 1), uplo="L", diag="U")[0]
    steps = work[:, 0] + work[:, 1] * incoming.reshape(size, pieces).T
    return np.ascontiguousarray(steps.transpose(1, 0, 2))
