"""`mesh_error`, against manufactured optima and problems that are stated on richer spaces."""

import re

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from corners import (
    Manufactured,
    heated,
    held_by_a_control,
    measure,
    sector,
    steel_and_copper,
    wall_dofs,
)
from dolfinx import fem, mesh
from launch import EXAMPLE_RANKS, ROOT, mpirun
from pictures import has_curves
from problems import heaters, space

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.problem import problem_of, statement_of
from dolfinx_podsnap._mesh.enriched.restate import restated
from dolfinx_podsnap._mesh.enriched.walls import wall_on


def shares_of(error):
    domain = error.indicators.function_space.mesh
    cells = np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)
    middles = mesh.compute_midpoints(domain, domain.topology.dim, cells)
    return error.indicators.x.array[: len(cells)], middles


@pytest.mark.parametrize(
    ("cell", "cells", "angle", "free", "within"),
    [
        ("quadrilateral", 12, 360, False, (0.97, 1.03)),
        pytest.param("triangle", 16, 270, False, (0.8, 1.5), marks=pytest.mark.slow),
        ("triangle", 16, 270, True, (0.8, 1.5)),  # the next degree alone shows only 0.6 of it
        pytest.param("tetrahedron", 4, 360, False, (0.8, 1.5), marks=pytest.mark.slow),
    ],
)
def test_estimate_is_near_the_true_error(cell, cells, angle, free, within):
    V = sector(cell, cells, angle=angle)
    case = Manufactured(angle, free, V.mesh.topology.dim)
    solution = ps.solve(case.problem(V), tol=1e-3)
    error = ps.mesh_error(solution)
    assert within[0] < error.estimate / solution.control.distance(case.control) < within[1]
    shares, middles = shares_of(error)
    assert shares.min() >= 0
    assert shares.sum() == pytest.approx(error.estimate)
    if angle < 360:
        assert np.linalg.norm(middles[shares.argmax()]) < 2 / cells


@pytest.mark.slow
def test_two_materials_with_wall_heaters_in_si_units():
    solution = ps.solve(steel_and_copper(sector("triangle", 8)), tol=1e-3)
    optimum = ps.solve(steel_and_copper(sector("triangle", 32, 2, grading=2)), tol=1e-4).control
    assert solution.control.active.any()
    assert 0.95 < ps.mesh_error(solution).estimate / solution.control.distance(optimum) < 1.3


@pytest.mark.slow
def test_the_solutions_own_error_is_left_out():
    problem = heaters(space("interval", 64))
    true = ps.solve(problem, tol=1e-6).control.distance(
        ps.solve(heaters(space("interval", 256, 2)), tol=1e-6).control
    )
    rough = ps.solve_once(problem, points=6, modes=2, scheme="euler")
    assert rough.error_bound > 100 * true
    for solution in (rough, ps.solve_full(problem, grid=np.linspace(0, 1, 5))):
        assert ps.mesh_error(solution).estimate == pytest.approx(true, rel=0.05)


def test_lumping_is_part_of_the_error():
    V, rich = space("interval", 16), space("interval", 256, 2)
    lumped = ufl.dx(scheme="vertex", degree=1)
    solution = ps.solve(heaters(V, mass=ufl.TrialFunction(V) * ufl.TestFunction(V) * lumped))
    true = solution.control.distance(ps.solve(heaters(rich), tol=1e-5).control)
    assert ps.mesh_error(solution).estimate == pytest.approx(true, rel=0.05)


@pytest.mark.slow
def test_forms_that_follow_the_state_and_time():
    def rod(cells):
        V = space("interval", cells)
        state, y, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
        return heaters(
            V,
            state=state,
            bounds=None,
            stiffness=lambda x, t: (1 + t + 20 * state) * y.dx(0) * v.dx(0) * ufl.dx,
            source=-100 * state**2,
            target=lambda x, t: 0.1 * t,
        )

    solution = ps.solve(rod(6), tol=1e-2)
    true = solution.control.distance(ps.solve(rod(96), tol=1e-3).control)
    assert 0.9 < ps.mesh_error(solution).estimate / true < 1.2


@pytest.mark.slow
def test_a_wall_as_the_control_under_a_limit():
    def rod(cells, degree):
        V = space("interval", cells, degree, corners=(-1.0, 1.0))
        return held_by_a_control(V, sensors=[ps.Sensor(0.3, upper=0.02)])

    solution = ps.solve(rod(12, 1), tol=1e-3)
    true = solution.control.distance(ps.solve(rod(96, 2), tol=1e-3).control)
    assert solution.readings(np.linspace(0, 1, 50)).max() == pytest.approx(0.02, rel=0.01)
    assert 0.8 < ps.mesh_error(solution).estimate / true < 1.5


def test_a_limit_that_only_the_coarse_mesh_keeps():
    # The source holds the state at 4x(1 - x), and its peak lies between two nodes.
    V = space("interval", 3)
    problem = heaters(V, source=8, T=2, target=0, state_bounds=(None, 0.95))
    solution = ps.solve(problem, tol=1e-2)
    with pytest.raises(ps.InfeasibleError, match="kept on this mesh, but not one degree up"):
        ps.mesh_error(solution)


def test_a_state_that_the_mesh_holds_exactly_has_no_error():
    solution = ps.solve(heaters(space("interval", 4), bcs=[], controls=[1], target=0.3))
    error = ps.mesh_error(solution)
    assert error.estimate < 1e-3 * solution.error_bound + 1e-9
    assert np.isfinite(error.indicators.x.array).all()


@pytest.mark.slow
def test_data_at_quadrature_points_keep_their_rule():
    V = space("interval", 16)
    element = basix.ufl.quadrature_element("interval", degree=4)
    conductivity = fem.Function(fem.functionspace(V.mesh, element))
    conductivity.x.array[:] = 1
    conduction = ufl.TrialFunction(V).dx(0) * ufl.TestFunction(V).dx(0)
    given, plain = (
        ps.mesh_error(ps.solve(heaters(V, stiffness=form), tol=1e-3)).estimate
        for form in (conductivity * conduction * ufl.dx(degree=4), None)
    )
    assert given == pytest.approx(plain, rel=0.03)


@pytest.mark.parallel
@pytest.mark.slow
def test_ranks_agree_with_one_alone(comm):
    alone, shared = (
        ps.mesh_error(ps.solve(heated(sector("triangle", 6, angle=270, comm=ranks)), tol=1e-2))
        for ranks in (MPI.COMM_SELF, comm)
    )
    assert len(set(comm.allgather(shared.estimate))) == 1
    gathered = np.concatenate(comm.allgather(shares_of(shared)[0]))
    assert np.sort(gathered) == pytest.approx(np.sort(shares_of(alone)[0]), rel=1e-2)


WALLS = {
    "whole boundary": (-1, lambda x: np.full(x.shape[1], True)),
    "half a side": (-1, lambda x: np.isclose(x[1], 1) & (x[0] > -1e-9)),
    "inner surface": (-1, lambda x: np.isclose(x[0], 0)),
    "block": (0, lambda x: x[0] < -0.49),
    "line or point": (-2, lambda x: np.isclose(x[0], 1) & np.isclose(x[1], 1)),
}


@pytest.mark.parametrize(
    ("cell", "degree"),
    [
        ("triangle", 1),
        ("quadrilateral", 2),
        pytest.param("tetrahedron", 1, marks=pytest.mark.parallel),
        ("hexahedron", 2),
    ],
)
def test_walls_hold_the_same_entities_and_values(cell, degree):
    poor = sector(cell, 4, degree)
    domain, rich = poor.mesh, fem.functionspace(poor.mesh, ("Lagrange", degree + 1))
    values, top = fem.Function(poor), domain.topology.dim
    values.interpolate(lambda x: 300 + x[0] + x[1] ** degree)
    x = rich.tabulate_dof_coordinates().T
    for name, (codimension, where) in WALLS.items():
        domain.topology.create_connectivity(top + codimension, top)
        locate = mesh.locate_entities_boundary if name == "whole boundary" else mesh.locate_entities
        entities = locate(domain, top + codimension, where)
        given, wanted = (
            fem.locate_dofs_topological(V, top + codimension, entities) for V in (poor, rich)
        )
        moved, held = wall_on(rich, fem.dirichletbc(values, given), poor), np.zeros(x.shape[1])
        moved.set(held)
        owned = wanted[wanted < rich.dofmap.index_map.size_local]
        dofs, count = moved.dof_indices()
        assert domain.comm.allreduce(set(dofs[:count]) == set(owned), MPI.LAND), name
        assert held[owned] == pytest.approx((300 + x[0] + x[1] ** degree)[owned])


@pytest.mark.slow
def test_restating_equals_stating_on_the_richer_space():
    domain = sector("triangle", 4).mesh
    data = fem.Function(fem.functionspace(domain, ("Lagrange", 1)))
    data.interpolate(lambda x: 300 + 5 * x[0])

    def stated(degree):
        V = fem.functionspace(domain, ("Lagrange", degree))
        top, floor = (wall_dofs(V, lambda x, y=y: np.isclose(x[1], y)) for y in (1, -1))
        return steel_and_copper(
            V,
            initial=data,
            bcs=[
                fem.dirichletbc(293.0, top, V),
                (lambda t: t / 1e3, fem.dirichletbc(1.0, top, V)),
            ],
            controls={
                "floor": fem.dirichletbc(1.0, floor, V),
                "side": ufl.TestFunction(V) * measure(domain, "ds", lambda x: np.isclose(x[0], 1)),
            },
            sensors=[ps.Sensor((0.1, 0.2), target=340), ps.Sensor(ufl.ds(domain), target=320)],
        )

    grid = np.linspace(0, 4e4, 6)
    direct = ps.solve_full(stated(2), grid=grid)
    moved = ps.solve_full(problem_of(restated(statement_of(stated(1)))), grid=grid)
    assert moved.control.distance(direct.control) < 1e-9 * direct.control.norm
    assert moved.readings(grid) == pytest.approx(direct.readings(grid), rel=1e-9)


def test_what_is_no_solution_of_a_stated_problem_is_refused():
    problem = heaters(space("interval", 16))
    solution = ps.solve(problem, tol=1e-2)
    assert "mesh_error" in str(solution)
    with pytest.raises(TypeError, match="solution must be a Solution"):
        ps.mesh_error(problem)
    with pytest.raises(ValueError, match="state those as a ControlProblem"):
        ps.mesh_error(solution.model.solve(alpha=1e-2, tol=1e-2))


def test_prisms_are_refused_by_name():
    domain = mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1, mesh.CellType.prism)
    V = fem.functionspace(domain, ("Lagrange", 1))
    problem = ps.ControlProblem(V, T=1, alpha=1, controls=[1], target=1)
    with pytest.raises(ValueError, match="not prisms"):
        ps.mesh_error(ps.solve_full(problem, grid=[0, 1]))


@pytest.mark.slow
def test_l_shape_demo_needs_a_third_of_the_dofs(tmp_path):
    printed = mpirun(EXAMPLE_RANKS, ROOT / "demos/l_shape.py", cwd=tmp_path)
    uniform, adaptive = (
        np.array(re.findall(rf"{label} +(\d+) dofs, error (\S+)%", printed)[-1], dtype=float)
        for label in ("uniform", "adaptive")
    )
    assert adaptive[0] <= uniform[0] / 3
    assert adaptive[1] <= uniform[1]
    assert has_curves(tmp_path / "output/l_shape.png")
