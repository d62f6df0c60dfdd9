"""Steps of a small dense system, where advection leaves its eigenvectors nearly parallel."""

import numpy as np
import pytest
import random_problems
from scipy import linalg

import dolfinx_podsnap as ps
from dolfinx_podsnap._dense.model.marching import marchers
from dolfinx_podsnap._dense.time.piecewise import Piecewise
from dolfinx_podsnap._util.tall import qr_r


@pytest.mark.parametrize("condition", 10.0 ** np.arange(1, 10))
def test_a_flow_is_marched_to_round_off(condition):
    size, rng = 30, np.random.default_rng(0)
    ratio = condition ** (1 / size)
    flow = 2 * np.eye(size) + np.eye(size, k=1) * ratio - np.eye(size, k=-1) / ratio
    turn = np.linalg.qr(rng.normal(size=(size, size)))[0]
    stiffness, start = turn @ flow @ turn.T, rng.normal(size=size)
    no_load = Piecewise(np.linspace(0, 1, 21), np.zeros((20, 7, size)))
    for marcher, matrix in zip(marchers(stiffness, False), (stiffness, stiffness.T)):
        end = marcher.march(no_load, start, np.ones(20, dtype=bool)).ends[-1]
        assert end == pytest.approx(linalg.expm(-matrix) @ start, rel=0, abs=1e-12)


def test_a_flow_with_a_tiny_alpha_reaches_its_tolerance():
    """Its nearly bang-bang control shows an error in the eighth digit of the adjoint."""
    case = random_problems.draw(285)
    problem = ps.ControlProblem(case.V, **case.arguments)
    solution, reference = ps.solve(problem, tol=case.tol, max_points=500), case.reference()
    error = reference.distance(solution.control, solution.control.breaks)
    assert error <= solution.error_bound + reference.uncertainty
    assert solution.error_bound <= case.tol * solution.control.norm


def test_a_long_march_carries_its_state_from_block_to_block():
    rates, grid = np.linspace(0, 3, 90), np.linspace(0, 1, 601) ** 1.5
    load = Piecewise.constant(grid, np.ones(90)).on(grid, 3)
    carries = np.arange(600) != 400
    steps = marchers(np.diag(rates + 1), True)[0].march(load, np.full(90, 2.0), carries)
    decay = np.exp(-np.outer(grid[1:] - np.where(grid[1:] > grid[400], grid[400], 0), rates + 1))
    exact = (1 - decay) / (rates + 1) + 2 * decay * (grid[1:, None] <= grid[400])
    assert steps.ends == pytest.approx(exact, rel=0, abs=1e-13)


@pytest.mark.parametrize("shape", [(1300, 7), (40, 33), (3, 5), (4, 0)])
def test_shortened_rows_keep_their_singular_values(shape):
    rows = np.random.default_rng(0).normal(size=shape) * np.geomspace(1, 1e-12, shape[1])
    before, short = rows.copy(), qr_r(rows)
    assert short.shape == (min(shape), shape[1]) and np.array_equal(rows, before)
    assert np.linalg.svdvals(short) == pytest.approx(np.linalg.svdvals(rows), rel=1e-10, abs=0)
