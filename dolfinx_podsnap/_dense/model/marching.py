"""dG steps for ``y' + A y = load`` with a small dense A, all steps at once."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Protocol

import numpy as np
from scipy import linalg

from ..time import legendre
from ..time.piecewise import Piecewise

_PLAIN_CONDITION = 30  # of the eigenvectors: up to here they cost no digit worth a second pass
_WORST_CONDITION = 1e11  # up to here a few passes of iterative refinement restore all digits
_IN_CACHE = 16_000  # steps times equations that are marched at a time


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
    """dG for the uncoupled equations ``y' + rate y = load``, many steps at once."""
    if load.size == 0:
        return load
    steps, count = np.empty(load.shape, load.dtype), max(_IN_CACHE // len(rates), 1)
    at_end = legendre.end_values(load.shape[1] - 1)
    for first in range(0, len(widths), count):
        some = slice(first, first + count)
        forced, free = _from_zero_and_one(rates, widths[some], load[some])
        gained, kept = (np.einsum("d,dpc->pc", at_end, x) for x in (forced, free))
        incoming = _incoming(start, gained, kept, carries[some])
        free *= incoming
        np.add(forced, free, out=steps[some].swapaxes(0, 1))
        start = gained[-1] + kept[-1] * incoming[-1]
    return steps


def _from_zero_and_one(rates: np.ndarray, widths: np.ndarray, load: np.ndarray) -> np.ndarray:
    """By moment, step and equation: the responses to the load, and to a unit incoming value."""
    pieces, terms, size = load.shape
    matrix, stiffness = legendre.radau_integration(terms - 1), widths[:, None] * rates
    work = np.zeros((terms, 2, pieces, size), dtype=load.dtype)
    work[:, 0] = (matrix @ load).swapaxes(0, 1) * widths[:, None]
    work[0, 1] = 1
    # Each step's system is tridiagonal. Its skew off-diagonal makes pivoting needless.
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


def _incoming(
    start: np.ndarray, gained: np.ndarray, kept: np.ndarray, carries: np.ndarray
) -> np.ndarray:
    """The value that enters each step. A two-term recurrence is one bidiagonal solve."""
    band = np.zeros((*kept.T.shape, 2), dtype=kept.dtype)
    band[:, :-1, 1] = -kept[:-1].T * carries[1:]
    right = np.concatenate([start[None], gained[:-1]]) * carries[:, None]
    (solve,) = linalg.get_lapack_funcs(("tbtrs",), (band,))
    found = solve(band.reshape(-1, 2).T, right.T.reshape(-1, 1), uplo="L", diag="U")[0]
    return np.ascontiguousarray(found.reshape(kept.T.shape).T)
