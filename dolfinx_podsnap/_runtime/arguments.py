"""Reading the numbers that a step is given, in a list or by name."""

from __future__ import annotations

from collections.abc import Iterable, Mapping, Sequence
from typing import Any

import numpy as np

from .._dense.specification.quantities import Quantity

HUGE = 1e15
"""A value beyond this size is a fault, like NaN. Its square would overflow single precision."""


def name_of(key: Any) -> Any:
    """A sensor or an actuator stands for its name."""
    return getattr(key, "name", None) if isinstance(key, Quantity) else key


def index_of(label: str, key: Any, names: Sequence[str]) -> int:
    if (name := name_of(key)) not in names:
        raise ValueError(f"{label} names {name!r}, which is not among {list(names)}.")
    return names.index(name)


def read_names(label: str, given: Any, names: Sequence[str], aliases: Mapping) -> list[int]:
    """The positions of some of ``names``, which are given in a list or one alone.

    ``aliases`` has the names of those of the problem's sensors that were given none.
    """
    if isinstance(given, str | Quantity):
        given = [given]
    if not isinstance(given, Iterable):
        raise TypeError(f"{label} must be a list of names, not {type(given).__name__}.")
    keys = (aliases.get(key, key) if isinstance(key, Quantity) else key for key in given)
    found = [index_of(label, key, names) for key in keys]
    if len(set(found)) < len(found):
        raise ValueError(f"{label} names the same sensor twice.")
    return found


def read_values(
    label: str, given: Any, names: Sequence[str], ignored: Sequence[str] = ()
) -> np.ndarray:
    """A number for each of ``names``, which is NaN where none is given.

    They come in a list, or by name in a dictionary or a row of a table. Keys among ``ignored``
    are passed over.
    """
    if hasattr(given, "items") and not _is_positional(given):
        entries = [None] * len(names)
        for key, value in given.items():
            if name_of(key) in names or name_of(key) not in ignored:
                entries[index_of(label, key, names)] = value
        given = entries
    elif given is None:
        return np.full(len(names), np.nan)
    try:
        values = np.array(given, dtype=float, ndmin=1)
    except (TypeError, ValueError) as error:
        raise TypeError(f"{label} must hold real numbers, not {given!r:.60}.") from error
    if values.shape != (len(names),):
        raise ValueError(
            f"{label} must have one number for each of {list(names)}, not the shape {values.shape}."
        )
    return values


def _is_positional(given: Any) -> bool:
    """Whether a pandas Series is numbered, and not named."""
    return getattr(getattr(getattr(given, "index", None), "dtype", None), "kind", "O") in "iu"


def read_controls(given: Any, names: Sequence[str]) -> np.ndarray:
    values = read_values("controls", given, names)
    if not (is_valid := np.abs(values) < HUGE).all():
        raise ValueError(f"controls has no finite value for {names[int(is_valid.argmin())]!r}.")
    return values
