"""The bound with sensors, controlled walls and a weight for each control, against dense solves."""

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import fem
from walls_and_sensors import Case

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.solution import run_of
from dolfinx_podsnap._dense.error.residuals import Residuals
from dolfinx_podsnap._dense.error.sensor_error import sensor_error
from dolfinx_podsnap._dense.linear.response import respond, response_error

ROD = ("P1 rod",)


@pytest.mark.parametrize("seed", [2, 3, 5, 7, 13, pytest.param(4, marks=pytest.mark.parallel)])
def test_the_bound_holds_and_the_cost_agrees(seed):
    case = Case(seed, MPI.COMM_WORLD, ROD)
    solution, reference = ps.solve(case.problem(), tol=case.tol), case.reference()
    error = reference.distance(solution.control, solution.control.breaks)
    assert error <= solution.error_bound + reference.uncertainty
    assert solution.error_bound <= case.tol * solution.control.norm
    assert solution.cost == pytest.approx(reference.cost, rel=case.tol)


@pytest.mark.parametrize("seed", [0, 13])
def test_the_full_solver_has_the_direct_terms(seed):
    case = Case(seed, meshes=ROD)
    solution = ps.solve_full(case.problem(), grid=np.linspace(0, 1, 200))
    reference = case.reference()
    assert reference.distance(solution.control, solution.control.breaks) < 2e-3 * reference.norm
    assert solution.cost == pytest.approx(reference.cost, rel=1e-5)


@pytest.mark.filterwarnings("ignore:.*modes")
@pytest.mark.parametrize("seed", [4, 7, 9, 14, 19, 27])
def test_the_sensors_share_covers_their_true_error_on_a_poor_basis(seed):
    case = Case(seed, meshes=ROD)
    whole, T = case.whole(), case.arguments["T"]
    solution = ps.solve_once(case.problem(), grid=np.linspace(0, T, 20), modes=5)
    reduced, control = run_of(solution).model.reduced, run_of(solution).optimum.control.function
    task, state = reduced.task, respond(reduced, control).state
    residuals = Residuals(reduced.system, reduced.certificate, T)
    shares = sensor_error(
        residuals, task, response_error(reduced, control, state), task.sensor_scales
    )

    grid = np.union1d(np.linspace(0, T, 500), state.breaks)
    readings = task.readings(state @ reduced.system.loads.outputs.T, control)(grid[:-1])
    misses = readings[:, : len(whole.rows)] - whole.states(solution.control, grid) @ whole.rows.T
    error = np.sqrt(np.diff(grid) @ misses**2 @ task.outputs.weights[: len(whole.rows)])
    assert error <= sum(shares.values()) <= 300 * error
    assert max(shares, key=shares.get) == "basis"


def test_a_target_that_its_fit_cuts_off_counts_in_l2_where_a_control_follows_it():
    """The sensor is the wall itself, so the optimum is half the target: a pole, but in L²."""
    V = Case(0, meshes=ROD).V
    wall = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
    sensor = ps.Sensor(0.0, target=lambda t: abs(t - 0.5) ** -0.3 if t != 0.5 else 0.0)
    problem = ps.ControlProblem(V, T=1, alpha=1, controls=[wall], sensors=[sensor])
    solution = ps.solve(problem, tol=1e-2)
    near = np.geomspace(1e-40, 1e-17, 2000)
    missed = np.maximum(near**-0.3 / 2 - solution.control(0.5 + 2e-16)[0], 0)
    assert 1e-5 < np.sqrt(np.trapezoid(missed**2, near)) <= solution.error_bound
