"""Calls that are cut short hand over their best result, with bounds that hold."""

import logging
import re
import signal
from contextlib import contextmanager

import numpy as np
import pytest
from problems import heaters, space

import dolfinx_podsnap as ps
from dolfinx_podsnap._dense.linear import continuation


@pytest.fixture(scope="module")
def V():
    return space("interval", 40)


@pytest.fixture(scope="module")
def optimum(V):
    return ps.solve(heaters(V), tol=1e-6)


@contextmanager
def ctrl_c_after_the_first_round(caplog):
    """Only the first rank logs, so the others have to learn of the signal from it."""

    def press(record):
        if "modes:" in record.getMessage() and not pressed:
            pressed.append(signal.raise_signal(signal.SIGINT))
        return True

    logger, pressed = logging.getLogger("dolfinx_podsnap"), []
    before = signal.signal(signal.SIGINT, signal.default_int_handler)
    logger.addFilter(press)
    try:
        with caplog.at_level(logging.INFO, logger="dolfinx_podsnap"):
            yield
        assert signal.getsignal(signal.SIGINT) is signal.default_int_handler
    finally:
        logger.removeFilter(press)
        signal.signal(signal.SIGINT, before)


@pytest.mark.parallel
def test_a_time_limit_gives_the_first_result(V, optimum):
    with pytest.raises(ps.ToleranceError, match="time_limit") as raised:
        ps.solve(heaters(V), tol=1e-6, time_limit=0)
    found = raised.value.solution
    distance = found.control.distance(optimum.control)
    assert len(found.rounds) == 1
    assert distance <= found.error_bound + optimum.error_bound
    assert distance < 0.2 * optimum.control.norm
    assert found.state(0.9).x.array == pytest.approx(optimum.state(0.9).x.array, abs=2e-3)


@pytest.mark.parallel
def test_ctrl_c_carries_the_best_result_on_every_rank(V, optimum, caplog):
    with ctrl_c_after_the_first_round(caplog), pytest.raises(KeyboardInterrupt) as raised:
        ps.solve(heaters(V), tol=1e-6)
    found = raised.value.solution
    assert found.control.distance(optimum.control) <= found.error_bound + optimum.error_bound


def test_a_result_that_was_cut_short_has_checked_every_dof(V):
    with pytest.raises(ps.ToleranceError, match="time limit") as raised:
        ps.solve(heaters(V, state_bounds=(None, 0.02)), time_limit=0)
    found = raised.value.solution
    truth = ps.simulate(heaters(V), found.control)
    excess = max(truth.state(t).x.array.max() for t in np.linspace(0, 1, 21)) - 0.02
    assert 0 < excess <= found.limit_error_bound["state_bounds"]


def test_a_simulation_and_a_model_take_a_time_limit(V, optimum):
    with pytest.raises(ps.ToleranceError, match="time limit") as raised:
        ps.simulate(heaters(V), optimum.control, tol=1e-8, time_limit=0)
    assert raised.value.solution.cost == pytest.approx(optimum.cost, rel=0.05)
    with pytest.raises(ps.ToleranceError, match="time limit") as raised:
        optimum.model.solve(alpha=1e-6, tol=1e-6, time_limit=0)
    assert len(raised.value.solution.rounds) == 1


@pytest.mark.parametrize("seconds", [-1, "1", np.nan])
def test_a_wrong_time_limit_is_named(V, seconds):
    with pytest.raises((TypeError, ValueError), match="time_limit"):
        ps.solve(heaters(V), time_limit=seconds)


@pytest.mark.slow
def test_too_small_an_alpha_gives_a_good_control_and_an_alpha_that_works(V, monkeypatch):
    monkeypatch.setattr(continuation, "_WORK", 1e5)
    monkeypatch.setattr(continuation, "_LEAST_STEPS", 0)
    with pytest.raises(ps.ToleranceError, match="call plan") as raised:
        ps.solve(heaters(V, alpha=1e-18))
    workable = float(re.search(r"raise alpha to (\S+);", str(raised.value))[1])
    solved = ps.solve(heaters(V, alpha=workable), tol=1e-3)
    response = ps.simulate(heaters(V), raised.value.solution.control)
    assert response.tracking_cost <= 1.001 * solved.tracking_cost
