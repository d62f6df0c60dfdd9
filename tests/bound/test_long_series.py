"""A long, smooth log is coarsened, and the bound covers what that changes."""

import numpy as np
import pytest
from problems import heaters, space

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.solution import readout_of
from dolfinx_podsnap._dense.model.long_series import coarsened
from dolfinx_podsnap._dense.model.profiles import L2, LINF, Profiles
from dolfinx_podsnap._dense.time.piecewise import Piecewise

TIMES = np.linspace(0, 1, 5001)


def series(values):
    return Profiles(Piecewise.linear(TIMES, values[:, None]), np.zeros((3, 1)))


def test_the_errors_of_a_coarsened_series_are_bounds():
    exact = series(np.sin(9 * TIMES) + np.abs(TIMES - 0.3))
    short = coarsened(exact, 1e-5)
    difference = short.function - exact.function
    assert len(short.function.widths) < 50
    assert np.abs(difference(np.linspace(0, 1, 40_001))).max() <= short.errors[LINF, 0] <= 3e-5
    assert difference.norm() <= short.errors[L2, 0]


def test_noise_is_kept():
    noisy = series(np.random.default_rng(0).normal(size=len(TIMES)))
    assert coarsened(noisy, 1e-5) is noisy


@pytest.mark.parametrize("tol", [1e-2, 1e-6])
def test_the_control_for_a_long_log_is_that_for_its_exact_samples(tol):
    log, V = ps.TimeSeries(TIMES[::4], np.sin(3 * TIMES[::4]) ** 2), space("interval", 8)
    found = ps.solve(heaters(V, target=None, sensors=[ps.Sensor((0.4,), target=log)]), tol=tol)
    exact = found.model.solve(sensors=[log], tol=2 * tol)  # A model takes a series as it is.
    assert found.control.distance(exact.control) <= found.error_bound + exact.error_bound
    assert (len(readout_of(found).targets.widths) < 100) == (tol > 1e-3)
