"""The fit of a parametric reduced system, which needs no mesh."""

from __future__ import annotations

import numpy as np

from ..._util.checkpoints import checkpoint
from ..._util.report import Report
from ..model.task import Task
from ..parametric.system import ParametricSystem
from .fit import Fitted, Misfit, best_of_two_starts, least_squares
from .response import Excitation
from .runs import Run

# Time is integrated exactly, so the readings are smooth in the parameters down to the round-off of
# the slowest rates.
_PRECISION = 1e-10
_SEARCHED_STAMPS = 1000  # A longer log is thinned until the fit is near its optimum.


def fit_linear(
    system: ParametricSystem,
    task: Task,
    runs: list[Run],
    start: np.ndarray,
    free: np.ndarray,
    earlier: Fitted | None,
    report: Report,
) -> Fitted:
    """Fit the parameters ``free``, from an ``earlier`` fit or else from the values ``start``."""
    ranges = system.factors.ranges

    def misfit_of(runs: list[Run]) -> Misfit:
        excitations = [Excitation.of(run, task) for run in runs]

        def predict(values: np.ndarray) -> list[np.ndarray]:
            checkpoint()
            at_values = system.diagonalised(values)[0]
            return [each.readings(at_values) for each in excitations]

        return Misfit(predict, runs, ranges, start, free, _PRECISION, report)

    whole, positions = misfit_of(runs), ranges.positions(earlier.values if earlier else start)[free]
    if earlier is None:
        is_long = max(len(run.times) for run in runs) > _SEARCHED_STAMPS
        short = misfit_of([run.thinned(_SEARCHED_STAMPS) for run in runs]) if is_long else whole
        positions = best_of_two_starts(short, positions).positions
    return Fitted.of(whole, least_squares(whole, positions))
