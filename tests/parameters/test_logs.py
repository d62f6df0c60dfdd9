"""Logs from pandas, exact integration between their stamps, and the errors of a noisy fit."""

import io
import subprocess
import sys

import numpy as np
import pandas
import pytest
from scipy import integrate, signal

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.control import read_control
from dolfinx_podsnap._dense.calibration.noise import Stamps, fit_covariance
from dolfinx_podsnap._dense.calibration.response import Excitation
from dolfinx_podsnap._dense.model.dense import DenseSystem
from dolfinx_podsnap._dense.model.system import Loads
from dolfinx_podsnap._dense.time.piecewise import Piecewise

SECONDS = np.array([0, 1, 3, 60000])
DATES = pandas.Timestamp("2025-01-01") + pandas.to_timedelta(SECONDS, "s")


@pytest.mark.parametrize(
    "index",
    [
        SECONDS.astype(np.uint16),
        pandas.to_timedelta(SECONDS, "s").as_unit("ms"),
        DATES.as_unit("s"),
        DATES.tz_localize("Asia/Tokyo"),
    ],
)
def test_any_index_counts_seconds(index):
    column = pandas.Series([1, 2, 4, 8], index)
    for series in (ps.TimeSeries(column), ps.TimeSeries(column.index, column)):
        assert series.times.tolist() == SECONDS.tolist()
        assert series(2.0) == 3


def test_gaps_are_bridged_column_by_column():
    text = "t, a,b,\n0,0,5,\n1,,7,\n,,,\n2,4,,\n4,6,1,\n"
    log = pandas.read_csv(io.StringIO(text), index_col="t", dtype_backend="numpy_nullable")
    assert ps.TimeSeries(log)([1, 2]).tolist() == [[2, 7], [4, 5]]
    assert ps.TimeSeries(log, kind="constant")([1, 2]).tolist() == [[0, 7], [4, 7]]


@pytest.mark.parametrize(
    ("text", "message"),
    [
        ("t,a\n0,1\n1,2\n1,3\n", "row 2 .* repeats the time 1 of row 1"),
        ("t,a\n0,1\n2,2\n1,3\n", "row 2 .* goes back from the time 2"),
        ("t,a\n0,1\n1,ERR\n", "column 'a' .* has the text 'ERR' in row 1"),
        ("t,a\n0,1\n1,inf\n", "column 'a' .* is infinite in row 1"),
        ("t,a\n0,1\n,2\n", "values but no time in row 1"),
        ("t,a\n09:00,1\n09:01,2\n", "row 0 .* has '09:00'. Convert it"),
        ("t,a\n2025-01-01,1\nTotal,2\n", "row 1 .* has 'Total'"),
        ("t;a\n0;1\n1;2\n", "no columns; check the sep"),
        ("t,a,b\n0,1,\n1,2,\n", "column 'b' has no value"),
    ],
)
def test_a_fault_is_named_by_row_or_column(text, message):
    with pytest.raises(ValueError, match=message):
        ps.TimeSeries(pandas.read_csv(io.StringIO(text), index_col=0))


def test_pandas_is_not_imported():
    code = "import sys, dolfinx_podsnap as ps; ps.TimeSeries([0, 1], [1, 2]); "
    subprocess.run([sys.executable, "-c", code + "assert 'pandas' not in sys.modules"], check=True)


@pytest.mark.parametrize("skew", [0.0, 0.3, 1.0], ids=["symmetric", "flow", "defective"])
def test_uneven_steps_of_any_degree_are_integrated(skew):
    random, size = np.random.default_rng(0), 6
    rates = np.ones(size) if skew == 1 else np.geomspace(1e-5, 300, size)
    stiffness = np.diag(rates) - skew * (np.eye(size, k=-1) - (skew < 1) * np.eye(size, k=1))
    rows, times = random.normal(size=(3, size)), np.append(0, np.sort(random.uniform(0, 9, 7)))
    loads = Loads(rows[:1], rows[:0], rows[:0], rows[:1], rows[1:2])
    system = DenseSystem(stiffness, stiffness, stiffness, loads, rows[2], skew == 0)
    inputs, states = Piecewise(times, random.normal(size=(7, 4, 1))), [rows[2]]
    for piece in range(7):
        own = Piecewise(times[piece : piece + 2], inputs.coefficients[piece : piece + 1])
        slope = lambda t, x, own=own: own(t) * rows[0] - stiffness @ x  # noqa: E731
        found = integrate.solve_ivp(slope, own.breaks, states[-1], "LSODA", rtol=1e-10, atol=1e-12)
        states.append(found.y[:, -1])
    readings = Excitation(inputs, np.arange(8), np.zeros((8, 1))).readings(system)
    assert readings[:, 0] == pytest.approx(states @ rows[1], abs=1e-7)


@pytest.mark.parametrize(("memory", "shared"), [(0.0, False), (0.95, False), (0.95, True)])
def test_two_standard_errors_cover_the_truth(memory, shared):
    random, times = np.random.default_rng(0), np.arange(1.0, 401)
    rise = 1 - np.exp(-times / 80)
    columns = [np.outer(rise, [1, 0.5]), np.outer(times / 80 * (1 - rise), [1, 2])]
    jacobian = np.column_stack([column.ravel() for column in columns])
    influence = np.linalg.pinv(jacobian).T
    stamps = Stamps(np.zeros(800, dtype=int), np.repeat(times, 2), np.tile([0, 1], 400))
    misses, errors = [], []
    for _ in range(100):
        noise = signal.lfilter([1], [1, -memory], random.normal(size=(500, 2)), axis=0)[100:]
        noise = (noise + 3 * shared * noise[:, :1]).ravel()
        misses.append(noise @ influence)
        residuals = noise - jacobian @ misses[-1]
        errors.append(np.sqrt(np.diag(fit_covariance(stamps, residuals, jacobian, influence))))
    assert (np.mean(np.abs(misses) < 2 * np.array(errors), axis=0) >= 0.88).all()
    assert (np.median(errors, axis=0) < 2.5 * np.std(misses, axis=0)).all()


def test_a_table_of_controls_is_held_and_matched_by_name():
    table = pandas.DataFrame({"b": [1, 2, 0], "note": 0, "a": [3, 4, 0]}, [0, 1, 2])
    control = read_control("control", table, np.array([0.0, 2.0]), 2, ("a", "b"))
    assert control([0.5, 1.5]).tolist() == [[3, 1], [4, 2]]
