"""Models with sensors and walls: new profiles, fields, tables, files and plain arrays."""

import csv
import pickle

from mpi4py import MPI

import numpy as np
import oven
import pytest
import rod
import ufl
from dolfinx import fem
from read_vtk import read_steps
from scipy import signal

import dolfinx_podsnap as ps

TIMES = np.linspace(0, 1, 11)
CHANGES = {
    "bcs": [lambda t: 1 - 2 * t],
    "sensors": {"core": lambda t: 2 - t},
    "alpha": [3e-2, 2e-3],
}


def test_a_model_takes_new_walls_targets_and_weights():
    solution = oven.solved().model.solve(**CHANGES, tol=1e-3)
    changed = oven.whole(door=lambda t: 1 - 2 * t, schedule=lambda t: 2 - t, alpha=[3e-2, 2e-3])
    rod.assert_within_bound(solution, reference := changed.optimum(1e-6))
    assert solution.cost == pytest.approx(reference.cost, rel=1e-4)
    data = {"bcs": CHANGES["bcs"], "sensors": [lambda t: 2 - t, None]}
    response = oven.solved().model.simulate(solution.control, **data)
    assert response.tracking_cost == pytest.approx(solution.tracking_cost, rel=1e-7)


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"bcs": [1, 2]}, "bcs must be a list of 1 profiles"),
        ({"sensors": [1]}, "sensors must be a list of 2 profiles"),
        ({"sensors": {"rim": 1}}, "No sensor is named 'rim'"),
        ({"sensors": [None, 1]}, "'sensor_2' has no target"),
        ({"alpha": [1, 2, 3]}, "each of the 2 controls"),
    ],
)
def test_bad_profiles_are_named(changes, message):
    with pytest.raises(ValueError, match=message):
        oven.solved().model.solve(**changes)


@pytest.mark.parallel
def test_states_carry_their_walls_through_the_basis_and_its_file(comm, shared_path):
    solution = oven.solved(comm.size)
    state = solution.state(0.4)
    x, walls = (
        state.function_space.tabulate_dof_coordinates()[:, 0],
        [np.cos(0.4), solution.control(0.4)[0]],
    )
    assert np.allclose(state.x.array[x < 1e-9], walls[1], rtol=1e-14)
    assert np.allclose(state.x.array[x > 1 - 1e-9], 1 + walls[0] / 2, rtol=1e-14)

    solution.basis.save(shared_path / "basis.npz")
    basis = ps.load_basis(shared_path / "basis.npz", state.function_space)
    assert np.allclose(basis.project(state), solution.reduced_state(0.4), atol=1e-12)
    again = basis.reconstruct(solution.reduced_state(0.4), walls=walls)
    assert np.allclose(again.x.array, state.x.array, atol=1e-13)
    with pytest.raises(ValueError, match="walls must hold 2 numbers"):
        basis.reconstruct(solution.reduced_state(0.4))

    rest = solution.model.solve(start=0.4, initial=basis.project(state))
    assert np.allclose(rest.readings(TIMES[5:]), solution.readings(TIMES[5:]), atol=1e-3)


def test_paraview_shows_the_walls(tmp_path):
    (solution := oven.solved()).write_fields(tmp_path / "oven.pvd", [0.4])
    grid = read_steps(tmp_path / "oven.pvd")[0.4]
    ends = [np.isclose(grid["points"][:, 0], end) for end in (0, 1)]
    assert grid["state"][ends[0]] == pytest.approx(solution.control(0.4)[0])
    assert grid["state"][ends[1]] == pytest.approx(1 + np.cos(0.4) / 2)
    assert np.allclose(grid["target"], 1 + grid["points"][:, 0])


def test_controls_and_weights_by_name():
    model, ramp = oven.solved().model, ps.TimeSeries([0, 1], [0, 2])
    expected = model.simulate(lambda t: [np.sin(t), 2 * t]).readings(TIMES)
    for control in ({"heater": ramp, "platen": np.sin}, [np.sin, ramp]):
        assert np.allclose(model.simulate(control).readings(TIMES), expected, rtol=1e-9)
    with pytest.raises(ValueError, match=r"must have the keys \['platen', 'heater'\]"):
        model.simulate({"heater": ramp})
    same = model.solve(alpha={"heater": 1e-3, "platen": 1e-2})
    assert same.control.distance(oven.solved().control) <= 2 * same.error_bound


def test_a_saved_model_keeps_everything(tmp_path):
    oven.solved().model.save(tmp_path / "model.npz")
    models = oven.solved().model, ps.load_model(tmp_path / "model.npz")
    expected, found = (model.solve(**CHANGES, tol=1e-3) for model in models)
    assert np.allclose(found.readings(TIMES), expected.readings(TIMES), rtol=1e-10)
    assert found.error_bound == pytest.approx(expected.error_bound, rel=1e-6)
    assert found.cost == pytest.approx(expected.cost, rel=1e-12)
    assert all(f"  {name} " in str(found) for name in ("platen", "heater", "core", "sensor_2"))


def test_state_space_through_scipy():
    model = oven.solved().model
    arrays = pickle.loads(pickle.dumps(model.state_space()))
    assert arrays.inputs == ["platen", "heater", "source_1", "wall_1", "one"]
    assert arrays.outputs == ["core", "sensor_2"]

    # lsim joins its inputs by straight lines, as a TimeSeries does.
    inputs = np.random.default_rng(0).uniform(-1, 1, (len(TIMES), 4))
    inputs[0, 3] = 1
    control, source, wall = (
        ps.TimeSeries(TIMES, part) for part in np.split(inputs, [2, 3], axis=1)
    )
    response = model.simulate(control, source=[source], bcs=[wall])
    _, readings, states = signal.lsim(arrays, np.c_[inputs, 1 + 0 * TIMES], TIMES, arrays.initial)
    assert np.allclose(readings, response.readings(TIMES), atol=1e-7)
    assert np.allclose(states, response.reduced_state(TIMES), atol=1e-7)
    assert np.allclose(arrays.data(TIMES), np.c_[np.sin(TIMES), np.cos(TIMES), 1 + 0 * TIMES])


def test_state_space_with_advection_and_a_source_in_ufl():
    V = rod.space()
    t, stated = fem.Constant(V.mesh, 0.0), rod.statement(V, wind=3.0)
    stated["source"] = t * stated["terminal_target"]
    problem = ps.ControlProblem(V, **stated, time=t, sensors=[ps.Sensor(ufl.dx)])
    model = ps.solve(problem, tol=1e-3).model
    arrays = model.state_space()
    assert arrays.inputs == ["u_1", "u_2", "term_1", "one"]
    inputs = np.c_[TIMES, 1 - TIMES, arrays.data(TIMES)]
    readings = signal.lsim(arrays, inputs, TIMES, arrays.initial)[1]
    assert np.allclose(
        readings, model.simulate(lambda t: [t, 1 - t]).readings(TIMES)[:, 0], atol=1e-8
    )


def test_names_in_the_table_are_quoted_and_are_no_formulas(tmp_path):
    names = ["plain", 'a, "b"', "=1+1", " -x", "@a;+b", "two\nlines", "Kühlung"]
    V = rod.space(MPI.COMM_SELF)
    bump = rod.statement(V)["controls"][0]
    sensors = [ps.Sensor(0.5, name="+rim")]
    problem = ps.ControlProblem(
        V, T=1, alpha=1, controls=dict.fromkeys(names, bump), initial=bump, sensors=sensors
    )
    solution = ps.solve_full(problem, grid=[0, 1])
    solution.write_csv(tmp_path / "table.csv", [0.5], readings=True)
    with open(tmp_path / "table.csv", encoding="utf-8", newline="") as file:
        header, row = csv.reader(file)
    guarded = ["plain", 'a, "b"', "'=1+1", "' -x", "'@a;'+b", "two\nlines", "Kühlung", "'+rim"]
    assert header == ["t", *guarded]
    assert list(map(float, row)) == [0.5, *solution.control(0.5), *solution.readings(0.5)]


def test_the_inputs_of_a_state_space_have_distinct_names():
    V = rod.space(MPI.COMM_SELF)
    stated = rod.statement(V)
    stated["controls"] = dict(zip(["one", "source_1"], stated["controls"]))
    model = ps.solve(ps.ControlProblem(V, **stated), tol=1e-2).model
    assert model.state_space().inputs == ["one", "source_1", "source_1_", "one_"]


def test_lsim_as_documented_follows_a_model_that_starts_later():
    first = oven.solved()
    later = first.model.solve(start=0.5, initial=first.reduced_state(0.5), tol=1e-2)
    system, t = later.model.state_space(), np.linspace(0.5, 1, 21)
    inputs = np.c_[np.ones((len(t), 2)), system.data(t)]
    readings = signal.lsim(system, inputs, t - t[0], system.initial)[1]
    assert np.allclose(readings, later.model.simulate([1.0, 1.0]).readings(t), atol=1e-3)
