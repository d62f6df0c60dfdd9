"""`calibrate`, on logs made by matrix exponentials or by a plain time loop."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pandas
import pytest
import ufl
from dolfinx import fem
from open_parts import STAMPS, Part, Reference, T, switching
from scipy import integrate

import dolfinx_podsnap as ps

CELLS = 8, 4
TRUTHS = {
    "film": {"h": 0.03, "k": 0.2, "gain": -0.4, "start": 301.0},
    "flow": {"speed": 0.12, "loss": 0.004},
    "walls": {"density": 1.0, "c": 3.0, "k": 0.4},
}


@cache
def log_of(kind, seed=0):
    """Exact readings at the true values, and the control that was applied."""
    part, control = Part(kind, CELLS, MPI.COMM_SELF), switching(seed)
    part.set(TRUTHS[kind])
    readings = np.hstack([Reference(part).readings(control), control(STAMPS)])
    return pandas.DataFrame(readings, STAMPS, [*part.places, "a", "b"])


def noisy(log, deviation):
    noise = np.random.default_rng(1).normal(0, deviation, (len(log), 2))
    return log[["near", "far"]] + noise


@pytest.mark.parametrize("kind", [pytest.param("film", marks=pytest.mark.parallel), "flow"])
def test_an_exact_log_gives_the_true_values(kind):
    part, log = Part(kind, CELLS), log_of(kind)
    before = {name: float(entry[0].value) for name, entry in part.parameters.items()}
    fit = ps.calibrate(part.problem(bounds=None), log, control=log)
    assert fit.values == pytest.approx(TRUTHS[kind], rel=1e-5)
    assert (fit.undetermined, fit.on_range, fit.model.parameters) == ([], [], fit.values)
    assert before == {name: entry[0].value for name, entry in part.parameters.items()}
    readings = fit.model.simulate(switching(1)).readings(STAMPS)
    assert readings == pytest.approx(log_of(kind, 1)[["near", "far"]].to_numpy(), abs=1e-3)


def test_several_short_runs_with_dates_and_gaps():
    runs = []
    for seed in (0, 1):
        log = log_of("film", seed).iloc[:120].copy()
        log.index = pandas.Timestamp("2025-03-30 00:59:30Z") + pandas.to_timedelta(log.index, "s")
        log = log.tz_convert("Europe/Berlin")  # The clocks go forward during the run.
        log.iloc[30:50, seed] = np.nan
        measured = {"near": log["near"].iloc[7::3], "far": ps.TimeSeries(log["far"].iloc[2:])}
        runs.append((measured, log[["b", "a"]].iloc[::20]))
    fit = ps.calibrate(Part("film", CELLS).problem(), runs)
    assert fit.values == pytest.approx(TRUTHS["film"], rel=1e-5)


def test_a_product_is_undetermined_until_one_factor_is_fixed():
    problem, log = Part("walls", CELLS).problem(), log_of("walls")
    both = ps.calibrate(problem, noisy(log, 0.02), control=log)
    assert both.undetermined == ["density", "c"]
    assert both.values["density"] * both.values["c"] == pytest.approx(3, rel=0.01)
    assert both.correlation[0, 1] == pytest.approx(-1)
    assert abs(both.values["k"] - 0.4) < 3 * both.errors["k"] < 0.02
    one = ps.calibrate(problem, noisy(log, 0.02), control=log, fit=["k", "c"])
    assert (list(one.values), one.undetermined) == (["k", "c"], [])
    assert abs(one.values["c"] - 3) < 3 * one.errors["c"] < 0.05
    assert one.rms == pytest.approx(0.02, rel=0.1)


def test_a_value_on_its_range_is_named_and_the_fit_is_drawn(capsys):
    part, log = Part("flow", CELLS), log_of("flow")
    part.parameters["speed"] = part.parameters["speed"][0], 0, 0.1
    fit = ps.calibrate(part.problem(), noisy(log, 0.02), control=log, progress=True)
    assert fit.on_range == ["speed"]
    assert "on the upper end of its range, 0 to 0.1" in str(fit)
    assert "fit: rms" in capsys.readouterr().err
    axes = ps.plot.calibration(fit)
    dots, line = axes.lines[:2]
    residuals = axes.child_axes[0].lines[0].get_ydata()
    assert dots.get_ydata() - line.get_ydata() == pytest.approx(residuals)


def test_the_time_limit_hands_over_a_fit():
    part, log = Part("flow"), log_of("flow")
    with pytest.raises(ps.ToleranceError, match="time limit") as caught:
        ps.calibrate(part.problem(), log, control=log, time_limit=0)
    assert caught.value.solution.values["speed"] == pytest.approx(0.12, rel=0.2)


@pytest.mark.slow
def test_an_emissivity():
    """The heat is even and only the faces radiate, so an ordinary equation gives the truth."""
    part = Part("turned", (2, 2))
    state, emissivity = fem.Function(part.V), fem.Constant(part.mesh, 0.3)
    problem = part.problem(
        state=state,
        initial=300.0,
        stiffness=part.conduction * ufl.dx,
        source=emissivity * 1e-10 * (300.0**4 - state**4),
        controls={"heat": 10.0},
        parameters={"emissivity": (emissivity, 0.05, 1)},
    )

    def exact(value, times):
        def slope(_, y):
            return 10 + value * 1e-10 * (300.0**4 - y**4)

        return integrate.solve_ivp(slope, (0, T), [300.0], t_eval=times, rtol=1e-10).y[0]

    times = STAMPS[1:150]
    fit = ps.calibrate(problem, {"near": ps.TimeSeries(times, exact(0.8, times))}, control=[1.0])
    assert fit.values["emissivity"] == pytest.approx(0.8, rel=1e-3)
    assert (emissivity.value, fit.model.parameters) == (0.3, fit.values)
    readings = ps.reduce(problem, accuracy=0.1).at(emissivity=1).simulate([1.0]).readings(STAMPS)
    assert readings[:, 1] == pytest.approx(exact(1.0, STAMPS), abs=0.1)


def test_faulty_calls_name_their_cause():
    problem, log = Part("film", (2, 2)).problem(), log_of("film")
    for message, measured, options in [
        ("has the column 'nera', but no sensor", log.rename(columns={"near": "nera"}), {}),
        ("control has no column 'b'", log, {"control": log[["a", "far"]]}),
        ("runs from 0 to 200, but the problem only", log.set_axis(2 * log.index), {}),
        ("control begins at 5, after", log, {"control": log.iloc[10:]}),
        ("control ends at 50, before", log, {"control": ps.TimeSeries([0, 50], [1, 1])}),
        (
            "either all indices hold dates",
            log.set_axis(pandas.to_datetime(log.index, unit="s")),
            {},
        ),
        ("only gaps", log[["near"]] * np.nan, {}),
        ("too few to fit 4", log.iloc[:2], {}),
        ("No parameter is named 'hh'", log, {"fit": ["hh"]}),
    ]:
        with pytest.raises(ValueError, match=message):
            ps.calibrate(problem, measured, **{"control": log} | options)
