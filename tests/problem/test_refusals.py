"""What lies outside the method is refused with its cause, on every rank."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from plate import LEFT, RIGHT, SEAM, Plate

import dolfinx_podsnap as ps
from dolfinx_podsnap._mesh.releases import RELEASE
from dolfinx_podsnap._mesh.statement import inputs

pytestmark = pytest.mark.parallel


@pytest.fixture(scope="module")
def plates():
    return Plate(MPI.COMM_WORLD), Plate(MPI.COMM_WORLD)


def product(p, factor, measure=ufl.dx):
    return factor * p.u * p.v * measure


def series(*values):
    return ps.TimeSeries(np.linspace(0, 1, len(values)), values)


def with_tags(kind, p, tags):
    return p.v * ufl.Measure(kind, p.mesh, subdomain_data=tags)(RIGHT)


def on_last_rank(good, bad):
    return bad if MPI.COMM_WORLD.rank == MPI.COMM_WORLD.size - 1 else good


def spoiled(p):
    return p.field(lambda x: on_last_rank(1.0, np.nan))


def late(bad):
    return lambda t: on_last_rank(1.0, bad) if t > 0.5 else 1.0


# The argument, its value on a plate p (q is another mesh), and what the message says of it.
BAD_VALUES = [
    ("observation", lambda p, q: product(p, ufl.conditional(p.t > 0.5, 1, 0)), "contains time"),
    ("source", lambda p, q: [(np.sin, p.t)], "contains time"),
    ("bcs", lambda p, q: [p.wall(LEFT, p.t)], "contains time"),
    ("stiffness", lambda p, q: p.diffusion + product(p, p.constant(-3)), "semidefinite"),
    ("observation", lambda p, q: product(p, p.by_half(1, -1e-3)), "semidefinite"),
    ("mass", lambda p, q: product(p, p.by_half(1, 0)), "positive definite"),
    ("mass", lambda p, q: 0, "positive definite"),
    ("mass", lambda p, q: product(p, 1) + p.u.dx(0) * p.v * ufl.dx, "symmetric"),
    ("stiffness", lambda p, q: product(p, p.u), "bilinear"),
    ("stiffness", lambda p, q: p.diffusion - p.v * ufl.dx, "bilinear"),
    ("source", lambda p, q: p.diffusion, "linear form"),
    ("target", lambda p, q: p.x, "scalar"),
    ("target", lambda p, q: 1j * p.hill, "complex"),
    ("controls", lambda p, q: [], "at least one"),
    ("controls", lambda p, q: [1, 0], r"\[1\] has no effect"),
    ("controls", lambda p, q: [0 * p.v * p.dx], "no effect"),
    ("controls", lambda p, q: [p.v * p.ds(LEFT)], "no effect.*Dirichlet"),
    ("controls", lambda p, q: [1, p.v * p.ds(99)], r"\[1\] has no effect.*tag"),
    # DOLFINx 0.10 alone integrates ds over tagged facets inside the mesh.
    *[("controls", lambda p, q: [p.v * p.ds(SEAM)], "no effect.*tag")] * (RELEASE != (0, 10)),
    ("stiffness", lambda p, q: p.hill * p.v * p.dx, "bilinear.*trial function"),
    ("controls", lambda p, q: [p.v * ufl.ds(RIGHT)], "no effect.*subdomain_data"),
    ("observation", lambda p, q: product(p, 1, p.dx(99)), "no effect.*tag 99"),
    ("source", lambda p, q: [(np.sin, p.v * p.ds(99))], "no effect.*tag 99"),
    ("controls", lambda p, q: [with_tags("dx", p, p.facets)], "dimension 1"),
    ("controls", lambda p, q: [with_tags("ds", p, q.facets)], "another mesh"),
    ("controls", lambda p, q: [q.hill], "another mesh"),
    ("controls", lambda p, q: [p.v * q.dx], "another mesh"),
    ("target", lambda p, q: p.t * q.x[0], "another mesh"),
    ("target", lambda p, q: series(q.hill, q.hill), "another mesh"),
    ("target", lambda p, q: series(p.hill, q.hill), "share a space"),
    ("target", lambda p, q: q.t * p.hill, "Constant.*another mesh"),
    ("initial", lambda p, q: q.hill, "another mesh"),
    ("stiffness", lambda p, q: q.diffusion, "another mesh"),
    ("bcs", lambda p, q: [q.wall(LEFT)], "another space or mesh"),
    ("target", lambda p, q: ps.TimeSeries([0, 0.9], [p.hill] * 2), "does not cover"),
    ("source", lambda p, q: [(ps.TimeSeries([0.1, 1], [0, 1]), 1)], "does not cover"),
    ("bounds", lambda p, q: (0, ps.TimeSeries([0, 0.9], [1, 2])), "does not cover"),
    ("bounds", lambda p, q: (lambda t: t, 0.5), "above its upper"),
    ("bounds", lambda p, q: (0, [1, 2, 3]), "each of the 2 controls"),
    ("breakpoints", lambda p, q: [2], r"in \[0, 1\]"),
    ("alpha", lambda p, q: on_last_rank(1, 0), "positive"),
    ("target", lambda p, q: spoiled(p), "not finite"),
    ("target", lambda p, q: series(p.hill, spoiled(p), p.hill), "not finite"),
    ("target", lambda p, q: ufl.sqrt(0.5 - p.t) * p.hill, "t = 0.5.*not finite"),
    ("source", lambda p, q: [(late(np.nan), p.hill)], "t = 0.5.*not finite"),
    ("source", lambda p, q: ufl.sin(spoiled(p) - p.t), "not finite"),
    ("initial", lambda p, q: spoiled(p), "not finite"),
    ("controls", lambda p, q: [spoiled(p)], "not finite"),
    ("mass", lambda p, q: product(p, spoiled(p)), "not finite"),
    ("bounds", lambda p, q: (0, late(np.nan)), "not finite"),
    ("bcs", lambda p, q: [p.wall(RIGHT, np.inf)], "not finite"),
]
BAD_TYPES = [
    ("time", lambda p, q: 0.0, "Constant"),
    ("target", lambda p, q: lambda x: x[0], "UFL expression"),
    ("target", lambda p, q: p.t > 0.5, "conditional"),
    ("target", lambda p, q: (np.sin, p.hill), "pairs"),
    ("target", lambda p, q: [(p.t, p.hill)], "not UFL"),
    ("source", lambda p, q: [(late(None), p.hill)], "real numbers"),
    ("controls", lambda p, q: p.hill, "list"),
    ("controls", lambda p, q: [fem.Constant(p.mesh, np.float32(1))], "float64"),
    ("bounds", lambda p, q: (0, p.t), "not UFL"),
    ("bounds", lambda p, q: (0, [series(1, 2)]), "a column for each control"),
    ("stiffness", lambda p, q: 2.0, "form"),
]


@pytest.mark.parametrize(
    ("error", "name", "value", "cause"),
    [(ValueError, *row) for row in BAD_VALUES] + [(TypeError, *row) for row in BAD_TYPES],
)
def test_message_names_the_argument_and_the_cause(plates, error, name, value, cause):
    changes = {name: value(*plates)}
    with pytest.raises(error, match=f"{name}.*{cause}"):
        ps.solve(plates[0].problem(**changes))


@pytest.mark.parametrize(
    ("element", "cause"),
    [(("P", 1, (2,)), "vector"), (("DG", 1), "discontinuous"), (("CR", 1), "Lagrange")],
)
def test_other_spaces(plates, element, cause):
    with pytest.raises(ValueError, match=cause):
        ps.ControlProblem(fem.functionspace(plates[0].mesh, element), T=1, alpha=1, controls=[1])


def test_complex_petsc(plates, monkeypatch):
    monkeypatch.setattr(inputs.PETSc, "ScalarType", np.complex128)
    with pytest.raises(ValueError, match="complex"):
        ps.ControlProblem(plates[0].V, T=1, alpha=1, controls=[1])


@pytest.mark.parametrize("times", [[0, 0.5, 0.5, 1], [0, 0.6, 0.4, 1]])
def test_times_that_do_not_increase(times):
    with pytest.raises(ValueError, match="must increase strictly, but entry 2"):
        ps.TimeSeries(times, np.ones(4))


def test_callback_that_raises_on_one_rank(plates):
    def logbook(t):
        return on_last_rank({True: 1.0, False: 1.0}, {False: 1.0})[t > 0.5]

    for changes in ({"source": [(logbook, 1)]}, {"bounds": (0, logbook)}):
        with pytest.raises(KeyError):
            ps.solve_full(plates[0].problem(**changes), grid=[0, 1])


def test_wall_value_that_turns_bad_after_the_problem_is_stated(plates):
    value = plates[0].constant(1.0)
    problem = plates[0].problem(bcs=[plates[0].wall(LEFT, value)])
    value.value = np.nan
    with pytest.raises(ValueError, match=r"bcs\[0\].*not finite"):
        ps.solve_once(problem, points=3, modes=1)


def test_part_that_selects_nothing_draws_a_warning(plates):
    p = plates[0]
    with pytest.warns(UserWarning, match="stiffness.*tag 99"):
        p.problem(stiffness=p.diffusion + product(p, 1, p.ds((RIGHT, 99))))
    with pytest.warns(UserWarning, match=r"bcs\[1\] holds no dof"):
        p.problem(bcs=[p.wall(LEFT), p.wall(99)])


def test_interior_facets_need_ghost_cells(comm):
    if comm.size == 1:
        pytest.skip("One rank needs no ghosts.")
    p = Plate(comm, ghost_mode=mesh.GhostMode.none)
    with pytest.raises(ValueError, match=r"controls\[0\].*shared_facet"):
        p.problem(controls=[ufl.avg(p.v) * ufl.dS])
