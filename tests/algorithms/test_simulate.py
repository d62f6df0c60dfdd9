"""`simulate`, against the dense reference and against exact responses."""

from mpi4py import MPI

import numpy as np
import pytest
import rod
import ufl
from dolfinx import fem
from reference_assembly import dense
from walls_and_sensors import Case

import dolfinx_podsnap as ps


def norms(V, rows, times):
    """In L²(0, T; L²), by the midpoint rule on the cells around `times`."""
    plain = dense(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
    return np.sqrt(np.gradient(times) @ np.sum(rows @ plain * rows, axis=1))


@pytest.mark.parametrize(("seed", "tol"), [(0, 3e-2), (1, 1e-5), (2, 1e-3), (3, 3e-2), (4, 1e-5)])
def test_the_bound_holds_and_meets_the_tolerance(seed, tol):
    case = Case(seed, meshes=["P1 rod"])
    problem, whole = case.problem(), case.whole()
    times = problem.T * np.array([0, 0.3, 0.55, 1])
    levels = np.random.default_rng(seed).uniform(-1, 1, (4, len(case.arguments["controls"])))
    control = ps.TimeSeries(times, levels, kind="constant")
    response = ps.simulate(problem, control, tol=tol)

    grid = np.union1d(response.grid, np.linspace(0, problem.T, 300))
    exact, grid = whole.states(control, grid), grid[:-1]
    found = np.array([response.state(t).x.array for t in grid])
    size = min(norms(case.V, exact, grid), norms(case.V, exact - exact[0], grid))
    # The reference has its own round-off, and both norms here are sums over a few times.
    assert norms(case.V, found - exact, grid) <= 1.2 * response.state_error_bound + 1e-9 * size
    assert response.error_estimate == response.state_error_bound <= 1.2 * tol * size


@pytest.mark.parallel
def test_a_problem_with_no_controls_and_no_alpha(comm, shared_path):
    """On 40 equal cells, cos(πx) decays at a known rate. The offset must not loosen tol."""
    V, h = rod.space(comm), 1 / 40
    rate = 6 / h**2 * (1 - np.cos(np.pi * h)) / (2 + np.cos(np.pi * h))
    initial = rod.interpolant(V, lambda x: 300 + np.cos(np.pi * x[0]))
    problem = ps.ControlProblem(V, T=0.2, initial=initial, sensors=[ps.Sensor(0, name="end")])
    response, t = ps.simulate(problem, tol=1e-7), np.linspace(0, 0.2, 5)
    assert np.allclose(response.readings(t)[:, 0] - 300, np.exp(-rate * t), atol=1e-7)
    assert response.state_error_bound < 1e-7
    assert response.control(t).shape == (5, 0)
    assert "  end" in str(response)

    response.model.save(shared_path / "model.npz")
    loaded = ps.load_model(shared_path / "model.npz")
    assert np.allclose(loaded.simulate().readings(t), response.readings(t), atol=1e-7, rtol=0)
    with pytest.raises(ValueError, match="only simulated, and has no controls"):
        loaded.solve()
    with pytest.raises(ValueError, match="control must be left out"):
        ps.simulate(problem, 1.0)


@pytest.mark.parametrize("level", [0.0, 300.0])
def test_a_state_that_does_not_change(level):
    V = rod.space()
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    initial = rod.interpolant(V, lambda x: level + 0 * x[0])
    problem = ps.ControlProblem(V, T=1, initial=initial, controls=[fem.dirichletbc(1.0, left, V)])
    response = ps.simulate(problem, level)
    assert np.allclose(response.state(0.7).x.array, level, rtol=1e-12, atol=0)


def test_the_model_of_a_simulation_solves_once_it_has_alpha():
    V = rod.space(MPI.COMM_SELF)
    problem = rod.problem(V, alpha=None)
    response = ps.simulate(problem, rod.solved().control, tol=1e-7)
    assert response.cost == pytest.approx(rod.solved().tracking_cost, rel=1e-5)
    with pytest.raises(ValueError, match="needs alpha"):
        response.model.solve()
    rod.assert_within_bound(response.model.solve(alpha=1e-3, tol=1e-1), rod.optimum())
    with pytest.raises(TypeError, match="control must be given: 2 intensities"):
        ps.simulate(problem)


def test_a_tolerance_below_round_off_is_reported_with_the_best_response():
    with pytest.raises(
        ps.ToleranceError, match=r"for the state is above .* allowed by tol.*round-off"
    ) as miss:
        ps.simulate(rod.problem(rod.space()), [1, 0.5], tol=1e-17)
    assert 0 < miss.value.solution.state_error_bound < 1e-10


def test_the_bound_covers_a_control_that_no_polynomial_fits():
    """With no wall held, an even heater of power 1/√t makes the state 2√t."""
    V = rod.space()
    problem = ps.ControlProblem(V, T=1, controls=[rod.interpolant(V, lambda x: 1 + 0 * x[0])])

    def power(t):
        return t**-0.5 if t else 0.0

    first = ps.simulate(problem, power, tol=1e-6)
    for response in (first, first.model.simulate(power)):
        times = np.linspace(0.05, 0.95, 10)
        errors = [response.state(t).x.array - 2 * np.sqrt(t) for t in times]
        assert norms(V, np.array(errors), times) <= response.state_error_bound
