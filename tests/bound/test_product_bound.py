"""The product of residuals and the state's bound, where the basis decides them."""

from mpi4py import MPI

import numpy as np
import pytest
import random_problems
import rod
import ufl
from dolfinx import fem, mesh
from numpy.polynomial.legendre import leggauss
from problems import heaters, space
from reference_assembly import assemble_system
from scipy import linalg
from scipy.integrate import solve_ivp

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.solution import run_of
from dolfinx_podsnap._dense.error.peak import Transfer
from dolfinx_podsnap._dense.model.dense import DenseSystem
from dolfinx_podsnap._dense.model.system import Loads
from dolfinx_podsnap._dense.time.piecewise import Piecewise

pytestmark = pytest.mark.filterwarnings("ignore:modes =")


def system_of(stiffness):
    none = np.zeros((0, len(stiffness)))
    return DenseSystem(
        stiffness, 0 * stiffness, 0 * stiffness, Loads(none, none, none, none), none, False
    )


@pytest.mark.parametrize("seed", range(8))
def test_the_peak_gain_covers_resonances_between_its_samples(seed):
    rng = np.random.default_rng(seed)
    waves = [[[1e-3 * w, w], [-w, 1e-3 * w]] for w in 10 ** rng.uniform(0, 3, 4)]
    turn = np.linalg.qr(rng.normal(size=(8, 8)))[0]
    stiffness = turn @ linalg.block_diag(*waves) @ turn.T
    loads, direct, readout = (rng.normal(size=shape) for shape in ((2, 8), (2, 5), (8, 5)))
    transfer = Transfer(system_of(stiffness), loads, direct, readout, 0.01, bool(seed % 2))
    matrix = stiffness if transfer.backward else stiffness.T
    true = max(
        np.linalg.norm(
            direct + loads @ np.linalg.inv((0.01 + 1j * w) * np.eye(8) + matrix) @ readout, 2
        )
        for wave in waves
        for w in wave[0][1] * np.linspace(0.99, 1.01, 201)
    )
    # Told only of the gain at infinity, the test has to find the resonances by itself.
    assert true <= transfer.peak(np.linalg.norm(direct, 2)) <= 1.3 * true


@pytest.mark.parametrize("drift", [0.0, 1.0, 1.9, 1.999])
def test_marching_is_exact_however_parallel_the_eigenvectors(drift):
    size = 12
    stiffness = (
        2 * np.eye(size)
        - (1 + drift / 2) * np.eye(size, k=-1)
        - (1 - drift / 2) * np.eye(size, k=1)
    )
    load, start = np.arange(size, dtype=float), np.ones(size)
    steps = Piecewise.constant(np.r_[0, 2.0], load).on(np.linspace(0, 2, 9), 9)
    for backward, matrix in ((False, stiffness), (True, stiffness.T)):
        steady = np.linalg.solve(matrix, load)
        exact = steady + linalg.expm(-2 * matrix) @ (start - steady)
        assert np.allclose(
            system_of(stiffness).march(steps, start, backward).final, exact, 1e-12, 0
        )


@pytest.mark.parametrize("seed", [pytest.param(201, marks=pytest.mark.slow), 208])
def test_the_product_decides_the_bound_and_holds(seed):
    case = random_problems.draw(seed)
    problem, reference = ps.ControlProblem(case.V, **case.arguments), case.reference()
    solution = ps.solve(problem, tol=case.tol)
    few = ps.solve_once(
        problem,
        grid=solution.grid,
        modes=solution.model.size // 2,
        snapshot_control=solution.control,
    )
    for found in (solution, few):
        error = reference.distance(found.control, found.control.breaks)
        assert error <= found.error_bound + reference.uncertainty
    assert "product" in run_of(solution).optimum.routes
    assert max(few.error_by_cause, key=few.error_by_cause.get) == "basis"


def state_error(found, system):
    """In L²(0, T; L²) on a rod held at both ends, against a dense solver of stiff equations."""
    rate, inverse = np.linalg.solve(system.M, system.A), np.linalg.inv(system.M)

    def slope(t, y):
        return inverse @ (system.source(np.array([t]))[0] + system.B @ found.control(t)) - rate @ y

    breaks, (nodes, weights) = np.union1d(found.control.breaks, 0.31 ** np.arange(9)), leggauss(5)
    halves = np.diff(breaks)[:, None] / 2
    times, weights = (breaks[:-1, None] + halves * (1 + nodes)).ravel(), (halves * weights).ravel()
    true = solve_ivp(
        slope, (0, 1), system.initial, "LSODA", times, rtol=1e-9, atol=1e-11, jac=lambda *_: -rate
    )
    x = found.state(0).function_space.tabulate_dof_coordinates()[:, 0]
    errors = (
        np.array([found.state(t).x.array[(x > 1e-9) & (x < 1 - 1e-9)] for t in times]) - true.y.T
    )
    return np.sqrt(weights @ np.vecdot(errors @ system.M0, errors))


@pytest.mark.parametrize("capacity", [1.0, 1e-2])
def test_the_state_is_within_its_bound(capacity):
    V = rod.space()
    mass = fem.Constant(V.mesh, capacity) * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    problem, system = rod.problem(V, mass=mass), assemble_system(V, **rod.statement(V, mass=mass))
    found = ps.solve_once(problem, points=12, modes=3)
    assert found.state_error_bound / 30 < state_error(found, system) <= found.state_error_bound
    if capacity == 1:
        found = ps.solve(problem, tol=1e-1)
        assert state_error(found, system) <= found.state_error_bound + 1e-8


def test_a_model_of_format_1_bounds_its_state(request):
    data, V = request.config.rootpath / "tests" / "data", rod.space()
    basis = ps.load_basis(data / "basis_format_1.npz", V)
    found = ps.load_model(data / "model_format_1.npz", basis=basis).simulate([1.0, 0.5])
    error = state_error(found, assemble_system(V, **rod.statement(V)))
    assert error <= found.state_error_bound + 1e-8 < 1e-3


@pytest.mark.parametrize("level", [290.0, 300.0], ids=["stays off", "on target"])
def test_a_model_simulates_a_heater_that_its_optimum_left_idle(level, comm):
    V = fem.functionspace(mesh.create_interval(comm, 80, (0, 0.4)), ("Lagrange", 1))
    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    bar = {
        "T": 600,
        "alpha": 1e-14,
        "initial": 300,
        "mass": 3.6e6 * y * v * ufl.dx,
        "stiffness": 15 * y.dx(0) * v.dx(0) * ufl.dx,
        "controls": [ufl.exp(-(((x - at) / 0.015) ** 2)) for at in (0.05, 0.35)],
    }
    solution = ps.solve(ps.ControlProblem(V, **bar, bounds=(0, 1e6), target=level))
    assert solution.control.norm == 0
    true = ps.solve_full(
        ps.ControlProblem(V, **bar, bounds=([0, 1e6],) * 2), grid=range(0, 601, 20)
    )
    found, exact = (s.state(600).x.array - 300 for s in (solution.model.simulate([0, 1e6]), true))
    assert np.abs(found - exact).max() < 0.01 * comm.allreduce(exact.max(), op=MPI.MAX)


def test_a_model_warns_of_a_response_that_it_lacks():
    model = ps.solve_once(heaters(space("interval", 30)), points=9, modes=1).model
    with pytest.warns(UserWarning, match="right to 1 %"):
        model.simulate([1.0, -1.0])


def test_eigenvalues_are_the_states_whatever_the_tolerance():
    problem = heaters(space("interval", 30))
    for tol in (1e-2, 1e-6):
        solution = ps.solve(problem, tol=tol)
        square = np.mean(np.sum(solution.reduced_state((np.arange(500) + 0.5) / 500) ** 2, axis=1))
        assert solution.basis.eigenvalues.sum() == pytest.approx(square, rel=0.02)


def test_a_stiff_wall_is_solved_like_a_soft_one():
    V = fem.functionspace(mesh.create_interval(MPI.COMM_SELF, 40, (0, 0.1)), ("Lagrange", 1))
    y, v, h = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Constant(V.mesh, 1.0)
    bar = {
        "T": 32,
        "alpha": 1e-6,
        "bcs": [fem.dirichletbc(0.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)],
        "mass": 3.17e6 * y * v * ufl.dx,
        "stiffness": 35 * y.dx(0) * v.dx(0) * ufl.dx + h * y * v * ufl.ds,
        "controls": [h * v * ufl.ds],
        "target": [(lambda t: 300 * t / 32, ufl.SpatialCoordinate(V.mesh)[0])],
    }
    controls = []
    for h.value in (1e9, 1e10):
        controls.append(ps.solve(ps.ControlProblem(V, **bar, bounds=(0, 100))).control)
    assert controls[0].distance(controls[1]) < 1e-3 * controls[1].norm
