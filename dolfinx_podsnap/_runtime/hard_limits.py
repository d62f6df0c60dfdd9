"""Bounds, rates and the budget: the limits on the controls alone, which every step keeps.

``templates/hard_limits.c`` does the same in C.
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .schedule import Column


@dataclass(frozen=True)
class HardLimits:
    """``lower <= u <= upper``, and the rows ``(values + changes) @ u - changes @ last <= levels``.

    If they conflict, the bounds come first, and then the rows in their order.

    Attributes:
        values, changes: Of shape (rows, controls). Rows with changes, the rates, come last.
        columns: The m upper bounds, the negatives of the m lower bounds, and each row's level.
    """

    values: np.ndarray
    changes: np.ndarray
    columns: tuple[Column, ...]

    @cached_property
    def only_controls(self) -> list[int]:
        """For each row, the one control that it limits, or -1 if there are several."""
        is_used = self.values + self.changes != 0
        return np.where(is_used.sum(axis=1) == 1, is_used.argmax(axis=1), -1).tolist()

    @cached_property
    def _rows(self) -> list[tuple[np.ndarray, bool, int]]:
        is_rate = self.changes.any(axis=1).tolist()
        return list(zip(self.values + self.changes, is_rate, self.only_controls))

    def admissible(
        self, wish: np.ndarray, last: np.ndarray | None, levels: np.ndarray
    ) -> np.ndarray:
        """A control near ``wish`` that keeps the limits. Rates count if ``last`` is given.

        ``levels`` holds the values of the columns.
        """
        count = len(wish)
        upper, lower, levels = levels[:count], -levels[count : 2 * count], levels[2 * count :]
        levels = levels if last is None else levels + self.changes @ last
        high = upper.tolist()
        low, coupled = np.minimum(lower, upper).tolist(), []
        for (row, is_rate, only), level in zip(self._rows, levels.tolist()):
            if is_rate and last is None:
                continue
            if only < 0:
                coupled.append((row, is_rate, level))
            else:  # A row on one control narrows its interval, but never empties it.
                factor = row.item(only)
                side = high if factor > 0 else low
                side[only] = min(max(level / factor, low[only]), high[only])
        control = np.minimum(np.maximum(wish, low), high)
        for row, _, level in reversed(coupled):
            _project(control, row, level, low, high)
        for row, is_rate, level in reversed(coupled):
            if not is_rate:
                _project(control, row, level, np.minimum(lower, upper), upper)
        return control

    def retreat(self, last: np.ndarray, levels: np.ndarray) -> np.ndarray:
        """Controls for the steps of ``levels`` that head at once for the tightest limits ahead."""
        goal = last
        for row in levels[::-1]:
            goal = self.admissible(goal, None, row)
        controls = [last]
        for row in levels:
            controls.append(self.admissible(goal, controls[-1], row))
        return np.array(controls[1:])


def _project(
    control: np.ndarray,
    row: np.ndarray,
    level: float,
    low: list | np.ndarray,
    high: list | np.ndarray,
) -> None:
    """Move ``control`` to the nearest point of the box with ``row @ control <= level``, if any."""
    for _ in control:  # Each pass keeps the row, or takes one more control to its bound.
        if (excess := row @ control - level) <= 0:
            return
        free = row * np.where(row > 0, control > low, control < high)
        if not free.any():
            return
        moved = control - excess / (free @ free) * free
        control[:] = np.minimum(np.maximum(moved, low), high)
        if (control == moved).all():
            return
