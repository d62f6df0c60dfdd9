"""Each term keeps the quadrature rule that DOLFINx gives it, however terms are split or merged."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hot_parts import symbols
from reference_assembly import dense
from ufl import conditional, dot, ds, dx, exp, grad

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.problem import statement_of
from dolfinx_podsnap._mesh.loads.operators import assemble
from dolfinx_podsnap._mesh.parallel import solvers
from dolfinx_podsnap._mesh.parallel.blocks import multiply
from dolfinx_podsnap._mesh.parallel.workspace import workspace

CELLS = "interval", "triangle", "quadrilateral", "tetrahedron", "hexahedron"
MATRICES = "mass", "stiffness"


def bent_mesh(cell, comm=MPI.COMM_SELF):
    """Its quadrilaterals and hexahedra are not affine."""
    if cell == "interval":
        return mesh.create_unit_interval(comm, 5)
    if cell in ("triangle", "quadrilateral"):
        domain = mesh.create_unit_square(comm, 3, 2, mesh.CellType[cell])
    else:
        domain = mesh.create_unit_cube(comm, 2, 1, 1, mesh.CellType[cell])
    domain.geometry.x[:, 1] *= 1 + domain.geometry.x[:, 0]
    return domain


def random_terms(s, rng, product, degrees):
    """A term for each degree, with a random positive coefficient. None is UFL's estimate."""

    def coefficient():
        a, b = rng.uniform(0.2, 0.8, 2).tolist()
        shapes = conditional(s.x[0] < a, 3, 1), exp(-(((s.x[0] - a) / b) ** 2)), 1 + a * s.x[0]
        return b * shapes[rng.integers(3)]

    return [coefficient() * product * measure(degree=degree) for measure, degree in degrees]


@pytest.mark.slow
@pytest.mark.parametrize("seed", range(1, 5))
def test_matrices_and_loads_are_the_sums_of_dolfinx_terms(seed):
    rng, cell = np.random.default_rng(seed), CELLS[seed % 5]
    s = symbols(bent_mesh(cell), 1 if "hedron" in cell else int(rng.integers(1, 3)))
    y, v, low, high = s.y, s.v, int(rng.integers(2)), int(rng.integers(4, 7))
    mass = random_terms(s, rng, y * v, [(dx, low), (dx, high)])
    stiffness = random_terms(s, rng, dot(grad(y), grad(v)), [(dx, low), (dx, None)])
    films = random_terms(s, rng, (s.state - 2) * v, [(ds, None), (ds, 1), (dx, high)])
    heating = random_terms(s, rng, v, [(dx, high), (dx, 1)])
    moving = random_terms(s, rng, ufl.sin(s.t * s.x[0]) * v, [(dx, 0), (dx, 3)])
    left = fem.locate_dofs_geometrical(s.V, lambda x: np.isclose(x[0], 0))
    wall = fem.Function(s.V)
    wall.interpolate(lambda x: 3 + x[1])
    problem = ps.ControlProblem(
        s.V,
        T=1,
        time=s.t,
        state=s.state,
        mass=sum(mass),
        stiffness=sum(stiffness),
        source=sum(heating) + sum(moving) - sum(films),
        controls=[sum(heating)],
        bcs=[fem.dirichletbc(wall, left)],
    )
    with workspace(MPI.COMM_SELF) as work:
        ours = assemble(statement_of(problem, to_optimise=False), work)
        free, lift = ours.embedding.free, ours.embedding.lift.x.array
        M, A = (multiply(getattr(ours.matrices, n), np.eye(len(free))) for n in MATRICES)

    def same(found, terms):
        expected = sum(terms)[np.ix_(*[free] * found.ndim)]
        return np.abs(found - expected).max() < 1e-9 * np.abs(expected).max()

    s.t.value, s.state.x.array[:] = 0.37, lift
    slopes = [ufl.derivative(film, s.state) for film in films]
    assert same(M, map(dense, mass))
    assert same(ours.loads.actuators[0], map(dense, heating))
    loads = [*map(dense, heating + moving), *(-dense(film) for film in films)]
    loads += [-dense(term) @ lift for term in stiffness]
    assert same(ours.task.source.function(0.37) @ ours.loads.source, loads)
    assert same(A, map(dense, stiffness + slopes))


@pytest.mark.parallel
@pytest.mark.parametrize("options", [None, {"quadrature_degree": 3}])
@pytest.mark.parametrize("spelling", ["form", "shape"])
def test_a_part_at_the_temperature_of_the_air_stays_there(comm, spelling, options):
    s = symbols(bent_mesh("triangle", comm))
    loss = 50 * exp(-(((s.x[0] - 0.4) / 0.1) ** 2)) * (293 - s.state)
    source = loss * s.v * ds if spelling == "form" else loss
    problem = ps.ControlProblem(s.V, T=1, state=s.state, initial=293, source=source)
    result = ps.simulate(problem, atol=1e-8, form_compiler_options=options)
    assert result.state(1).x.array == pytest.approx(293, abs=1e-8)


def test_a_forced_degree_holds_for_the_slope_of_a_source():
    s = symbols(bent_mesh("interval"))
    film = exp(-9 * s.x[0] ** 2)
    problem = ps.ControlProblem(s.V, T=1, state=s.state, stiffness=0, source=-film * s.state)
    with workspace(MPI.COMM_SELF, None, None, {"quadrature_degree": 2}) as work:
        matrices = assemble(statement_of(problem, to_optimise=False), work).matrices
        found = multiply(matrices.stiffness, np.eye(6))
    assert found == pytest.approx(dense(film * s.y * s.v * dx(degree=2)), abs=1e-15)


def test_a_forced_degree_that_makes_the_mass_singular_is_refused():
    problem = ps.ControlProblem(symbols(bent_mesh("interval")).V, T=1, source=1)
    with pytest.raises(ValueError, match="mass must be positive definite"):
        ps.simulate(problem, form_compiler_options={"quadrature_degree": 1})


@pytest.mark.parametrize("forced", [False, True])
def test_the_floor_of_the_mass_is_below_the_true_one(forced, monkeypatch):
    """It comes from the cells' matrices on a frustum, or from a rule that is too low."""
    s = symbols(bent_mesh("interval" if forced else "quadrilateral"))
    monkeypatch.setitem(solvers.DIRECT_LIMIT, 2, 0)
    problem = ps.ControlProblem(s.V, T=1, bcs=ps.zero_boundary(s.V) if forced else None)
    with workspace(MPI.COMM_SELF, None, None, {"quadrature_degree": 1} if forced else None) as work:
        ours = assemble(statement_of(problem, to_optimise=False), work)
        M = multiply(ours.matrices.mass, np.eye(len(ours.embedding.free)))
        known = ours.matrices.definiteness
        floor, cells = known.mass_floor, known._cells("mass")
    true = np.linalg.eigvalsh(M / np.sqrt(np.outer(M.diagonal(), M.diagonal())))[0]
    assert true / 10 < floor <= true
    assert forced or np.trace(cells, axis1=1, axis2=2).sum() == pytest.approx(np.trace(M))


def test_a_quadrature_element_sets_the_rule_of_a_nonlinear_term():
    """The solution of y' = -y² from 1 is 1 / (1 + t)."""
    s = symbols(bent_mesh("triangle"))
    element = basix.ufl.quadrature_element("triangle", degree=2)
    rate = fem.Function(fem.functionspace(s.V.mesh, element))
    rate.x.array[:] = 1
    problem = ps.ControlProblem(s.V, T=1, initial=1, state=s.state, source=-rate * s.state**2)
    assert ps.simulate(problem, tol=1e-4).state(1).x.array == pytest.approx(0.5, abs=1e-3)
