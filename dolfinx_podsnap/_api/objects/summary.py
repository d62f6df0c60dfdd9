"""The lines of a printed result that name its controls, sensors and limits."""

from __future__ import annotations

from collections.abc import Iterable

import numpy as np

from ..._dense.constraints.limits import SIDES
from ..._dense.model.readout import Readout
from ..._dense.optimise.optimum import Optimum
from ..._dense.time import legendre
from ..._dense.time.piecewise import Piecewise
from .control import Control

Row = tuple[str, str]


def as_table(rows: Iterable[Row]) -> str:
    return "\n".join(f"{label:<14} {text}".rstrip() for label, text in rows)


def percent(share: float) -> str:
    """In whole percent, but never "0%" for a share that is there."""
    return f"{100 * share:.1g}%" if 1e-6 <= share < 0.0095 else f"{share:.0%}"


def by_name(run: Readout) -> list[Row]:
    """A row for each control that has a name, and for each sensor."""
    layout, rows = run.task.layout, []
    if layout.controls:
        has_bounds = bool(run.control.bounds.present.any())
        rows.append(("controls", "range" + has_bounds * "; time on the lower and the upper bound"))
        shares = [
            has_bounds * f"; {percent(a)}, {percent(b)}" for a, b in Control(run.control).active
        ]
        lines = zip(layout.controls, _ranges(run.control.function), shares)
        rows += [(f"  {name}", span + share) for name, span, share in lines]
    if layout.sensors:
        legend = "; root mean square distance from the target" if any(layout.tracked) else ""
        rows.append(("sensors", f"range{legend}"))
        misfits = [
            f"; {miss:.3g}" if has else "" for miss, has in zip(run.misfits(), layout.tracked)
        ]
        lines = zip(layout.sensors, _ranges(run.sensors), misfits)
        rows += [(f"  {name}", span + misfit) for name, span, misfit in lines]
    return rows


def by_limit(found: Optimum) -> list[Row]:
    """A row for each side of a limit: whether it binds, for how long, and its δ."""
    rows, duration = [], np.ptp(found.grid)
    for each in found.limits:
        limit, times, text = each.limit, each.binding, "never binds"
        if len(times):
            held, span = np.diff(times).sum(), f"t = {times[0, 0]:.4g} and {times[-1, 1]:.4g}"
            text = f"binds for {held:.4g} ({percent(held / duration)} of the time), between {span}"
        side = "" if limit.is_budget else f"{SIDES[limit.sign]}: "
        amount = "about" if found.state_bound is None else "at most"  # "at most" needs a proof
        rows.append((f"  {limit.name}", f"{side}{text}; violated by {amount} {each.bound:.2e}"))
    return [("limits", ""), *rows] if rows else []


def _ranges(function: Piecewise) -> list[str]:
    local = np.linspace(0, 1, 4 * function.degree + 2)
    values = legendre.values(local, function.degree) @ function.coefficients
    values[np.abs(values) < 1e-6 * np.abs(values).max(axis=(0, 1))] = 0  # such as -5e-15
    return [f"{a:.4g} to {b:.4g}" for a, b in zip(values.min(axis=(0, 1)), values.max(axis=(0, 1)))]
