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
_ROUGH_STAMPS = 1000  # A rough fit keeps about this many stamps of each sensor and run.


def fit_linear(
    system: ParametricSystem,
    task: Task,
    runs: list[Run],
    start: np.ndarray,
    free: np.ndarray,
    report: Report,
    *,
    rough: bool,
) -> Fitted:
    """Fit the parameters ``free``, from the values ``start``.

    A ``rough`` fit has a second start, and thins a long log. It serves as the start of a full one.
    """
    ranges = system.factors.ranges

    def misfit_of(runs: list[Run]) -> Misfit:
        excitations = [Excitation.of(run, task) for run in runs]

        def predict(values: np.ndarray) -> list[np.ndarray]:
            checkpoint()
            at_values = system.diagonalised(values)[0]
            return [each.readings(at_values) for each in excitations]

        return Misfit(predict, runs, ranges, start, free, _PRECISION, report)

    misfit = misfit_of([run.thinned(_ROUGH_STAMPS) for run in runs] if rough else runs)
    minimise = best_of_two_starts if rough else least_squares
    return Fitted.of(misfit, minimise(misfit, ranges.positions(start)[free]))
