"""The fit of a problem that has to be simulated anew for each value, in the one loop."""

from __future__ import annotations

from collections.abc import Callable

import numpy as np

from ..adapt.budget import Budget
from ..adapt.error_report import ErrorReport, QuantityError
from ..adapt.loop import Adapted, adapt
from ..parametric.ranges import Ranges
from .fit import Fitted, Misfit, least_squares
from .runs import Run, measured_range

Simulate = Callable[[np.ndarray, Run, float], np.ndarray]
"""From the parameters' values, a run and a relative tolerance to the readings at its stamps."""

# A rougher simulation would spoil the difference quotients, and a finer one is round-off.
_TOLERANCES = 1e-9, 1e-4
_CHECK = 10  # The error is estimated against a simulation that is this many times finer.


def tolerance_for(accuracy: float, sweep: float) -> float:
    """The relative tolerance in L² that should keep readings to ``accuracy`` at every instant."""
    return float(np.clip(0.1 * accuracy / (sweep or accuracy), *_TOLERANCES))


def fit_by_simulation(
    simulate: Simulate,
    runs: list[Run],
    ranges: Ranges,
    start: np.ndarray,
    free: np.ndarray,
    accuracy: float,
    budget: Budget,
) -> Adapted[float, Fitted]:
    """Fit the parameters ``free``. The loop's discretisation is the simulations' tolerance.

    It is collective if ``simulate`` is, which must then give the same readings on all ranks.
    """

    def step(tol: float, earlier: Fitted | None) -> tuple[Fitted, ErrorReport]:
        def predict(values: np.ndarray) -> list[np.ndarray]:
            return [simulate(values, run, tol) for run in runs]

        misfit = Misfit(predict, runs, ranges, start, free, tol, budget.progress)
        positions = ranges.positions(earlier.values if earlier else start)[free]
        fitted = Fitted.of(misfit, least_squares(misfit, positions))
        changes = [
            run.readings - residuals - simulate(fitted.values, run, tol / _CHECK)
            for run, residuals in zip(runs, fitted.residuals)
        ]
        error = QuantityError(
            name="the sensors",
            by_cause={"basis": float(np.nanmax(np.abs(np.concatenate(changes))))},
            allowed=accuracy,
            tolerance="accuracy",
        )
        return fitted, ErrorReport(errors=(error,), proven=False, points=0, modes=0)

    first = tolerance_for(accuracy, measured_range(runs))
    return adapt(step, first, [_ToleranceRefiner()], budget)


class _ToleranceRefiner:
    """Simulates more finely."""

    cause = "basis"

    def refine(self, tol: float, result: Fitted, factor: float) -> float | None:
        return max(tol * factor, _TOLERANCES[0]) if tol > _TOLERANCES[0] else None
