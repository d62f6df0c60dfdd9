"""Functions of time on the steps of a plant: its data, targets, bounds and levels.

Step k lasts from ``start + k dt`` to ``start + (k + 1) dt``. Past its last break a function keeps
its last value, so a schedule has no end.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from .._dense.time import legendre
from .._dense.time.extremes import peaks
from .._dense.time.piecewise import Piecewise, merge, sum_by_step

FAR = 1e25
"""The level of a limit that does not apply. It is finite, also in single precision."""

_SNAP = 1e-6  # A break within this share of a step from the step's end is taken to be on it.
_HIGHEST_DEGREE = 8  # A jump inside a step would raise the degree without end.
_FIT = 1e-5  # Inside a step, data are fitted to this share of their range.
_CHUNK = 1024  # This many rows are interpolated at once, to spread NumPy's overhead.


@dataclass(frozen=True)
class Column:
    """One number for each step: linear between the steps ``knots``, and constant past the last."""

    knots: np.ndarray
    values: np.ndarray

    @classmethod
    def of(cls, steps: np.ndarray, values: np.ndarray) -> Column:
        """Drop the steps that lie on the line through their neighbours."""
        if np.ptp(values) <= 1e-14 * np.abs(values).max():
            return cls.constant(values[0])
        slopes = np.diff(values) / np.diff(steps)
        is_bent = np.abs(np.diff(slopes)) > 1e-9 * np.abs(slopes[1:])
        keep = np.concatenate([[True], is_bent, [True]])
        return cls(steps[keep].astype(float), values[keep])

    @classmethod
    def constant(cls, value: float) -> Column:
        return cls(np.zeros(1), np.array([float(value)]))

    @property
    def is_constant(self) -> bool:
        return len(self.knots) == 1

    def within(self, first: float, last: float) -> Column:
        """The same level from the step ``first`` to the step ``last``, and `FAR` outside."""
        edges = np.array([0, first - 1, first, last, last + 1])
        steps = np.union1d(self.knots, edges[np.isfinite(edges) & (edges >= 0)])
        values = np.interp(steps, self.knots, self.values)
        return Column.of(steps, np.where((steps >= first) & (steps <= last), values, FAR))


class Schedule:
    """A table with a row for each step, whose memory does not grow with the length of a run."""

    def __init__(self, columns: Sequence[Column]) -> None:
        self.columns = list(columns)
        self._last = int(max((column.knots[-1] for column in columns), default=0))
        self._first, self._rows = 0, np.zeros((0, len(columns)))

    def rows(self, step: int, count: int) -> np.ndarray:
        """The rows of ``count`` steps from ``step`` on. The caller must not change them."""
        step = min(step, self._last)
        if not self._first <= step <= self._first + len(self._rows) - count:
            steps = np.arange(step, step + count + _CHUNK)
            self._first, self._rows = step, np.empty((len(steps), len(self.columns)))
            for index, column in enumerate(self.columns):
                self._rows[:, index] = np.interp(steps, column.knots, column.values)
        return self._rows[step - self._first :][:count]


@dataclass(frozen=True)
class Clock:
    """Turns scalar functions of time into columns."""

    start: float
    dt: float

    def count(self, times: np.ndarray) -> np.ndarray:
        """The times in steps since the start. Those within round-off of a whole step are whole."""
        steps = (times - self.start) / self.dt
        return np.where(np.isclose(steps, steps.round(), rtol=0, atol=_SNAP), steps.round(), steps)

    def final(self, function: Piecewise) -> Column:
        """The left limit at the end of each step."""
        steps, _, fine = self._cut(function)
        return Column.of(steps, _left_limits(fine, steps + 1))

    def least_final(self, function: Piecewise) -> Column:
        """The lesser of the two limits at the end of each step: the level for a reading."""
        steps, _, fine = self._cut(function)
        return Column.of(steps, np.minimum(_left_limits(fine, steps + 1), fine(steps + 1)[:, 0]))

    def least(self, function: Piecewise) -> Column:
        """The least value within each step: the level that a held control must keep."""
        steps, grid, fine = self._cut(function)
        least = -sum_by_step(grid, fine.breaks, peaks(fine * -1.0)[0], np.maximum)
        return Column.of(steps, least[grid.searchsorted(steps), 0])

    def polynomials(self, function: Piecewise) -> list[Column]:
        """The Legendre coefficients, from the mean up, of a polynomial on each step.

        It is the Radau projection. It has the function's final value, which sets the fast modes,
        and its lower moments, which set the slow ones. Its degree is the least that fits.
        """
        steps, grid, fine = self._cut(function)
        moments = fine.project(grid, _HIGHEST_DEGREE).coefficients[grid.searchsorted(steps), :, 0]
        finals = _left_limits(fine, steps + 1)
        negligible = _FIT * np.ptp(np.append(finals, moments[:, 0])) + 1e-12 * np.abs(finals).max()
        degree = np.flatnonzero(np.abs(moments).max(axis=0) > negligible).max(initial=0)
        moments, ends = moments[:, : degree + 1], legendre.end_values(degree)
        if degree > 0:
            moments[:, -1] += (finals - moments @ ends) / ends[-1]
        return [Column.of(steps, values) for values in moments.T]

    def _cut(self, function: Piecewise) -> tuple[np.ndarray, np.ndarray, Piecewise]:
        """The steps that determine a column, their ends, and the function cut at those ends.

        Time is counted in steps. Where the function is linear, so is each column, and only the
        steps next to a break are needed.
        """
        function = function.simplified()
        breaks = self.count(function.breaks)
        last = max(np.ceil(breaks[-1]), 0.0)
        beyond = np.zeros_like(function.coefficients[:1])
        beyond[0, 0] = function.ends[-1]
        breaks, pieces = np.append(breaks, last + 1), np.vstack([function.coefficients, beyond])
        is_wide = np.diff(breaks) > 0
        function = Piecewise(breaks[np.append(is_wide, True)], pieces[is_wide])
        if function.degree > 1:
            steps = np.arange(last + 1)
        else:
            steps = np.unique(np.clip(np.floor(breaks)[:, None] + [-2, -1, 0, 1], 0, last))
        grid = np.union1d(steps, steps + 1)
        return steps, grid, function.on(merge(grid, function.breaks))


def _left_limits(function: Piecewise, breaks: np.ndarray) -> np.ndarray:
    return function.ends[function.breaks.searchsorted(breaks) - 1, 0]


def components(function: Piecewise) -> list[Piecewise]:
    return [function.part(slice(index, index + 1)) for index in range(function.size)]
