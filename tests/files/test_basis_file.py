"""Saving a basis on some ranks and loading it on others."""

from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import rod
from dolfinx import fem, mesh
from problems import interval_on_last_rank

import dolfinx_podsnap as ps
from dolfinx_podsnap._io import basis_file

DATA = Path(__file__).parents[1] / "data"


def square(comm, **options):
    return mesh.create_unit_square(comm, 3, 2, **options)


def refined(comm):
    """Its cells are numbered differently on each number of ranks."""
    coarse = square(comm)
    coarse.topology.create_entities(1)
    return mesh.refine(coarse)[0]


SPACES = {
    "P1 with an empty rank": (lambda comm: interval_on_last_rank(comm, 1), ("P", 1)),
    "P2 on a refined mesh": (refined, ("P", 2)),
    "P4 on tetrahedra": (lambda comm: mesh.create_unit_cube(comm, 2, 1, 1), ("P", 4)),
    "Q3": (lambda comm: square(comm, cell_type=mesh.CellType.quadrilateral), ("Q", 3)),
    "discontinuous vectors": (square, ("DG", 1, (2,))),
}


def field(V):
    def values(x):
        return [np.sin(k + x[0] + 2 * x[1] + 5 * x[2]) for k in range(1, V.value_size + 1)]

    return rod.interpolant(V, lambda x: np.array(values(x)))


@pytest.mark.parallel
@pytest.mark.parametrize(("make_mesh", "element"), SPACES.values(), ids=SPACES)
def test_a_basis_moves_between_numbers_of_ranks(comm, shared_path, monkeypatch, make_mesh, element):
    monkeypatch.setattr(basis_file, "_BLOCK_NUMBERS", 150)
    writers = comm.Split(0 if comm.rank < 2 else MPI.UNDEFINED)
    if comm.rank < 2:
        V = fem.functionspace(make_mesh(writers), element)
        ps.pod([field(V)], modes=1).save(shared_path / "basis")
        writers.Free()
    comm.barrier()
    for readers in (comm, MPI.COMM_SELF):
        V = fem.functionspace(make_mesh(readers), element)
        basis = ps.load_basis(shared_path / "basis", V)
        snapshot = np.sqrt(basis.eigenvalues[0]) * basis.modes[0].x.array
        assert np.allclose(snapshot, field(V).x.array, rtol=0, atol=1e-12)


@pytest.mark.parallel
def test_saved_files_rebuild_the_fields_with_their_wall_values(comm, shared_path):
    first = rod.solved(comm.size)
    first.model.save(shared_path / "model")
    first.basis.save(shared_path / "basis")
    basis = ps.load_basis(shared_path / "basis", first.state(0).function_space)
    again, expected = ps.load_model(shared_path / "model", basis=basis).solve(), first.model.solve()
    assert np.allclose(again.state(0.4).x.array, expected.state(0.4).x.array, rtol=0, atol=1e-12)
    assert np.allclose(
        again.adjoint(0.4).x.array, expected.adjoint(0.4).x.array, rtol=0, atol=1e-12
    )
    assert np.allclose(
        basis.project(again.state(0.4)), again.reduced_state(0.4), rtol=0, atol=1e-12
    )
    assert basis.tail == first.basis.tail


@pytest.mark.parallel
def test_files_of_format_1_still_give_the_initial_state(comm):
    V = rod.space(comm)
    basis = ps.load_basis(DATA / "basis_format_1.npz", V)
    state = ps.load_model(DATA / "model_format_1.npz", basis=basis).solve().state(0)
    assert np.allclose(state.x.array, rod.statement(V)["initial"].x.array, rtol=0, atol=1e-5)


@pytest.mark.parallel
def test_another_mesh_or_space_is_refused(comm, shared_path):
    ps.pod([field(fem.functionspace(square(comm), ("P", 1)))], modes=1).save(shared_path / "basis")
    moved, flipped = square(comm), square(comm, diagonal=mesh.DiagonalType.left)
    moved.geometry.x[np.isclose(moved.geometry.x[:, 1], 0.5), 1] += 1e-7
    for domain, degree in ((square(comm), 2), (moved, 1), (flipped, 1)):
        with pytest.raises(ValueError, match="another mesh or space"):
            ps.load_basis(shared_path / "basis", fem.functionspace(domain, ("P", degree)))
    with pytest.raises(ValueError, match="must be a Lagrange space"):
        ps.load_basis(shared_path / "basis", fem.functionspace(moved, ("N1curl", 1)))


@pytest.mark.parallel
def test_a_bad_file_raises_on_every_rank(comm, tmp_path):
    V, data = rod.space(comm), (DATA / "basis_format_1.npz").read_bytes()
    middle = len(data) // 2
    for content in (data[:middle], data[:middle] + b"12345678" + data[middle + 8 :]):
        (tmp_path / "bad").write_bytes(content)
        with pytest.raises(ValueError, match="truncated or damaged"):
            ps.load_basis(tmp_path / "bad", V)
    with pytest.raises(ValueError, match="not a dolfinx_podsnap basis"):
        ps.load_basis(DATA / "model_format_1.npz", V)
    with pytest.raises(FileNotFoundError):
        ps.load_basis(tmp_path / "absent", V)


def test_the_basis_of_another_model_is_refused():
    with pytest.raises(ValueError, match="basis is not that of the model"):
        ps.load_model(DATA / "model_format_1.npz", basis=rod.solved().basis)
    with pytest.raises(TypeError, match="load_basis"):
        ps.load_model(DATA / "model_format_1.npz", basis=DATA / "basis_format_1.npz")
