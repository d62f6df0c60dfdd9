"""State and mixed constraints, called limits: on sensors, on the state and on the controls' sum."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np

from ..._util import checks
from ..time.approximate import Approximation
from ..time.extremes import peaks
from ..time.piecewise import Piecewise, merge
from ..time.series import as_piecewise, sampler

STATE, BUDGET = "state_bounds", "budget"
SIDES = {-1: "lower", 1: "upper"}
# A limit that is given at T alone is imposed on this last fraction of the horizon, since a
# multiplier in L² cannot act at a single instant.
_LAST = 1e-6


@dataclass(frozen=True, eq=False)
class Limit:
    """One side of a named constraint, ``sign * (quantity(t) - profiles(t) @ shapes) <= 0``.

    Attributes:
        name: A sensor's name, `STATE` or `BUDGET`.
        sign: It is 1 for an upper limit and -1 for a lower one.
        rows: The indices of the constrained readings, or None for the budget.
        profiles, shapes: The level in time, as Q profiles and a matrix of shape (Q, rows).
        places: The coordinates of each row, if the rows are values at dofs.
        is_whole: False if the limit also holds at dofs outside the working set ``rows``.
        sweep: A range of values that the rows may not show, such as that of the state over all
            dofs. The tolerance is relative to at least this range.
        room: The state error that the dofs outside the working set allow, in the M norm.
    """

    name: str
    sign: int
    rows: np.ndarray | None
    profiles: Approximation
    shapes: np.ndarray
    places: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))
    is_whole: bool = True
    sweep: float = 0.0
    room: float = np.inf

    @property
    def size(self) -> int:
        return self.shapes.shape[1]

    @property
    def is_budget(self) -> bool:
        """Whether the limit is on the sum of the controls, and so involves no state."""
        return self.rows is None

    @property
    def label(self) -> str:
        if self.name == BUDGET:
            return "the budget"
        owner = STATE if self.name == STATE else f"the sensor {self.name!r}"
        return f"the {SIDES[self.sign]} limit of {owner}"

    @property
    def error(self) -> float:
        """The estimated largest distance of the levels from what the user gave."""
        return float(np.max(self.profiles.deviation.max(axis=0) @ np.abs(self.shapes), initial=0))

    def levels(self, span: np.ndarray) -> Piecewise:
        """The level of each row, between the first and the last time of ``span``."""
        function = self.profiles.function
        return function.on(merge(span[[0, -1]], function.breaks)) @ self.shapes

    def quantity(self, readings: Piecewise, control: Piecewise) -> Piecewise:
        """The constrained quantity: some of the readings, or the sum of the controls."""
        if self.rows is None:
            return control @ np.ones((control.size, 1))
        return readings.part(self.rows)

    def excess(self, quantity: Piecewise) -> Piecewise:
        """The constraint function, which is positive where the limit is violated."""
        return (quantity - self.levels(quantity.breaks)) * self.sign


def read_limit(
    label: str, name: str, sign: int, value: Any, rows: np.ndarray | None, breaks: np.ndarray
) -> tuple[Limit, ...]:
    """Read the user's ``value`` as one level for all ``rows``. An absent one gives no limit."""
    if is_absent(sign, value):
        return ()
    fit, shapes = as_piecewise(label, value, breaks), np.ones((1, 1 if rows is None else len(rows)))
    # The budget needs no terminal term, since a control's value at one instant has no effect.
    if callable(value) and rows is not None:
        fit, shapes = with_end(sign, fit, shapes, final=sampler(label, value)(breaks[-1:])[0])
    return (Limit(name=name, sign=sign, rows=rows, profiles=fit, shapes=shapes),)


def with_end(
    sign: int,
    fit: Approximation,
    shapes: np.ndarray,
    final: np.ndarray,
    anywhere: Callable[[bool], bool] = bool,
) -> tuple[Approximation, np.ndarray]:
    """Add a terminal constraint to the level ``fit @ shapes``, if the user's level has one.

    ``final`` is the user's level at T itself, which a fit cannot see. Where it is stricter than the
    fit by more than the fit's error, a short pulse before T makes up the difference. ``anywhere``
    reduces that decision over the ranks.
    """
    last, deviation = fit.function.ends[-1], fit.deviation.max(axis=0)
    jump = np.minimum(sign * (final - last @ shapes), 0)
    noise = (10 * deviation + 1e-9 * np.abs(fit.function.coefficients).max((0, 1))) @ np.abs(shapes)
    if not anywhere(bool(np.any(jump < -noise - 1e-9 * np.abs(final)))):
        return fit, shapes
    start, end = fit.function.breaks[[0, -1]]
    pulse = Piecewise(
        np.array([start, end - _LAST * (end - start), end]), np.eye(2)[1, :, None, None]
    )
    both = Approximation.within(Piecewise.stack([fit.function, pulse]), np.append(deviation, 0))
    return both, np.vstack([shapes, sign * jump])


def is_absent(sign: int, value: Any) -> bool:
    return value is None or (checks.is_number(value) and value == sign * np.inf)


def read_pair(name: str, pair: Any) -> dict[int, Any]:
    """The sides of the user's ``(lower, upper)`` that are present, keyed by their sign."""
    sides = zip(SIDES, checks.lower_and_upper(name, pair))
    return {sign: side for sign, side in sides if not is_absent(sign, side)}


def check_order(limits: tuple[Limit, ...], span: np.ndarray) -> None:
    """Raise a ValueError if a lower limit is ever above the upper limit of the same name."""
    uppers = {limit.name: limit for limit in limits if limit.sign > 0}
    for lower in limits:
        if lower.sign < 0 and lower.name in uppers and lower.size:
            low = lower.levels(span)
            values, times = peaks(low - uppers[lower.name].levels(span))
            piece, row = np.unravel_index(values.argmax(), values.shape)
            if values[piece, row] > 1e-11 * np.abs(low.coefficients).max():
                raise ValueError(
                    f"{lower.label[0].upper()}{lower.label[1:]} is above its upper limit, by "
                    f"{values[piece, row]:.4g} at t = {times[piece, row]:.6g}{place(lower, row)}."
                )


def place(limit: Limit, row: Any) -> str:
    """The coordinates of a row as words for a message, or nothing if the row is no dof."""
    if len(limit.places) == 0:
        return ""
    return f" and x = ({', '.join(f'{x:.6g}' for x in limit.places[row])})"
