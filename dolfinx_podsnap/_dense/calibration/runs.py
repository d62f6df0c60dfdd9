"""Measured runs, from the logs as the user hands them over."""

from __future__ import annotations

from collections.abc import Callable, Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..constraints.bounds import Bounds
from ..parametric.worst_case import bounds_range, value_range
from ..time.piecewise import Piecewise, merge
from ..time.series import TimeSeries, holds_functions
from ..time.tables import Table, filled_columns, is_table, read_table

FitControl = Callable[[str, Any, np.ndarray], Piecewise]
"""Given a label, a control in any form that `simulate` takes, and breaks, it fits the control."""


@dataclass(frozen=True, eq=False)
class Run:
    """One experiment, which starts from the problem's initial state at the time zero.

    Attributes:
        times: The stamps at which some sensor was read.
        readings: A row for each stamp and a column for each sensor, with NaN where none was taken.
        control: What was applied, from the time zero to the last stamp.
    """

    times: np.ndarray
    readings: np.ndarray
    control: Piecewise

    def control_until(self, end: float) -> Piecewise:
        """The control, held at its last value up to the time ``end``."""
        control = self.control.simplified()
        if control.breaks[-1] >= end:
            return control
        held = Piecewise.constant(control.breaks, control.ends[-1])
        last = held.on(held.breaks, control.degree).coefficients
        return Piecewise(np.append(control.breaks, end), np.vstack([control.coefficients, last]))

    def thinned(self, most: int) -> Run:
        """About ``most`` of the stamps, with a control that is a straight line between them."""
        stride = -(-len(self.times) // most)
        by_sensor = [np.flatnonzero(~np.isnan(column))[::-stride] for column in self.readings.T]
        kept = np.unique(np.concatenate(by_sensor))
        grid = merge(self.control.breaks[[0, -1]], self.times[kept])
        is_long = len(self.control.breaks) > 2 * len(grid)
        control = self.control.project(grid, 1) if is_long else self.control
        return Run(self.times[kept], self.readings[kept], control)


@dataclass(frozen=True)
class Experiment:
    """What a log has to match in its problem.

    Attributes:
        breaks: Zero, the problem's breakpoints, and T.
        controls: The controls' names, which are made up unless ``named``.
    """

    breaks: np.ndarray
    sensors: tuple[str, ...]
    controls: tuple[str, ...]
    named: bool
    fit_control: FitControl


def read_runs(measured: Any, control: Any, experiment: Experiment) -> list[Run]:
    """Check the arguments of `calibrate` that have these names."""
    if not experiment.sensors:
        raise ValueError("calibrate needs a problem with sensors, whose readings were measured.")
    if not isinstance(measured, list | tuple):
        return [_read_run(measured, control, experiment, "")]
    if not measured or not all(isinstance(x, list | tuple) and len(x) == 2 for x in measured):
        raise TypeError("measured must be one log, or a list of (measured, control) pairs.")
    if control is not None:
        raise ValueError("Give each run's control in its pair, and leave control out.")
    return [
        _read_run(log, applied, experiment, f" of run {number}")
        for number, (log, applied) in enumerate(measured, start=1)
    ]


def measured_range(runs: list[Run]) -> float:
    readings = np.concatenate([run.readings for run in runs])
    return float(np.nanmax(readings) - np.nanmin(readings))


def control_range(runs: list[Run], bounds: Bounds) -> np.ndarray:
    """The least and the greatest value of each control, over the runs and the finite bounds."""
    values = np.vstack([bounds_range(bounds), *(value_range(run.control) for run in runs)])
    values[np.isinf(values)] = np.nan
    low, high = np.nanmin(values, axis=0), np.nanmax(values, axis=0)
    # A control that never moved will do so later, presumably by as much as the others.
    usual = np.abs([low, high]).max(initial=0) or 1.0
    return np.array([low, np.where(high > low, high, low + np.where(low, np.abs(low), usual))])


def _read_run(measured: Any, control: Any, experiment: Experiment, of_run: str) -> Run:
    label, of_control = f"measured{of_run}", f"control{of_run}"
    logs = _measured_tables(label, measured, experiment)
    control = _control_tables(of_control, control, experiment)
    profiles = control if isinstance(control, list) else [control]
    dated: list[Any] = [
        x.origin for x in [*logs, *profiles] if getattr(x, "origin", None) is not None
    ]
    if dated and not all(x.origin is not None for x in [*logs, *profiles] if isinstance(x, Table)):
        raise ValueError(
            f"In {label} and {of_control}, either all indices hold dates or none does."
        )
    origin = min(dated, default=None)
    logs = [replace(log, times=log.times + _delay(log, origin)) for log in logs]

    times = np.unique(np.concatenate([x.times[~np.isnan(x.values).all(axis=1)] for x in logs]))
    readings = np.full((len(times), len(experiment.sensors)), np.nan)
    for log in logs:
        for name, values in zip(log.names, log.values.T):
            taken = ~np.isnan(values)
            rows = np.searchsorted(times, log.times[taken])
            readings[rows, experiment.sensors.index(name)] = values[taken]
    horizon = experiment.breaks[-1]
    if len(times) == 0 or (len(times) == 1 and times[0] == 0):
        raise ValueError(f"{label} holds no reading after the start, only gaps.")
    if times[0] < 0 or times[-1] > horizon * (1 + 1e-12):
        raise ValueError(
            f"{label} runs from {times[0]:.10g} to {times[-1]:.10g}, but the problem only from 0 "
            f"to T = {horizon:.10g}. Count the times from the start, and cut the log or raise T."
        )
    times = np.minimum(times, horizon)
    profiles = [_covering(of_control, x, origin, times) for x in profiles]
    control = profiles if isinstance(control, list) else profiles[0]
    span = merge(np.array([0.0, times[-1]]), experiment.breaks)
    return Run(times, readings, experiment.fit_control(of_control, control, span))


def _delay(series: Any, origin: np.datetime64 | None) -> float:
    """The seconds from the run's first date to the series' own."""
    if series.origin is None or origin is None:
        return 0.0
    return float((series.origin - origin) / np.timedelta64(1, "s"))


def _measured_tables(label: str, measured: Any, experiment: Experiment) -> list[Table]:
    sensors = experiment.sensors
    if isinstance(measured, TimeSeries) and measured.columns is not None:
        raise TypeError(f"Give {label} as the DataFrame itself, whose gaps are then skipped.")
    if not (is_table(measured) or isinstance(measured, Mapping)):
        raise TypeError(
            f"{label} must be a DataFrame, or a dictionary of series by the sensors' names, not "
            f"{type(measured).__name__}."
        )
    names = filled_columns(measured) if is_table(measured) else list(measured)
    if is_table(measured):  # One log may hold both the readings and the controls.
        names = [name for name in names if name in sensors or name not in experiment.controls]
    if unknown := [name for name in names if name not in sensors]:
        raise ValueError(
            f"{label} has the column {unknown[0]!r}, but no sensor has that name; the sensors are "
            f"{list(sensors)}. Select the sensors' columns, with the time as the index."
        )
    if not names:
        raise ValueError(f"{label} has no column for any of the sensors {list(sensors)}.")
    if is_table(measured):
        return [read_table(label, measured, names)]
    return [replace(_column(f"{label}[{n!r}]", measured[n]), names=[n]) for n in names]


def _column(label: str, series: Any) -> Table:
    if isinstance(series, TimeSeries) and not holds_functions(series):
        table = Table(series.times, series.values.reshape(len(series.times), -1), [], series.origin)
    elif is_table(series):
        table = read_table(label, series)
    else:
        kind = type(series).__name__
        raise TypeError(f"{label} must be a pandas Series or a TimeSeries of numbers, not {kind}.")
    if table.values.shape[1] != 1:
        raise ValueError(f"{label} must have one column, but has {table.values.shape[1]}.")
    return table


def _control_tables(label: str, control: Any, experiment: Experiment) -> Any:
    """The control with a `Table` for each pandas object, and a list for a dictionary."""
    names = experiment.controls
    if is_table(control) and names:
        columns = filled_columns(control)
        by_position = len(columns) == len(names) and (control.ndim == 1 or not experiment.named)
        return read_table(
            label, control, None if by_position and set(columns) != set(names) else names
        )
    if isinstance(control, Mapping) and experiment.named:
        if missing := [name for name in names if name not in control]:
            raise ValueError(f"{label} has no entry {missing[0]!r}, but only {list(control)}.")
        control = [control[name] for name in names]
    if isinstance(control, list | tuple) and len(control) == len(names):
        return [_column(f"{label}[{n!r}]", x) if is_table(x) else x for n, x in zip(names, control)]
    return control


def _covering(label: str, profile: Any, origin: np.datetime64 | None, stamps: np.ndarray) -> Any:
    """A logged control as a `TimeSeries` on the run's clock, from the time zero to the last stamp.

    A `Table` is held, through its gaps and after its last row. Before the log begins, a control
    has its first value. Anything that is no series is returned as it is.
    """
    if isinstance(profile, TimeSeries) and not holds_functions(profile):
        times, values, kind = profile.times + _delay(profile, origin), profile.values, profile.kind
        if times[-1] < stamps[-1] * (1 - 1e-12):
            raise ValueError(f"{label} ends at {times[-1]:g}, before the log's {stamps[-1]:g}.")
    elif isinstance(profile, Table):
        times, kind = profile.times + _delay(profile, origin), "constant"
        given = ~np.isnan(profile.values)
        first = given.argmax(axis=0)
        for name, column, row in zip(profile.names, given.T, first):
            if not column.any() or (row > 0 and times[row] > stamps[stamps > 0][0]):
                raise ValueError(f"The column {name!r} of {label} begins with a gap, in row 0.")
        rows = np.maximum.accumulate(np.where(given, np.arange(len(times))[:, None], first))
        values = np.take_along_axis(profile.values, rows, axis=0)
    else:
        return profile
    if times[0] > stamps[stamps > 0][0]:
        raise ValueError(f"{label} begins at {times[0]:g}, after the log's {stamps[0]:g}.")
    ends = min(times[0], 0.0) - stamps[-1], times[-1] + 2 * stamps[-1]
    padded = np.concatenate([values[:1], values, values[-1:]])
    covering = TimeSeries(np.concatenate([ends[:1], times, ends[1:]]), padded, kind)
    covering.columns = getattr(profile, "columns", None)
    return covering
