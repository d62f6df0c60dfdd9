"""A plant against the exact response of the finite element equations, and in other tools."""

import subprocess
import sys
from pathlib import Path

import control
import numpy as np
import pytest
from heated_bar import RAMP, ROOM, Bar, T, Truth, model
from scipy import io

import dolfinx_podsnap as ps

DATA = Path(__file__).parents[1] / "data"
BARS = {
    "cooled": Bar(),
    "insulated": Bar(film=0.0),
    "flow": Bar(speed=5e-4, left="held"),
    "platen": Bar(heaters=(0.08,), left="control"),
}


def switching(bar, steps):
    """Controls that jump between their bounds, the worst kind for a small plant."""
    upper = [50] * len(bar.heaters) + [400] * (bar.left == "control")
    is_on = np.random.default_rng(0).random((steps // 5, len(upper))) < 0.5
    return np.repeat(is_on * upper, 5, axis=0).astype(float)


@pytest.mark.parametrize("name", BARS)
@pytest.mark.parametrize("accuracy", [0.3, 0.003])
def test_readings_keep_the_accuracy_for_any_control_and_past_T(name, accuracy):
    bar = BARS[name]
    plant = ps.Plant(ps.reduce(bar.problem(), accuracy=1e-4), step=2.0, accuracy=accuracy)
    truth = Truth(bar, 2.0)
    error = max(np.abs(plant.step(u) - truth.step(u)).max() for u in switching(bar, 1000))
    assert error <= plant.error + 1e-4
    assert plant.error / 30 < error, "The stated error is of no use."
    assert plant.error <= accuracy
    assert plant.size <= (9 if accuracy > 0.1 else 14)
    assert plant.time == 2000


def test_an_insulated_part_keeps_the_heat_of_every_heater():
    plant = ps.Plant(model(Bar(film=0.0)), step=0.5)
    poles, modes = np.linalg.eig(plant.A)
    slowest = np.abs(poles).argmax()
    assert poles[slowest] == pytest.approx(1, abs=1e-12)
    per_joule = (
        np.outer(plant.C @ modes[:, slowest], np.linalg.solve(modes, plant.B)[slowest]) / 0.5
    )
    assert per_joule[:, :2].real == pytest.approx(np.full((3, 2), 1 / 240), rel=1e-4)


def test_profiles_run_within_the_steps_and_keep_their_last_values():
    bar = Bar(left="profile")
    air = ps.TimeSeries([0, 100.25, T], [ROOM, 400, 400], kind="constant")
    plant = ps.Plant(ps.reduce(bar.problem(air=air), accuracy=1e-3), step=7.0)
    truth, fine = Truth(bar, 0.05), 0.05 * (np.arange(140 * 100) + 0.5)
    inputs = zip(air(fine), RAMP(fine))
    exact = np.array([truth.step([10, 0], *data) for data in inputs])[139::140]
    assert np.abs([plant.step([10, 0]) for _ in range(100)] - exact).max() < 2e-3
    assert plant.data(1e4)[:2] == pytest.approx([400, 340])


def test_measured_data_replace_a_profile_for_one_step():
    bar = Bar(left="profile")
    plant = ps.Plant(ps.reduce(bar.problem(wall=ROOM), accuracy=1e-3), step=3.0, accuracy=0.01)
    assert plant.inputs[:4] == ["heater 1", "heater 2", "source_1", "wall_1"]
    truth = Truth(bar, 3.0)
    for step in range(60):
        air, wall = (300.0, np.nan) if step < 30 else (np.nan, 280.0)
        found = plant.step({"heater 2": 5, "heater 1": 20}, {"source_1": air, "wall_1": wall})
        exact = truth.step([20, 5], *np.nan_to_num([air, wall], nan=ROOM))
        assert found == pytest.approx(exact, abs=0.01)
    plant.reset()
    assert plant.time == 0
    assert plant.readings == pytest.approx(np.full(3, ROOM), abs=0.01)


def test_the_arrays_go_into_python_control_and_matlab(tmp_path):
    plant, controls = ps.Plant(model(Bar()), step=2.0), switching(Bar(), 50)
    io.savemat(tmp_path / "plant.mat", {name: getattr(plant, name) for name in "ABCD"})
    system = control.ss(*map(io.loadmat(tmp_path / "plant.mat").get, "ABCD"), plant.dt)
    times = plant.dt * np.arange(50)
    inputs = np.hstack([controls, plant.data(times)])
    outputs = control.forced_response(system, times, inputs.T, plant.initial).outputs.T
    assert [plant.step(u) for u in controls[:-1]] == pytest.approx(outputs[1:], abs=1e-9)


def test_a_model_that_is_too_rough_draws_a_warning():
    rough = ps.reduce(Bar().problem(), accuracy=0.5)
    assert ps.Plant(rough, step=1.0).accuracy == 0.5
    with pytest.warns(UserWarning, match="too rough to show an accuracy of 0.01"):
        ps.Plant(rough, step=1.0, accuracy=0.01)


@pytest.mark.filterwarnings("ignore:The model itself")
@pytest.mark.parametrize("bar", [Bar(), Bar(speed=2e-3, left="held")], ids=["cooled", "flow"])
def test_a_solved_models_error_is_estimated_to_its_order_of_magnitude(bar):
    plant = ps.Plant(ps.solve(bar.problem(("right",)), tol=0.1).model, step=2.0, accuracy=1e-6)
    truth = Truth(bar, 2.0)
    error = max(np.abs(plant.step(u) - truth.step(u)).max() for u in switching(bar, 300))
    assert error / 2 <= plant.model_error + plant.error <= 20 * error


def test_old_files_close_the_loop_with_no_dolfinx():
    script = f"""
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "petsc4py", "ufl", "matplotlib"]))
import dolfinx_podsnap as ps
for number, measured in ((1, []), (2, ["core"])):
    plant = ps.Plant(ps.load_model(rf"{DATA}/model_format_{{number}}.npz"), step=0.02)
    controller = ps.Controller(plant, measured=measured, horizon=10, noise=0.01)
    for _ in range(60):
        plant.step(controller.step(plant.readings[: len(measured)]))
    print(controller.status)
"""
    run = subprocess.run([sys.executable, "-c", script], capture_output=True, text=True)
    assert run.stdout.split() == ["optimal", "optimal"], run.stderr


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda p: ps.Plant(p, step=1), "takes a Model"),
        (lambda p: ps.Plant(model(Bar()), step=0), "step must be positive"),
        (lambda p: p.step([1]), "one number for each of"),
        (lambda p: p.step([1, np.nan]), "no finite value for 'heater 2'"),
        (lambda p: p.step([1, 2], {"air": 3}), "'air', which is not among"),
        (lambda p: p.export("plant.txt"), r"must end in \.c or \.fmu"),
        (lambda p: ps.Estimator(p, measured=["skin"], noise=1), "'skin', which is not among"),
        (lambda p: ps.Estimator(p, measured=["core"] * 2, noise=1), "twice"),
        (lambda p: ps.Estimator(p, measured=["core"], noise=0), "noise must be positive"),
        (lambda p: ps.Estimator(p, measured=["core"], noise=1, drift={"x": 1}), "drift names 'x'"),
        (lambda p: ps.Controller(model(Bar()), measured=[], horizon=5, noise=1), "be a Plant"),
        (lambda p: ps.Controller(p, measured=[], horizon=0, noise=1), "horizon must be at least"),
        (lambda p: ps.Controller(p, measured=[], horizon=2000, noise=1), "Shorten the horizon"),
    ],
)
def test_bad_input_is_named(call, message):
    plant = ps.Plant(model(Bar()), step=2.0)
    with pytest.raises((TypeError, ValueError), match=message):
        call(plant)
    assert plant.time == 0
