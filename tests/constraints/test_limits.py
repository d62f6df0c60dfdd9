"""Limits hold for the true response, cost what a quadratic programme says, or are refused."""

import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from limited_problems import LimitedCase
from limited_rod import TOL, Rod, alone, under_all_three

import dolfinx_podsnap as ps


def assert_binds(excess, delta, allowed):
    """The true response reaches its limit, from either side, and δ covers any violation."""
    assert -allowed <= excess <= delta <= allowed


def test_betts_and_campbell():
    domain = mesh.create_interval(MPI.COMM_WORLD, 20, [0, np.pi])
    V, t = fem.functionspace(domain, ("Lagrange", 1)), fem.Constant(domain, 0.0)
    vertices = ufl.dx(metadata={"quadrature_rule": "vertex", "quadrature_degree": 1})
    lumped = ufl.TrialFunction(V) * ufl.TestFunction(V) * vertices
    ends = [fem.locate_dofs_geometrical(V, lambda x, a=a: np.isclose(x[0], a)) for a in (0, np.pi)]
    floor = ufl.sin(ufl.SpatialCoordinate(domain)[0]) * ufl.sin(np.pi * t / 5) - 0.7
    problem = ps.ControlProblem(
        V,
        T=5,
        alpha=1e-3,
        time=t,
        controls=[fem.dirichletbc(1.0, dofs, V) for dofs in ends],
        mass=lumped,
        observation=lumped,
        state_bounds=(floor, None),
    )
    solution = ps.solve(problem, tol=1e-3, limit_tol=1e-5)
    assert 2 * solution.cost == pytest.approx(0.468160, abs=1e-5)
    # The state leaves the limit so smoothly that the ends move with δ: 1.705 at 2e-5, 1.73 at 5e-7.
    binds = re.search(r"between t = (\S+) and (\S+);", str(solution)).groups()
    assert np.array(binds, dtype=float) == pytest.approx([1.71, 3.29], abs=0.03)


@pytest.mark.parametrize("seed", [3, pytest.param(11, marks=pytest.mark.slow)])
def test_random_problems_against_a_quadratic_programme(seed):
    case = LimitedCase(seed, meshes=("P1 rod",))
    solution = case.solve()
    verdict = case.judge(solution)
    assert verdict.binds and verdict.faults(solution, case.tol) == []


@pytest.mark.parallel
def test_all_three_kinds_bind_and_hold_on_any_ranks():
    sensors = [ps.Sensor(0.5, upper=lambda t: 0.3 + 0.9 * t, name="core")]
    solution = Rod(MPI.COMM_WORLD).solve(state_bounds=(None, 0.9), budget=1.5, sensors=sensors)
    (times, states, controls), delta = alone().response(solution), solution.limit_error_bound
    core = states[:, np.argmin(np.abs(alone().nodes - 0.5))]
    assert_binds(states.max() - 0.9, delta["state_bounds"], TOL * np.ptp(states))
    assert_binds(np.max(core - 0.3 - 0.9 * times), delta["core"], TOL * np.ptp(core))
    assert abs(controls.sum(axis=1).max() - 1.5) <= delta["budget"] < 1e-8
    assert str(solution).count("binds for") == 3


def _limit_shapes(rod):
    """Each way to give a ceiling, and its values at the nodes."""
    x, t, nodes = rod.x, rod.t, rod.nodes
    ends = [rod.field(f) for f in (lambda x: 0.6 + x / 2, lambda x: 1.1 - x / 2)]
    cells = fem.Function(fem.functionspace(rod.V.mesh, ("DG", 0)))
    cells.interpolate(lambda x: np.where(x[0] < 0.25, 0.8, 1.1))
    partial = rod.field(lambda x: np.where(x < 0.5, 0.8, np.inf))
    left, right = (np.where(side, 0.8, 1.1) for side in (nodes < 0.26, nodes > 0.74))
    return {
        "by cell, in time": ([(lambda t: 1 + t / 50, cells)], lambda t: (1 + t / 50) * left),
        "a conditional": (ufl.conditional(x > 0.75, 0.8, 1.1), lambda t: right + 0 * t),
        "at the end": (
            1.1 - 0.5 * ufl.conditional(t >= 1, x, 0),
            lambda t: 1.1 - 0.5 * (t > 1 - 1e-9) * nodes,
        ),
        "a jump": (lambda t: 1 - 0.2 * (t > 0.63), lambda t: 1 - 0.2 * (t > 0.63) + 0 * nodes),
        "a wave": (
            0.9 + 0.1 * ufl.sin(3 * x - 2 * t),
            lambda t: 0.9 + 0.1 * np.sin(3 * nodes - 2 * t),
        ),
        "a series": (ps.TimeSeries([0, 1], ends), lambda t: 0.6 + t / 2 + (0.5 - t) * nodes),
        "by cell": (cells, lambda t: left + 0 * t),
        "in a part": (partial, lambda t: np.where(nodes < 0.5, 0.8, np.inf) + 0 * t),
    }


KINDS = "a jump", "a wave", "a series", "at the end"
KINDS += "by cell", "by cell, in time", "a conditional", "in a part"


@pytest.mark.parametrize("kind", KINDS)
def test_a_ceiling_however_it_is_given(kind):
    ceiling, values = _limit_shapes(alone())[kind]
    solution = ps.solve(alone().problem(state_bounds=(None, ceiling)), tol=1e-2)
    times, states, _ = alone().response(solution)
    excess = np.max(states - values(times[:, None]))
    assert_binds(excess, solution.limit_error_bound["state_bounds"], 1e-2 * np.ptp(states))


@pytest.mark.parametrize(
    "floor", [lambda t: 1.2 * (t >= 1) - 0.1, ps.TimeSeries([0, 1], [-0.1, 1.1], kind="constant")]
)
def test_a_limit_for_the_end_alone_is_kept(floor):
    solution = alone().solve(sensors=[ps.Sensor(0.5, lower=floor)])
    final = alone().response(solution)[1][-1, np.argmin(np.abs(alone().nodes - 0.5))]
    assert abs(final - 1.1) <= solution.limit_error_bound["sensor_1"] <= 1.2 * TOL


def test_a_poor_basis_decides_delta_and_still_covers_the_truth():
    """A narrow initial bump is nothing that the model has seen, so it cannot follow the sensor."""
    rod, sensors = alone(), [ps.Sensor(0.5, upper=0.8, name="core")]
    bump = rod.field(lambda x: np.exp(-2000 * (x - 0.5) ** 2))
    problem = rod.problem(source=[(0.0, bump)], sensors=[ps.Sensor(0.5, name="core")])
    # Beside so poor a basis the loop does not refine in time, so the grid has to be fine already.
    model = ps.solve_once(problem, grid=np.linspace(0, 1, 41), modes=4).model
    with pytest.raises(ps.ToleranceError, match=r"the sensor 'core'.*limit_tol.*basis") as raised:
        model.solve(source=[10.0], sensor_bounds={"core": (None, 0.8)}, tol=1e-2)
    solution = raised.value.solution
    times, states, _ = rod.response(solution, source=[(10.0, bump)], sensors=sensors)
    true, reduced = states[:, np.argmin(np.abs(rod.nodes - 0.5))], solution.readings(times)
    assert 10 * (reduced.max() - 0.8) < true.max() - 0.8 <= solution.limit_error_bound["core"]


def test_the_control_is_near_the_optimum_for_the_moved_limit():
    """For one control, a budget is an upper bound, whose optimum the library knows without μ."""
    rod, budget = alone(), ps.TimeSeries([0, 0.4, 1], [0.5, 2, 0.1])
    one = {"controls": rod.arguments["controls"][:1]}
    limited = rod.solve(**one, budget=budget)
    exact = ps.solve(rod.problem(**one, bounds=(0, budget)), tol=1e-7)
    assert limited.control.distance(exact.control) <= limited.error_bound + 2e-7


def test_limits_that_never_bind_change_nothing():
    free = alone().solve()
    held = alone().solve(state_bounds=(-5, 5), budget=100, sensors=[ps.Sensor(0.5, upper=7)])
    assert held.limit_error_bound == {"budget": 0, "sensor_1": 0, "state_bounds": 0}
    assert free.limit_error_bound == {} and str(held).count("never binds") == 4
    assert held.control.distance(free.control) <= held.error_bound + free.error_bound
    assert held.cost == pytest.approx(free.cost, rel=1e-6)
    assert held.counts["setups"] <= free.counts["setups"] + 1


def _left_wall(V):
    return fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)


def test_delta_counts_what_the_fit_of_a_wall_misses():
    """The wall is 1 at its cusp, where a fit of finite pieces cannot follow it."""
    cusp = (lambda t: 1 - abs(t - 0.4) ** 0.25), _left_wall(alone().V)
    sensors = [ps.Sensor(0.0, upper=1 - 2e-5, name="wall")]
    problem = alone().problem(bcs=[cusp], sensors=sensors, alpha=1, breakpoints=[0.4])
    assert 2.5e-5 < ps.solve(problem, tol=1e-2).limit_error_bound["wall"] < 1e-4


def refusal(rod, **changes):
    with pytest.raises(ps.InfeasibleError) as raised:
        rod.solve(**changes)
    return str(raised.value), raised.value.solution


def test_heaters_too_weak_for_a_floor_run_flat_out():
    sensors = [ps.Sensor(0.5, lower=lambda t: t, name="core")]
    message, solution = refusal(alone(), bounds=(0, 0.1), sensors=sensors)
    least = 1 - solution.model.simulate([0.1, 0.1]).readings(1.0)[0]
    assert f"lower limit of the sensor 'core'. The least excess is {least:.3g}, at t = 1" in message
    assert least <= solution.limit_error_bound["core"] <= 1.1 * least


def test_limits_in_conflict_share_the_least_excess():
    """Two sensors at one point are 0.2 apart at the end, so that each must give way by 0.1."""
    sensors = [ps.Sensor(0.25, lower=lambda t: t, name="a"), ps.Sensor(0.25, upper=0.8, name="b")]
    message, solution = refusal(alone(), sensors=sensors)
    assert "'a'" in message and "'b'" in message
    assert solution.readings(1.0) == pytest.approx(0.9, abs=0.01)
    assert max(solution.limit_error_bound.values()) < 0.115


@pytest.mark.parallel
def test_a_start_outside_the_limits_is_named_with_its_place():
    rod = Rod(MPI.COMM_WORLD)
    message, _ = refusal(rod, initial=rod.field(lambda x: x), state_bounds=(None, 0.9))
    assert "start is outside" in message and "by 0.1 at t = 0 and x = (1)" in message


def test_data_that_no_control_can_undo():
    wall = _left_wall(alone().V)
    message, _ = refusal(alone(), bcs=[(lambda t: 2 * t, wall)], state_bounds=(None, 1.5))
    assert "The least excess is 0.5, at t = 1 and x = (0)" in message
    assert "the budget. The least excess is 0.5," in refusal(alone(), bounds=(1, 2), budget=1.5)[0]


@pytest.mark.parametrize(
    ("changes", "error", "words"),
    [
        ({"state_bounds": (2, 1)}, ValueError, "lower limit of state_bounds, 2, is above"),
        ({"state_bounds": (lambda t: 3 * t - 1, 1)}, ValueError, "above its upper.* 1 at t = 1"),
        ({"sensors": [ps.Sensor(0.5, lower=2, upper=1)]}, ValueError, "'sensor_1' is above"),
        ({"sensors": [ps.Sensor(0.5, upper=1, name="budget")]}, ValueError, "another name"),
        ({"state_bounds": 450}, TypeError, "state_bounds must be a pair"),
        ({"state_bounds": (None, np.nan)}, ValueError, "upper limit of state_bounds"),
        ({"state_bounds": (None, "hot")}, TypeError, "upper limit of state_bounds"),
        ({"budget": [1, 2]}, ValueError, "budget must give one number"),
    ],
)
def test_bad_limits(changes, error, words):
    with pytest.raises(error, match=words):
        alone().solve(**changes)


def test_calls_that_cannot_keep_limits_say_so():
    problem = alone().problem(budget=1)
    for words, call in {
        "limit_tol": lambda: ps.solve(problem, limit_tol=0),
        "dg0": lambda: ps.solve(problem, scheme="euler"),
        "solve_once cannot": lambda: ps.solve_once(problem, points=9, modes=3),
        "solve_full cannot": lambda: ps.solve_full(problem, grid=[0, 1]),
        "error_terms cannot": lambda: ps.error_terms(under_all_three()),
    }.items():
        with pytest.raises(ValueError, match=words):
            call()


def test_a_stored_model_keeps_its_limits_and_takes_new_ones(tmp_path):
    under_all_three().model.save(tmp_path / "model.npz")
    model = ps.load_model(tmp_path / "model.npz")
    with pytest.warns(UserWarning, match="cannot vouch for the others"):
        same, lower = (
            model.solve(tol=TOL),
            model.solve(state_bounds=(None, 0.88), budget=1, tol=TOL),
        )
    assert same.cost == pytest.approx(under_all_three().cost, rel=TOL)
    assert lower.limit_error_bound["state_bounds"] == np.inf
    _, states, controls = alone().response(lower)
    assert (states.max(), controls.sum(axis=1).max()) == pytest.approx((0.88, 1), abs=2e-3)

    only = model.solve(
        state_bounds=(None, None), budget=np.inf, sensor_bounds={"core": (None, 0.7)}, tol=TOL
    )
    core = alone().response(only)[1][:, np.argmin(np.abs(alone().nodes - 0.5))]
    assert list(only.limit_error_bound) == ["core"]
    assert_binds(core.max() - 0.7, only.limit_error_bound["core"], TOL * np.ptp(core))
    with pytest.raises(ps.InfeasibleError, match="core"):
        only.model.solve(sensor_bounds={"core": (lambda t: 9 * t, None)}, bounds=(0, 0.1))
    with pytest.raises(ValueError, match="holds no dofs"):
        alone().solve().model.solve(state_bounds=(None, 1))


def test_a_receding_horizon_goes_on_from_a_state_on_its_limit():
    first = solution = alone().solve(sensors=[ps.Sensor(0.25, upper=0.7)])
    for start in (0.4, 0.6, 0.8):
        reading = solution.readings(start)[0]
        assert reading == pytest.approx(0.7, rel=TOL)
        just_over = solution.reduced_state(start) * 0.7 * (1 + TOL / 4) / reading
        solution = solution.model.solve(start=start, initial=just_over, tol=TOL)
        assert solution.limit_error_bound["sensor_1"] <= TOL * 0.701
    assert solution.control(0.9) == pytest.approx(first.control(0.9), abs=0.01)


def test_a_simulation_ignores_limits_but_its_model_does_not_forget_them():
    simulation = ps.simulate(alone().problem(state_bounds=(None, 0.1)), [1, 1])
    assert simulation.state(1).x.array.max() > 1
    with pytest.warns(UserWarning, match="holds only 0 dofs"):
        assert simulation.model.solve(tol=0.5).limit_error_bound == {"state_bounds": np.inf}


def test_the_overview_draws_each_limit(tmp_path):
    figure = ps.plot.overview(under_all_three(), tmp_path / "overview.png")
    dashed = {
        ax.get_title().split(";")[0].split(":")[0]: line.get_ydata()[-1]
        for ax in figure.axes
        for line in ax.lines
        if "limits dashed" in ax.get_title() and line.get_linestyle() == "--"
    }
    assert dashed == pytest.approx({"budget": 1.5, "core": 1.2, "state_bounds": 0.9})
