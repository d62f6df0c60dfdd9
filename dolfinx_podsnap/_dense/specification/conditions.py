"""An inequality on given holds: when it is in force, its excess, and its rows in a programme."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..time.piecewise import Piecewise, containing, merge
from .constraints import Inequality
from .holds import just_before, snap, snapped
from .probes import Probes, Rows, in_state_units


@dataclass(frozen=True)
class Window:
    """The times from ``first`` to ``last``. Unless it is closed, it ends just before ``last``."""

    first: float
    last: float
    is_closed: bool

    @property
    def final(self) -> float:
        """The last floating-point time that it holds."""
        return self.last if self.is_closed else float(just_before(self.last))

    def holds(self, times: np.ndarray) -> np.ndarray:
        return (times >= self.first) & (times <= self.final)


@dataclass(frozen=True)
class Cuts:
    """K linear inequalities that a condition implies: each fixes a time, and a dof in each extreme.

    Attributes:
        dofs: Of shape (K, number of extremes).
    """

    times: np.ndarray
    dofs: np.ndarray

    def __getitem__(self, which: np.ndarray) -> Cuts:
        return Cuts(self.times[which], self.dofs[which])

    def __len__(self) -> int:
        return len(self.times)


@dataclass(frozen=True, eq=False)
class Condition:
    """The inequality ``excess(t) <= 0``, whose excess is a convex function of the signal z.

    Every function of time is continuous from the right. A left limit is the value at the
    floating-point number just before.

    Attributes:
        holds: The N + 1 times at which the holds begin and end.
    """

    inequality: Inequality
    probes: Probes
    holds: np.ndarray

    @cached_property
    def row(self) -> np.ndarray:
        """The readings' and the controls' part of the excess, on the signal."""
        row = self.inequality.readings @ self.probes.readings.matrix
        row[self.probes.controls] += self.inequality.controls
        return row

    @cached_property
    def rate_row(self) -> np.ndarray:
        """The combination of readings whose rate counts, on the signal."""
        return self.inequality.reading_rates @ self.probes.readings.matrix

    @cached_property
    def extremes(self) -> list[tuple[Rows, float]]:
        return [(self.probes.regions[index], weight) for index, weight in self.inequality.extremes]

    @cached_property
    def level(self) -> Piecewise:
        return snapped(self.inequality.level, self.holds)

    @property
    def varies_in_a_hold(self) -> bool:
        """Whether the excess follows the state, and not just its rate, inside a hold."""
        return bool(self.inequality.readings.any() or self.extremes)

    def window(self, start: float, end: float) -> Window | None:
        """When it is in force, for a limit from ``start`` to ``end``; None if that is never."""
        holds, inequality = self.holds, self.inequality
        first, last = snap(np.array([max(start, holds[0]), end]), holds).tolist()
        if inequality.has_rates:
            inside = holds[(holds >= first) & (holds <= last)]
            if not (inequality.has_state or inequality.controls.any()):
                inside = inside[inside > holds[0]]  # No jump precedes the first hold.
            return Window(inside[0], inside[-1], is_closed=False) if len(inside) > 1 else None
        # A control's value at T is that of the last hold, whatever the level does at that instant.
        is_closed = inequality.has_state or last < holds[-1] or first == last
        return Window(first, last, is_closed) if first <= last else None

    def state_units(self) -> np.ndarray:
        """By hold, how much of the excess stands for one unit of the state.

        It is 1 for a temperature, a difference or a spread, and 1/hold for a rate. It is 0 for a
        limit on actuators alone.
        """
        gains, widths = self.probes.readings.gains, np.diff(self.holds)
        plain = np.abs(self.inequality.readings) @ gains + sum(abs(w) for _, w in self.extremes)
        of_rate = np.abs(self.inequality.reading_rates) @ gains
        return np.maximum(in_state_units(plain), in_state_units(of_rate) / widths)

    def functionals(self) -> np.ndarray:
        """The rows on the state that the excess depends on, of shape (k, n)."""
        rows = [self.row, self.rate_row, *(w * rows.matrix for rows, w in self.extremes)]
        return np.vstack(rows)[:, : self.probes.controls.start]

    def shown_level(self, times: np.ndarray) -> np.ndarray:
        """The level for a picture, with that of ``state_bounds`` if it is the same at all dofs."""
        level = self.level(times)[:, 0]
        for rows, weight in self.extremes:
            if rows.levels is not None and not np.ptp(rows.shapes, axis=1).any():
                level = level + weight * rows.levels.function(times) @ rows.shapes[:, 0]
        return level

    def radii(self) -> np.ndarray:
        """By hold, a bound on the change of the excess for each unit of ``max_t |e(t)|_M``."""
        return self._reading_radii + sum(abs(w) * rows.radii.max() for rows, w in self.extremes)

    def cut_radii(self, cuts: Cuts) -> np.ndarray:
        """The same for each of some cuts."""
        of_dofs = [abs(w) * rows.radii[dofs] for (rows, w), dofs in zip(self.extremes, cuts.dofs.T)]
        return self._reading_radii[containing(self.holds, cuts.times)] + sum(of_dofs)

    @property
    def _reading_radii(self) -> np.ndarray:
        radii, inequality = self.probes.readings.radii, self.inequality
        of_rate = 2 * (np.abs(inequality.reading_rates) @ radii) / np.diff(self.holds)
        return np.abs(inequality.readings) @ radii + of_rate

    def data_errors(self) -> np.ndarray:
        """By hold, the estimated error that the fits of levels and Dirichlet values cause."""
        error = self.inequality.level_error + self.probes.data_error(self.row)
        for rows, weight in self.extremes:
            error += abs(weight) * (rows.level_error + self.probes.data_error(rows.matrix))
        return error + 2 * self.probes.data_error(self.rate_row) / np.diff(self.holds)

    def linear_part(self, signal: Piecewise) -> Piecewise:
        """The excess without its extremes, as one component."""
        holds, inequality = self.holds, self.inequality
        breaks = merge(signal.breaks, self.level.breaks)
        part = (signal @ self.row[:, None]).on(breaks) - _extended(self.level, breaks)
        if inequality.has_rates:
            widths, ends = np.diff(holds), np.append(holds[0], just_before(holds[1:]))
            rates = np.diff((signal @ self.rate_row[:, None])(ends)[:, 0]) / widths
            controls = signal.part(self.probes.controls)(holds[:-1]) @ inequality.control_rates
            rates[1:] += np.diff(controls) / widths[:-1]
            part += Piecewise(holds, rates[:, None, None])
        return part

    def coordinates(self, rows: Rows, signal: Piecewise) -> Piecewise:
        """The signal, followed by a region's levels if it has any: what ``rows.whole`` acts on."""
        if rows.levels is None:
            return signal
        return Piecewise.stack([signal, snapped(rows.levels.function, self.holds)])

    def excess(self, signal: Piecewise, times: np.ndarray, dofs: np.ndarray | None) -> np.ndarray:
        """The excess at K times, or a lower bound on it, with each extreme taken at one dof.

        ``dofs`` has a column for each extreme. With None, the extremes are taken over all dofs.
        """
        values = self.linear_part(signal)(times)[:, 0]
        # The level may have a value of its own at T, where the signal has only its left limit.
        at_end = times == self.holds[-1]
        values[at_end] += (self.level(just_before(times[at_end])) - self.level(times[at_end]))[:, 0]
        distinct, back = np.unique(times, return_inverse=True)
        for column, (rows, weight) in enumerate(self.extremes):
            at = weight * self.coordinates(rows, signal)(distinct)
            if dofs is None:
                chunks = np.array_split(at, 1 + len(at) * len(rows) // 10**7)
                greatest = [(part @ rows.whole.T).max(axis=1) for part in chunks]
                values += np.concatenate(greatest)[back]
            else:
                values += np.vecdot(at[back], rows.whole[dofs[:, column]])
        return values

    def derivatives(
        self, rows_at: Callable[[np.ndarray, np.ndarray], np.ndarray], cuts: Cuts
    ) -> np.ndarray:
        """The derivative of each cut's excess with respect to (u_{k-1}, x_k, u_k), in its hold k.

        ``rows_at`` is `Linearisation.rows`.
        """
        times, dofs = cuts.times, cuts.dofs
        controls, hold = self.probes.controls, containing(self.holds, times)
        states, count = slice(controls.start), controls.stop - controls.start
        rows = np.tile(self.row, (len(times), 1))
        for column, (region, weight) in enumerate(self.extremes):
            rows += weight * region.matrix[dofs[:, column]]
        present, earlier = rows_at(rows[:, states], times), np.zeros((len(times), count))
        present[:, -count:] += rows[:, controls]
        if self.inequality.has_rates:
            widths = np.diff(self.holds)[:, None]
            rate = self.rate_row / widths[hold]
            present += rows_at(rate[:, states], just_before(self.holds[hold + 1]))
            present -= rows_at(rate[:, states], self.holds[hold])
            jump = rate[:, controls] + self.inequality.control_rates / widths[hold - 1]
            earlier = -jump * (hold > 0)[:, None]
            present[:, -count:] -= earlier
        return np.hstack([earlier, present])


def _extended(function: Piecewise, breaks: np.ndarray) -> Piecewise:
    """A function on ``breaks``, which include its own. It keeps its end values beyond those."""
    inside = (breaks >= function.breaks[0]) & (breaks <= function.breaks[-1])
    coefficients = np.zeros((len(breaks) - 1, function.degree + 1, function.size))
    coefficients[:, 0] = function(breaks[:-1])
    if inside.sum() > 1:
        coefficients[inside[:-1] & inside[1:]] = function.on(breaks[inside]).coefficients
    return Piecewise(breaks, coefficients)
