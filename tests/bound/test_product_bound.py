"""The product of residuals and the state's bound, where the basis decides them."""

from mpi4py import MPI

import numpy as np
import pytest
import random_problems
import rod
import ufl
from dolfinx import fem, mesh
from problems import gram, heaters, space
from scipy import linalg

import dolfinx_podsnap as ps
from dolfinx_podsnap._bound.peak import Transfer
from dolfinx_podsnap._objects.solution import run_of
from dolfinx_podsnap._system.dense import DenseSystem
from dolfinx_podsnap._system.system import Loads
from dolfinx_podsnap._time.piecewise import Piecewise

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


@pytest.mark.parametrize("seed", [201, 205, 208])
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


def state_distance(one, other):
    """In L²(0, T; L²), by the midpoint rule."""
    times, total = (np.arange(40) + 0.5) / 40, 0.0
    for t in times:
        difference = one.state(t)
        difference.x.array[:] -= other.state(t).x.array
        total += gram([difference])[0, 0] / len(times)
    return np.sqrt(total)


@pytest.mark.parametrize("capacity", [1.0, 1e-2])
def test_the_state_is_within_its_bound(capacity):
    V = space("interval", 60, comm=MPI.COMM_SELF)
    mass = fem.Constant(V.mesh, capacity) * ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx
    problem = heaters(V, mass=mass)
    for found in (ps.solve(problem, tol=1e-2), ps.solve_once(problem, points=12, modes=2)):
        held = heaters(
            V, mass=mass, bounds=(found.control.__call__,) * 2, breakpoints=found.control.breaks
        )
        true = ps.solve_full(held, grid=np.union1d(np.linspace(0, 1, 201), found.control.breaks))
        assert found.state_error_bound / 30 < state_distance(found, true) <= found.state_error_bound


def test_a_model_of_format_1_bounds_its_state(request):
    data = request.config.rootpath / "tests" / "data"
    basis = ps.load_basis(data / "basis_format_1.npz", rod.space())
    found = ps.load_model(data / "model_format_1.npz", basis=basis).simulate([1.0, 0.5])
    held = ps.ControlProblem(
        V := found.state(0).function_space, **rod.statement(V), bounds=([1, 0.5],) * 2
    )
    true = ps.solve_full(held, grid=np.linspace(0, 1, 301) ** 2)
    assert 0 < state_distance(found, true) <= found.state_error_bound < 1e-3


@pytest.mark.parallel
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
