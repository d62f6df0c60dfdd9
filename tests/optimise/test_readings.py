"""Sensors, controlled walls and unequal weights in the optimiser, and its law at one instant."""

import numpy as np
import pytest
from dense import random_problem, with_limits, with_readings
from scipy.optimize import lsq_linear

from dolfinx_podsnap._dense.constraints.bounds import read_bounds
from dolfinx_podsnap._dense.constraints.projection import PointwiseProjection
from dolfinx_podsnap._dense.optimise.discrete import DiscreteProblem
from dolfinx_podsnap._dense.optimise.newton import semismooth_newton
from dolfinx_podsnap._dense.optimise.optimum import Optimum
from dolfinx_podsnap._dense.optimise.penalised import Penalised, Penalty, key
from dolfinx_podsnap._dense.optimise.riccati import Riccati
from dolfinx_podsnap._dense.time.piecewise import Piecewise
from dolfinx_podsnap._dense.time.schemes import Euler, Galerkin


def optimum(system, task, scheme, steps):
    grid = np.linspace(0, 1, steps + 1) ** 1.3
    problem = DiscreteProblem(system, task, scheme, grid)
    sweep = Riccati.of(system, task.outputs, scheme, grid)
    iterate, count = semismooth_newton(problem, sweep, gain=system.gain(task))
    return Optimum.of(problem, iterate), count


@pytest.mark.parametrize("seed", range(12))
def test_the_law_is_the_minimiser_at_every_time(seed):
    rng = np.random.default_rng(seed)
    m, k = rng.integers(1, 7), rng.integers(0, 4)
    factor = rng.normal(size=(m, 2)) * (seed % 2)
    cost, rows = np.diag(rng.uniform(0.1, 1, m)) + factor @ factor.T, rng.normal(size=(k, m))
    softness = 10 ** rng.uniform(-6, 0, k)
    matrix = np.block([[cost, rows.T], [-rows, np.diag(softness)]])
    bounds = read_bounds((-1, lambda t: 1 + t), np.r_[0, 1.0], m).with_multipliers(k)
    gradient = Piecewise(np.linspace(0, 1, 4), rng.normal(size=(3, 4, m + k)))
    found = PointwiseProjection(bounds, matrix)(gradient).function

    # Each penalty is a square, minimised over a slack that may not be negative.
    root, scale = np.linalg.cholesky(cost), np.diag(softness**-0.5)
    system = np.block([[root.T, np.zeros((m, k))], [scale @ rows, scale]])
    for t in rng.uniform(0, 1, 60):
        g = gradient(t)
        right = np.r_[-np.linalg.solve(root, g[:m]), scale @ g[m:]]
        expected = lsq_linear(system, right, bounds(np.array(t)), method="bvls", tol=1e-15).x
        assert found(t)[:m] == pytest.approx(expected[:m], abs=1e-8)
        excess = np.maximum(rows @ expected[:m] - g[m:], 0)
        assert softness * found(t)[m:] == pytest.approx(excess, abs=1e-8)


@pytest.mark.parametrize("seed", range(6))
def test_no_admissible_change_lowers_the_cost(seed):
    rng = np.random.default_rng(seed)
    plain = random_problem(rng, symmetric=seed % 2, alpha=10 ** rng.uniform(-5, -2), bounds=(-2, 3))
    system, task = with_readings(rng, *plain)
    found, _ = optimum(system, task, Galerkin(seed % 3), 12)
    problem = DiscreteProblem(system, task, found.scheme, found.grid)

    def cost(u):
        return problem.tracking(problem.state(problem.moments(u)), u) + task.control_cost(u)

    best = found.discrete_control.function
    assert cost(best) == pytest.approx(found.cost, rel=1e-12)
    for _ in range(10):
        change = Piecewise(found.grid, rng.normal(size=(12, 4, 2)))
        for size in (1e-4, -1e-4):
            assert cost(task.bounds.clip(best + change * size).function) > found.cost


@pytest.mark.parametrize(
    ("scheme", "order"), [(Euler(), 1), (Galerkin(0), 1), (Galerkin(1), 3), (Galerkin(2), 4)]
)
def test_direct_terms_keep_the_order_and_the_exact_newton_step(scheme, order):
    rng = np.random.default_rng(5)
    system, task = with_readings(rng, *random_problem(rng, alpha=0.1, size=3))
    exact, _ = optimum(system, task, Galerkin(4), 1000)
    found = [optimum(system, task, scheme, steps) for steps in (1000, 2000)]
    errors = [(one.control.function - exact.control.function).norm() for one, _ in found]
    assert np.log2(errors[0] / errors[1]) == pytest.approx(order, abs=0.25)
    assert found[1][0].cost == pytest.approx(exact.cost, rel=1e-2)
    assert all(count <= 2 for _, count in found)


@pytest.mark.parametrize(("symmetric", "coupled"), [(True, True), (True, False), (False, False)])
@pytest.mark.parametrize(("size", "controls"), [(5, 2), (5, 15), (60, 2), (60, 15)])
def test_the_sweep_solves_the_newton_system_under_limits(size, controls, symmetric, coupled):
    rng = np.random.default_rng(size + controls)
    sizes = {"size": size, "controls": controls, "symmetric": symmetric}
    system, task = random_problem(rng, alpha=1, bounds=(-1, 1), **sizes)
    system, task = with_readings(rng, system, task) if coupled else (system, task)
    free = optimum(system, task, Galerkin(2), 8)[0]
    system, task = with_limits(
        rng, system, task, (free.state, free.control.function), budget=coupled
    )
    problem = DiscreteProblem(system, task, free.scheme, free.grid)
    penalised = Penalised(problem, {key(limit): Penalty(0.1, 1.0) for limit in task.limits})
    sweep = Riccati.of(system, task.outputs, free.scheme, free.grid).with_multipliers(
        penalised.pick
    )

    noise, right = rng.normal(size=(2, 8, 3, penalised.law.bounds.size))
    near = penalised.law.bounds.clip(Piecewise(free.grid, noise * np.c_[[2, 0.2, 0.1]]))
    jacobian, right = penalised.law.jacobian(near, free.grid, 2), Piecewise(free.grid, right)
    step = sweep(jacobian, right)
    left = step + jacobian(penalised.sensitivity(step, data=False).steps)
    assert jacobian.responsive.all() == coupled
    assert (left - right).norm() < 1e-9 * right.norm()
