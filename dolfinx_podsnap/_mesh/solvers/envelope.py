"""The greatest value over time of a field ``signal(t) @ rows``, at every dof.

A piecewise linear interpolant of the signal, with a bound on its error, rules out most dofs. Only
the rest are followed through every piece in time.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..._dense.time import legendre
from ..._dense.time.extremes import peaks
from ..._dense.time.piecewise import Piecewise, sum_by_step

# The interpolant has at most _CHORDS pieces. A piece of the field that may hold a dof's maximum is
# sampled on _SAMPLES equal intervals.
_CHORDS, _SAMPLES = 48, 32
# Principal directions below this share of the first are bounded, and not formed on the mesh.
_FAINT = 1e-5
# This many numbers are formed at a time, which keeps them near the processor's cache.
_BLOCK_NUMBERS = 2e6


@dataclass(frozen=True, eq=False)
class Envelope:
    """The field ``state @ basis @ rows`` on the dofs ``free``, plus ``known @ fields`` on all.

    The rows of ``basis`` are orthonormal. Nothing here communicates.
    """

    state: Piecewise
    basis: np.ndarray
    rows: np.ndarray
    free: np.ndarray
    known: Piecewise
    fields: np.ndarray

    @cached_property
    def _principal(self) -> tuple[Piecewise, np.ndarray, np.ndarray]:
        """The state's principal components in time, and their fields on all dofs.

        The third result bounds, at each dof and for all times, what the other components add.
        """
        state, size = self.state, self.fields.shape[1]
        rows = state.rows()
        squares, vectors = np.linalg.eigh(rows.T @ rows)
        main = vectors[:, squares > _FAINT**2 * squares.max(initial=0)]
        rest = np.linalg.norm((state - state @ main @ main.T).coefficients, axis=2)
        formed, missed = np.zeros((main.shape[1], size)), np.zeros(size)
        formed[:, self.free] = main.T @ self.basis @ self.rows
        lengths = np.sqrt(np.einsum("ij,ij->j", self.rows, self.rows))
        missed[self.free] = lengths * (rest @ legendre.end_values(state.degree)).max()
        return state @ main, formed, missed

    @cached_property
    def _nodes(self) -> np.ndarray:
        """Breaks about equally far apart, in time and along the state's path."""
        state = self.state
        moved = np.linalg.norm(state.ends - state.starts, axis=1)
        way = np.cumsum(state.widths / state.widths.sum() + 2 * moved / (moved.sum() or 1))
        inner = np.searchsorted(way, np.linspace(0, way[-1], _CHORDS + 1)[1:-1])
        return state.breaks[np.unique(np.r_[0, inner, len(way)])]

    def sweep(self) -> tuple[float, float]:
        """An inner estimate ``(low, high)`` of the range: ``min ≤ low`` and ``high ≤ max``."""
        signal, formed, missed = self._principal
        times = np.append(self._nodes[:-1:3], self._nodes[-1])
        values = np.hstack([signal(times), self.known(times)]) @ np.vstack([formed, self.fields])
        low, high = values.min(axis=0) + missed, values.max(axis=0) - missed
        return float(low.min(initial=np.inf)), float(high.max(initial=-np.inf))

    def roughly(self, sign: int, level: Piecewise, shapes: np.ndarray) -> tuple[np.ndarray, ...]:
        """A lower and an upper bound on ``max_t sign * (field - level @ shapes)``, for each dof."""
        signal, formed, missed = self._principal
        signal, nodes = Piecewise.stack([signal, self.known, level * -1.0]) * sign, self._nodes
        points = signal(nodes)
        off = signal - Piecewise.linear(nodes, points)
        off_by = np.abs(off.coefficients).mT @ legendre.end_values(off.degree)
        off_by = sum_by_step(nodes, off.breaks, off_by, np.maximum)
        off_by = np.maximum(np.pad(off_by, [(1, 0), (0, 0)]), np.pad(off_by, [(0, 1), (0, 0)]))
        below, above = np.empty((2, len(missed)))
        for block in _blocks(len(missed), 8 * len(nodes)):
            rows = np.vstack([formed[:, block], self.fields[:, block], shapes[:, block]])
            values = points @ rows
            below[block] = values.max(axis=0)
            above[block] = (values + off_by @ np.abs(rows)).max(axis=0)
        return below - missed, above + missed

    def closely(
        self, sign: int, level: Piecewise, shapes: np.ndarray, dofs: np.ndarray, slack: float
    ) -> np.ndarray:
        """An upper bound on ``max_t sign * (field - level @ shapes)``, for each of ``dofs``.

        It exceeds the maximum by at most ``slack``, unless it is itself below ``-slack``.
        """
        signal = Piecewise.stack([self.state, self.known, level * -1.0]) * sign
        found, degree = np.empty(len(dofs)), signal.degree
        ends, slopes = legendre.end_values(degree), legendre.differentiation(degree)
        samples = legendre.values(np.linspace(0, 1, _SAMPLES + 1), degree)
        for block in _blocks(len(dofs), signal.coefficients[..., 0].size):
            at = dofs[block]
            values = signal @ np.vstack([self.rows_at(at), self.fields[:, at], shapes[:, at]])
            above = values.coefficients[:, 0] + ends[1:] @ np.abs(values.coefficients[:, 1:])
            piece, dof = np.nonzero(above > np.maximum(values.ends.max(axis=0), -slack))
            rivals = values.coefficients[piece, :, dof]
            # Between two samples h apart, f exceeds the greater one by at most h² max|f''| / 8.
            bulge = np.abs(rivals @ (slopes @ slopes).T) @ ends / (8 * _SAMPLES**2)
            highest = (rivals @ samples.T).max(axis=1) + bulge
            unsure = (bulge > slack) & (highest > -slack)
            highest[unsure] = peaks(Piecewise(np.arange(2.0), rivals[unsure].T[None]))[0][0]
            above[piece, dof] = highest
            found[block] = above.max(axis=0)
        return found

    def rows_at(self, dofs: np.ndarray) -> np.ndarray:
        """The columns of ``basis @ rows`` for some dofs, and zeros for those that are not free."""
        result, at = np.zeros((len(self.basis), len(dofs))), np.searchsorted(self.free, dofs)
        is_free = np.searchsorted(self.free, dofs, side="right") > at
        result[:, is_free] = self.basis @ self.rows[:, at[is_free]]
        return result


def _blocks(count: int, numbers_each: int) -> list[slice]:
    size = max(int(_BLOCK_NUMBERS / numbers_each), 1)
    return [slice(first, first + size) for first in range(0, count, size)]
