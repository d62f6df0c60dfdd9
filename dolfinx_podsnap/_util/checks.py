"""Conversion of the user's arguments, with errors that name them."""

from __future__ import annotations

import numbers
from collections.abc import Collection, Mapping
from typing import Any

import numpy as np

MAX_POINTS = 100_001
MAX_MODES = 2_000


def is_number(value: Any) -> bool:
    """Whether ``value`` is one real number: a Python or NumPy scalar, or a 0-d array."""
    if isinstance(value, np.ndarray) and value.ndim == 0 and not np.ma.is_masked(value):
        value = value.item()
    return isinstance(value, numbers.Real) and not isinstance(value, bool)


def number(name: str, value: Any) -> float:
    if not is_number(value):
        raise TypeError(f"{name} must be a real number, not {type(value).__name__}.")
    if not np.isfinite(float(value)):
        raise ValueError(f"{name} must be finite, not {value}.")
    return float(value)


def positive(name: str, value: Any) -> float:
    if number(name, value) <= 0:
        raise ValueError(f"{name} must be positive, not {value}.")
    return float(value)


def nonnegative(name: str, value: Any) -> float:
    if number(name, value) < 0:
        raise ValueError(f"{name} must not be negative, but is {value}.")
    return float(value)


def count(name: str, value: Any, least: int, most: int) -> int:
    if number(name, value) != int(value):
        raise TypeError(f"{name} must be a whole number, not {value}.")
    if value < least:
        raise ValueError(f"{name} must be at least {least}, not {value}.")
    if value > most:
        raise ValueError(f"{name} = {value} is past the limit of {most}.")
    return int(value)


def lower_and_upper(name: str, value: Any) -> tuple[Any, Any]:
    """None stands for neither."""
    if value is None:
        return None, None
    if not isinstance(value, list | tuple | np.ndarray) or getattr(value, "ndim", 1) == 0:
        raise TypeError(f"{name} must be a pair (lower, upper), not {type(value).__name__}.")
    if len(value) != 2:
        raise ValueError(f"{name} must be a pair (lower, upper), but has {len(value)} entries.")
    return value[0], value[1]


def real_array(name: str, value: Any, *, finite: bool = True) -> np.ndarray:
    """A float copy of ``value``. NaN is never allowed, infinity only on request."""
    if _has_masked(value):
        raise ValueError(f"{name} holds masked values. Leave those samples out, or fill them in.")
    try:
        array = np.asarray(value)
    except ValueError as error:
        raise ValueError(f"{name} must be a regular array of real numbers.") from error
    if array.dtype.kind not in "biuf":
        raise TypeError(f"{name} must hold real numbers, not {value!r:.60}.")
    array = array.astype(float)
    if np.isnan(array).any() or (finite and np.isinf(array).any()):
        raise ValueError(f"{name} holds values that are not finite (NaN or infinity).")
    return array


def _has_masked(value: Any) -> bool:
    """NumPy drops a mask when it converts to an array, and so exposes the numbers under it."""
    if not isinstance(value, list | tuple):
        return isinstance(value, np.ma.MaskedArray) and bool(np.ma.is_masked(value))
    nested = any(issubclass(kind, list | tuple | np.ndarray) for kind in set(map(type, value)))
    return nested and any(map(_has_masked, value))


def increasing(name: str, value: Any) -> np.ndarray:
    times = real_array(name, value)
    if times.ndim != 1 or len(times) < 2:
        raise ValueError(f"{name} must be a list of at least two times.")
    if len(stalls := np.flatnonzero(np.diff(times) <= 0)):
        at = stalls[0]
        raise ValueError(
            f"{name} must increase strictly, but entry {at + 1} ({times[at + 1]:g}) "
            f"follows {times[at]:g}."
        )
    return times


def flag(name: str, value: Any) -> bool:
    if not isinstance(value, bool | np.bool_):
        raise TypeError(f"{name} must be True or False, not {value!r}.")
    return bool(value)


def choice(name: str, value: Any, allowed: Collection[str]) -> str:
    if not isinstance(value, str) or value not in allowed:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, allowed))}, not {value!r}.")
    return value


def name(label: str, value: Any) -> str:
    if not isinstance(value, str):
        raise TypeError(f"{label} must be a string, not {type(value).__name__}.")
    if not value.strip():
        raise ValueError(f"{label} must not be blank.")
    return str(value)


def in_order(label: str, value: Any, names: tuple[str, ...]) -> Any:
    """A dictionary by the controls' names as a list. Anything else is returned as it is."""
    if not isinstance(value, Mapping):
        return value
    if not names:
        raise TypeError(f"{label} can be a dictionary only if controls was one.")
    if set(value) != set(names):
        raise ValueError(f"{label} must have the keys {list(names)}, but has {list(value)}.")
    return [value[key] for key in names]


def weights(name: str, value: Any, size: int, names: tuple[str, ...]) -> float | np.ndarray:
    """One positive number, or one for each of ``size`` controls, which may have ``names``."""
    value = in_order(name, value, names)
    if not isinstance(value, list | tuple | np.ndarray) or is_number(value):
        return positive(name, value)
    if real_array(name, value).shape != (size,):
        raise ValueError(f"{name} must be one number, or one for each of the {size} controls.")
    return np.array([positive(f"{name}[{index}]", entry) for index, entry in enumerate(value)])


def exactly_one(**arguments: Any) -> None:
    if sum(value is not None for value in arguments.values()) != 1:
        raise ValueError(f"Give exactly one of {' and '.join(arguments)}.")


def tolerances(tol: Any, atol: Any) -> tuple[float, float]:
    relative = 1e-4 if tol is None else nonnegative("tol", tol)
    absolute = 0.0 if atol is None else nonnegative("atol", atol)
    if relative == absolute == 0:
        raise ValueError("tol or atol must be positive.")
    return relative, absolute
