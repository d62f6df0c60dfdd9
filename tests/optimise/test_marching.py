"""Steps of a small dense system, where advection leaves its eigenvectors nearly parallel."""

import numpy as np
import pytest
import random_problems
from scipy import linalg

import dolfinx_podsnap as ps
from dolfinx_podsnap._system.marching import marchers
from dolfinx_podsnap._time.piecewise import Piecewise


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
