"""What one call takes, the others take too, and check as it does."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from problems import space

import dolfinx_podsnap as ps


def rod(V, **more):
    x = ufl.SpatialCoordinate(V.mesh)[0]
    return ps.ControlProblem(V, T=1, alpha=1e-2, target=1, controls={"a": x, "b": 1 - x}, **more)


def test_every_call_takes_a_control_by_name():
    problem, grid = rod(space("interval", 12)), np.linspace(0, 1, 5)

    def results(control):
        once = ps.solve_once(problem, grid=grid, modes=1, snapshot_control=control)
        zeta = ps.perturbation(problem, control, grid=grid)
        return once.cost, once.control.distance(control), zeta.norm

    assert results({"b": 0, "a": 1}) == pytest.approx(results([1, 0]))


def test_a_terminal_weight_that_is_set_later_is_checked():
    problem = rod(space("interval", 12))
    problem.terminal_weight = -1
    with pytest.raises(ValueError, match="terminal_weight must not be negative"):
        ps.solve(problem)


@pytest.mark.parametrize("sign", [1, -1])
def test_mesh_error_takes_a_limit_that_is_infinite_in_places(sign):
    V = space("interval", 12)
    x = ufl.SpatialCoordinate(V.mesh)[0]

    def estimate(elsewhere):
        limit = fem.Function(V)
        limit.interpolate(lambda x: sign * np.where(x[0] < 0.45, 0.8, elsewhere))
        stated = {"target": sign, "controls": [x, 1 - x], "state_bounds": (None, limit)[::sign]}
        solution = ps.solve(ps.ControlProblem(V, T=1, alpha=1e-2, **stated), tol=1e-2)
        assert "binds for" in str(solution)
        return ps.mesh_error(solution).estimate

    assert estimate(np.inf) == pytest.approx(estimate(100), rel=0.3)
