"""`mesh_error` where conductors touch at a point, and what it says of limits."""

from functools import partial

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from corners import checkerboard, checkerboard_optimum, sector, wall_dofs
from dolfinx import fem
from limited_rod import Rod
from problems import heaters, space

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.problem import statement_of
from dolfinx_podsnap._mesh.enriched.contacts import weakened_contacts
from dolfinx_podsnap._mesh.parallel.workspace import workspace


@pytest.mark.slow
@pytest.mark.parametrize("contrast", [30, 500])
def test_the_estimate_sees_two_conductors_that_touch_at_a_point(contrast):
    solution = ps.solve(checkerboard(sector("triangle", 8), contrast), tol=1e-2)
    error = ps.mesh_error(solution)
    assert 0.8 < error.estimate / solution.control.distance(checkerboard_optimum(contrast)) < 1.5
    shares = error.indicators.x.array
    places = error.indicators.function_space.tabulate_dof_coordinates()
    assert shares.sum() == pytest.approx(error.estimate)
    assert np.linalg.norm(places[shares.argmax()]) < 0.25


LAYOUTS = {
    "one block": (lambda x: (x > 0).all(axis=0), None, 0),
    "blocks that share a face": (lambda x: (x[:2] > 0).all(axis=0), None, 0),
    "blocks that share a vertex": (lambda x: (x > 0).all(axis=0) | (x < 0).all(axis=0), None, 2),
    "blocks that share an edge": (lambda x: x[0] * x[1] > 0, None, 8),
    "a block on a Dirichlet face": (lambda x: (x > 0).all(axis=0), lambda x: x[2] > 0.99, 0),
    "a block at the corner of one": (
        lambda x: (x > 0).all(axis=0),
        lambda x: (x[2] > 0.99) & (x[:2] < 0.01).all(axis=0),
        1,
    ),
}


@pytest.mark.parallel
def test_only_cells_at_a_contact_are_weakened(comm):
    V = fem.functionspace(sector("hexahedron", 4).mesh, ("Lagrange", 1))
    k = fem.Function(fem.functionspace(V.mesh, ("DG", 0)))
    stiffness = k * ufl.dot(ufl.grad(ufl.TrialFunction(V)), ufl.grad(ufl.TestFunction(V))) * ufl.dx
    owned = V.mesh.topology.index_map(3).size_local
    for name, (is_metal, is_held, cells) in LAYOUTS.items():
        k.interpolate(lambda x, is_metal=is_metal: np.where(is_metal(x), 50.0, 0.05))
        bcs = [fem.dirichletbc(0.0, wall_dofs(V, is_held), V)] if is_held else []
        problem = ps.ControlProblem(V, T=1, alpha=1, controls=[1], stiffness=stiffness, bcs=bcs)
        with workspace(comm) as work:
            found = weakened_contacts(statement_of(problem), fem.Function(V), work)
        weakened = 0 if found is None else np.sum(found.factor.x.array[:owned] < 1)
        assert comm.allreduce(weakened) == cells, name


def test_a_contact_is_found_whatever_else_the_stiffness_holds():
    V = sector("triangle", 4, degree=2, comm=MPI.COMM_SELF)
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)
    state, t = fem.Function(V), fem.Constant(V.mesh, 0.0)
    k = ufl.conditional(x[0] * x[1] > 0, ps.lookup(state, [0, 1], [1, 2]) * (1 + t), 1e-3)
    upwinding = 1e-6 * (y.dx(0) - ufl.div(ufl.grad(y))) * v.dx(0)
    inside = k * ufl.inner(ufl.grad(y), ufl.grad(v)) + 9 * (y.dx(0) + y) * v + upwinding
    stiffness = inside * ufl.dx + y * v * ufl.ds
    problem = ps.ControlProblem(V, T=1, time=t, state=state, stiffness=stiffness)
    stated = statement_of(problem, to_optimise=False, linear=False)
    with workspace(MPI.COMM_SELF) as work:
        factor = weakened_contacts(stated, fem.Function(V), work).factor.x.array
    assert factor[factor < 1] == pytest.approx([3.4 * np.sqrt(1e-3 / 1.5)] * 4, rel=1e-2)


@pytest.mark.parallel
def test_the_excess_of_each_limit_one_degree_up(comm):
    """Against a dense solver, exact in time, on the space of degree 2."""
    nodes = np.linspace(0, 1, 13)

    def heaters_of(rod):
        shapes = [10 * np.exp(-60 * (nodes - at) ** 2) for at in (0.2, 0.8)]
        return [rod.field(partial(np.interp, xp=nodes, fp=shape)) for shape in shapes]

    rod, richer = Rod(comm, cells=12), Rod(degree=2)
    problem = rod.problem(
        controls=heaters_of(rod),
        budget=50,
        state_bounds=(-1, lambda t: 0.8 + t / 10),
        sensors=[ps.Sensor(19 / 24, upper=0.75, name="core"), ps.Sensor(0.5, upper=5, name="idle")],
    )
    solution = ps.solve(problem, tol=1e-2, limit_tol=1e-3)
    times, states, _ = richer.response(solution, controls=heaters_of(richer))
    true = {
        "state_bounds": np.max(states - 0.8 - times[:, None] / 10),
        "core": states[:, np.argmin(np.abs(richer.nodes - 19 / 24))].max() - 0.75,
    }
    assert all(true[name] > 3 * solution.limit_error_bound[name] for name in true)
    assert ps.mesh_error(solution).limits == pytest.approx(
        true | {"idle": 0, "budget": 0}, rel=0.03
    )


def test_a_problem_with_no_limits_has_no_excess():
    assert ps.mesh_error(ps.solve(heaters(space("interval", 16)), tol=1e-2)).limits == {}
