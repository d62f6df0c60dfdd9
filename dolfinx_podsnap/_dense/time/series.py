"""Measured data, and the other ways in which users give a function of time."""

from __future__ import annotations

import warnings
from collections.abc import Callable, Sequence
from contextlib import suppress
from typing import Any

import numpy as np

from ..._util import checks
from .approximate import Approximation, Sampler, approximate_profile
from .piecewise import Piecewise, containing, merge
from .tables import Table, as_seconds, is_table, read_table


class TimeSeries:
    """Samples in time: numbers, rows of numbers, or DOLFINx ``Function``s of one space.

    Args:
        times: Strictly increasing times, evenly spaced or not. They must cover [0, T]. Or a pandas
            ``Series`` or ``DataFrame``, which has the values too, and whose gaps are skipped. Its
            index holds numbers, timedeltas, or dates, which count seconds from the first.
        values: One value for each time.
        kind: ``"linear"`` joins the samples by straight lines. ``"constant"`` holds each
            value until the next time.

    Attributes:
        origin: The date that is the time zero, if the times were dates.
        columns: The names of the columns, if the values came from a ``DataFrame``.
    """

    origin: np.datetime64 | None = None
    columns: list[Any] | None = None

    def __init__(self, times: Any, values: Any = None, kind: str = "linear") -> None:
        self.kind = checks.choice("kind", kind, ("linear", "constant"))
        if values is None and is_table(times):
            table, is_frame = read_table("the log", times), times.ndim == 2
            self.origin, self.columns = table.origin, table.names if is_frame else None
            times, values = _without_gaps(table, self.kind)
            values = values if is_frame else values[:, 0]
        elif (dates := as_seconds(times)) is not None:
            times, self.origin = dates
        self.times = checks.increasing("The times of a TimeSeries", times)
        if hasattr(values, "__array__"):  # such as a column of a table
            values = np.asanyarray(values)
        if not isinstance(values, Sequence | np.ndarray) or getattr(values, "ndim", 1) == 0:
            raise TypeError("The values of a TimeSeries must be a list or an array.")
        if len(values) != len(self.times):
            raise ValueError(f"A TimeSeries has {len(self.times)} times but {len(values)} values.")
        self.values: Any
        if all(hasattr(value, "function_space") for value in values):
            self.values = list(values)
        else:
            self.values = checks.real_array("The values of a TimeSeries", values)

    def __call__(self, t: Any) -> np.ndarray:
        """The value of a series of numbers at a time, or at an array of times."""
        if holds_functions(self):
            raise TypeError("Only a TimeSeries of numbers can be called.")
        times = checks.real_array("t", t)
        index, weight = bracket(self, times)
        weight = weight.reshape(weight.shape + (1,) * (self.values.ndim - 1))
        return (1 - weight) * self.values[index] + weight * self.values[index + 1]


def _without_gaps(table: Table, kind: str) -> tuple[np.ndarray, np.ndarray]:
    """The times that all columns cover, and the values there with each gap bridged."""
    given = ~np.isnan(table.values)
    if not (has_values := given.any(axis=0)).all():
        raise ValueError(
            f"The column {table.names[has_values.argmin()]!r} has no value, only gaps."
        )
    times, covered = table.times, np.logical_or.accumulate(given).all(axis=1)
    if kind == "linear":
        covered &= np.logical_or.accumulate(given[::-1])[::-1].all(axis=1) & given.any(axis=1)
        columns = [np.interp(times, times[at], x[at]) for x, at in zip(table.values.T, given.T)]
        return times[covered], np.column_stack(columns)[covered]
    last = np.maximum.accumulate(given * np.arange(len(times))[:, None])
    return times[covered], np.take_along_axis(table.values, last, axis=0)[covered]


def holds_functions(series: TimeSeries) -> bool:
    return isinstance(series.values, list)


def bracket(series: TimeSeries, t: Any) -> tuple[np.ndarray, np.ndarray]:
    """The sample before ``t``, and the weight that the next sample has there."""
    index = containing(series.times, t)
    left, right = series.times[index], series.times[index + 1]
    weight = np.clip((t - left) / (right - left), 0, 1)
    return index, weight if series.kind == "linear" else np.floor(weight)


def series_breaks(name: str, series: TimeSeries, span: np.ndarray) -> np.ndarray:
    """The series' own times on the interval of ``span``, which it must cover."""
    start, end = span[0], span[-1]
    slack = 1e-12 * abs(end)
    if series.times[0] > start + slack or series.times[-1] < end - slack:
        raise ValueError(
            f"The TimeSeries of {name} runs from {series.times[0]:g} to {series.times[-1]:g} "
            f"and does not cover [{start:g}, {end:g}]."
        )
    return merge(np.array([start, end]), series.times[1:-1])


def check_profile(name: str, profile: Any, span: np.ndarray, size: int = 1) -> None:
    if isinstance(profile, TimeSeries):
        if holds_functions(profile):
            raise TypeError(f"{name} must be a TimeSeries of numbers, not of Functions.")
        series_breaks(name, profile, span)
        _spread(name, profile.values, size)
    elif hasattr(profile, "ufl_shape"):
        raise TypeError(f"{name} must be a Python function of t or a TimeSeries, not UFL.")
    elif not callable(profile):
        _spread(name, checks.real_array(name, profile)[None], size)


def _spread(name: str, rows: np.ndarray, size: int) -> np.ndarray:
    """Rows of ``size`` numbers, from rows of that many or from single numbers."""
    if rows.shape[1:] not in ((), (1,), (size,)):
        wanted = "one number" if size == 1 else f"one number or {size} numbers"
        raise ValueError(f"{name} must give {wanted} at each time, not shape {rows.shape[1:]}.")
    return np.broadcast_to(rows.reshape(len(rows), -1), (len(rows), size))


def sampler(name: str, profile: Callable[[float], Any], size: int = 1) -> Sampler:
    """Call the user's function one float at a time, and check what it returns."""

    def rows(label: str, values: list[Any]) -> np.ndarray:
        return _spread(label, checks.real_array(label, values), size)

    def sample(times: np.ndarray) -> np.ndarray:
        values = [profile(t) for t in times.tolist()]
        with suppress(TypeError, ValueError):
            return rows(name, values)
        # Slower, but it finds the time of a bad value, and takes values of mixed shapes.
        return np.concatenate([rows(f"{name}, at t = {t:g},", [v]) for t, v in zip(times, values)])

    return sample


def warn_of_zero(name: str) -> None:
    warnings.warn(
        f"{name} is zero at every time at which it was sampled. If it has pulses shorter than "
        "T/2000, put their times in breakpoints. If it is meant to be zero, give the number 0.",
        stacklevel=2,
    )


def as_piecewise(name: str, profile: Any, breaks: np.ndarray, size: int = 1) -> Approximation:
    """Numbers, a `TimeSeries` or a Python function of t, on the interval of ``breaks``."""
    check_profile(name, profile, breaks, size)
    if isinstance(profile, TimeSeries):
        times = series_breaks(name, profile, breaks)
        values = _spread(name, profile(times), size)
        if profile.kind == "linear":
            return Approximation.exact(Piecewise.linear(times, values))
        return Approximation.exact(Piecewise(times, values[:-1, None].copy()))
    if callable(profile):
        fit = approximate_profile(sampler(name, profile, size), breaks)
        if not fit.function.coefficients.any():
            warn_of_zero(name)
        return fit
    value = _spread(name, checks.real_array(name, profile)[None], size)[0]
    return Approximation.exact(Piecewise.constant(breaks, value))
