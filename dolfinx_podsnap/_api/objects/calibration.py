"""The result of `calibrate`."""

from __future__ import annotations

import numpy as np

from ..._dense.calibration.fit import Fitted
from ..._util.report import Report
from .fields import OnMesh, fields_of
from .model import Model

_STRONG = 0.95  # The report mentions a correlation above this.


class Calibration(OnMesh):
    """Fitted parameters, what the log says about them, and the model that has them.

    Attributes:
        values, errors: Each fitted parameter and its standard error, by name. An error allows for
            noise that is correlated in time. It is infinite if the readings do not depend on the
            parameter, or only on its combination with others.
        correlation: The matrix of the errors' correlations, in the order of ``values``.
        undetermined: The names of those that the log does not fix: two standard errors exceed
            a factor of two, or half of the range.
        on_range: The names of those that ended on an end of their range.
        rms: The root mean square of the residuals, over all readings.
        model: The `Model` at the fitted values.
        timings, counts: As for a `Solution`.
    """

    def __init__(
        self, fitted: Fitted, sensors: tuple[str, ...], model: Model, report: Report
    ) -> None:
        self._fitted, self._sensors, self.model = fitted, sensors, model
        self._fields = fields_of(model)
        names = [fitted.ranges.names[index] for index in fitted.free]
        self.values = dict(zip(names, fitted.values[fitted.free].tolist()))
        self.errors = dict(zip(names, fitted.errors.tolist()))
        self.correlation = fitted.correlation
        self.undetermined = [name for name, flag in zip(names, fitted.undetermined) if flag]
        self.on_range = [name for name, flag in zip(names, fitted.at_an_end) if flag]
        self.rms = float(np.sqrt(np.nanmean(np.concatenate(fitted.residuals) ** 2)))
        self.timings, self.counts = dict(report.timings), dict(report.counts)

    def __repr__(self) -> str:
        values = ", ".join(f"{name} = {value:.4g}" for name, value in self.values.items())
        return f"<Calibration with {values}; rms {self.rms:.3g}>"

    def __str__(self) -> str:
        fitted, names = self._fitted, list(self.values)
        residuals, runs = np.concatenate(fitted.residuals), len(fitted.runs)
        lines = [
            f"Calibration on {np.isfinite(residuals).sum():,} readings"
            f"{f' of {runs} runs' if runs > 1 else ''}: rms {self.rms:.3g}"
        ]
        for name, index in zip(names, fitted.free):
            value, error = self.values[name], self.errors[name]
            low, high = fitted.ranges.low[index], fitted.ranges.high[index]
            notes = ["undetermined by this log"] * (name in self.undetermined)
            if name in self.on_range:
                end = "lower" if value - low < high - value else "upper"
                notes.append(f"on the {end} end of its range, {low:g} to {high:g}")
            figure = f"{value:.5g} ± {float(f'{error:.2g}'):g}"
            lines.append(
                f"  {name:<{max(map(len, names))}}  {figure:<20}  {'; '.join(notes)}".rstrip()
            )
        for first, second in np.argwhere(np.triu(np.abs(self.correlation) > _STRONG, 1)):
            size = self.correlation[first, second]
            lines.append(f"  {names[first]} and {names[second]} have the correlation {size:+.3f}")
        by_sensor = [
            f"{name} {np.sqrt(np.nanmean(column**2)):.3g}"
            for name, column in zip(self._sensors, residuals.T)
            if np.isfinite(column).any()
        ]
        if len(by_sensor) > 1:
            lines.append(f"  rms by sensor: {', '.join(by_sensor)}")
        if not fitted.converged:
            lines.append("  The fit was still creeping along a flat valley when it ended.")
        return "\n".join(lines)


def fitted_of(calibration: Calibration) -> tuple[Fitted, tuple[str, ...]]:
    """The record of the fit, and the names of its sensors."""
    return calibration._fitted, calibration._sensors  # noqa: SLF001  the one way to the record
