"""The CSV and ParaView files, read back."""

import os

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import rod
import ufl
from dolfinx import fem, mesh
from read_vtk import read_grid, read_steps

import dolfinx_podsnap as ps


def assert_holds(grid, function):
    """The file has this rank's values, ghosts included, at the right points."""
    points = function.function_space.tabulate_dof_coordinates()
    written, dofs = np.nonzero(np.abs(grid["points"][:, None] - points).max(axis=2) < 1e-12)
    assert len(set(dofs)) == len(points)
    assert np.allclose(grid[function.name][written], function.x.array[dofs], rtol=0, atol=1e-14)


@pytest.mark.parallel
def test_the_csv_holds_the_control_to_the_last_digit(comm, shared_path):
    solution, path = rod.solved(comm.size), shared_path / "new" / "control.csv"
    solution.write_csv(path)
    table = np.loadtxt(path, delimiter=",", skiprows=1)
    assert path.read_text().splitlines()[0] == "t,u_1,u_2"
    assert np.isin(solution.control.breaks, table[:, 0]).all()
    assert np.array_equal(table[:, 1:], solution.control(table[:, 0]))


@pytest.mark.parallel
@pytest.mark.parametrize("degree", [1, 2])
def test_paraview_gets_every_field_at_its_true_time(comm, shared_path, degree):
    domain = mesh.create_unit_square(comm, 4, 3)
    V, t = fem.functionspace(domain, ("Lagrange", degree)), fem.Constant(domain, 0.25)
    x = ufl.SpatialCoordinate(domain)
    problem = ps.ControlProblem(V, T=1e-3, alpha=1e-6, controls=[x[0]], time=t, target=t * x[1])
    solution = ps.solve(problem, tol=1e-1)
    solution.write_fields(shared_path / "new" / "R&D.pvd", times := [0, 1e-3 / 3, 1e-3])
    assert t.value == 0.25

    steps = read_steps(shared_path / "new" / "R&D.pvd")
    assert list(steps) == times
    for time, grid in steps.items():
        assert_holds(grid, solution.state(time))
        assert_holds(grid, solution.adjoint(time))
        assert np.allclose(grid["target"], time * grid["points"][:, 1], rtol=0, atol=1e-17)
    modes = read_grid(shared_path / "new" / "R&D_modes.pvtu")
    for mode in solution.basis.modes:
        assert_holds(modes, mode)

    corners, middles = np.split(modes["cells"], [3], axis=1)
    assert np.abs(np.linalg.det(np.diff(corners[..., :2], axis=1))).sum() / 2 == pytest.approx(1)
    if degree == 2:
        assert np.allclose(middles, (corners + np.roll(corners, -1, axis=1)) / 2)


@pytest.mark.parametrize("degree", [1, 2])
def test_a_pyramid_is_written_round_its_base(tmp_path, degree):
    corners = np.array([[0, 0, 0], [1, 0, 0], [0, 1, 0], [1, 1, 0], [0.5, 0.5, 1]])
    geometry = ufl.Mesh(basix.ufl.element("P", "pyramid", 1, shape=(3,)))
    cell = mesh.create_mesh(MPI.COMM_SELF, np.arange(5)[None], e=geometry, x=corners)
    V = fem.functionspace(cell, ("Lagrange", degree))
    problem = ps.ControlProblem(V, T=1, alpha=1, controls=[1], bounds=(2, 2))
    ps.solve_full(problem, grid=[0, 1]).write_fields(tmp_path / "cell.pvd")
    grid = read_steps(tmp_path / "cell.pvd")[1.0]
    assert grid["cells"][0] == pytest.approx(corners[[0, 1, 3, 2, 4]])
    assert grid["state"] == pytest.approx(2)


def test_cubic_fields_are_written_at_evenly_spaced_nodes(tmp_path, comm):
    V = fem.functionspace(mesh.create_unit_interval(comm, 2), ("Lagrange", 3))
    cubic = rod.interpolant(V, lambda x: x[0] ** 3)
    series = ps.TimeSeries([0, 1], [cubic, fem.Function(V)])
    problem = ps.ControlProblem(V, T=1, alpha=1, controls=[cubic], initial=cubic, target=series)
    ps.solve_full(problem, grid=[0, 0.3, 1]).write_fields(tmp_path / "full.pvd")
    steps = read_steps(tmp_path / "full.pvd")
    x = steps[0]["points"][:, 0]
    assert list(steps) == [0, 0.3, 1]
    assert np.allclose(np.sort(x), np.linspace(0, 1, 7))
    assert np.allclose(steps[0]["state"], x**3)
    assert np.allclose(steps[0.3]["target"], 0.7 * x**3)
    assert not (tmp_path / "full_modes.pvtu").exists()


def test_the_target_follows_new_profiles_and_a_later_start(tmp_path):
    first = rod.solved()
    changed = first.model.solve(target=[np.cos, None], tol=1e-2)
    later = changed.model.solve(start=0.5, initial=changed.reduced_state(0.5), tol=1e-2)
    later.write_fields(tmp_path / "later.pvd")
    steps = read_steps(tmp_path / "later.pvd")
    assert np.isin(list(steps), later.grid).all()
    assert (min(steps), max(steps), len(steps)) == (0.5, 1, min(len(later.grid), 101))
    for t, grid in steps.items():
        x = grid["points"][:, 0]
        assert np.allclose(grid["target"], np.cos(t) * x * (1 - x) + 1 + x, rtol=1e-10)


def test_a_loaded_model_writes_all_but_the_target(tmp_path):
    first = rod.solved()
    first.model.save(tmp_path / "model")
    solution = ps.load_model(tmp_path / "model", basis=first.basis).solve()
    solution.write_fields(tmp_path / "loaded.pvd", 0.5)
    grid = read_steps(tmp_path / "loaded.pvd")[0.5]
    assert_holds(grid, solution.state(0.5))
    assert "target" not in grid


@pytest.mark.parallel
def test_a_path_that_cannot_be_written_raises_on_every_rank(comm, shared_path):
    solution = rod.solved(comm.size)
    if comm.rank == 0:
        (shared_path / "file").touch()
        (shared_path / "folder.pvd").mkdir()
        os.mkfifo(shared_path / "pipe.pvd")
    comm.barrier()
    writers = solution.write_csv, solution.write_fields, solution.model.save, solution.basis.save
    for write in writers:
        for name in ("file/below.pvd", "folder.pvd", "pipe.pvd"):
            with pytest.raises(OSError, match=f"Cannot write .*{name}"):
                write(shared_path / name)


@pytest.mark.parallel
def test_a_piece_that_one_rank_cannot_write_raises_on_all(comm, shared_path):
    (shared_path / "run_data" / f"step_0001_{comm.size - 1}.vtu").mkdir(parents=True, exist_ok=True)
    with pytest.raises(IsADirectoryError, match="step_0001"):
        rod.solved(comm.size).write_fields(shared_path / "run.pvd", [0, 1])
    assert read_steps(shared_path / "run.pvd") == {}


@pytest.mark.parametrize(
    ("name", "times", "message"),
    [
        ("a.xdmf", None, r"must end in \.pvd"),
        ("a.pvd", [0, 2], "outside"),
        ("a.pvd", [0.5, 0.2], "must increase"),
        ("a.pvd", [], "list of times"),
    ],
)
def test_bad_requests_write_nothing(tmp_path, name, times, message):
    with pytest.raises(ValueError, match=message):
        rod.solved().write_fields(tmp_path / name, times)
    assert not list(tmp_path.iterdir())
