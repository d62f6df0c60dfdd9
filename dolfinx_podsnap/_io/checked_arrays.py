"""Stores piecewise polynomials as arrays, and reads them, times and magnitudes with checks."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._dense.time.piecewise import Piecewise
from .archive import Archive


def piecewise_arrays(name: str, function: Piecewise) -> dict[str, Any]:
    return {f"{name}_breaks": function.breaks, f"{name}_coefficients": function.coefficients}


def read_piecewise(file: Archive, name: str, size: int | str, span: np.ndarray) -> Piecewise:
    """Read a function with ``size`` components, which must cover the interval ``span``."""
    breaks = read_times(file, f"{name}_breaks")
    file.require(breaks[0] <= span[0] and breaks[-1] >= span[-1], f"{name}_breaks ends too soon")
    coefficients = file.array(f"{name}_coefficients", len(breaks) - 1, f"terms of {name}", size)
    file.require(coefficients.shape[1] > 0, f"{name}_coefficients is empty")
    return Piecewise(breaks, coefficients)


def read_times(file: Archive, name: str) -> np.ndarray:
    times = file.array(name, f"length of {name}")
    file.require(len(times) > 1 and (np.diff(times) > 0).all(), f"{name} does not increase")
    return times


def read_size(file: Archive, name: str, *, positive: bool = False) -> float:
    """Read a magnitude, such as a norm or an error, which may not be negative."""
    value = file.scalar(name)
    file.require(value > 0 if positive else value >= 0, f"{name} cannot be {value:g}")
    return value
