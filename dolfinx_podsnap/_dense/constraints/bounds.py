"""Box constraints on the controls, and the exact projection of a piecewise polynomial on them.

The projection is the pointwise clip. Its kinks are found as roots of polynomials, so the control
needs no grid of its own (variational discretisation).
"""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

from ..._util import checks
from ..time import legendre
from ..time.approximate import Approximation, approximate_profile
from ..time.piecewise import Piecewise, containing, merge, restrictions, sum_by_step
from ..time.series import TimeSeries, as_piecewise

_SIDES = (("lower", -np.inf), ("upper", np.inf))


@dataclass(frozen=True)
class Clipped:
    """A function projected on its bounds, with a break at each kink, and its active sets.

    Attributes:
        side: Of shape (pieces, controls). It is -1 where the lower bound is active, 1 where the
            upper one is, and 0 where the control is free.
    """

    function: Piecewise
    side: np.ndarray

    def jacobian(self, grid: np.ndarray, degree: int) -> np.ndarray:
        """The generalised derivative of clipping and then projecting on polynomials on ``grid``.

        It is the Gram matrix of each step's Legendre basis over the times at which the control is
        free, of shape (steps, controls, degree + 1, degree + 1).
        """
        breaks = self.function.breaks
        parent, matrices = restrictions(grid, breaks, degree)
        share = (self.side == 0) * (np.diff(breaks) / np.diff(grid)[parent])[:, None]
        return sum_by_step(grid, breaks, share[..., None, None] * (matrices.mT @ matrices)[:, None])


@dataclass(frozen=True)
class Bounds:
    """Lower and upper bounds on m controls, which may vary in time.

    Attributes:
        limits: The m lower bounds and then the m upper ones. An absent bound is stored as zero.
        present: Whether there is a bound, of shape (pieces of ``limits``, 2 m).
        error: The estimated L² distance of ``limits`` from what the user gave.
    """

    limits: Piecewise
    present: np.ndarray
    error: float = 0.0

    @classmethod
    def cone(cls, breaks: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Bounds:
        """Sign constraints: ``u >= 0`` where ``lower`` is True, and ``u <= 0`` where ``upper`` is.

        Both masks have the shape (pieces, controls).
        """
        present = np.concatenate([lower, upper], axis=1)
        return cls(Piecewise(breaks, np.zeros_like(present[:, None], dtype=float)), present)

    @property
    def size(self) -> int:
        return self.limits.size // 2

    def __call__(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """The lower and the upper bounds at ``times``. An absent bound is infinite."""
        present = self.present[containing(self.limits.breaks, times)]
        absent = np.repeat([-np.inf, np.inf], self.size)
        values = np.where(present, self.limits(times), absent)
        return values[..., : self.size], values[..., self.size :]

    def part(self, which: np.ndarray) -> Bounds:
        """The bounds on some of the controls."""
        both = np.concatenate([which, self.size + which])
        return Bounds(self.limits.part(both), self.present[:, both], self.error)

    def with_multipliers(self, count: int) -> Bounds:
        """Append ``count`` unknowns that have the lower bound zero and no upper bound."""
        at = np.repeat([self.size, 2 * self.size], count)
        limits = self.limits.like(np.insert(self.limits.coefficients, at, 0, axis=2))
        return Bounds(limits, np.insert(self.present, at, at == self.size, axis=1), self.error)

    def at_step_ends(self, grid: np.ndarray) -> Bounds:
        """Freeze the bounds on each step at their value at its end, as implicit Euler does."""
        present = self.present[containing(self.limits.breaks, grid[1:])]
        return Bounds(Piecewise(grid, self.limits(grid[1:])[:, None]), present)

    def _on(self, function: Piecewise, breaks: np.ndarray) -> tuple[np.ndarray, ...]:
        """The coefficients of ``function`` and of `limits`, and `present`, on the given pieces.

        The limits are not padded to the function's degree, since theirs is usually zero.
        """
        present = self.present[containing(self.limits.breaks, breaks[:-1])]
        values, limits = function.on(breaks, self.limits.degree), self.limits.on(breaks)
        return values.coefficients, limits.coefficients, present

    def clip(self, function: Piecewise) -> Clipped:
        """Project ``function`` on the bounds, exactly at every time."""
        m = self.size
        if not self.present.any():
            return Clipped(function, np.zeros((len(function.widths), m), dtype=int))
        breaks = merge(function.breaks, self.limits.breaks)
        values, limits, present = self._on(function, breaks)
        rows, local = legendre.roots(_margins(values, limits).mT[present])
        if len(rows):
            piece = np.nonzero(present)[0][rows]
            breaks = merge(breaks, breaks[piece] + local * np.diff(breaks)[piece])
            values, limits, present = self._on(function, breaks)
        lower, upper = limits[..., :m], limits[..., m:]
        # No bound is crossed inside a piece any more, so the means decide which is active.
        below = present[:, :m] & (values[:, 0] < lower[:, 0])
        above = present[:, m:] & (values[:, 0] > upper[:, 0]) & ~below
        is_active = (below | above)[:, None]
        clipped = np.where(is_active, 0.0, values)
        active_bound = np.where(below[:, None], lower, upper)
        np.copyto(clipped[:, : limits.shape[1]], active_bound, where=is_active)
        return Clipped(Piecewise(breaks, clipped), above.astype(int) - below)

    def time_on(self, control: Clipped) -> np.ndarray:
        """The shares of time on the lower and on the upper bound, of shape (m, 2).

        A control may also rest on a bound that does not hold it back, as a cooler that is not
        needed does. That counts too, up to round-off in the largest control.
        """
        function = control.function
        breaks = merge(function.breaks[[0, -1]], function.breaks, self.limits.breaks)
        values, limits, present = self._on(function, breaks)
        side = control.side[containing(function.breaks, breaks[:-1])]
        margins = np.abs(_margins(values, limits)).max(axis=1)
        touches = present & (margins <= 1e-9 * np.abs(values).max(initial=0))
        below, above = np.split(touches, 2, axis=1)
        side = np.where(side != 0, side, np.where(below, -1, above))
        widths = np.diff(breaks)
        return np.stack([widths @ (side < 0), widths @ (side > 0)], axis=1) / widths.sum()

    def recognise(self, control: Piecewise) -> Clipped:
        """Find the active sets of a user's control, or raise a ValueError if it is inadmissible."""
        clipped = self.clip(control).function
        if (control - clipped).norm() > 1e-9 * control.norm():
            raise ValueError("control must keep to the bounds, but leaves them.")
        values, limits, present = self._on(clipped, clipped.breaks)
        margins = np.abs(_margins(values, limits)).max(axis=1)
        touches = present & (margins <= 1e-13 * np.abs(values).max())
        below, above = np.split(touches, 2, axis=1)
        return Clipped(clipped, np.where(below, -1, above.astype(int)))

    def perturbation(self, control: Clipped, unprojected: Piecewise) -> Piecewise:
        """The part of ``unprojected - control`` outside the bounds' normal cone at the control.

        For ``unprojected = -Bᵀp/α`` this is ``ζ/α``, where ζ is the smallest perturbation of the
        gradient for which the control is optimal.
        """
        difference = unprojected - control.function
        side = control.side[containing(control.function.breaks, difference.breaks[:-1])]
        free = Bounds.cone(difference.breaks, side < 0, side > 0).clip(difference).function
        # Equal bounds leave no freedom in either direction.
        lower, upper = np.split(self.limits.coefficients, 2, axis=2)
        is_fixed = np.all(lower == upper, axis=1) & np.logical_and(*np.split(self.present, 2, 1))
        return free * ~is_fixed[containing(self.limits.breaks, free.breaks[:-1])][:, None]


def _margins(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The coefficients of ``values - lower`` and then of ``values - upper``, as 2 m components."""
    margins = np.concatenate([values, values], axis=2)
    margins[:, : limits.shape[1]] -= limits
    return margins


@dataclass(frozen=True, eq=False)
class ProjectedControl:
    """A control that is held as a function, such as ``-Bᵀp / α``, and the bounds that clip it."""

    unprojected: Piecewise
    bounds: Bounds

    def __call__(self, times: np.ndarray) -> np.ndarray:
        return np.clip(self.unprojected(times), *self.bounds(times))

    @cached_property
    def clipped(self) -> Clipped:
        return self.bounds.clip(self.unprojected)

    @property
    def function(self) -> Piecewise:
        return self.clipped.function

    @property
    def norm(self) -> float:
        return self.function.norm()


def _numbers(name: str, value: Any, absent: float, size: int) -> np.ndarray:
    """Read one side's ``size`` bounds at one time, from None, a number or a list."""
    if value is None:
        value = absent
    elif isinstance(value, list | tuple):
        if any(map(callable, value)):
            raise TypeError(
                f"{name} must hold real numbers. For bounds in time, give one function of t that "
                "returns a list, or one TimeSeries with a column for each control."
            )
        value = [absent if entry is None else entry for entry in value]
    numbers = checks.real_array(name, value, finite=False)
    if numbers.shape not in ((), (1,), (size,)):
        raise ValueError(
            f"{name} must be one number or one for each of the {size} controls, "
            f"not of shape {numbers.shape}."
        )
    if (numbers == -absent).any():
        raise ValueError(f"{name} cannot be {-absent}.")
    return numbers + np.zeros(size)


def _side(name: str, value: Any, absent: float, breaks: np.ndarray, size: int) -> Approximation:
    """Fit one side's ``size`` bounds, and ``size`` flags that are 1 where a bound is present."""

    def split(numbers: np.ndarray) -> np.ndarray:
        present = np.isfinite(numbers)
        return np.concatenate([np.where(present, numbers, 0.0), present], axis=-1)

    def sample(times: np.ndarray) -> np.ndarray:
        return split(np.array([_numbers(name, value(t), absent, size) for t in times.tolist()]))

    if isinstance(value, TimeSeries):
        limits = as_piecewise(name, value, breaks, size).function
        present = Piecewise.constant(breaks, np.ones(size))
        return Approximation.exact(Piecewise.stack([limits, present]))
    if hasattr(value, "ufl_shape"):
        raise TypeError(f"{name} must be numbers or a Python function of t, not UFL.")
    if callable(value):
        return approximate_profile(sample, breaks)
    numbers = split(_numbers(name, value, absent, size))
    return Approximation.exact(Piecewise.constant(breaks, numbers))


def read_bounds(bounds: Any, breaks: np.ndarray, size: int, names: tuple[str, ...] = ()) -> Bounds:
    """Read the user's ``(lower, upper)`` for ``size`` controls, on the interval of ``breaks``."""
    sides = []
    for (side, absent), value in zip(_SIDES, checks.lower_and_upper("bounds", bounds)):
        label = f"The {side} side of bounds"
        sides.append(_side(label, checks.in_order(label, value, names), absent, breaks, size))
    both = Piecewise.stack([side.function for side in sides])
    lower, has_lower, upper, has_upper = np.split(both.coefficients, 4, axis=2)
    limits = both.like(np.concatenate([lower, upper], axis=2))
    present = np.concatenate([has_lower[:, 0], has_upper[:, 0]], axis=1) > 0.5
    result = Bounds(limits, present, sum(side.l2_error for side in sides))
    _check_order(result)
    return result


def _check_order(bounds: Bounds) -> None:
    """Raise a ValueError if a lower bound is above its upper bound at one of some sample times."""
    limits = bounds.limits
    local = np.linspace(0, 1, 4 * limits.degree + 2)
    lower, upper = np.split(legendre.values(local, limits.degree) @ limits.coefficients, 2, axis=2)
    both = np.logical_and(*np.split(bounds.present, 2, axis=1))[:, None]
    slack = 1e-11 * np.max(np.abs(lower) + np.abs(upper), axis=(0, 1))
    if len(crossings := np.argwhere(both & (lower > upper + slack))):
        piece, point, control = crossings[0]
        raise ValueError(
            f"In bounds, the lower bound of control {control} ({lower[piece, point, control]:g}) "
            f"is above its upper bound ({upper[piece, point, control]:g}) at "
            f"t = {limits.breaks[piece] + local[point] * limits.widths[piece]:g}."
        )
