"""`calibrate`: the parameters with which a problem best matches its measured runs."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._dense.adapt.advice import conclude
from ..._dense.calibration.runs import Experiment, Run, control_range, read_runs
from ..._dense.time.piecewise import Piecewise
from ..._mesh.adaptive.parametric import calibrate_linear
from ..._mesh.parallel.ranks import same_on_all_ranks
from ..._mesh.parallel.workspace import Options, workspace
from ..._mesh.statement.parameters import ranges_of
from ..._mesh.statement.statement import Statement
from ..objects.calibration import Calibration
from ..objects.control import read_control
from ..objects.problem import ControlProblem, statement_of
from .by_simulation import calibrate_by_simulation
from .reduce import affine_if_possible, read_settings
from .results import as_model


def calibrate(
    problem: ControlProblem,
    measured: Any,
    *,
    control: Any = None,
    fit: Any = None,
    accuracy: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> Calibration:
    """Fit the problem's parameters to measurements, by least squares within their ranges.

    Collective. The fit starts from the values that the ``Constant``s have, and does not change
    them. Each run starts from the problem's initial state, at the time zero.

    Args:
        problem: It needs ``sensors`` and ``parameters``, but no bounds, target or ``alpha``.
        measured: A ``DataFrame`` with a column for each sensor that was read, or a dictionary of
            ``Series`` or `TimeSeries` by the sensors' names. Gaps are skipped, and the log may end
            before T. Dates count seconds from the run's first stamp. For several runs, give a list
            of ``(measured, control)`` pairs.
        control: What was applied: a ``DataFrame`` with a column for each control, whose rows are
            held; or anything that `simulate` takes. It need cover only the log.
        fit: The names of the parameters to fit, by default all. The others keep their values.
        accuracy: Of the model's sensors at the fitted values, as for `reduce`. By default it is a
            thousandth of the measured range.
        time_limit, progress: See `solve`.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.

    Raises:
        ValueError: The log is faulty. The message names the row or the column.
        ToleranceError: The accuracy cannot be reached. Its ``solution`` is the best fit found.
    """
    stated = statement_of(problem, to_optimise=False, linear=False)
    start, allowed, limit = read_settings(stated, accuracy, time_limit)
    free, runs = same_on_all_ranks(stated.comm, lambda: _read(stated, measured, control, fit))
    controls = control_range(runs, stated.bounds)
    sensors = tuple(sensor.name for sensor in stated.sensors)
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options

    def affine(stated: Statement) -> Calibration:
        with workspace(stated.comm, *options, progress) as work:
            adapted, found = calibrate_linear(
                stated, work, start, free, runs, controls, accuracy=allowed, time_limit=limit
            )
        fitted = adapted.best.result.fitted
        assert fitted is not None
        result = Calibration(fitted, sensors, as_model(found), work.report)
        return conclude(adapted, result, work.remedies)

    def by_simulation(stated: Statement) -> Calibration:
        return calibrate_by_simulation(options, stated, start, free, runs, allowed, limit, progress)

    return affine_if_possible(stated, affine, by_simulation)


def _read(stated: Statement, measured: Any, control: Any, fit: Any) -> tuple[np.ndarray, list[Run]]:
    """The indices of the parameters to fit, and the runs."""
    ranges, size = ranges_of(stated.parameters), len(stated.controls)
    if len(ranges) == 0:
        raise ValueError("calibrate needs a problem with parameters={name: (constant, low, high)}.")
    names = ranges.names if fit is None else [fit] if isinstance(fit, str) else fit
    if not hasattr(names, "__len__") or len(names) == 0:
        raise ValueError(f"fit must be a list of one or more of the names {list(ranges.names)}.")
    free = np.array(list(dict.fromkeys(map(ranges.index, names))))

    def fit_control(label: str, given: Any, breaks: np.ndarray) -> Piecewise:
        return read_control(label, given, breaks, size, stated.names)

    experiment = Experiment(
        breaks=stated.breaks,
        sensors=tuple(sensor.name for sensor in stated.sensors),
        controls=stated.names or tuple(f"u_{number + 1}" for number in range(size)),
        named=bool(stated.names),
        fit_control=fit_control,
    )
    runs = read_runs(measured, control, experiment)
    if (count := sum(np.isfinite(run.readings).sum() for run in runs)) <= len(free):
        raise ValueError(f"measured has {count} readings, too few to fit {len(free)} parameters.")
    return free, runs
