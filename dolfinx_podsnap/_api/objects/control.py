"""A control as users see it: a function of time."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._dense.constraints.bounds import ProjectedControl, read_bounds
from ..._dense.model.profiles import Profiles
from ..._dense.time.approximate import Approximation
from ..._dense.time.grids import read_times
from ..._dense.time.piecewise import Piecewise, merge
from ..._dense.time.series import TimeSeries, as_piecewise
from ..._dense.time.tables import is_table
from ..._util import checks


class Control:
    """A control as a function of time.

    From `solve` it is the projection of ``-Bᵀp / α`` on the bounds, so its kinks need not lie on
    any grid.
    """

    def __init__(self, record: ProjectedControl, names: tuple[str, ...] = ()) -> None:
        self._record, self._names = record, names

    def __call__(self, t: Any) -> np.ndarray:
        """The m intensities at a time, or a row of them for each of an array of times."""
        return self._record(read_times(t, self._record.unprojected.breaks))

    def bounds(self, t: Any) -> tuple[np.ndarray, np.ndarray]:
        """The lower and upper bounds at ``t``, infinite where there are none."""
        return self._record.bounds(read_times(t, self._record.unprojected.breaks))

    @property
    def norm(self) -> float:
        """The norm in L²(0, T; ℝ^m)."""
        return self._record.norm

    @property
    def breaks(self) -> np.ndarray:
        """The times between which the control is a polynomial: the grid and the kinks."""
        return self._record.function.breaks

    @property
    def active(self) -> np.ndarray:
        """For each control, the shares of time spent on the lower and on the upper bound."""
        return self._record.bounds.time_on(self._record.clipped)

    def distance(self, other: Any) -> float:
        """The L² distance to another control: a function of t, a `TimeSeries` or numbers."""
        own = self._record.function
        return (own - read_control("other", other, own.breaks, own.size, self._names)).norm()


def bounded_of(control: Control) -> ProjectedControl:
    return control._record  # noqa: SLF001  the one way from the public object to its record


def unbounded(control: Piecewise, breaks: np.ndarray) -> ProjectedControl:
    return ProjectedControl(control, read_bounds(None, breaks, control.size))


def read_control(
    name: str, control: Any, breaks: np.ndarray, size: int, names: tuple[str, ...]
) -> Piecewise:
    """Read any control that the user hands over, on the interval of ``breaks``."""
    return fit_control(name, control, breaks, size, names).function


def _by_column(name: str, control: Any, names: tuple[str, ...]) -> Any:
    """Read a ``DataFrame`` as piecewise constant, and order named columns like the controls."""
    if is_table(control) and control.ndim == 2:
        control = TimeSeries(control, kind="constant")
    if not (names and isinstance(control, TimeSeries) and control.columns):
        return control
    if missing := [key for key in names if key not in control.columns]:
        raise ValueError(f"{name} has no column {missing[0]!r}; its columns are {control.columns}.")
    order = [control.columns.index(key) for key in names]
    return TimeSeries(control.times, control.values[:, order], control.kind)


def fit_control(
    name: str, control: Any, breaks: np.ndarray, size: int, names: tuple[str, ...]
) -> Profiles:
    """Like `read_control`, but also give the error of fitting a function of t."""
    control = checks.in_order(name, _by_column(name, control, names), names)
    if size == 0:
        if not isinstance(control, Control | None) and (callable(control) or np.size(control)):
            raise ValueError(f"{name} must be left out, since the problem has no controls.")
        return Profiles.of([], breaks)
    if control is None:
        raise TypeError(f"{name} must be given: {size} intensities, as numbers or a function of t.")
    if isinstance(control, list | tuple) and any(map(callable, control)):
        if len(control) != size:
            raise ValueError(f"{name} must be a list of {size} profiles, one for each control.")
        parts = [as_piecewise(f"{name}[{i}]", part, breaks) for i, part in enumerate(control)]
        return Profiles.of(parts, breaks)
    if not isinstance(control, Control):
        return Profiles.of([as_piecewise(name, control, breaks, size)], breaks)
    function = bounded_of(control).function
    covers = function.breaks[0] <= breaks[0] and function.breaks[-1] >= breaks[-1]
    if function.size != size or not covers:
        raise ValueError(f"{name} must give {size} intensities on [{breaks[0]:g}, {breaks[-1]:g}].")
    exact = Approximation.exact(function.on(merge(breaks[[0, -1]], function.breaks)))
    return Profiles.of([exact], breaks)
