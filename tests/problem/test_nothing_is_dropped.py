"""Data are used whole, or else the user is told."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hot_parts import symbols
from ufl import conditional

import dolfinx_podsnap as ps

WIDTH, STARTS = 1e-5, (0.0123, 0.3, 0.71)
PULSES = {  # Each has the area WIDTH.
    "and": lambda t, a: conditional(ufl.And(t > a, t < a + WIDTH), 1, 0),
    "abs": lambda t, a: conditional(abs(t - a) <= WIDTH / 2, 1, 0),
    "square": lambda t, a: conditional((t - a) ** 2 > WIDTH**2 / 4, 0, 1),
    "hat": lambda t, a: ufl.max_value(0, 1 - abs(t - a) / WIDTH),
    "table": lambda t, a: ps.lookup(t - a, [0, WIDTH, 2 * WIDTH], [0, 1, 0]),
    "bell": lambda t, a: ufl.exp(-np.pi * ((t - a) / WIDTH) ** 2),
}


@pytest.fixture(scope="module")
def rod():
    return symbols(mesh.create_unit_interval(MPI.COMM_SELF, 4))


def final_mean(s, **keywords):
    problem = ps.ControlProblem(s.V, T=1, time=s.t, sensors=[ps.Sensor(ufl.dx)], **keywords)
    return ps.simulate(problem, tol=1e-4, atol=1e-9).readings(1)[0]


@pytest.mark.parametrize("name", PULSES)
def test_brief_pulses_in_ufl_are_found(rod, name):
    source = sum(PULSES[name](rod.t, start) for start in STARTS) / WIDTH
    assert final_mean(rod, source=source) == pytest.approx(3, rel=1e-4)


@pytest.mark.slow
def test_hundreds_of_pulses_may_be_added_one_by_one(rod):
    source = sum(PULSES["abs"](rod.t, (i + 0.5) / 300) for i in range(300)) / WIDTH
    assert final_mean(rod, source=source) == pytest.approx(300, rel=1e-4)


@pytest.mark.slow
def test_brief_pulses_are_found_in_a_moving_load_and_in_a_nonlinear_term(rod):
    on = sum(PULSES["and"](rod.t, start) for start in STARTS) / WIDTH
    moving = on * ufl.exp(rod.t * rod.x[0]) * rod.v * ufl.dx(degree=6)
    assert final_mean(rod, source=moving) == pytest.approx(sum(np.expm1(STARTS) / STARTS), rel=1e-4)
    decay = {"state": rod.state, "initial": 1, "source": -on * rod.state**2}
    assert final_mean(rod, **decay) == pytest.approx(1 / 4, rel=1e-3)


def test_a_function_that_is_zero_at_every_sample_draws_a_warning(rod):
    def flash(t):
        return (0.3 < t < 0.3 + WIDTH) / WIDTH

    for source in ([(flash, 1)], conditional(rod.t > 2, 1, 0)):
        with pytest.warns(UserWarning, match=r"source.*zero at every time.*breakpoints"):
            final_mean(rod, source=source)
    assert final_mean(rod, source=[(flash, 1)], breakpoints=[0.3]) == pytest.approx(1, rel=1e-4)


@pytest.mark.parallel
def test_a_profile_that_differs_between_ranks_draws_a_warning(comm, recwarn):
    s = symbols(mesh.create_unit_interval(comm, 6))
    assert final_mean(s, source=[(np.cos, 1)]) == pytest.approx(np.sin(1), rel=1e-4)
    assert not recwarn
    assert final_mean(s, source=[(lambda t: 1 + comm.rank, 1)]) == pytest.approx(1)
    assert any("differs between the ranks" in str(w.message) for w in recwarn) == (comm.size > 1)
    recwarn.clear()
    ps.ControlProblem(s.V, T=1, controls=[1], bounds=(0, lambda t: t + comm.rank))
    assert any("bounds" in str(w.message) for w in recwarn) == (comm.size > 1)


def test_masked_samples_are_refused(rod):
    log = np.ma.masked_equal([290.0, -999.0, 290.0], -999.0)
    for use in (
        lambda: ps.TimeSeries([0, 1, 2], log),
        lambda: ps.TimeSeries([0, 1], [log, log]),
        lambda: ps.lookup(rod.state, [0, 1, 2], log),
        lambda: final_mean(rod, source=[(lambda t: log[int(2 * t)], 1)]),
    ):
        with pytest.raises(ValueError, match="masked"):
            use()
    assert ps.TimeSeries([0, 2], log[::2])(1.0) == 290


@pytest.mark.parallel
def test_the_dofs_of_a_dirichlet_condition_may_come_in_any_order(comm):
    V = symbols(mesh.create_unit_square(comm, 6, 6)).V
    dofs = ps.zero_boundary(V)[0].dof_indices()[0]
    one, other = (
        ps.simulate(ps.ControlProblem(V, T=0.05, bcs=[fem.dirichletbc(1.0, order, V)]), tol=1e-6)
        for order in (np.sort(dofs), np.sort(dofs)[::-1].copy())
    )
    assert other.state(0.05).x.array == pytest.approx(one.state(0.05).x.array, abs=1e-5)


@pytest.mark.parallel
def test_prisms_have_a_boundary_but_no_integrals_over_it(comm):
    s = symbols(mesh.create_unit_cube(comm, 3, 2, 2, mesh.CellType.prism))
    outer = np.abs(s.V.tabulate_dof_coordinates() - 0.5).max(axis=1) > 0.49
    assert ps.zero_boundary(s.V)[0].dof_indices()[0].tolist() == np.flatnonzero(outer).tolist()
    for keywords in ({"source": s.v * ufl.ds}, {"sensors": [ps.Sensor(ufl.ds)]}):
        with pytest.raises(ValueError, match=r"facets.*prisms"):
            ps.ControlProblem(s.V, T=1, **keywords)


def test_a_formula_cannot_limit_bernstein_coefficients(rod):
    variant = basix.LagrangeVariant.bernstein
    V = fem.functionspace(rod.V.mesh, basix.ufl.element("P", "interval", 2, variant))
    limit = None, 1 + rod.x[0]
    with pytest.raises(ValueError, match=r"state_bounds.*not values at points"):
        ps.solve(ps.ControlProblem(V, T=1, alpha=1, controls=[1], state_bounds=limit))
