"""Vector-valued piecewise polynomials in time: data, controls and trajectories alike."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from . import legendre


def merge(*partitions: np.ndarray) -> np.ndarray:
    """The common refinement of partitions, on the interval of the first."""
    first = partitions[0]
    times = np.sort(np.concatenate(partitions))
    times = times[times.searchsorted(first[0]) : times.searchsorted(first[-1], side="right")]
    return times[np.concatenate([[True], times[1:] != times[:-1]])]


def containing(coarse: np.ndarray, times: np.ndarray) -> np.ndarray:
    """The index of the piece that holds each time. A break belongs to the piece after it."""
    return coarse[1:-1].searchsorted(times, side="right")


def restrictions(coarse: np.ndarray, fine: np.ndarray, degree: int) -> tuple[np.ndarray, ...]:
    """For each piece of ``fine``, its parent in ``coarse`` and its `legendre.restriction`."""
    parent = containing(coarse, fine[:-1])
    start = coarse[parent]
    width = coarse[parent + 1] - start
    left, right = (fine[:-1] - start) / width, (fine[1:] - start) / width
    return parent, legendre.restriction(left, right, degree)


def sum_by_step(
    grid: np.ndarray, fine: np.ndarray, values: np.ndarray, join: np.ufunc = np.add
) -> np.ndarray:
    """Add up values given per piece of ``fine``, a refinement of ``grid``, per step."""
    return join.reduceat(values, np.searchsorted(fine, grid[:-1]), axis=0)


@dataclass(frozen=True, eq=False)
class Piecewise:
    """A polynomial on each interval between ``breaks``, continuous from the right.

    Attributes:
        breaks: Increasing times, shape ``(pieces + 1,)``.
        coefficients: In the basis of `legendre`, shape ``(pieces, degree + 1, components)``.
    """

    breaks: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def constant(cls, span: np.ndarray, value: Any) -> Piecewise:
        return cls(span[[0, -1]], np.array(value, dtype=float, ndmin=1)[None, None])

    @classmethod
    def linear(cls, times: np.ndarray, values: np.ndarray) -> Piecewise:
        """The continuous interpolant of ``values``, of shape ``(len(times), components)``."""
        mean, rise = (values[1:] + values[:-1]) / 2, np.diff(values, axis=0)
        return cls(times, np.stack([mean, rise / np.sqrt(12)], axis=1))

    @classmethod
    def stack(cls, parts: Sequence[Piecewise]) -> Piecewise:
        """One function with the components of all ``parts``."""
        breaks, degree = merge(*(part.breaks for part in parts)), max(p.degree for p in parts)
        return cls(breaks, np.concatenate([p.on(breaks, degree).coefficients for p in parts], 2))

    @property
    def degree(self) -> int:
        return self.coefficients.shape[1] - 1

    @property
    def size(self) -> int:
        return self.coefficients.shape[2]

    @property
    def widths(self) -> np.ndarray:
        return self.breaks[1:] - self.breaks[:-1]

    @property
    def starts(self) -> np.ndarray:
        """The value at the left end of each piece."""
        signs = legendre.parity(self.degree)
        return (signs * legendre.end_values(self.degree)) @ self.coefficients

    @property
    def ends(self) -> np.ndarray:
        """The limit at the right end of each piece."""
        return legendre.end_values(self.degree) @ self.coefficients

    def like(self, coefficients: np.ndarray) -> Piecewise:
        """A function on the same pieces with other coefficients."""
        return Piecewise(self.breaks, coefficients)

    def part(self, which: np.ndarray | slice) -> Piecewise:
        """The function with only the components ``which``."""
        return self.like(self.coefficients[..., which])

    def __call__(self, times: Any) -> np.ndarray:
        """The values at ``times``, of shape ``(*times.shape, components)``."""
        flat = np.ravel(times)
        piece = containing(self.breaks, flat)
        local = (flat - self.breaks[piece]) / (self.breaks[piece + 1] - self.breaks[piece])
        basis = legendre.values(np.clip(local, 0, 1), self.degree)
        values = np.einsum("td,tdc->tc", basis, self.coefficients[piece])
        return values.reshape(*np.shape(times), self.size)

    def on(self, breaks: np.ndarray, degree: int = 0) -> Piecewise:
        """The same function on a refinement of (part of) its interval, padded to ``degree``."""
        coefficients = self.coefficients
        if self.degree == 0:
            coefficients = coefficients[containing(self.breaks, breaks[:-1])]
        elif breaks is not self.breaks and not np.array_equal(breaks, self.breaks):
            parent, matrices = restrictions(self.breaks, breaks, self.degree)
            coefficients = matrices @ coefficients[parent]
        if degree > self.degree:
            padded = np.zeros((len(coefficients), degree + 1, self.size), coefficients.dtype)
            padded[:, : self.degree + 1] = coefficients
            coefficients = padded
        return Piecewise(breaks, coefficients)

    def simplified(self) -> Piecewise:
        """Drop the degrees that hold only round-off. For degree 0, also merge equal pieces."""
        sizes = np.abs(self.coefficients)
        matters = sizes > 4 * np.finfo(float).eps * sizes.max(axis=1, keepdims=True)
        degree = int(np.flatnonzero(matters.any(axis=(0, 2))).max(initial=0))
        coefficients = self.coefficients[:, : degree + 1]
        if degree > 0:
            return self.like(coefficients)
        new = np.append(True, np.diff(coefficients[:, 0], axis=0).any(axis=1))
        return Piecewise(self.breaks[np.append(new, True)], coefficients[new])

    def project(self, grid: np.ndarray, degree: int) -> Piecewise:
        """The exact L² projection on polynomials of ``degree`` on each step of ``grid``."""
        fine = self.on(merge(grid, self.breaks), degree)
        low = fine.coefficients[:, : degree + 1]
        if len(fine.breaks) == len(grid):
            return Piecewise(grid, low)
        parent, matrices = restrictions(grid, fine.breaks, degree)
        share = (fine.widths / np.diff(grid)[parent])[:, None, None]
        return Piecewise(grid, sum_by_step(grid, fine.breaks, (share * matrices).mT @ low))

    def __add__(self, other: Piecewise) -> Piecewise:
        return self._combined(other, np.add)

    def __sub__(self, other: Piecewise) -> Piecewise:
        return self._combined(other, np.subtract)

    def _combined(self, other: Piecewise, operation: np.ufunc) -> Piecewise:
        same = other.breaks is self.breaks or np.array_equal(other.breaks, self.breaks)
        breaks = self.breaks if same else merge(self.breaks, other.breaks)
        degree = max(self.degree, other.degree)
        both = self.on(breaks, degree).coefficients, other.on(breaks, degree).coefficients
        return Piecewise(breaks, operation(*both))

    def __mul__(self, factor: float | np.ndarray) -> Piecewise:
        return self.like(self.coefficients * factor)

    def __matmul__(self, matrix: np.ndarray) -> Piecewise:
        pieces, terms, size = self.coefficients.shape
        product = self.coefficients.reshape(pieces * terms, size) @ matrix
        return self.like(product.reshape(pieces, terms, matrix.shape[1]))

    def mirrored(self) -> Piecewise:
        """The function ``t -> self(-t)``, which turns a backward equation into a forward one."""
        signs = legendre.parity(self.degree)[:, None]
        return Piecewise(-self.breaks[::-1], self.coefficients[::-1] * signs)

    def derivative(self) -> Piecewise:
        """The derivative inside each piece. Jumps between pieces are left out."""
        slopes = legendre.differentiation(self.degree)[: max(self.degree, 1)] @ self.coefficients
        return self.like(slopes / self.widths[:, None, None])

    def antiderivative(self) -> Piecewise:
        """The integral from the first break."""
        matrix = legendre.radau_integration(self.degree + 1)[:, :-1]
        integral = (matrix @ self.coefficients) * self.widths[:, None, None]
        integral[1:, 0] += np.cumsum(self.widths[:, None] * self.coefficients[:, 0], axis=0)[:-1]
        return self.like(integral)

    def lifted(self, start: np.ndarray) -> Piecewise:
        """The Radau reconstruction: a continuous function, one degree higher, from ``start``.

        Each jump is removed by a multiple of the Radau polynomial, which keeps the value at the
        right end of each piece.
        """
        degree = self.degree
        jumps = np.concatenate([start[None], self.ends[:-1]]) - self.starts
        radau = (-1) ** degree * np.array([0.5, -0.5]) / legendre.end_values(degree + 1)[-2:]
        lifted = self.on(self.breaks, degree + 1)
        lifted.coefficients[:, -2:] += radau[:, None] * jumps[:, None]
        return lifted

    def rows(self) -> np.ndarray:
        """A matrix X with ``XᵀX = ∫ f fᵀ dt``, which has a row for each piece and degree."""
        weighted = self.coefficients * np.sqrt(self.widths)[:, None, None]
        return weighted.reshape(len(weighted) * (self.degree + 1), self.size)

    def squares(self) -> np.ndarray:
        """The integral of the squared Euclidean norm over each piece."""
        return self.widths * np.einsum("pdc,pdc->p", self.coefficients, self.coefficients)

    def dot(self, other: Piecewise) -> float:
        """The L² product with a function on the same pieces and of the same degree."""
        return float(self.widths @ np.einsum("pdc,pdc->p", self.coefficients, other.coefficients))

    def norm(self) -> float:
        return float(np.sqrt(self.squares().sum()))

    def jumps(self, relative: float) -> np.ndarray:
        """The times at which some component jumps by more than this fraction of its own range."""
        starts, ends = self.starts, self.ends
        floor = 1e-12 * np.abs(self.coefficients).max(axis=(0, 1))
        least = relative * np.ptp(np.concatenate([starts, ends]), axis=0) + floor
        return self.breaks[1:-1][(np.abs(starts[1:] - ends[:-1]) > least).any(axis=1)]

    def has_jumps(self, relative: float) -> bool:
        """Whether the vector jumps by more than this fraction of its range, in Euclidean norm.

        Unlike in `jumps`, a small component cannot decide it.
        """
        jumps = np.linalg.norm(self.starts[1:] - self.ends[:-1], axis=1)
        swing = np.linalg.norm(np.ptp(np.concatenate([self.starts, self.ends]), axis=0))
        floor = 1e-12 * np.abs(self.coefficients).max(initial=0)
        return bool(jumps.max(initial=0) > relative * swing + floor)
