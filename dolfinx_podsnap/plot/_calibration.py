"""The picture of a calibration: what was measured, what the model gives, and their difference."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._api.objects.calibration import Calibration, fitted_of
from ._canvas import draw, legend_beside, literal, strip_below

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_POINTS = 3000  # A longer log is thinned, since no picture shows more.


def calibration(fit: Calibration, ax: Axes | None = None) -> Axes | None:
    """Draw the readings as dots and the fitted model as lines, with the residuals below.

    Several runs are drawn one after another.
    """
    if not isinstance(fit, Calibration):
        raise TypeError(f"fit must come from calibrate, not be a {type(fit).__name__}.")
    fitted, sensors = fitted_of(fit)

    def paint(axes: Axes) -> None:
        later = "" if len(fitted.runs) == 1 else ", run after run"
        axes.set(xlabel=f"t{later}", ylabel="measured (dots) and fitted (lines)")
        axes.set_title(f"Calibration, with an rms of {fit.rms:.3g}")
        strip, start, labelled = strip_below(axes, "measured − fitted"), 0.0, set()
        for run, residuals in zip(fitted.runs, fitted.residuals):
            for number, name in enumerate(sensors):
                if len(rows := np.flatnonzero(np.isfinite(residuals[:, number]))) == 0:
                    continue
                rows = rows[:: 1 + len(rows) // _MOST_POINTS]
                times, colour = start + run.times[rows], f"C{number}"
                measured, misses = run.readings[rows, number], residuals[rows, number]
                label = None if name in labelled else literal(name)
                labelled.add(name)
                axes.plot(times, measured, ".", color=colour, markersize=4, alpha=0.3, mew=0)
                fit_line = _broken_at_gaps(times, measured - misses)
                axes.plot(*fit_line, color=colour, linewidth=1, label=label)
                strip.plot(*_broken_at_gaps(times, misses), color=colour, linewidth=0.6)
            for each in (axes, strip) if start else ():
                each.axvline(start, color="0.5", linewidth=0.8)
            start += run.times[-1]
        strip.axhline(0, color="0.3", linewidth=0.8)
        legend_beside(axes)
        if ax is None:  # The layout needs further passes to make room for the strip's time label.
            axes.figure.figure.draw_without_rendering()

    return draw(fit, ax, paint)


def _broken_at_gaps(times: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """With a NaN in each long gap, across which a straight line would mislead."""
    steps = np.diff(times)
    gaps = 1 + np.flatnonzero(steps > 10 * np.median(steps if len(steps) else 0))
    return np.insert(times, gaps, np.nan), np.insert(values, gaps, np.nan)
