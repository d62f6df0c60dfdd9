"""Problems that defeat a plain descent or a plain Newton method, and doubtful input."""

import warnings

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hot_parts import Rod, billet, stated, symbols
from scipy import linalg, optimize, special

import dolfinx_podsnap as ps


def wire(cells):
    return symbols(mesh.create_unit_interval(MPI.COMM_WORLD, cells))


def test_equal_heaters_do_not_end_in_a_saddle():
    """Igniting one half takes less power than warming both, so the optimum is lopsided."""
    s = wire(16)
    left = ufl.conditional(s.x[0] < 0.5, 1.0, 0.0)
    problem = ps.ControlProblem(
        s.V,
        T=1,
        alpha=0.25,
        state=s.state,
        stiffness=0.02 * s.y.dx(0) * s.v.dx(0) * ufl.dx,
        source=9 * s.state**4 / (1 + s.state**4) * s.v * ufl.dx,
        controls=[left, 1 - left],
        bounds=(0, None),
        sensors=[ps.Sensor(ufl.dx, target=lambda t: 3 * t * t)],
    )
    solution, times = ps.solve(problem, tol=1e-2), np.linspace(0, 1, 21)
    table = solution.control(times)

    def cost(factors):
        return ps.simulate(problem, ps.TimeSeries(times, table * factors), tol=1e-4).cost

    assert np.ptp(table.mean(axis=0)) > 0.3 * table.mean()
    assert cost([1, 1]) < min(cost([1.03, 0.97]), cost([0.97, 1.03]))


def self_heating(cells, T):
    s = wire(cells)
    given = {"source": 3 * s.state * s.v * ufl.dx, "controls": [s.x[0] * s.v * ufl.ds]}
    return ps.ControlProblem(s.V, T=T, alpha=0.5, initial=1, state=s.state, **given)


def test_a_part_too_unstable_for_floating_point_is_named():
    with pytest.raises(ps.ConvergenceError, match=r"unstable.* Shorten T"):
        ps.solve(self_heating(10, T=12), tol=1e-3)


def test_an_unstable_part_has_the_cost_of_riccati_s_equation():
    """For so long a horizon, the cost is that of the algebraic equation."""
    cells, growth = 10, 3.0
    problem = self_heating(cells, T=5)
    with pytest.warns(UserWarning, match="unstable.* only with feedback"):
        solution = ps.solve(problem, tol=1e-3)
    pairs = np.eye(cells, cells + 1), np.eye(cells, cells + 1, 1)
    stiffness = cells * (pairs[1] - pairs[0]).T @ (pairs[1] - pairs[0])
    mass = (sum(pairs).T @ sum(pairs) + sum(each.T @ each for each in pairs)) / (6 * cells)
    rates, push = (np.linalg.solve(mass, x) for x in (growth * mass - stiffness, pairs[1][-1:].T))
    riccati = linalg.solve_continuous_are(rates, push, mass, [[0.5]])
    assert solution.cost == pytest.approx(riccati.sum() / 2, rel=1e-3)


@pytest.mark.slow
def test_latent_heat_with_sharp_edges_melts_as_in_neumann_s_solution():
    s, latent, width = wire(40), 20.0, 0.01
    hot = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(s.V, lambda x: x[0] < 1e-9), s.V)
    melts = ufl.conditional(ufl.And(s.state > 0, s.state < width), latent / width, 0.0)
    mass = (1 + melts) * s.y * s.v * ufl.dx(degree=4)
    problem = ps.ControlProblem(
        s.V, T=2, state=s.state, mass=mass, bcs=[hot], sensors=[ps.Sensor(0.15)]
    )
    speed = optimize.brentq(
        lambda x: np.sqrt(np.pi) * x * np.exp(x * x) * special.erf(x) - 1 / latent, 0.01, 1
    )
    exact = 1 - special.erf(0.15 / np.sqrt(8)) / special.erf(speed)
    assert ps.simulate(problem, tol=3e-3).readings(2) == pytest.approx([exact], abs=0.015)


def test_the_estimate_of_a_simulation_covers_its_true_error():
    """The reference has every mode and every point, since the rod is so short."""
    problem = Rod(60).problem(sensors=[ps.Sensor(0.4)])
    control = ps.TimeSeries([0, 0.3, 1], [[8, 0], [1, 3], [1, 3]], kind="constant")
    rough, truth = (ps.simulate(problem, control, tol=tol) for tol in (3e-3, 1e-6))
    times = (np.arange(100) + 0.5) / 100
    gaps = [rough.state(t).x.array - truth.state(t).x.array for t in times]
    error = np.sqrt(np.mean(np.square(gaps)))
    assert error <= rough.error_estimate <= 10 * error
    assert rough.cost == pytest.approx(truth.cost, rel=3e-3)
    assert np.sqrt(np.mean((rough.readings(times) - truth.readings(times)) ** 2)) < 3e-3


def test_the_same_input_gives_the_same_modes_and_points():
    first, second = (ps.solve(stated(billet(14)), tol=3e-2) for _ in range(2))
    assert first.model.size == second.model.size and np.array_equal(first.grid, second.grid)
    assert first.control.distance(second.control) <= 1e-9 * first.control.norm


@pytest.mark.parametrize(
    ("initial", "words"),
    [(-0.5, r"fourth power of a value of -0\.5"), (None, "starts at 0, since initial is not")],
)
def test_a_temperature_that_cannot_be_in_kelvin_draws_a_warning(initial, words):
    with pytest.warns(UserWarning, match=words):
        ps.simulate(Rod(6).problem(initial=initial), [0.01, 0.0], tol=1e-2)


def test_a_start_at_zero_that_is_meant_draws_no_warning():
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        assert ps.simulate(Rod(6).problem(initial=0.0, controls=[1.0], bounds=None), 1.0).cost > 0


@pytest.mark.parallel
def test_a_time_limit_hands_over_the_first_result():
    with pytest.raises(ps.ToleranceError, match="time limit") as stopped:
        ps.solve(Rod(30).problem(), tol=1e-5, time_limit=0)
    best = stopped.value.solution
    assert best.cost == pytest.approx(ps.solve(Rod(30).problem(), tol=1e-2).cost, rel=0.5)
    assert best.model.size > 0 and np.isfinite(best.state(1).x.array).all()
