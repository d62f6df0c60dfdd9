"""The lines of a printed result that name its controls and sensors."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from .._system.readout import Readout
from .._time import legendre
from .._time.piecewise import Piecewise
from .control import Control

Row = tuple[str, str]


def as_table(rows: Iterable[Row]) -> str:
    return "\n".join(f"{label:<14} {text}" for label, text in rows)


def by_name(run: Readout) -> list[Row]:
    """A row for each control that has a name, and for each sensor."""
    layout, rows = run.task.layout, []
    if layout.controls:
        rows.append(("controls", "range; time on the lower and the upper bound"))
        parts = layout.controls, _ranges(run.control.function), Control(run.control).active
        rows += [
            (f"  {name}", f"{span}; {on[0]:.0%}, {on[1]:.0%}") for name, span, on in zip(*parts)
        ]
    if layout.sensors:
        legend = "; root mean square distance from the target" if any(layout.tracked) else ""
        rows.append(("sensors", f"range{legend}"))
        misfits = [
            f"; {miss:.3g}" if has else "" for miss, has in zip(run.misfits(), layout.tracked)
        ]
        lines = zip(layout.sensors, _ranges(run.sensors), misfits)
        rows += [(f"  {name}", span + misfit) for name, span, misfit in lines]
    return rows


def _ranges(function: Piecewise) -> list[str]:
    local = np.linspace(0, 1, 4 * function.degree + 2)
    values = legendre.values(local, function.degree) @ function.coefficients
    values[np.abs(values) < 1e-6 * np.abs(values).max(axis=(0, 1))] = 0  # such as -5e-15
    return [f"{a:.4g} to {b:.4g}" for a, b in zip(values.min(axis=(0, 1)), values.max(axis=(0, 1)))]
