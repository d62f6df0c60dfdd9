"""Orthonormal Legendre polynomials on [0, 1]: values, quadrature, small matrices and roots."""

from __future__ import annotations

from functools import cache

import numpy as np
from numpy.polynomial import legendre
from scipy import special

# Once the number of polynomials times their squared degree exceeds this, Newton's method finds
# simple roots faster than the eigenvalue solver does.
_WORTH_NEWTON = 1000


@cache
def end_values(degree: int) -> np.ndarray:
    """The value of each polynomial at 1, which is also its largest magnitude."""
    return np.sqrt(2 * np.arange(degree + 1) + 1.0)


@cache
def parity(degree: int) -> np.ndarray:
    """The sign that each polynomial takes when the interval is mirrored."""
    return (-1.0) ** np.arange(degree + 1)


def values(points: np.ndarray, degree: int) -> np.ndarray:
    """The polynomials up to ``degree`` at ``points``, along a new last axis."""
    x, result = 2 * points - 1, np.empty((degree + 1, *np.shape(points)))
    result[0] = 1
    result[1:2] = x
    for k in range(2, degree + 1):  # legvander does the same, with twice the overhead
        result[k] = (2 - 1 / k) * x * result[k - 1] - (1 - 1 / k) * result[k - 2]
    return result.transpose(*range(1, result.ndim), 0) * end_values(degree)


@cache
def gauss(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """Gauss nodes, and the matrix that takes values there to coefficients."""
    nodes = (legendre.leggauss(degree + 1)[0] + 1) / 2
    return nodes, np.linalg.inv(values(nodes, degree))


@cache
def lobatto(degree: int) -> tuple[np.ndarray, np.ndarray]:
    """The ``degree + 1`` Gauss-Lobatto nodes and weights: the trapezoid rule for degree 1."""
    inner = legendre.Legendre.basis(degree).deriv().roots().real
    nodes = np.concatenate([[0.0], (inner + 1) / 2, [1.0]])
    return nodes, np.linalg.inv(values(nodes, degree))[0]


def restriction(left: np.ndarray, right: np.ndarray, degree: int) -> np.ndarray:
    """Matrices that re-expand a polynomial on the subintervals ``[left, right]``."""
    nodes, fit = gauss(degree)
    matrices, cut = np.empty((len(left), degree + 1, degree + 1)), (left != 0) | (right != 1)
    matrices[:] = _upper(degree) * _upper(degree).T
    local = left[cut, None] + (right - left)[cut, None] * nodes
    matrices[cut] = fit @ values(local, degree) * _upper(degree)
    return matrices


@cache
def _upper(degree: int) -> np.ndarray:
    return np.triu(np.ones((degree + 1, degree + 1)))


@cache
def differentiation(degree: int) -> np.ndarray:
    """The matrix that takes a polynomial's coefficients to those of its derivative on [0, 1]."""
    row, column = np.indices((degree + 1, degree + 1))
    scale = end_values(degree)
    return np.where((column > row) & ((column - row) % 2 == 1), 2 * np.outer(scale, scale), 0.0)


@cache
def radau_integration(degree: int) -> np.ndarray:
    """The tridiagonal X with which a dG step for ``y' = g`` reads ``Y = y_in e₀ + h X G``.

    Y and G are the coefficients of y and g on a step of length h.
    """
    coupling = 0.5 / np.sqrt(4.0 * np.arange(1, degree + 1) ** 2 - 1)
    matrix = np.diag(coupling, -1) - np.diag(coupling, 1)
    matrix[0, 0] += 0.5
    matrix[-1, -1] += 1 / (4 * degree + 2)
    return matrix


def roots(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The real roots in (0, 1) of each row's polynomial, as (row numbers, positions).

    Nearly real pairs are returned too. Callers cut intervals at roots, and a cut too many
    does no harm.
    """
    degree = coefficients.shape[1] - 1
    # A polynomial has no root if its mean exceeds this bound on its deviation from the mean.
    deviation = np.abs(coefficients[:, 1:]) @ end_values(degree)[1:]
    rows = np.flatnonzero(np.abs(coefficients[:, 0]) < deviation)
    if len(rows) == 0:
        return rows, np.zeros(0)
    scaled = coefficients[rows] / deviation[rows, None]
    # There are no more roots than changes of sign among the Bernstein coefficients.
    changes = np.count_nonzero(np.diff(scaled @ to_bernstein(degree) > 0), axis=1)
    single, points = np.flatnonzero(changes == 1), np.zeros(0)
    if len(single) * degree**2 > _WORTH_NEWTON:
        points, settled = _single_roots(scaled[single])
        single, points = single[settled], points[settled]
        changes[single] = 0
    several = np.flatnonzero(changes)
    which, others = _all_roots(scaled[several])
    rows = rows[np.concatenate([single[: len(points)], several[which]])]
    points = np.concatenate([points, others])
    inside = (points > 0) & (points < 1)
    return rows[inside], points[inside]


@cache
def to_bernstein(degree: int) -> np.ndarray:
    """The matrix that takes a row of Legendre coefficients to Bernstein coefficients."""
    nodes, k = gauss(degree)[0][:, None], np.arange(degree + 1)
    bernstein = special.comb(degree, k) * nodes**k * (1 - nodes) ** (degree - k)
    return np.linalg.solve(bernstein, values(nodes[:, 0], degree)).T


def _single_roots(coefficients: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find each row's only root by Newton's method, and say for which rows that converged."""
    degree, samples = coefficients.shape[1] - 1, np.linspace(0, 1, 65)
    points = samples[np.abs(coefficients @ values(samples, degree).T).argmin(axis=1)]
    slopes = coefficients @ differentiation(degree).T
    with np.errstate(all="ignore"):
        for _ in range(4):
            basis = values(points, degree)
            step = np.vecdot(basis, coefficients) / np.vecdot(basis, slopes)
            points = points - step
    # A piece that was cut at a root has another at its end, which is not the one sought.
    return points, (np.abs(step) < 1e-9) & (points > 1e-6) & (points < 1 - 1e-6)


def _all_roots(scaled: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """Find all nearly real roots as eigenvalues of the comrade matrix, in the form of `roots`."""
    degree = scaled.shape[1] - 1
    if len(scaled) == 0:
        return np.zeros(0, dtype=int), np.zeros(0)
    leading = np.where(np.abs(scaled[:, -1]) < 1e-12, 1e-12, scaled[:, -1])
    order = np.arange(1.0, degree + 1)
    recurrence = order / np.sqrt(4 * order**2 - 1)
    jacobi = np.diag(recurrence[:-1], 1) + np.diag(recurrence[:-1], -1)
    comrade = np.tile(jacobi, (len(scaled), 1, 1))
    comrade[:, -1] -= recurrence[-1] * scaled[:, :-1] / leading[:, None]
    eigenvalues = np.linalg.eigvals(comrade)
    near = (np.abs(eigenvalues.imag) < 1e-5) & (np.abs(eigenvalues.real) < 1.001)
    which = np.nonzero(near)[0]
    points, scaled = (eigenvalues.real[near] + 1) / 2, scaled[which]

    # A tiny leading coefficient costs the eigenvalues digits; one Newton step restores them.
    basis = values(points, degree)
    value = np.sum(basis * scaled, axis=1)
    slope = np.sum((basis @ differentiation(degree)) * scaled, axis=1)
    safe = np.abs(value) < 1e-3 * np.abs(slope)
    points[safe] -= value[safe] / slope[safe]
    return which, points
