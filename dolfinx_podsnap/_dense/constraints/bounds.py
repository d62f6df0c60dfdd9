"""Bounds on the controls, and the exact clip of a piecewise polynomial to them."""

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
    """A clipped function, cut at its kinks.

    Attributes:
        side: By piece and control: -1 on the lower bound, 1 on the upper, 0 between them.
    """

    function: Piecewise
    side: np.ndarray

    def jacobian(self, grid: np.ndarray, degree: int) -> np.ndarray:
        """The derivative of "clip, then project on ``grid``": a matrix per step and control."""
        breaks = self.function.breaks
        parent, matrices = restrictions(grid, breaks, degree)
        share = (self.side == 0) * (np.diff(breaks) / np.diff(grid)[parent])[:, None]
        return sum_by_step(grid, breaks, share[..., None, None] * (matrices.mT @ matrices)[:, None])


@dataclass(frozen=True)
class Bounds:
    """Lower and upper bounds on m controls.

    Attributes:
        limits: The m lower bounds and then the m upper ones, zero where there is none.
        present: By piece and component of ``limits``, whether there is a bound.
        error: The estimated L² distance of ``limits`` from what the user gave.
    """

    limits: Piecewise
    present: np.ndarray
    error: float = 0.0

    @classmethod
    def cone(cls, breaks: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> Bounds:
        """Bounds at zero, on the pieces and controls marked."""
        present = np.concatenate([lower, upper], axis=1)
        return cls(Piecewise(breaks, np.zeros_like(present[:, None], dtype=float)), present)

    @property
    def size(self) -> int:
        return self.limits.size // 2

    def __call__(self, times: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        present = self.present[containing(self.limits.breaks, times)]
        absent = np.repeat([-np.inf, np.inf], self.size)
        values = np.where(present, self.limits(times), absent)
        return values[..., : self.size], values[..., self.size :]

    def part(self, which: np.ndarray) -> Bounds:
        """The bounds on some of the controls."""
        both = np.concatenate([which, self.size + which])
        return Bounds(self.limits.part(both), self.present[:, both], self.error)

    def with_multipliers(self, count: int) -> Bounds:
        """With ``count`` further unknowns, which may not be negative."""
        at = np.repeat([self.size, 2 * self.size], count)
        limits = self.limits.like(np.insert(self.limits.coefficients, at, 0, axis=2))
        return Bounds(limits, np.insert(self.present, at, at == self.size, axis=1), self.error)

    def at_step_ends(self, grid: np.ndarray) -> Bounds:
        """The bounds that hold, on each step, their value at its end."""
        present = self.present[containing(self.limits.breaks, grid[1:])]
        return Bounds(Piecewise(grid, self.limits(grid[1:])[:, None]), present)

    def _on(self, function: Piecewise, breaks: np.ndarray) -> tuple[np.ndarray, ...]:
        """The limits keep their own degree, which is mostly zero."""
        present = self.present[containing(self.limits.breaks, breaks[:-1])]
        values, limits = function.on(breaks, self.limits.degree), self.limits.on(breaks)
        return values.coefficients, limits.coefficients, present

    def clip(self, function: Piecewise) -> Clipped:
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
        below = present[:, :m] & (values[:, 0] < lower[:, 0])
        above = present[:, m:] & (values[:, 0] > upper[:, 0]) & ~below
        is_held = (below | above)[:, None]
        clipped = np.where(is_held, 0.0, values)
        held = np.where(below[:, None], lower, upper)
        np.copyto(clipped[:, : limits.shape[1]], held, where=is_held)
        return Clipped(Piecewise(breaks, clipped), above.astype(int) - below)

    def recognise(self, control: Piecewise) -> Clipped:
        """Find where a control that claims to be admissible is on a bound."""
        clipped = self.clip(control).function
        if (control - clipped).norm() > 1e-9 * control.norm():
            raise ValueError("control must keep to the bounds, but leaves them.")
        values, limits, present = self._on(clipped, clipped.breaks)
        margins = np.abs(_margins(values, limits)).max(axis=1)
        touches = present & (margins <= 1e-13 * np.abs(values).max())
        below, above = np.split(touches, 2, axis=1)
        return Clipped(clipped, np.where(below, -1, above.astype(int)))

    def perturbation(self, control: Clipped, unprojected: Piecewise) -> Piecewise:
        """``proposal - control``, less what pushes the control against a bound it is on.

        With the proposal ``-Bᵀp/α`` this is ``ζ/α``, for the smallest perturbation ζ of the
        gradient that makes the control optimal.
        """
        push = unprojected - control.function
        side = control.side[containing(control.function.breaks, push.breaks[:-1])]
        free = Bounds.cone(push.breaks, side < 0, side > 0).clip(push).function
        # Equal bounds leave no freedom in either direction.
        lower, upper = np.split(self.limits.coefficients, 2, axis=2)
        pinned = np.all(lower == upper, axis=1) & np.logical_and(*np.split(self.present, 2, 1))
        return free * ~pinned[containing(self.limits.breaks, free.breaks[:-1])][:, None]


def _margins(values: np.ndarray, limits: np.ndarray) -> np.ndarray:
    """The coefficients of the values less their lower limits, and then less their upper ones."""
    margins = np.concatenate([values, values], axis=2)
    margins[:, : limits.shape[1]] -= limits
    return margins


@dataclass(frozen=True, eq=False)
class ProjectedControl:
    """A control: a proposal, such as ``-Bᵀp / α``, and the bounds that clip it."""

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
    """One side's ``size`` numbers at one time, from None, a number or a list."""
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
    """One side's values, followed by components that are one where a bound is present."""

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
    """The user's ``(lower, upper)`` on the interval of ``breaks``, for controls with ``names``."""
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
