"""Plans against closed forms and an exact reference, and what they refuse."""

import numpy as np
import pytest
import ufl
from bar import Bar
from everyday_parts import everyday_problem
from specifications import Case

import dolfinx_podsnap as ps

heater = ps.Actuator(0)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [0, 1, 2, 3, 16, 17])
def test_the_promise_on_random_specifications(seed):
    case = Case(seed)
    plan = ps.plan(case.problem, **case.arguments)
    assert case.faults(plan) == []
    assert plan.cost_gap <= 0.02 * abs(plan.cost)


@pytest.mark.parallel
@pytest.mark.parametrize("seed", [10, 20])
def test_the_promise_on_any_number_of_ranks(comm, seed):
    case = Case(seed, comm)
    assert case.faults(ps.plan(case.problem, **case.arguments)) == []


def test_tracking_under_a_ceiling_nears_its_closed_form():
    bar, ceiling, root = Bar(), 0.5, 0.1
    problem = bar.problem(target=1, alpha=root**2)
    plan = ps.plan(problem, hold=0.005, limits=[bar.whole.max <= ceiling], accuracy=1e-5)
    end = root * np.arccosh(1 / (1 - ceiling))
    times = plan.grid[:-1] + 0.0025
    exact = (1 - ceiling) * np.sinh(np.maximum(end - times, 0) / root) / root
    assert plan.table[:, 0] == pytest.approx(exact, abs=0.03)
    cost = (1 - ceiling) ** 2 / 2 * (root * np.sinh(2 * end / root) / 2 + 1 - end)
    assert 0 < plan.cost - cost < 1e-4 * cost + plan.cost_gap < 2e-4 * cost
    # Each unit of the ceiling is worth the miss beyond `end`, and the jump of the adjoint there.
    slope = (1 - ceiling) * (1 - end)
    assert plan.limits[0].price == pytest.approx(slope, rel=0.01)
    assert plan.limits[0].binding[-1] == pytest.approx([end, 1], abs=0.01)


@pytest.mark.parametrize(("T", "room", "watts"), [(1, 0, 1), (2e-3, 20, 1e6), (3e5, 293, 1e-3)])
def test_least_time_in_any_units(T, room, watts):
    bar = Bar(capacity=watts * T / 100, k=watts / 100, loss=watts / 100, room=room)
    problem, until = bar.problem(T=T, bounds=(0, 2 * watts)), ps.Time(until=[bar.far >= room + 80])
    plan = ps.plan(problem, minimise=until, limits=[bar.whole.max <= room + 81])
    # At full power the rise is 200 (1 - exp(-t/T)), which passes 80 at t = 0.5108 T.
    assert plan.cost == pytest.approx(0.52 * T)
    assert plan.cost_gap == 0
    assert plan.limits[-1].price == pytest.approx(T / 120, rel=0.05)
    assert [limit.name for limit in plan.limits] == [
        f"bar.max <= {room + 81}",
        f"until sensor_2 >= {room + 80}",
    ]


def test_a_rate_decides_the_least_time_on_many_holds():
    bar = Bar()
    limits, until = [bar.whole.mean.rate <= 2], ps.Time(until=bar.near >= 0.9)
    plan = ps.plan(bar.problem(bounds=(0, 5)), hold=1 / 400, minimise=until, limits=limits)
    assert 0.45 <= plan.cost <= 0.46
    assert plan.cost - plan.cost_gap <= 0.45 + 1e-12
    assert 0.9 / 0.46 <= plan.read(bar.whole.mean.rate, 0.2) <= 2


def test_a_state_that_is_there_already_takes_no_time():
    bar = Bar(room=5)
    assert ps.plan(bar.problem(bounds=(0, 1)), minimise=ps.Time(until=[bar.near >= 4])).cost == 0


def test_least_energy_takes_the_cheap_hours_and_is_calm():
    bar, price = Bar(), ps.TimeSeries([0, 0.3, 0.8, 1], [2, 1, 3, 3], "constant")
    limits = [(bar.whole.mean >= 1).during(1, 1)]
    plan = ps.plan(bar.problem(bounds=(0, None)), minimise=ps.Energy(price), limits=limits)
    assert 1 <= plan.cost <= 1 + plan.cost_gap <= 1.001
    assert plan.limits[0].price == pytest.approx(1, rel=1e-3)
    assert not np.delete(plan.table, range(30, 80)).round(4).any()
    flat = plan.model.plan(minimise=ps.Energy())
    assert flat.table[:, 0] == pytest.approx(np.ones(100), rel=2e-3)


def test_least_peaks():
    bar = Bar()
    problem, limits = bar.problem("all", "end", bounds=(0, 9)), [(bar.far >= 1).during(0.5, 1)]
    plan = ps.plan(problem, hold=0.1, minimise=ps.Peak(heater + ps.Actuator("end")), limits=limits)
    assert 2 <= plan.cost <= 2 + plan.cost_gap <= 2.003
    plan = ps.plan(problem, hold=0.1, minimise=ps.Peak(bar.whole.max), limits=limits)
    assert 1 <= plan.cost <= 1 + plan.accuracy


def test_bounds_and_limits_count_inside_a_hold():
    bar = Bar()
    problem = bar.problem(target=10, bounds=(0, lambda t: 3 - abs(t - 0.35)))
    limits = [(heater <= 1).during(0.62, 0.64), bar.near <= (lambda t: 9 if t < 0.85 else 2.2)]
    plan = ps.plan(problem, hold=0.1, limits=limits)
    assert plan.table[:7, 0] == pytest.approx([2.65, 2.75, 2.85, 2.95, 2.85, 2.75, 1], abs=1e-6)
    assert 2.2 - plan.accuracy < plan.read("near", 1) <= 2.2


def test_holds():
    problem = Bar().problem(T=0.3, target=1, bounds=(0, lambda t: 1 if t < 0.1 * 2 else 0))
    plan = ps.plan(problem, hold=0.1)
    assert plan.table[:, 0].tolist() == [1, 1, 0]
    assert plan.control([0.2 - 1e-9, 0.2, 0.3])[:, 0].tolist() == [1, 0, 0]
    assert plan.model.plan(hold=0.13).grid == pytest.approx([0, 0.13, 0.26, 0.3])
    assert plan.model.plan(hold=5).grid.tolist() == [0, 0.3]
    assert plan.model.plan(hold=[0, 0.01, 0.1 * 3]).grid.tolist() == [0, 0.01, 0.3]


def test_a_start_on_the_ceiling_is_kept_to_the_accuracy():
    bar = Bar(loss=1, room=20)
    problem = bar.problem("end", initial=100, target=120, bounds=(0, 500))
    plan = ps.plan(problem, limits=[bar.whole.max <= 100, heater <= 400], accuracy=0.1)
    assert [limit.has_room for limit in plan.limits] == [False, True]
    assert -0.1 <= plan.limits[0].margin <= 0
    assert plan.read(bar.whole.max, np.linspace(0, 1, 999)) == pytest.approx(100, abs=3)
    assert "no room" in str(plan)


def test_least_time_with_limits_that_have_no_room():
    bar = Bar()
    limits = [bar.whole.min >= 0, bar.whole.max <= 1, (heater <= 0).during(0, 0.05)]
    plan = ps.plan(
        bar.problem(bounds=(0, 4)), hold=0.1, minimise=ps.Time(until=[bar.far >= 1]), limits=limits
    )
    assert plan.cost == pytest.approx(0.4)
    assert min(limit.margin for limit in plan.limits) >= -plan.accuracy
    assert plan.table[0, 0] == 0


@pytest.mark.parametrize(
    ("state", "words"),
    [
        (
            lambda b: [(b.far >= 3).during(1, 1), b.near <= 9],
            r"sensor_2 >= 3 during \[1, 1\], within the upper bound of 'all'.* by 1(\.0+\d)? ",
        ),
        (
            lambda b: [(b.far >= 1.5).during(0.9, 1), b.whole.max <= 1, heater <= 7],
            r"keeps sensor_2 >= 1.5 .* and bar.max <= 1 together.* by 0.25.* by 0.25",
        ),
        (
            lambda b: [(b.far >= 1).during(1, 1), heater <= 0.5],
            r"within all <= 0.5\. .* by 0\.(5|49)",
        ),
        (lambda b: [b.near >= 0.25], "start is outside .* near >= 0.25 by 0.25 at t = 0"),
        (lambda b: [heater >= 1.5, heater <= 0.5], "all >= 1.5 and all <= 0.5 together.* by 0.5"),
    ],
)
def test_a_conflict_is_named(state, words):
    bar = Bar()
    with pytest.raises(ps.InfeasibleError, match=words) as caught:
        ps.plan(bar.problem(bounds=(0, 2)), hold=0.1, minimise=ps.Energy(), limits=state(bar))
    assert min(limit.margin for limit in caught.value.solution.limits) < -0.2


def test_a_goal_that_is_never_reached_is_named():
    bar = Bar(loss=1)
    with pytest.raises(ps.InfeasibleError, match=r"near >= 5 at T.* by 3\.73.*larger T"):
        ps.plan(bar.problem(bounds=(0, 2)), minimise=ps.Time(until=[bar.near >= 5]))


def test_an_objective_with_no_least_value():
    bar = Bar()
    problem, band = bar.problem("all", "end"), [abs(bar.whole.mean) <= 1]
    for objective in (ps.Energy({"all": 1, "end": 2}), ps.Peak(heater)):
        with pytest.raises(ValueError, match="no least value"):
            ps.plan(problem, hold=0.25, minimise=objective, limits=band)
    plan = ps.plan(problem, hold=0.25, minimise=ps.Energy(), limits=band)
    assert plan.cost == pytest.approx(-1, abs=2e-3)


@pytest.mark.parametrize(
    ("given", "error", "words"),
    [
        ({"hold": 1e-9}, ValueError, "at most 5000"),
        ({"hold": [0, 0.5]}, ValueError, "from 0 to T = 1"),
        ({"hold": -1}, ValueError, "hold must be positive"),
        ({"accuracy": 0}, ValueError, "accuracy must be positive"),
        ({"minimise": ps.Energy}, TypeError, "minimise must be"),
        ({"minimise": ps.Energy([1, 2])}, ValueError, "one for each of 1 controls"),
        ({"limits": [ps.Sensor(3.0) <= 1]}, ValueError, "outside the mesh"),
        ({"limits": [ps.Sensor(0.5, name="near") <= 1]}, ValueError, "Two different sensors"),
        ({"limits": [ps.Region("lid").max <= 1]}, ValueError, "no region 'lid'"),
        ({"prove": "yes"}, TypeError, "prove must be"),
    ],
)
def test_refusals(given, error, words):
    with pytest.raises(error, match=words):
        ps.plan(Bar().problem(), **given)


def test_least_effort_with_nothing_to_track():
    bar = Bar()
    problem = bar.problem(alpha=1, observation=ufl.Form([]))
    plan = ps.plan(problem, hold=0.1, limits=[(bar.far >= 1).during(1, 1)])
    assert plan.table == pytest.approx(np.ones((10, 1)), rel=1e-3)
    assert 0.5 <= plan.cost <= 0.5 + plan.cost_gap <= 0.502


def test_a_faint_response_is_no_reason_to_refuse():
    bar = Bar()
    problem = bar.problem("end", bounds=(0, 5000))
    level = ps.simulate(problem, 2500, tol=1e-9).read(bar.far, 0.02)
    given = {
        "hold": 0.02,
        "minimise": ps.Energy(),
        "limits": [(bar.far >= level).during(0.02, 0.02)],
    }
    plan = ps.plan(problem, **given, accuracy=level / 100)
    assert plan.table[0, 0] == pytest.approx(2500, rel=0.01)
    # Two modes have the far end cool at first. Such a model cannot prove that there is no table.
    rough = ps.solve_once(
        bar.problem("end", bounds=(0, 5000), alpha=1, target=1), points=9, modes=2
    )
    with pytest.raises(ps.ToleranceError, match="too rough"):
        rough.model.plan(**given, accuracy=level / 100)


@pytest.mark.slow
@pytest.mark.parametrize("seed", [1, 6])
def test_an_everyday_job_takes_little_work_with_any_alpha(seed):
    with_alpha, without = (ps.plan(everyday_problem(seed, has)[0]) for has in (True, False))
    assert without.cost - without.cost_gap <= with_alpha.cost
    for plan in (with_alpha, without):
        assert plan.counts["iterations"] < 400 and len(plan.rounds) <= 3
        assert all(limit.margin >= 0 for limit in plan.limits)


def test_limits_on_actuators_alone():
    problem = Bar().problem(bounds=(0, 2))
    limits = [(heater <= 0.5).during(0, 0), abs(heater.rate) <= 2]
    plan = ps.plan(problem, hold=0.1, minimise=ps.Time(until=[heater >= 1.25]), limits=limits)
    assert plan.cost == pytest.approx(0.4)
    cheapest = plan.model.plan(minimise=ps.Energy(-1))
    assert cheapest.table[:, 0] == pytest.approx(np.minimum(0.5 + 0.2 * np.arange(10), 2))
    assert plan.model.plan(minimise=ps.Energy(), limits=[]).cost == pytest.approx(0, abs=1e-9)
    idle = ps.plan(problem, minimise=ps.Peak(heater))
    assert (idle.cost, idle.cost_gap) == pytest.approx((0, 0), abs=1e-7)
