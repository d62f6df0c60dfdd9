"""Nonlinear problems through the public calls."""

import numpy as np
import pytest
import ufl
from dolfinx import fem
from hot_parts import Rod, cubic_reaction, stated

import dolfinx_podsnap as ps


def test_cubic_reaction_has_its_published_optimum():
    keywords, exact = cubic_reaction(12)
    solution = ps.solve(stated(keywords), tol=1e-4)
    assert solution.error_bound is None
    assert solution.error_estimate <= 1e-4 * solution.control.norm
    assert solution.control.distance(exact) < 1e-4 * solution.control.norm
    assert "error estimate" in str(solution) and "error bound" not in str(solution)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("values", "kind", "words"),
    [
        ({"k1": -0.7}, ValueError, r"conductivity in stiffness turns negative at t = 0\.\d"),
        ({"c1": -0.7}, ValueError, r"capacity in mass turns negative at t = 0\.\d"),
        ({"grow": 20.0, "c1": 0.0}, ps.ConvergenceError, r"t = 0\.05.*blows up.* source"),
    ],
)
def test_a_breakdown_names_the_form_and_the_time(values, kind, words):
    with pytest.raises(kind, match=words):
        ps.solve(Rod(6, **values).problem(), tol=1e-2)


def test_state_is_neither_read_nor_changed():
    rod = Rod(6)
    rod.s.state.x.array[:] = np.nan
    rod.s.t.value = 7.0
    assert np.isfinite(ps.solve(rod.problem(), tol=1e-2).cost)
    assert np.isnan(rod.s.state.x.array).all() and rod.s.t.value == 7


@pytest.mark.parametrize("name", ["initial", "target", "terminal_target", "observation"])
def test_state_is_refused_outside_the_equation(name):
    rod = Rod(6)
    s = rod.s
    with pytest.raises(ValueError, match=f"{name} contains state"):
        rod.problem(**{name: s.state * s.y * s.v * ufl.dx if name == "observation" else s.state})


def test_state_must_be_a_function_of_the_space():
    rod = Rod(6)
    with pytest.raises(TypeError, match="state must be a dolfinx"):
        rod.problem(state=rod.s.y)
    with pytest.raises(ValueError, match="state must be a Function of V"):
        rod.problem(state=fem.Function(fem.functionspace(rod.s.V.mesh, ("Lagrange", 2))))


def test_calls_that_need_a_linear_equation_say_so():
    with pytest.raises(ValueError, match="needs a linear equation"):
        ps.solve_once(Rod(6).problem(), points=5, modes=3)
