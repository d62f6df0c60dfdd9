"""The estimator against a textbook Kalman filter, and on parts that differ from their model."""

import numpy as np
import pandas
import pytest
from heated_bar import Bar, Truth, model

import dolfinx_podsnap as ps

PLATEN = Bar(heaters=(0.08,), left="control")


def test_it_is_the_textbook_filter_with_feedthrough_and_skipped_readings():
    plant, random = ps.Plant(model(PLATEN), step=2.0), np.random.default_rng(0)
    assert plant.D[:, 1].any()
    noise, drift, rows = np.array([0.2, 0.05]), np.array([0.3, 0.1]), [2, 0]
    estimator = ps.Estimator(
        plant, measured=["right", "left"], noise=noise, drift=dict(zip(plant.inputs, drift))
    )
    A = np.block([[plant.A, plant.B[:, :2]], [np.zeros((2, plant.size)), np.eye(2)]])
    C, B = np.hstack([plant.C, plant.D[:, :2]]), np.pad(plant.B, [(0, 2), (0, 0)])
    x, P = np.pad(plant.initial, (0, 2)), np.zeros_like(A)
    for _ in range(80):
        w = np.append(random.uniform([0, 280], [50, 400]), plant.data(0))
        readings = np.where(random.random(2) < 0.3, np.nan, random.normal(320, 5, 2))
        P[-2:, -2:] += np.diag(drift**2)
        x, P = A @ x + B @ w, A @ P @ A.T
        for row, reading, deviation in zip(rows, readings, noise):
            if not np.isnan(reading):
                gain = P @ C[row] / (C[row] @ P @ C[row] + deviation**2)
                x, P = (
                    x + gain * (reading - C[row] @ x - plant.D[row] @ w),
                    P - np.outer(gain, C[row] @ P),
                )
        found = estimator.step(w[:2], readings)
        assert list(found.values()) == pytest.approx(C @ x + plant.D @ w, rel=1e-9)
    assert list(estimator.offsets.values()) == pytest.approx(x[-2:], rel=1e-7)
    assert list(estimator.deviations.values()) == pytest.approx(np.sqrt(np.diag(C @ P @ C.T)))


def test_the_deviations_are_those_of_the_true_errors():
    bar, random, offset, scores = Bar(), np.random.default_rng(1), 0.0, []
    plant, truth = ps.Plant(model(bar), step=5.0, accuracy=1e-3), Truth(bar, 5.0)
    estimator = ps.Estimator(plant, measured="right", noise=0.1, drift={"heater 2": 0.5})
    for _ in range(4000):
        offset += 0.5 * random.normal()
        exact = truth.step([10, offset])
        found = estimator.step([10, 0], exact[2] + 0.1 * random.normal())
        scores.append((list(found.values()) - exact) / list(estimator.deviations.values()))
    assert np.std(scores[50:], axis=0) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("bar", [Bar(), Bar(film=0.0)], ids=["cooled", "insulated"])
def test_by_default_it_finds_heat_that_is_not_measured(bar):
    estimator = ps.Estimator(ps.Plant(model(bar), step=5.0), measured=["left", "right"], noise=0.1)
    truth = Truth(bar, 5.0)
    for _ in range(200):
        row = pandas.Series(truth.step([12, 3]), index=["left", "core", "right"])
        found = estimator.step([0, 0], row)
    assert found == pytest.approx(row.to_dict(), abs=0.02)
    assert estimator.offsets == pytest.approx({"heater 1": 12, "heater 2": 3}, abs=0.02)


def test_sensors_get_offsets_of_their_own_once_the_inputs_are_used_up():
    bar = Bar(film=0.0, heaters=(0.02,))
    plant, truth = ps.Plant(model(bar), step=5.0), Truth(bar, 5.0)
    estimator = ps.Estimator(plant, measured=plant.outputs, noise=0.1)
    assert len(estimator.offsets) == 3
    for _ in range(400):
        readings = truth.step([1.0]) + np.array([0.5, -1, 2])
        found = estimator.step([0.5], readings)
    assert list(found.values()) == pytest.approx(readings, abs=1e-3)
    assert estimator.offsets["heater 1"] == pytest.approx(0.5, abs=1e-3)


def test_a_sensor_that_was_lost_for_long_is_taken_up_again():
    bar = Bar(film=0.0)
    plant = ps.Plant(model(bar), step=5.0)
    estimator = ps.Estimator(plant, measured=["core"], noise=0.1)
    for step in range(20_000):
        estimator.step([0, 0], [(np.nan, np.inf, None, 1e300)[step % 4]])
    assert estimator.deviations["core"] > 1e3
    for _ in range(100):
        found = estimator.step([0, 0], [310.0])
    assert found["core"] == pytest.approx(310, abs=0.01)
    assert estimator.deviations["core"] < 0.1
