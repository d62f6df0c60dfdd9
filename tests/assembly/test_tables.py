"""A table's rows cost next to nothing."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hot_parts import symbols
from reference_assembly import dense
from scipy import optimize
from ufl import dot, ds, dx, grad

import dolfinx_podsnap as ps
from dolfinx_podsnap._dense.model.table import Table
from dolfinx_podsnap._mesh.nonlinear.enthalpy import gained
from dolfinx_podsnap._mesh.statement.compiler import for_ffcx
from dolfinx_podsnap._mesh.statement.lowering import nodes_of

CORNERS, CAPACITY, CONDUCTIVITY = [1, 1.5, 1.6, 1.7, 3], [1, 1, 9, 1, 2], [2, 1, 1, 1.5, 1]


def table(argument, values, rows):
    """The same function for any number of rows."""
    points = np.union1d(CORNERS, np.linspace(1, 3, rows))
    return ps.lookup(argument, points, np.interp(points, CORNERS, values))


@pytest.mark.parametrize("grading", [1, 1.1, 4])
def test_each_argument_finds_its_piece(grading):
    knots = np.linspace(0, 3, 500) ** grading
    x = np.concatenate([knots, np.nextafter(knots, -1), [-np.inf, -1, 99, np.inf]])
    assert Table.linear(knots, knots).piece(x).tolist() == knots.searchsorted(x, "right").tolist()


def test_the_code_of_an_enthalpy_grows_with_the_logarithm_of_the_rows():
    s = symbols(mesh.create_unit_interval(MPI.COMM_SELF, 1))
    rate, sizes = fem.Function(s.V), []
    for rows in (10, 1000):
        capacity = (1 + s.x[0]) * table(s.state, CAPACITY, rows) * table(s.state, CORNERS, rows)
        gain = gained(capacity * rate * s.v * dx, s.state, rate)
        sizes.append(len(nodes_of(for_ffcx(gain, s.V.mesh))))
    assert sizes[1] < 2 * sizes[0] < 400


@pytest.mark.slow
@pytest.mark.parallel
def test_long_tables_keep_the_balance_of_heat(comm):
    """Once the heat has spread, the enthalpy per volume is what the two ends have put in."""
    s = symbols(mesh.create_unit_interval(comm, 8))
    problem = ps.ControlProblem(
        s.V,
        T=8,
        alpha=1,
        state=s.state,
        initial=1,
        mass=table(s.state, CAPACITY, 1000) * s.y * s.v * dx,
        stiffness=table(s.state, CONDUCTIVITY, 1000) * dot(grad(s.y), grad(s.v)) * dx,
        controls=[s.v * ds],
        bounds=(heating := ps.TimeSeries([0, 1, 8], [1, 0, 0], "constant"), heating),
    )
    fine = np.linspace(1, 3, 20001)
    capacity = np.interp(fine, CORNERS, CAPACITY)
    right = optimize.brentq(lambda y: np.trapezoid(capacity * (fine < y), fine) - 2, 1, 3)
    grid = np.append(np.linspace(0, 1, 9), np.arange(2, 9))
    for result in (ps.simulate(problem, heating, tol=1e-3), ps.solve_full(problem, grid=grid)):
        assert result.state(8).x.array == pytest.approx(right, abs=3e-3)


def test_a_table_in_space_or_time_is_assembled_as_dolfinx_assembles_it():
    s = symbols(mesh.create_unit_interval(MPI.COMM_SELF, 7))
    shape, times = table(3 * s.x[0], CAPACITY, 3), np.linspace(0, 1, 1000)
    power = np.random.default_rng(0).random(1000)
    source = ps.lookup(s.t, times, power) * shape * s.v * dx
    result = ps.simulate(ps.ControlProblem(s.V, T=1, time=s.t, source=source), tol=1e-7)
    heat = np.trapezoid(power, times) * dense(shape * s.v * dx).sum()
    assert fem.assemble_scalar(fem.form(result.state(1) * dx)) == pytest.approx(heat, rel=1e-7)


@pytest.mark.slow
def test_a_table_serves_on_the_richer_space():
    s = symbols(mesh.create_unit_interval(MPI.COMM_SELF, 4))
    line, keywords = ps.lookup(s.x[0], [0, 1], [0, 1]), {"T": 1, "alpha": 0.1, "target": 1}
    one, other = (
        ps.mesh_error(ps.solve(ps.ControlProblem(s.V, controls=[shape], **keywords), tol=1e-6))
        for shape in (line, s.x[0])
    )
    assert one.estimate == pytest.approx(other.estimate, rel=1e-3)


def test_a_table_may_travel_through_space():
    s = symbols(mesh.create_unit_interval(MPI.COMM_SELF, 4))
    hat, spelled = ps.lookup(s.x[0] - s.t, [-0.3, 0, 0.3], [0, 0.3, 0]), 0.3 - abs(s.x[0] - s.t)
    one, other = (
        ps.simulate(ps.ControlProblem(s.V, T=1, time=s.t, source=f), tol=1e-6).state(1).x.array
        for f in (hat, ufl.max_value(spelled, 0))
    )
    assert one == pytest.approx(other, rel=1e-5)
