"""The stored files of format 2 open whole, and the manual names every array in them."""

import re

import numpy as np
import oven
import pytest
import rod
from launch import ROOT

import dolfinx_podsnap as ps

MODEL, BASIS = (ROOT / f"tests/data/{kind}_format_2.npz" for kind in ("model", "basis"))

pytestmark = pytest.mark.filterwarnings("ignore:The model holds only")


def test_the_model_still_gives_the_optimum_and_its_readings():
    solution, reference = ps.load_model(MODEL).solve(tol=1e-3), oven.optimum()
    rod.assert_within_bound(solution, reference)
    assert solution.cost == pytest.approx(reference.cost, rel=1e-6)
    assert set(solution.limit_error_bound) == {"budget", "state_bounds"}
    whole = oven.whole()
    readings = whole.states(reference.control, reference.grid) @ whole.rows.T
    assert np.allclose(solution.readings(reference.grid[:-1]), readings, atol=1e-3)
    assert solution.model.state_space().inputs == ["platen", "heater", "source_1", "wall_1", "one"]


@pytest.mark.parallel
def test_the_basis_still_gives_states_with_their_walls(comm):
    V = rod.space(comm)
    solution = ps.load_model(MODEL, basis=ps.load_basis(BASIS, V)).solve(tol=1e-3)
    x, state = V.tabulate_dof_coordinates()[:, 0], solution.state(0.5).x.array
    assert np.allclose(state[x < 1e-9], solution.control(0.5)[0])
    assert np.allclose(state[x > 1 - 1e-9], 1 + np.cos(0.5) / 2)
    x, state = (np.concatenate(comm.allgather(part)) for part in (x, state))
    order = np.argsort(x)
    assert np.interp([0.412, 0.99], x[order], state[order]) == pytest.approx(solution.readings(0.5))


@pytest.mark.parametrize(
    ("name", "value", "message"),
    [
        ("alpha_ratios", [0.5, 1.0], "alpha_ratios"),
        ("moving_walls", 7, "moving_walls is out of range"),
        ("controlled_walls", [2], "a wall has no control"),
        ("control_names", ["one"], "control_names does not fit"),
        ("sensor_tracked", [True], "sensor_tracked does not fit"),
        ("feedthrough", np.zeros((1, 1)), "feedthrough does not fit"),
    ],
)
def test_inconsistent_arrays_are_refused(tmp_path, name, value, message):
    with np.load(MODEL) as file:
        np.savez(tmp_path / "changed.npz", **{**file, name: value})
    with pytest.raises(ValueError, match=message):
        ps.load_model(tmp_path / "changed.npz")


def test_the_manual_names_every_array_that_is_written(tmp_path):
    model = ps.load_model(MODEL, basis=ps.load_basis(BASIS, rod.space()))
    model.save(tmp_path / "model.npz")
    model.basis.save(tmp_path / "basis.npz")
    tables = (ROOT / "docs/reference/formats.md").read_text().partition("## The model file")[2]
    stand_ins = {
        "_…": "_(breaks|coefficients|error|deviation|dropped|pairs)",
        "_B": r"_\d+",
        "_I": r"_\d+",
        "NORM_TERM": r"(weak|energy|strong)_\w+",
    }
    names = "|".join(re.findall(r"`([\w…]+)`", tables))
    for stand_in, pattern in stand_ins.items():
        names = names.replace(stand_in, pattern)
    for path in tmp_path.iterdir():
        with np.load(path) as file:
            assert [name for name in file if not re.fullmatch(names, name)] == []
