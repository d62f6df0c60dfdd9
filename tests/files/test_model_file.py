"""Saving and loading reduced models."""

import io
import json
import os
import stat
import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest
import rod

import dolfinx_podsnap as ps

FORMAT_1 = Path(__file__).parents[1] / "data" / "model_format_1.npz"
WITHOUT_DOLFINX = """
import json, sys

for name in "mpi4py dolfinx ufl basix ffcx petsc4py slepc4py matplotlib threadpoolctl".split():
    sys.modules[name] = None
import dolfinx_podsnap as ps

ps.load_model(sys.argv[1]).save("copy.npz")
solution = ps.load_model("copy.npz").solve(alpha=0.1)
solution.write_csv("control.csv", [0.5])
refusals = []
for call in (ps.solve, ps.ControlProblem, ps.load_basis, solution.state, solution.write_fields):
    try:
        call(0.5)
    except (ImportError, ValueError) as error:
        refusals.append(str(error))
cost = solution.model.simulate(solution.control).cost
print(json.dumps([solution.error_bound, cost, str(solution), refusals]))
"""


def rewritten(folder, **changes):
    with np.load(FORMAT_1) as file:
        arrays = {name: array for name, array in {**file, **changes}.items() if array is not None}
    np.savez(folder / "changed.npz", **arrays)
    return folder / "changed.npz"


def test_a_file_of_format_1_still_gives_the_optimum():
    solution = ps.load_model(FORMAT_1).solve(tol=1e-4)
    rod.assert_within_bound(solution, rod.optimum())
    assert solution.cost == pytest.approx(rod.optimum().cost, rel=1e-6)


@pytest.mark.parametrize("wind", [0.0, 3.0])
@pytest.mark.parametrize("start", [0.0, 0.6])
def test_a_loaded_model_solves_and_bounds_as_the_saved_one(tmp_path, wind, start):
    first = rod.solved(wind=wind)
    model = first.model.solve(start=start, initial=first.reduced_state(start)).model
    model.save(tmp_path / "model.npz")
    loaded = ps.load_model(tmp_path / "model.npz")
    expected, found = (one.solve(alpha=2e-3, source=[np.sin], tol=1e-3) for one in (model, loaded))
    assert found.control.distance(expected.control) < 1e-12
    assert found.error_by_cause == pytest.approx(expected.error_by_cause, rel=1e-6, abs=1e-14)
    assert found.cost == pytest.approx(expected.cost, rel=1e-12)
    times = np.linspace(start, 1, 17)
    assert np.allclose(found.control.bounds(times)[1][:, 0], rod.upper(times), rtol=1e-10)


def test_a_model_with_no_data_and_no_modes_survives(tmp_path):
    problem = ps.ControlProblem(rod.space(), T=1, alpha=1, controls=[1.0])
    ps.solve(problem).model.save(tmp_path / "model.npz")
    assert ps.load_model(tmp_path / "model.npz").solve().control.norm == 0


def test_a_loaded_model_needs_only_numpy_and_scipy(tmp_path):
    command = [sys.executable, "-c", WITHOUT_DOLFINX, FORMAT_1]
    printed = subprocess.run(command, cwd=tmp_path, check=True, stdout=subprocess.PIPE).stdout
    bound, cost, report, refusals = json.loads(printed)
    exact = rod.reference(alpha=0.1)
    assert 0 < bound <= 1e-4 * exact.norm
    assert cost == pytest.approx(exact.cost, rel=1e-6)
    assert f"{bound:.2e}" in report
    row = np.loadtxt(tmp_path / "control.csv", delimiter=",", skiprows=1)
    assert np.allclose(row[1:], exact.control(0.5), rtol=1e-3)
    assert ["pip install" in refusal for refusal in refusals] == [True] * 3 + [False] * 2
    assert all("DOLFINx" in refusal for refusal in refusals)


@pytest.mark.parallel
def test_all_ranks_or_one_alone_may_save(comm, shared_path):
    model = rod.solved(comm.size).model
    model.save(shared_path / "new" / "all")
    loaded = ps.load_model(shared_path / "new" / "all")
    loaded.save(shared_path / "new" / "again")
    if comm.rank == 0:
        model.save(shared_path / "new" / "alone")
    comm.barrier()
    assert sorted(os.listdir(shared_path / "new")) == ["again", "all", "alone"]
    for path in (shared_path / "new").iterdir():
        assert ps.load_model(path).solve().control.distance(model.solve().control) < 1e-10


def test_a_failed_save_leaves_the_old_file_and_nothing_else(tmp_path, monkeypatch):
    def full_disk(descriptor):
        raise OSError(28, "No space left on device")

    (path := tmp_path / "model.npz").write_text("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(OSError, match=r"model\.npz: No space"):
        ps.load_model(FORMAT_1).save(path)
    assert list(tmp_path.iterdir()) == [path]
    assert path.read_text() == "old"


def test_saving_treats_permissions_and_links_as_a_plain_write_would(tmp_path):
    model, path, link = ps.load_model(FORMAT_1), tmp_path / "model", tmp_path / "link"
    (tmp_path / "plain").touch()
    model.save(path)
    assert path.stat().st_mode == (tmp_path / "plain").stat().st_mode
    path.write_text("old")
    path.chmod(0o600)
    link.symlink_to(path)
    model.save(link)
    assert link.is_symlink()
    assert stat.S_IMODE(path.stat().st_mode) == 0o600
    assert ps.load_model(path).size == model.size


def test_a_truncated_file_is_refused(tmp_path):
    data = FORMAT_1.read_bytes()
    for length in (0, 1, 30, len(data) // 2, len(data) - 1):
        (tmp_path / "cut").write_bytes(data[:length])
        with pytest.raises(ValueError, match="cut is truncated"):
            ps.load_model(tmp_path / "cut")


def test_a_changed_byte_is_refused_or_changes_nothing(tmp_path):
    data, refused = FORMAT_1.read_bytes(), 0
    ps.load_model(FORMAT_1).save(tmp_path / "intact")
    for place in np.random.default_rng(0).integers(len(data), size=60):
        (tmp_path / "bad").write_bytes(data[:place] + bytes([data[place] ^ 4]) + data[place + 1 :])
        try:
            ps.load_model(tmp_path / "bad").save(tmp_path / "again")
        except ValueError as error:
            assert str(error).startswith(str(tmp_path / "bad"))
            refused += 1
        else:
            assert (tmp_path / "again").read_bytes() == (tmp_path / "intact").read_bytes()
    assert refused > 30


def test_foreign_files_are_refused(tmp_path):
    np.savez(arrays := io.BytesIO(), x=[1.0])
    basis = FORMAT_1.with_name("basis_format_1.npz").read_bytes()
    for content in (b"t,u\n0,1\n", arrays.getvalue(), basis):
        (tmp_path / "other").write_bytes(content)
        with pytest.raises(ValueError, match="is not a dolfinx_podsnap model file"):
            ps.load_model(tmp_path / "other")


@pytest.mark.parametrize(
    ("changes", "message"),
    [
        ({"version": 4, "stiffness": None}, "version 4.*Upgrade"),
        ({"weak_mass": None}, "weak_mass is missing"),
        ({"initial": np.zeros(999)}, r"shape \(999,\) of initial"),
        ({"alpha": np.nan}, "alpha is not finite"),
        ({"alpha": -1.0}, "alpha cannot be -1"),
        ({"alpha": "small"}, "alpha has the type"),
        ({"alpha": np.array({}, dtype=object)}, "alpha cannot be read"),
        ({"grid": [0.0, 0.6, 0.5, 1.0]}, "grid does not increase"),
    ],
)
def test_newer_and_inconsistent_files_are_refused(tmp_path, changes, message):
    with pytest.raises(ValueError, match=message):
        ps.load_model(rewritten(tmp_path, **changes))
