"""Columns of numbers in time, read from a pandas ``Series`` or ``DataFrame``.

pandas is never imported here. Whoever has one of its objects has imported it already.
"""

from __future__ import annotations

import sys
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True, eq=False)
class Table:
    """A log with its index as seconds.

    Attributes:
        times: They increase strictly. Dates are counted from ``origin``.
        values: One column for each of ``names``, with NaN in the gaps.
        origin: The first date, in UTC if it had a time zone. It is None for any other index.
    """

    times: np.ndarray
    values: np.ndarray
    names: list[Any]
    origin: np.datetime64 | None


def is_table(value: Any) -> bool:
    pandas = sys.modules.get("pandas")
    return pandas is not None and isinstance(value, pandas.Series | pandas.DataFrame)


def column_names(table: Any) -> list[Any]:
    """The labels of the columns, without the blanks that a file may have around them."""
    labels = list(table.columns) if table.ndim == 2 else [table.name]
    return [label.strip() if isinstance(label, str) else label for label in labels]


def filled_columns(table: Any) -> list[Any]:
    """`column_names`, less those that pandas makes up for a separator at the end of each line."""
    is_empty = np.atleast_1d(table.isna().all())
    named = zip(column_names(table), is_empty)
    return [name for name, empty in named if not (empty and str(name).startswith("Unnamed: "))]


def read_table(label: str, table: Any, wanted: Sequence[Any] | None = None) -> Table:
    """Check and convert the columns ``wanted``, by default all. ``label`` is for messages."""
    frame, names = table if table.ndim == 2 else table.to_frame(), column_names(table)
    for name in (wanted := filled_columns(table) if wanted is None else list(wanted)):
        if name not in names:
            raise ValueError(f"{label} has no column {name!r}; its columns are {names}.")
        if names.count(name) > 1:
            raise ValueError(f"{label} has {names.count(name)} columns named {name!r}.")
    if not wanted or len(frame) == 0:
        lack = "rows" if len(frame) == 0 else "columns; check the sep of read_csv"
        raise ValueError(f"{label} has no {lack}.")
    times, origin = _seconds(label, frame.index)
    values = np.column_stack([_numbers(label, frame.iloc[:, names.index(n)], n) for n in wanted])
    rows = np.flatnonzero(np.isfinite(times) | ~np.isnan(values).all(axis=1))  # not blank lines
    if len(unstamped := rows[~np.isfinite(times[rows])]):
        raise ValueError(f"{label} has values but no time in row {unstamped[0]}, counted from 0.")
    if len(rows) == 0:
        raise ValueError(f"{label} has only empty rows.")
    if len(stalls := np.flatnonzero(np.diff(times[rows]) <= 0)):
        before, row = rows[stalls[0] + np.arange(2)]
        fault = "repeats the time" if times[row] == times[before] else "goes back from the time"
        raise ValueError(
            f"The times of {label} must increase strictly, but {_row(frame.index, row)} {fault} "
            f"{frame.index[before]} of row {before}. Mend the log, say by groupby(level=0).mean()."
        )
    return Table(times[rows], values[rows], wanted, origin)


def as_seconds(times: Any) -> tuple[np.ndarray, np.datetime64 | None] | None:
    """Dates or timedeltas, of NumPy or pandas, as seconds and their origin. Otherwise None."""
    if getattr(getattr(times, "dtype", None), "kind", "") not in ("m", "M") or len(times) == 0:
        return None
    stamps = np.asarray(times, dtype=f"{times.dtype.kind}8[ns]")
    origin = stamps[0] if stamps.dtype.kind == "M" else None
    return (stamps if origin is None else stamps - origin) / np.timedelta64(1, "s"), origin


def _row(index: Any, position: int) -> str:
    return f"row {position} (counted from 0, at {index[position]})"


def _seconds(label: str, index: Any) -> tuple[np.ndarray, np.datetime64 | None]:
    pandas = sys.modules["pandas"]
    if index.nlevels > 1:
        raise TypeError(f"The index of {label} must be the time alone, but has several levels.")
    kind = pandas.api.types.infer_dtype(index, skipna=True)
    if kind == "period":
        index, kind = index.to_timestamp(), "datetime64"
    if kind in ("datetime64", "datetime", "date"):
        dates = pandas.to_datetime(index, utc=True).tz_localize(None).to_numpy()
        origin = dates[np.argmax(~np.isnat(dates))]
        return (dates - origin) / np.timedelta64(1, "s"), origin
    if kind in ("timedelta64", "timedelta"):
        return pandas.to_timedelta(index).to_numpy() / np.timedelta64(1, "s"), None
    times, text = _converted(index.to_series())
    if text is not None:
        # One line that is no date, such as a total, leaves all the dates as text.
        dates = pandas.to_datetime(index, errors="coerce", format="ISO8601", utc=True)
        text = int(dates.isna().argmax()) if text == 0 else text
        raise ValueError(
            f"The index of {label} must hold numbers, timedeltas or dates, but row {text} (counted "
            f"from 0) has {index[text]!r}. Convert it by pandas.to_datetime or to_timedelta, or "
            "check the header, sep and decimal of read_csv."
        )
    return times, None


def _numbers(label: str, column: Any, name: Any) -> np.ndarray:
    where = label if name is None else f"The column {name!r} of {label}"
    if column.dtype.kind in "mMc":
        raise ValueError(f"{where} holds {column.dtype}, not real numbers. Time goes in the index.")
    values, text = _converted(column)
    if text is not None:
        raise ValueError(
            f"{where} has the text {column.iloc[text]!r} in {_row(column.index, text)}. Check the "
            "decimal and na_values of read_csv."
        )
    if len(infinite := np.flatnonzero(np.isinf(values))):
        raise ValueError(f"{where} is infinite in {_row(column.index, infinite[0])}.")
    return values


def _converted(column: Any) -> tuple[np.ndarray, int | None]:
    """Floats with NaN for what is missing or blank, and the position of the first other text."""
    if column.dtype.kind in "biuf":
        return column.to_numpy(dtype=float, na_value=np.nan), None
    numbers = sys.modules["pandas"].to_numeric(column.astype(object), errors="coerce")
    values = numbers.to_numpy(dtype=float, na_value=np.nan)
    suspects = np.flatnonzero(np.isnan(values) & column.notna().to_numpy())
    return values, next((int(at) for at in suspects if str(column.iloc[at]).strip()), None)
