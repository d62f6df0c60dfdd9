"""Seeded property tests of grids, piecewise polynomials and the optimiser."""

import numpy as np
import pytest
from dense import random_problem
from scipy.optimize import lsq_linear

from dolfinx_podsnap._dense.constraints.bounds import read_bounds
from dolfinx_podsnap._dense.optimise.discrete import DiscreteProblem
from dolfinx_podsnap._dense.optimise.newton import semismooth_newton
from dolfinx_podsnap._dense.optimise.riccati import Riccati
from dolfinx_podsnap._dense.time import grids, legendre
from dolfinx_podsnap._dense.time.piecewise import Piecewise
from dolfinx_podsnap._dense.time.schemes import Euler, Galerkin

seeds = pytest.mark.parametrize("seed", range(20))


def random_grid(rng, steps):
    times = np.cumsum([0, *10 ** rng.uniform(-3, 0, steps)])
    return times / times[-1]


def optimise(system, task, scheme, grid):
    problem = DiscreteProblem(system, task, scheme, grid)
    sweep = Riccati.of(system, task.outputs, scheme, grid)
    return semismooth_newton(problem, sweep, gain=system.gain(task))


@seeds
def test_bulk_marking_is_minimal_and_blind_to_round_off(seed):
    rng = np.random.default_rng(seed)
    grid = random_grid(rng, 30)
    squares = rng.choice(rng.lognormal(size=6), 30)
    finer = grids.refine_bulk(grid, squares, 1000)
    marked = squares[np.searchsorted(grid, np.setdiff1d(finer, grid)) - 1]
    assert np.isin(grid, finer).all()
    assert marked.sum() - marked.min() < squares.sum() / 2 <= marked.sum() * (1 + 1e-5)
    assert np.array_equal(np.sort(marked), np.sort(squares)[-len(marked) :])
    noisy = squares * (1 + 1e-12 * rng.normal(size=30))
    assert np.array_equal(grids.refine_bulk(grid, noisy, 1000), finer)
    assert len(grids.refine_bulk(grid, squares, 32)) == 32


@seeds
def test_refinement_meets_its_prediction_within_its_budget(seed):
    rng = np.random.default_rng(seed)
    grid, squares, reduction = random_grid(rng, 25), rng.lognormal(0, 4, 25), rng.uniform(0.02, 0.9)
    finer = grids.refine_towards(grid, squares, reduction, 4, 1000)
    parts = np.diff(np.searchsorted(finer, grid))
    assert np.isin(grid, finer).all() and set(parts) <= {1, 2, 4}
    assert np.sum(squares / parts**8.0) <= reduction**2 * squares.sum()
    assert len(grids.refine_towards(grid, squares, reduction, 4, 28)) <= 28


@seeds
def test_clip_and_projection_match_fine_sampling(seed):
    rng = np.random.default_rng(seed)
    function = Piecewise(np.linspace(0, 1, 5), rng.normal(size=(4, rng.integers(1, 9), 3)))
    bounds = read_bounds(([-1, None, 0], lambda t: [np.sin(3 * t), 0.5, np.inf]), np.r_[0, 1.0], 3)
    clipped, t = bounds.clip(function).function, (np.arange(40_000) + 0.5) / 40_000
    upper = np.c_[np.sin(3 * t), np.full_like(t, 0.5), np.full_like(t, np.inf)]
    expected = np.clip(function(t), [-1, -np.inf, 0], upper)
    assert np.abs(clipped(t) - expected).max() < 1e-11
    means = clipped.project(np.array([0, 0.3, 1]), 0).coefficients[:, 0]
    assert means == pytest.approx(
        np.array([expected[t < 0.3].mean(0), expected[t > 0.3].mean(0)]), abs=1e-5
    )


@seeds
def test_optimum_matches_bounded_least_squares(seed):
    rng = np.random.default_rng(seed)
    alpha, limits = 10 ** rng.uniform(-7, 0), (-rng.uniform(0, 20), rng.uniform(0, 20))
    system, task = random_problem(rng, symmetric=seed % 2, alpha=alpha, bounds=limits)
    grid = random_grid(rng, 10)
    found = optimise(system, task, Galerkin(0), grid)[0].moments.coefficients.ravel()

    # Implicit Euler written out, as an affine map from the controls to the weighted misfit.
    steps, loads = np.diff(grid), system.loads
    means = [p.function.project(grid, 0).coefficients[:, 0] for p in (task.source, task.target)]
    wanted = means[1] @ loads.target @ np.linalg.pinv(system.observation, 1e-12)
    roots = [
        v * np.sqrt(np.abs(w))
        for w, v in map(np.linalg.eigh, (system.observation, system.terminal))
    ]

    def misfit(u):
        y, rows = system.initial, []
        for h, control, theta, goal in zip(steps, u.reshape(10, 2), means[0], wanted):
            load = y + h * (theta @ loads.source + control @ loads.actuators)
            y = np.linalg.solve(np.eye(5) + h * system.stiffness, load)
            rows += [np.sqrt(h) * (y - goal) @ roots[0], np.sqrt(alpha * h) * control]
        return np.concatenate([*rows, y @ roots[1]])

    offset = misfit(np.zeros(20))
    matrix = np.array([misfit(unit) - offset for unit in np.eye(20)]).T
    expected = lsq_linear(matrix, -offset, limits, method="bvls", tol=1e-15).x
    assert found == pytest.approx(expected, abs=1e-6 * np.abs(expected).max())


@pytest.mark.parametrize("scheme", [Euler(), Galerkin(0), Galerkin(1), Galerkin(2)])
@pytest.mark.parametrize("alpha", [1e-2, 1e-4])
def test_iterations_do_not_grow_with_the_grid(scheme, alpha):
    system, task = random_problem(np.random.default_rng(1), alpha=alpha, bounds=(-3, 2))
    found = [optimise(system, task, scheme, np.linspace(0, 1, n) ** 1.5) for n in (400, 3200)]
    assert found[1][1] <= found[0][1] + 2
    assert all(0.05 < np.mean(iterate.clipped.side != 0) < 1 for iterate, _ in found)


def test_roots_inside_are_found_beside_a_root_at_the_end():
    inner = np.random.default_rng(0).uniform(0.01, 0.99, (2000, 1))
    nodes, fit = legendre.gauss(5)
    rows, found = legendre.roots(nodes * (nodes - inner) * (2 + nodes) ** 3 @ fit.T)
    assert set(rows[np.abs(found - inner[rows, 0]) < 1e-10]) == set(range(2000))
