"""Nonlinear problems through the public calls."""

from mpi4py import MPI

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


@pytest.mark.parametrize(
    ("values", "kind", "words"),
    [
        ({"k1": -0.7}, ValueError, r"conductivity in stiffness turns negative at t = 0\.\d"),
        ({"c1": -0.7}, ValueError, r"capacity in mass turns negative at t = 0\.\d"),
        pytest.param(
            {"grow": 20.0, "c1": 0.0},
            ps.ConvergenceError,
            r"t = 0\.05.*blows up.* source",
            marks=pytest.mark.parallel,
        ),
    ],
)
def test_a_breakdown_names_the_form_and_the_time(values, kind, words):
    with pytest.raises(kind, match=words):
        ps.solve(Rod(6, **values).problem(), tol=1e-2)


def test_a_formula_that_is_not_finite_is_named():
    rod = Rod(6)
    rod.values["cool"].value = 1e308
    with pytest.raises(ValueError, match="At t = 0, source has values that are not finite"):
        ps.solve(rod.problem(initial=100.0), tol=1e-2)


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


@pytest.fixture(scope="module")
def rod():
    return Rod(6)


@pytest.fixture(scope="module")
def solved(rod):
    return ps.solve(rod.problem(sensors=[ps.Sensor(0.5, name="middle")]), tol=1e-2)


def test_model_solves_a_changed_problem_like_a_fresh_solve(rod, solved):
    changes = {"alpha": 1e-2, "bounds": (0, 2)}
    again = solved.model.solve(target=[lambda t: 1 + t], tol=1e-2, **changes)
    fresh = ps.solve(rod.problem(target=[(lambda t: 1 + t, 1.0)], **changes), tol=1e-3)
    assert again.control.distance(fresh.control) < 2 * again.error_estimate
    assert again.control.distance(solved.control) > 0.3 * solved.control.norm


def test_state_is_the_response_to_the_control(solved):
    run, times = solved.model.simulate(solved.control), np.linspace(0, 1, 9)
    assert run.readings(times) == pytest.approx(solved.readings(times), abs=2e-3)
    assert run.cost == pytest.approx(solved.cost, rel=1e-3)
    rebuilt = solved.basis.reconstruct(solved.reduced_state(0.4))
    assert rebuilt.x.array == pytest.approx(solved.state(0.4).x.array)


def test_a_model_on_its_mesh_cannot_be_restarted(solved):
    with pytest.raises(ValueError, match="takes no start or initial"):
        solved.model.solve(start=0.5, initial=solved.reduced_state(0.5))


@pytest.mark.parallel
def test_limits_hold_on_a_simulation_of_the_control(rod):
    problem = rod.problem(state_bounds=(None, 1.5), budget=4, alpha=1e-2)
    solution = ps.solve(problem, tol=1e-2)
    run, times = ps.simulate(problem, solution.control, tol=1e-3), np.linspace(0, 1, 41)
    hottest = max(run.state(t).x.array.max(initial=0) for t in times)
    assert problem.V.mesh.comm.allreduce(hottest, op=MPI.MAX) == pytest.approx(1.5, abs=1e-2)
    assert solution.control(times).sum(axis=1).max() <= 4.001
    assert solution.limit_error_bound is None and "violated by about" in str(solution)


def test_a_limit_beyond_reach_is_named(rod):
    sensor = ps.Sensor(0.5, lower=lambda t: 0.9 + 5 * t, name="middle")
    with pytest.raises(ps.InfeasibleError, match=r"lower limit of the sensor 'middle'.* t = 1"):
        ps.solve(rod.problem(sensors=[sensor]), tol=1e-2)


def test_a_floor_far_above_the_target_is_refused_soon(rod):
    sensor = ps.Sensor(0.5, lower=lambda t: 4.0 * (t > 0.2))
    with pytest.raises(ps.InfeasibleError, match=r"t = 0\.2") as refusal:
        ps.solve(rod.problem(sensors=[sensor]), tol=1e-2)
    assert refusal.value.solution.counts["iterations"] < 1500
    hottest = ps.simulate(rod.problem(sensors=[ps.Sensor(0.5)]), [8, 0]).readings(0.2)
    assert refusal.value.solution.readings(0.2) == pytest.approx(hottest, abs=0.05)


@pytest.mark.parallel
def test_walls_and_sensors_agree_with_the_whole_mesh(rod):
    problem = rod.problem(
        alpha=3e-2,
        bcs=[(lambda t: 1 + t, rod.wall(0))],
        controls=[rod.keywords["controls"][0], rod.wall(1)],
        sensors=[ps.Sensor(0.52, target=1.5)],
    )
    solution = ps.solve(problem, tol=1e-2)
    full = ps.solve_full(problem, grid=solution.grid)
    of_the_reduction = solution.error_estimate - solution.error_by_cause["time"]
    assert solution.control.distance(full.control) < of_the_reduction
    assert full.state(0.5).x.array == pytest.approx(solution.state(0.5).x.array, abs=1e-2)


def test_a_source_that_is_affine_in_the_state_keeps_the_proof(rod):
    s = rod.s
    linear = {"mass": None, "stiffness": None, "controls": [s.x[0]], "bounds": None}
    written = rod.problem(source=2 * (1.5 - s.state) * s.v * ufl.ds, **linear)
    stiffness = s.y.dx(0) * s.v.dx(0) * ufl.dx + 2 * s.y * s.v * ufl.ds
    plain = rod.problem(source=3 * s.v * ufl.ds, state=None, **linear | {"stiffness": stiffness})
    one, other = ps.solve(written, tol=1e-3), ps.solve(plain, tol=1e-3)
    assert one.control.distance(other.control) <= one.error_bound + other.error_bound


def test_a_step_cannot_skip_latent_heat(rod):
    """With no losses the enthalpy is the heat put in, which ends 0.5 above the peak of area 2."""
    s = rod.s
    capacity = ps.lookup(s.state, [1.499, 1.5, 1.501], [1, 2001, 1])
    mass = capacity * s.y * s.v * ufl.dx
    problem = rod.problem(mass=mass, source=None, controls=[1.0], bounds=None)
    assert ps.simulate(problem, 3.0, tol=1e-3).state(1).x.array == pytest.approx(2.0, abs=3e-3)


def test_lookup_is_linear_between_its_points_and_constant_outside():
    points, values = [0, 1, 2.5, 3, 7], [3, -1, -1, 4, 0.5]
    for x in (-1, 0, 0.3, 1, 2, 2.75, 6, 7, 9):
        assert ps.lookup(x, points, values)(()) == pytest.approx(np.interp(x, points, values))
    with pytest.raises(ValueError, match="points must increase"):
        ps.lookup(1.0, [0, 2, 1], [1, 2, 3])
    with pytest.raises(ValueError, match="one number for each of the 2 points"):
        ps.lookup(1.0, [0, 1], [1, 2, 3])


def test_plots_speak_of_an_estimate_and_draw_a_fan(solved):
    assert ps.plot.rounds(solved).get_title().startswith("error estimate")
    torch = ps.plot.shapes(solved).lines[0]
    assert torch.get_xdata()[np.argmax(torch.get_ydata())] == pytest.approx(0.45, abs=0.1)
