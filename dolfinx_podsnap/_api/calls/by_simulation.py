"""`reduce` and `calibrate` for problems that no fixed matrices describe, such as nonlinear ones."""

from __future__ import annotations

from typing import Any

import numpy as np

from ..._dense.adapt.advice import conclude
from ..._dense.adapt.budget import Budget
from ..._dense.adapt.goal import Goal
from ..._dense.calibration.runs import Run, measured_range
from ..._dense.calibration.simulated import fit_by_simulation, tolerance_for
from ..._dense.parametric.worst_case import DEFAULT_ACCURACY, sweeping_control
from ..._mesh.parallel.ranks import on_root
from ..._mesh.parametric.placement import with_values
from ..._mesh.statement.parameters import ranges_of
from ..._mesh.statement.statement import Statement
from ..._util.errors import ToleranceError
from ..._util.report import Report
from ..objects.calibration import Calibration
from ..objects.control import unbounded
from ..objects.model import Model
from ..objects.nonlinear_model import built_to
from ..objects.solution import Simulation
from .nonlinear import run_nonlinear


def reduce_by_simulation(
    options: Any,
    stated: Statement,
    values: np.ndarray,
    controls: np.ndarray,
    accuracy: float | None,
    time_limit: float,
    progress: bool | None,
) -> Model:
    """The model of a simulation that sweeps the controls' ranges. Collective."""
    stated, control = with_values(stated, values), sweeping_control(controls, stated.breaks)

    def simulate(tol: float) -> Simulation:
        goal = Goal.read(tol, 0, time_limit=time_limit)
        try:
            return run_nonlinear(options, stated, goal, progress, unbounded(control, stated.breaks))
        except (ToleranceError, KeyboardInterrupt) as error:
            error.solution = error.solution and error.solution.model  # type: ignore[union-attr]
            raise

    found = simulate(first := tolerance_for(DEFAULT_ACCURACY, 1.0))
    sweep = float(np.ptp(found.readings(found.grid), axis=0).max(initial=0))
    accuracy = accuracy or DEFAULT_ACCURACY * sweep
    if (tol := tolerance_for(accuracy, sweep) if sweep else first) < first / 2:
        found = simulate(tol)
    return built_to(found.model, accuracy or None, tol)


def calibrate_by_simulation(
    options: Any,
    stated: Statement,
    start: np.ndarray,
    free: np.ndarray,
    runs: list[Run],
    accuracy: float | None,
    time_limit: float,
    progress: bool | None,
) -> Calibration:
    """Collective. The model is that of the last simulation at the fitted values."""
    comm, latest = stated.comm, {}
    report = Report(progress, speaks=comm.rank == 0, gather=comm.allgather)

    def simulate(values: np.ndarray, run: Run, tol: float) -> np.ndarray:
        control = unbounded(run.control_until(stated.T), stated.breaks)
        with report.stage("simulate"):
            try:
                found = run_nonlinear(
                    options, with_values(stated, values), Goal.read(tol, 0), False, control
                )
            except ToleranceError as error:  # The loop's own estimate says whether that matters.
                found = error.solution
        for kind in ("setups", "solves", "assemblies"):
            report.counts[kind] += found.counts[kind]
        latest["model"] = found.model
        return on_root(comm, lambda: found.readings(run.times))

    ranges, budget = ranges_of(stated.parameters), Budget(report, time_limit=time_limit)
    accuracy = accuracy or DEFAULT_ACCURACY * (measured_range(runs) or 1.0)
    adapted = fit_by_simulation(simulate, runs, ranges, start, free, accuracy, budget)
    fitted = adapted.best.result
    model = latest["model"].at(**ranges.by_name(fitted.values))
    model = built_to(model, accuracy, adapted.best.discretisation)
    sensors = tuple(sensor.name for sensor in stated.sensors)
    return conclude(adapted, Calibration(fitted, sensors, model, report))
