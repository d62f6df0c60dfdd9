"""The discrete problem behind the reference solver: dG(7) in time, with the clip kept exact.

Time runs over [0, 1]. A function of time is an array (step, coefficient, component) in the
Legendre basis of unit mean square. The unknowns are the force `v = R u`, where `B = B_r R`, and
the signal `zeta = -B_r^T p / alpha`, so that `u = clip(R^T zeta)`. Their size is the smaller of
the numbers of dofs and controls, which keeps many controls cheap.
"""

from functools import lru_cache
from itertools import pairwise
from typing import NamedTuple

import numpy as np
import scipy.linalg
from numpy.polynomial import legendre

ORDER = 8  # coefficients on each step
NORMS = np.sqrt(2 * np.arange(ORDER) + 1)


def basis(s):
    return legendre.legvander(2 * np.asarray(s) - 1, ORDER - 1) * NORMS


def gauss(count):
    points, weights = legendre.leggauss(count)
    return (points + 1) / 2, weights / 2


POINTS, WEIGHTS = gauss(ORDER)
DATA_POINTS, DATA_WEIGHTS = gauss(ORDER + 4)
PROJECT = basis(DATA_POINTS).T * DATA_WEIGHTS
LEFT, RIGHT = basis([0.0, 1.0])
DERIVATIVE = 2 * np.outer(NORMS, NORMS) * np.triu(np.indices((ORDER, ORDER)).sum(0) % 2)
MONOMIALS = NORMS[:, None] * np.array(
    [np.pad(legendre.leg2poly(row), (0, ORDER - 1 - k)) for k, row in enumerate(np.eye(ORDER))]
)


def evaluate(grid, coefficients, s):
    step = np.clip(np.searchsorted(grid, s, side="right") - 1, 0, len(grid) - 2)
    local = (s - grid[step]) / (grid[step + 1] - grid[step])
    return np.einsum("tk,tki->ti", basis(local), coefficients[step])


def crossings(coefficients):
    """The real roots in (0, 1) of each row's polynomial, padded with ones."""
    powers = coefficients @ MONOMIALS
    powers /= np.abs(powers).max(axis=1, keepdims=True)
    companion = np.tile(np.eye(ORDER - 1, k=-1), (len(powers), 1, 1))
    leading = np.where(np.abs(powers[:, -1:]) < 1e-12, 1e-12, powers[:, -1:])
    companion[:, 0] = -powers[:, -2::-1] / leading
    roots = np.linalg.eigvals(companion)
    found = (roots.imag == 0) & (np.abs(roots) < 1.001)
    s = np.where(found, (roots.real + 1) / 2, 1.0)
    for _ in range(2):  # a tiny leading coefficient costs the eigenvalues some digits
        values = basis(s)
        height = np.einsum("prk,pk->pr", values, coefficients)
        slope = np.einsum("prk,pk->pr", values, coefficients @ DERIVATIVE.T)
        safe = found & (np.abs(height) < 1e-3 * np.abs(slope))
        s -= np.divide(height, slope, out=np.zeros_like(s), where=safe)
    return np.where((s > 0) & (s < 1), s, 1.0)


class Clipped(NamedTuple):
    moments: np.ndarray  # the control, projected on the polynomials
    inactive: np.ndarray  # (step, control, k, l): the mass matrix of the inactive times
    square: float  # the integral of |u|^2
    kinks: np.ndarray


def clip(grid, z, lower, upper):
    """Integrate the clip of z exactly, by cutting each step where z meets a bound."""
    h = np.diff(grid)
    z, lower, upper = (np.swapaxes(array, 1, 2) for array in (z, lower, upper))
    gaps = np.stack([z - lower, upper - z])
    may_cross = np.abs(gaps[..., 0]) < np.abs(gaps[..., 1:]) @ NORMS[1:]
    below, above = gaps[..., :1] < 0
    moments = np.where(below, lower, np.where(above, upper, z))
    inactive = ~(below | above)[..., None] * np.eye(ORDER)
    square = (moments**2).sum(axis=2)

    cuts = np.ones((*may_cross.shape, ORDER - 1))
    cuts[may_cross] = crossings(gaps[may_cross])
    cut = np.nonzero((cuts < 1).any(axis=(0, 3)))
    edges = np.sort(np.hstack([cuts[0][cut], cuts[1][cut]]), axis=1)
    kinks = (grid[cut[0], None] + h[cut[0], None] * edges)[edges < 1]
    if len(kinks):
        edges = np.pad(edges[:, edges.min(axis=0) < 1], ((0, 0), (1, 1)), constant_values=(0, 1))
        lengths = np.diff(edges)[..., None]
        values = basis((edges[:, :-1, None] + lengths * POINTS).reshape(len(edges), -1))
        weights = (lengths * WEIGHTS).reshape(len(edges), -1, 1)
        free, low, high = (values @ array[cut][..., None] for array in (z, lower, upper))
        u = np.clip(free, low, high)
        moments[cut] = (weights * u * values).sum(axis=1)
        inactive[cut] = (weights * (u == free) * values).mT @ values
        square[cut] = (weights * u**2).sum(axis=(1, 2))
    return Clipped(np.swapaxes(moments, 1, 2), inactive, h @ square.sum(axis=1), kinks)


class Step(NamedTuple):
    """One step with its inner unknowns eliminated, as maps of x = (entering state, force, 1)."""

    cost: np.ndarray  # x . cost x / 2 is the step's tracking cost
    end: np.ndarray  # the state that leaves the step
    tail: np.ndarray  # the two highest coefficients of the state
    lower: np.ndarray
    upper: np.ndarray


class Model:
    """A system in coordinates with unit mass matrix and T = 1; it remembers its steps."""

    def __init__(self, system):
        self.system, T = system, system.T
        factor = np.linalg.cholesky(system.M)
        self.inverse = inverse = np.linalg.inv(factor)
        self.n = n = len(factor)
        B, R = np.linalg.qr(T * inverse @ system.B)
        if system.direct is not None:  # the cost then sees each control, not only their force
            B, R = B @ R, np.eye(R.shape[1])
        size = np.linalg.norm(R, 2) or 1.0
        self.B, self.R = size * B, R / size
        self.C = inverse @ system.C @ inverse.T
        self.initial = factor.T @ system.initial
        self.final_matrix = system.gamma / T * inverse @ system.M0 @ inverse.T
        self.final_load = system.gamma / T * inverse @ system.terminal_load
        self._rate = np.kron(DERIVATIVE + np.outer(LEFT, LEFT), np.eye(n))
        self._stiffness = np.kron(np.eye(ORDER), T * inverse @ system.A @ inverse.T)
        self._entering = np.kron(LEFT[:, None], np.eye(n))
        self._forcing = np.kron(np.eye(ORDER), self.B)
        self._steps, self._solved = {}, lru_cache(64)(self._solve)  # many steps are equally long

    def steps(self, grid):
        self._steps = {ends: self._steps.get(ends) or self._step(*ends) for ends in pairwise(grid)}
        return Step(*map(np.array, zip(*self._steps.values())))

    def _solve(self, h):
        factors = scipy.linalg.lu_factor(self._rate + h * self._stiffness, check_finite=False)
        loads = np.hstack([self._entering, h * self._forcing])
        return factors, scipy.linalg.lu_solve(factors, loads, check_finite=False)

    def _step(self, start, stop):
        system, h = self.system, stop - start
        t = system.T * (start + h * DATA_POINTS)
        source = system.T * PROJECT @ system.source(t) @ self.inverse.T
        target = PROJECT @ system.target(t) @ self.inverse.T
        factors, homogeneous = self._solved(h)
        own = scipy.linalg.lu_solve(factors, h * source.reshape(-1, 1), check_finite=False)
        flat = np.hstack([homogeneous, own])
        state = flat.reshape(ORDER, self.n, -1)
        cost = flat.T @ (self.C @ state).reshape(flat.shape)
        linear = target.ravel() @ flat
        if system.direct is not None:
            cross, square, pull = system.direct
            control = np.eye(len(cost))[self.n : -1].reshape(ORDER, len(square), -1)
            mixed = flat.T @ (self.inverse @ cross @ control).reshape(flat.shape)
            cost += mixed + mixed.T + (control.mT @ square @ control).sum(axis=0)
            linear[self.n : -1] += (PROJECT @ pull(t)).ravel()
        cost[-1] -= linear
        cost[:, -1] -= linear
        cost[-1, -1] += DATA_WEIGHTS @ system.target_square(t)
        # Projecting the variation alone keeps constant bounds exact, and infinite ones finite.
        bounds = np.clip(system.bounds(t), -1e100, 1e100)
        lower, upper = projected = PROJECT @ (bounds - bounds[:, :1])
        projected[:, 0] += bounds[:, 0]
        return Step(h * cost, np.tensordot(RIGHT, state, 1), state[-2:].copy(), lower, upper)


class Scheme:
    """The optimality system on one grid."""

    def __init__(self, model, grid, alpha):
        self.model, self.grid, self.alpha = model, grid, alpha
        self.h = np.diff(grid)
        self.steps = model.steps(grid)
        self.adjoint_size = 0.0  # in the latest simulation; it sets the level of round-off

    def norm(self, coefficients):
        return np.sqrt(self.h @ (coefficients**2).sum(axis=(1, 2)))

    def clip(self, zeta):
        return clip(self.grid, zeta @ self.model.R, self.steps.lower, self.steps.upper)

    def simulate(self, v):
        """Each step's x, the tracking cost and the signal, for the force v."""
        model, steps, n = self.model, self.steps, self.model.n
        x = np.hstack([np.zeros((len(v), n)), v.reshape(len(v), -1), np.ones((len(v), 1))])
        y = model.initial
        for row, end in zip(x, steps.end):
            row[:n] = y
            y = end @ row
        gradient = (steps.cost @ x[..., None])[..., 0]
        cost = np.vdot(x, gradient) / 2 + y @ (model.final_matrix @ y / 2 - model.final_load)
        p = model.final_matrix @ y - model.final_load
        for row, end in zip(gradient[::-1], steps.end[::-1]):
            row += p @ end
            p = row[:n]
        self.adjoint_size = np.linalg.norm(gradient[:, :n], axis=1).max()
        return x, cost, -(gradient[:, n:-1] / (self.alpha * self.h[:, None])).reshape(v.shape)

    def _direction(self, v, zeta, clipped):
        """The semismooth Newton step for (v, zeta), by a Riccati sweep."""
        R, n, count = self.model.R, self.model.n, len(v)
        Q, E, G = self.steps.cost[:, :-1, :-1], self.steps.end[..., :n], self.steps.end[..., n:-1]
        W = np.einsum("abi,nikl->nkalb", R[:, None] * R, clipped.inactive, optimize=True)
        W = W.reshape(count, v[0].size, -1)
        weight = self.alpha * self.h[:, None, None]
        drift = (self.simulate(v)[2] - zeta).reshape(count, -1, 1)
        residual = (clipped.moments @ R.T - v).reshape(count, -1, 1) + W @ drift

        # The force, the leaving state and the entering adjoint, as maps of
        # (entering state, leaving adjoint, 1).
        coupling = np.concatenate([Q[:, n:, :n], G.mT], axis=2)
        force = np.linalg.solve(
            weight * np.eye(v[0].size) + W @ Q[:, n:, n:],
            np.concatenate([-W @ coupling, weight * residual], axis=2),
        )
        forward, backward = G @ force, Q[:, :n, n:] @ force
        forward[..., :n] += E
        backward[..., :n] += Q[:, :n, :n]
        backward[..., n:-1] += E.mT

        outer = np.r_[:n, 2 * n]
        identity = np.eye(n)
        feedback = np.pad(self.model.final_matrix, ((0, 0), (0, 1)))  # p = feedback (y, 1)
        sweep = []
        for ahead, back in zip(forward[::-1], backward[::-1]):
            through = ahead[:, n:-1] @ feedback
            right = ahead[:, outer]
            right[:, n] += through[:, n]
            state = np.linalg.solve(identity - through[:, :n], right)
            adjoint = feedback[:, :n] @ state
            adjoint[:, n] += feedback[:, n]
            feedback = back[:, outer] + back[:, n:-1] @ adjoint
            sweep.append((state, adjoint))
        ends, y = np.ones((count, 2 * n + 1, 1)), np.r_[np.zeros(n), 1.0]
        for row, (state, adjoint) in zip(ends[..., 0], sweep[::-1]):
            row[:n], row[n:-1] = y[:n], adjoint @ y
            y[:n] = state @ y
        dv = force @ ends
        dzeta = drift - (coupling @ ends[:, :-1] + Q[:, n:, n:] @ dv) / weight
        return dv.reshape(v.shape), dzeta.reshape(v.shape)

    def _search(self, v, zeta, dv, dzeta, clipped, trial):
        """Minimise the convex dual along the step, by its slope: its value loses digits."""

        def slope(length, clipped):
            gap = clipped.moments @ self.model.R.T - v - length * dv
            return self.h @ (dzeta * gap).sum(axis=(1, 2))

        first = slope(0.0, clipped)
        if first >= 0 or slope(1.0, trial) <= -1e-2 * first:
            return 1.0
        low, high = 0.0, 1.0
        for _ in range(40):
            length = (low + high) / 2 if low or high == 1 else high / 4
            current = slope(length, self.clip(zeta + length * dzeta))
            if 0.3 * first <= current <= 0:
                break
            low, high = (length, high) if current < 0 else (low, length)
        return length

    def solve(self, zeta, rtol):
        """Newton's method from a guess. Returns the signal and the size of the last step."""
        clipped = self.clip(zeta)
        v = clipped.moments @ self.model.R.T
        previous = np.inf
        for iteration in range(150):
            dv, dzeta = self._direction(v, zeta, clipped)
            trial = self.clip(zeta + dzeta)
            size = self.norm(dv) + self.norm(trial.moments - clipped.moments)
            scale = np.sqrt(clipped.square)
            small = size <= 1e-6 * scale
            # The first step is taken in full: the dual needs zeta to be the signal of v.
            full = small or iteration == 0
            length = 1.0 if full else self._search(v, zeta, dv, dzeta, clipped, trial)
            v, zeta = v + length * dv, zeta + length * dzeta
            clipped = trial if length == 1 else self.clip(zeta)
            if size <= rtol * scale or (small and size > 0.7 * previous):
                break
            previous = size if length == 1 else np.inf
        return zeta, size
