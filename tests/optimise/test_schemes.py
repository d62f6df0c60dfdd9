"""Orders in time, exact adjoints, and the paper's Euler scheme against a dense solve."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dense import random_problem
from dolfinx import fem
from problems import Exponential, gram, heaters, orders, space

import dolfinx_podsnap as ps
from dolfinx_podsnap._dense.optimise.discrete import DiscreteProblem
from dolfinx_podsnap._dense.time.piecewise import Piecewise
from dolfinx_podsnap._dense.time.schemes import Galerkin


@pytest.mark.parametrize(("scheme", "order"), [("euler", 1), ("dg0", 1), ("dg1", 3), ("dg2", 4)])
def test_order_of_the_control(scheme, order):
    exact = Exponential("interval", 48, degree=4)
    grids = [
        np.linspace(0, 1, steps + 1) ** 1.2 for steps in ((16, 32) if order > 1 else (128, 256))
    ]
    full = [ps.solve_full(exact.problem, grid=grid, scheme=scheme) for grid in grids]
    once = [ps.solve_once(exact.problem, grid=g, pod_tol=1e-9, scheme=scheme) for g in grids]
    for solutions in (full, once):
        errors = [solution.control.distance(exact.control) for solution in solutions]
        assert orders(errors) == pytest.approx(order, abs=0.15)
    assert all(error <= solution.error_bound + 1e-11 for error, solution in zip(errors, once))


@pytest.mark.parametrize("degree", [0, 1, 2])
@pytest.mark.parametrize("symmetric", [True, False])
def test_gradient_by_taylor_on_steps_that_differ_by_1e4(degree, symmetric):
    rng = np.random.default_rng(degree)
    system, task = random_problem(rng, symmetric=symmetric)
    grid = np.cumsum([0, *rng.permutation(np.geomspace(1e-4, 1, 12))])
    problem = DiscreteProblem(system, task, Galerkin(degree), grid / grid[-1])
    shape = 12, degree + 1, task.bounds.size
    control, direction = (Piecewise(problem.grid, rng.normal(size=shape)) for _ in range(2))

    def cost(u):
        return problem.tracking(problem.state(u))

    slope = problem.sensitivity(control).steps.dot(direction)
    sizes = 0.5 ** np.arange(5, 12)
    remainders = [cost(control + direction * h) - cost(control) - h * slope for h in sizes]
    assert orders(remainders) == pytest.approx(2, abs=1e-4)


def _dense_euler(cells, grid, alpha, control=None):
    """The paper's optimality system for χ = 1, y_d = t and y₀ = 0, solved as one matrix."""
    h, n, size = 1 / cells, len(grid), cells - 1
    band = np.eye(size, k=1) + np.eye(size, k=-1)
    mass, stiffness = h * (4 * np.eye(size) + band) / 6, (2 * np.eye(size) - band) / h
    load = np.full(size, h)
    matrix, right = np.zeros((2, n, size, 2, n, size)), np.zeros((2, n, size))
    matrix[0, 0, :, 0, 0] = matrix[1, -1, :, 1, -1] = np.eye(size)
    for j, dt in enumerate(np.diff(grid)):
        matrix[0, j + 1, :, 0, j + 1] = matrix[1, j, :, 1, j] = mass + dt * stiffness
        matrix[0, j + 1, :, 0, j] = matrix[1, j, :, 1, j + 1] = -mass
        matrix[1, j, :, 0, j], right[1, j] = -dt * mass, -dt * grid[j] * load
        if control is None:
            matrix[0, j + 1, :, 1, j + 1] = dt * np.outer(load, load) / alpha
        else:
            right[0, j + 1] = dt * control * load
    y, p = np.linalg.solve(matrix.reshape(right.size, -1), right.ravel()).reshape(right.shape)
    return y, p, mass, load


def _ramp(cells):
    return heaters(space("interval", cells), controls=[1.0], bounds=None, target=lambda x, t: t)


def test_euler_solves_the_papers_system():
    grid = np.linspace(0, 1, 12) ** 2
    y, p, mass, load = _dense_euler(8, grid, 1e-3)
    u = -p @ load / 1e-3
    misfit = np.sum(y @ mass * y, axis=1) - 2 * grid * (y @ load) + grid**2
    for solution in (
        ps.solve_full(_ramp(8), grid=grid, scheme="euler"),
        ps.solve_once(_ramp(8), grid=grid, pod_tol=0, scheme="euler"),
    ):
        assert solution.control(grid)[:, 0] == pytest.approx(u, abs=1e-9)
        assert solution.cost == pytest.approx(np.trapezoid(misfit + 1e-3 * u**2, grid) / 2)


def test_snapshots_are_state_adjoint_and_its_quotients():
    grid = np.linspace(0, 1, 12) ** 2
    y, p, mass, _ = _dense_euler(16, grid, 1e-3, control=2.0)
    steps = np.diff(grid)[:, None]
    beta = np.sqrt(np.convolve(steps[:, 0], [0.5, 0.5]))[:, None]
    snapshots = np.vstack([beta * y, beta * p, np.diff(p, axis=0) / np.sqrt(steps)])
    expected = np.linalg.svd(snapshots @ np.linalg.cholesky(mass), compute_uv=False) ** 2
    solution = ps.solve_once(_ramp(16), grid=grid, modes=2, snapshot_control=2, scheme="euler")
    assert solution.basis.eigenvalues[:5] == pytest.approx(expected[:5], rel=1e-6)
    assert solution.basis.tail == pytest.approx(expected[2:].sum(), rel=1e-6)


@pytest.mark.parametrize("name", ["L2", "H1"])
def test_modes_are_orthonormal_and_hold_the_initial_value(name):
    problem = heaters(space("triangle", 8, degree=2), initial=lambda x, t: ufl.sin(7 * x[1]))
    solution = ps.solve_once(problem, points=12, pod_tol=1e-9, inner_product=name)
    modes = list(solution.basis.modes)
    assert np.abs(gram(modes, name) - np.eye(len(modes))).max() < 1e-12
    exact = ps.solve_full(problem, grid=[0, 1], scheme="dg0").state(0)
    assert solution.state(0).x.array == pytest.approx(exact.x.array, abs=1e-6)


@pytest.mark.parallel
def test_control_is_the_clipped_adjoint_with_kinks_off_the_grid(comm):
    V = space("interval", 12)
    x = ufl.SpatialCoordinate(V.mesh)
    problem, grid = heaters(V, controls=[x[0]], bounds=(0, 0.8)), np.linspace(0, 1, 6)
    for solution in (ps.solve_once(problem, grid=grid, modes=4), ps.solve_full(problem, grid=grid)):
        assert len(np.setdiff1d(solution.control.breaks, grid)) >= 2
        for t in (0.1, 0.33, 0.7, 0.97):
            pull = fem.assemble_scalar(fem.form(x[0] * solution.adjoint(t) * ufl.dx))
            expected = np.clip(-comm.allreduce(pull, op=MPI.SUM) / problem.alpha, 0, 0.8)
            assert solution.control(t) == pytest.approx([expected], abs=1e-10)
