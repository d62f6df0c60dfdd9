"""Loads that are no sum of products: what they miss, and what they cost."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, la, mesh
from plate import Plate

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.problem import statement_of
from dolfinx_podsnap._mesh.loads import footprint, moving, sampling, scan
from dolfinx_podsnap._mesh.loads.operators import assemble
from dolfinx_podsnap._mesh.parallel.workspace import workspace

TIMES = (np.arange(200) + 0.5) / 200


def beam(plate, width=0.04, over=ufl.dx):
    x, t = plate.x, plate.t
    distance = (x[0] - 0.1 - 0.8 * t) ** 2 + (x[1] - 0.1 * ufl.sin(3 * t)) ** 2
    return ufl.exp(-distance / plate.constant(2 * width**2)) * plate.v * over(degree=2)


@pytest.fixture
def as_on_a_large_mesh(monkeypatch):
    monkeypatch.setattr(sampling, "_WORTH_A_FOOTPRINT", 0)
    monkeypatch.setattr(footprint, "_BOXES", 64)
    monkeypatch.setattr(scan, "_PROBE_CELLS", 100)


def misfit(plate, form, operators, times=TIMES):
    """The mean norm of what the source misses, and of the source. M is at least diag(M) / 2."""
    compiled, free, weights = fem.form(form), operators.embedding.free, operators.matrices.weights
    fitted, squares = operators.task.source.function(times) @ operators.loads.source, []
    for plate.t.value, ours in zip(times, fitted):
        vector = fem.assemble_vector(compiled)
        vector.scatter_reverse(la.InsertMode.add)
        squares.append(np.square([vector.array[free] - ours, vector.array[free]]) @ weights)
    return np.sqrt(2 * plate.mesh.comm.allreduce(np.array(squares))).mean(axis=0)


@pytest.mark.parametrize("over", [pytest.param(ufl.dx, marks=pytest.mark.parallel), ufl.ds])
def test_the_misfit_is_reported_and_follows_the_tolerance(comm, as_on_a_large_mesh, over):
    plate = Plate(comm, (24, 24))
    form = beam(plate, over=over)
    with workspace(comm) as work:
        coarse = assemble(statement_of(plate.problem(source=form)), work, 1e-4)
        for tol, operators in ((1e-4, coarse), (1e-8, coarse.resampled(1e-8))):
            missed, size = misfit(plate, form, operators)
            assert missed < operators.task.source.dropped < 3 * tol * size
    shares = np.linalg.norm(coarse.task.source.function.rows(), axis=0)
    assert np.all(np.diff(shares) <= 0)


def test_a_narrow_source_is_assembled_near_itself_and_once(as_on_a_large_mesh, monkeypatch):
    plate, rows, calls = Plate(MPI.COMM_SELF, (24, 24)), moving.MovingForm.rows, []

    def counted(form, times, selection):
        calls.append(np.mean(selection[0]))
        return rows(form, times, selection)

    monkeypatch.setattr(moving.MovingForm, "rows", counted)
    with workspace(MPI.COMM_SELF) as work:
        operators = assemble(statement_of(plate.problem(source=beam(plate))), work, 1e-5)
        pieces = len(operators.task.source.function.widths)
        assert len(calls) <= pieces + 1 and max(calls) < 0.4
        calls.clear()
        operators.resampled(1e-5)
        assert len(calls) <= 2


def test_what_is_not_assembled_enters_the_misfit(as_on_a_large_mesh, monkeypatch):
    monkeypatch.setattr(sampling, "_ELSEWHERE", 1e9)
    plate = Plate(MPI.COMM_SELF, (24, 24))
    with workspace(MPI.COMM_SELF) as work:
        operators = assemble(statement_of(plate.problem(source=beam(plate))), work, 1e-9)
        missed, size = misfit(plate, beam(plate), operators)
    assert 1e-7 * size < missed < operators.task.source.dropped


def test_a_flash_in_a_few_cells_is_found(as_on_a_large_mesh):
    plate = Plate(MPI.COMM_SELF, (40, 40))
    x, t = plate.x, plate.t
    place = (x[0] - 0.61) ** 2 + (x[1] - 0.37) ** 2
    form = ufl.exp(-place / 0.003**2 - (t - 0.4137) ** 2 / 0.001**2) * plate.v * ufl.dx(degree=4)
    with workspace(MPI.COMM_SELF) as work:
        operators = assemble(statement_of(plate.problem(source=form)), work, 1e-6)
        missed, size = misfit(plate, form, operators, np.linspace(0.412, 0.415, 7))
    assert missed < 1e-6 * size


@pytest.mark.parametrize("kind", [pytest.param("disc", marks=pytest.mark.parallel), "dome", "wall"])
def test_a_sharp_edge_that_moves_is_fitted_exactly(comm, kind):
    plate = Plate(comm, (10, 10))
    inside = 0.04 - (plate.x[0] - 0.2 - 0.6 * plate.t) ** 2 - (plate.x[1] - 0.13) ** 2
    shape = ufl.max_value(inside, 0) if kind == "dome" else ufl.conditional(inside > 0, 1.0, 0.0)
    form = shape * plate.v * (ufl.ds if kind == "wall" else ufl.dx)(degree=2)
    with workspace(comm) as work:
        operators = assemble(statement_of(plate.problem(source=form)), work, 1e-9)
        missed, size = misfit(plate, form, operators)
    source = operators.task.source
    assert missed < 1e-9 * size and source.dropped < 1e-8 * size
    assert source.function.degree == (2 if kind == "dome" else 0)


def test_a_bernstein_basis_gives_the_same_control():
    rod, controls = mesh.create_unit_interval(MPI.COMM_SELF, 6), []
    x, t = ufl.SpatialCoordinate(rod)[0], fem.Constant(rod, 0.0)
    for variant in (basix.LagrangeVariant.bernstein, basix.LagrangeVariant.gll_warped):
        V = fem.functionspace(rod, basix.ufl.element("P", "interval", 3, lagrange_variant=variant))
        data = {"time": t, "controls": [x], "target": ufl.exp(-((x - t) ** 2))}
        controls.append(ps.solve(ps.ControlProblem(V, T=1, alpha=1e-3, **data)).control)
    assert controls[0].distance(controls[1]) < 2e-4 * controls[0].norm
