"""Closed loops around the finite element equations of bars that differ from their models."""

import copy
import tracemalloc
from dataclasses import replace

import numpy as np
import pytest
import ufl
from heated_bar import NODES, PLACES, RAMP, ROOM, Bar, T, Truth, closed_loop, model
from scipy import optimize

import dolfinx_podsnap as ps

LEFT, CORE, RIGHT = (ps.Sensor(place, name=name) for name, place in PLACES.items())
FIRST, SECOND = ps.Actuator("heater 1"), ps.Actuator("heater 2")
NAMES = list(PLACES)


def controller_of(model, measured=("left", "right"), horizon=20, step=4.0, **options):
    plant = ps.Plant(model, step=step)
    return ps.Controller(plant, measured=measured, horizon=horizon, noise=0.05, **options)


def reduced(bar, *targets, **changes):
    return ps.reduce(bar.problem(*targets, **changes), accuracy=0.01)


def logged(controller, statuses, **options):
    def step(readings):
        controls = controller.step(readings, **options)
        statuses.append(controller.status)
        return controls

    return step


def steady_response(bar, count):
    """The field at rest, and what each of ``count`` controls adds to it."""
    truth, fields = Truth(bar, 1e7), []
    for controls in np.vstack([np.zeros(count), np.eye(count)]):
        truth.step(controls)
        fields.append(truth.field.copy())
    return fields[0], np.transpose(fields[1:] - fields[0])


@pytest.mark.parametrize(
    ("bar", "targets", "horizon", "changes"),
    [
        (Bar(), ("left", "right"), 20, {}),
        (Bar(), ("left", "right"), 1, {"bounds": None}),
        (Bar(film=0.0), ("core",), 20, {"bounds": (-50, 50)}),
        (Bar(speed=5e-4, left="held", heaters=(0.01, 0.03)), ("right",), 5, {"bounds": (0, 300)}),
        (Bar(heaters=(0.08,), left="control"), ("left", "right"), 10, {}),
        (Bar(heaters=(0.02, 0.04, 0.06, 0.08)), ("core",), 20, {}),
    ],
    ids=["cooled", "unbounded", "insulated", "delay", "platen", "more controls"],
)
def test_a_part_with_more_loss_than_its_model_ends_on_target(bar, targets, horizon, changes):
    solved = ps.solve(bar.problem(targets, **changes), tol=1e-4)
    controller = controller_of(solved.model, targets, horizon)
    rows, statuses = [NAMES.index(name) for name in targets], []
    truth = Truth(replace(bar, film=1.5 * bar.film + 0.5), 4.0)
    _, readings = closed_loop(logged(controller, statuses), truth, 900, rows)
    assert readings[-1, rows] == pytest.approx(340, abs=1e-3)
    assert readings[:, rows].max() < 341
    assert set(statuses) == {"optimal"}


@pytest.mark.parametrize("horizon", [5, 20])
def test_heaters_that_act_alike_share_a_budget_evenly(horizon):
    bar = Bar(heaters=(0.02, 0.0799))
    controller = controller_of(reduced(bar, {"core": 340}, budget=70), horizon=horizon)
    controls, readings = closed_loop(controller.step, Truth(bar, 4.0), 200)
    assert controls.sum(axis=1).max() == pytest.approx(70)
    assert np.abs(controls @ [1, -1]).max() < 3
    assert readings[-1, 1] == pytest.approx(340, abs=0.01)


def test_a_heater_takes_over_from_its_twin_that_is_limited():
    controller = controller_of(reduced(Bar(), {"core": 340}), limits=[FIRST <= 4])
    _, readings = closed_loop(controller.step, Truth(Bar(), 4.0), 600)
    assert readings[-1, 1] == pytest.approx(340, abs=0.03)


def test_a_missing_region_comes_with_the_remedy():
    with pytest.raises(ValueError, match="Call plan with a limit on that region"):
        controller_of(model(Bar()), limits=[ps.Region("face").max <= 400])


def test_it_looks_ahead_on_a_ramp():
    controller = controller_of(model(Bar()))
    _, readings = closed_loop(controller.step, Truth(Bar(), 4.0), 150)
    misses = readings[:, 0] - RAMP(4.0 * np.arange(1, 151))
    assert np.abs(misses[20:50]).max() < 0.02
    assert misses[73] < -0.1, "It eases off before the ramp ends."


@pytest.mark.parametrize("upper", [50, 6], ids=["fewer controls", "too weak"])
def test_targets_out_of_reach_are_missed_least(upper):
    bar, targets = Bar(heaters=(0.02, 0.06)), {"left": 340, "core": 320, "right": 345}
    controller = controller_of(reduced(bar, targets, bounds=(0, upper)), NAMES)
    _, readings = closed_loop(controller.step, Truth(bar, 4.0), 2500, (0, 1, 2))
    _, gains = steady_response(bar, 2)
    gains = np.array([np.interp(list(PLACES.values()), NODES, gain) for gain in gains.T]).T
    wanted = np.array(list(targets.values()))
    least = np.linalg.norm(optimize.lsq_linear(gains, wanted - ROOM, (0, upper)).fun)
    assert np.linalg.norm(readings[-1] - wanted) == pytest.approx(least, rel=1e-4)


@pytest.mark.parametrize("left", ["free", "control", "profile"])
def test_a_target_for_the_field_is_missed_least(left):
    bar = Bar(left=left)
    solved = ps.solve(bar.problem((), target=345.0), tol=1e-4)
    truth, count = Truth(bar, 4.0), 2 + (left == "control")
    controller = controller_of(solved.model)
    data = {"wall_1": ROOM} if left == "profile" else None
    closed_loop(lambda readings: controller.step(readings, data=data), truth, 600)
    rest, gains = steady_response(bar, count)
    root = np.linalg.cholesky(truth.plain).T
    best = optimize.lsq_linear(root @ gains, root @ (345 - rest), (0, [50, 50, 400][:count]))
    miss = np.linalg.norm(root @ (truth.field - 345))
    assert miss == pytest.approx(np.linalg.norm(best.fun), rel=1e-3)


def test_bounds_rates_and_a_budget_that_vary_hold_throughout_every_step():
    def upper(t):
        return 30 + 10 * np.sin(t / 40)

    budget = ps.TimeSeries([0, 202, 400, T], [45, 15, 45, 45], kind="constant")
    limits = [
        abs(FIRST.rate) <= 0.5,
        abs(SECOND.rate) <= 1,
        (FIRST - SECOND <= -2).during(420, 700),
    ]
    controller = controller_of(reduced(Bar(), bounds=(0, upper), budget=budget), limits=limits)
    statuses = []
    controls, _ = closed_loop(logged(controller, statuses), Truth(Bar(), 4.0), 250, noise=0.05)
    times = np.minimum(4 * (np.arange(250)[:, None] + np.linspace(0, 0.999, 9)), T)
    assert controls.min() >= 0
    assert np.max(controls.max(axis=1) - upper(times).min(axis=1)) < 1e-7
    assert np.max(controls.sum(axis=1) - budget(times).min(axis=1)) == pytest.approx(0, abs=1e-12)
    assert np.abs(np.diff(controls, axis=0, prepend=0)).max(axis=0) == pytest.approx([2, 4], 1e-13)
    gaps = controls @ [1, -1]
    assert gaps[105:176].max() == pytest.approx(-2, abs=1e-12)
    assert gaps[180:].mean() > -1
    assert set(statuses) == {"optimal"}


def test_the_budget_wins_over_a_rate_that_cannot_follow_it():
    budget = ps.TimeSeries([0, 200, T], [100, 4, 4], kind="constant")
    limits, statuses = [abs(FIRST.rate) <= 0.2, abs(SECOND.rate) <= 0.2], []
    controller = controller_of(reduced(Bar(), budget=budget), horizon=5, limits=limits)
    controls, _ = closed_loop(logged(controller, statuses), Truth(Bar(), 4.0), 80)
    assert controls[50:].sum(axis=1).max() <= 4 + 1e-12
    assert np.diff(controls[45:50], axis=0) == pytest.approx(-0.8, 0.01), "It retreats early."
    assert statuses[45:52] == ["optimal", *["infeasible"] * 5, "optimal"]


def test_a_limit_that_contradicts_a_bound_leaves_the_other_controls_working():
    controller = controller_of(model(Bar(), ("right",)), ["right"], limits=[FIRST <= -5])
    controls, readings = closed_loop(controller.step, Truth(Bar(), 4.0), 200, [2])
    assert controller.status == "infeasible"
    assert not controls[:, 0].any()
    assert readings[-1, 2] == pytest.approx(340, abs=0.01)


@pytest.mark.parametrize(
    ("limit", "excess"),
    [
        (CORE <= 325, lambda y: y[:, 1] - 325),
        (abs(LEFT - CORE) <= 3, lambda y: y[:, 0] - y[:, 1] - 3),
        (CORE.rate <= 0.05, lambda y: 100 * (np.diff(y[:, 1]) / 4 - 0.05)),
        ((CORE >= 345).during(400, 500), lambda y: 345 - y[99:125, 1]),
    ],
    ids=["ceiling", "difference", "rate", "floor for a while"],
)
def test_a_soft_limit_on_a_virtual_sensor_binds_and_holds(limit, excess):
    controller = controller_of(reduced(Bar()), horizon=40, limits=[limit])
    _, readings = closed_loop(controller.step, Truth(Bar(), 4.0), 250)
    assert excess(readings).max() == pytest.approx(0, abs=0.03)


def test_noise_does_not_make_the_controls_chatter_at_a_ceiling():
    def spread(limits):
        controller = controller_of(model(Bar()), limits=limits)
        return closed_loop(controller.step, Truth(Bar(), 4.0), 600, noise=0.05)[0][300:].std(axis=0)

    assert np.all(spread([LEFT <= 330, RIGHT <= 330]) < 1.5 * spread([]))


def test_a_flow_carries_no_pulse_past_a_ceiling_beyond_the_horizon():
    bar = Bar(speed=2e-3, left="held", heaters=(0.01,))
    plant = reduced(bar, {"right": 340}, bounds=(0, 400))
    controller = controller_of(plant, ["right"], horizon=10, step=1.0, limits=[RIGHT <= 320])
    _, readings = closed_loop(controller.step, Truth(bar, 1.0), 400, [2])
    assert readings[:, 2].max() < 320.5
    assert readings[-100:, 2] == pytest.approx(320, abs=0.02)


@pytest.mark.parametrize("kind", ["state_bounds", "region", "spread"])
def test_limits_on_the_field_hold_between_the_sensors(kind):
    bar, region = Bar(), ps.Region(ufl.dx, name="bar")
    limits = {"region": [region.max <= 335], "spread": [region.spread <= 3]}.get(kind, [])
    problem = bar.problem(state_bounds=None if limits else (None, 335))
    found = ps.plan(problem, hold=20, limits=limits) if limits else ps.solve(problem, tol=1e-2)
    controller, truth, fields = controller_of(found.model, limits=limits), Truth(bar, 4.0), []
    for _ in range(200):
        truth.step(controller.step(truth.readings[[0, 2]]))
        fields.append(truth.field.copy())
    excess = np.ptp(fields, axis=1) - 3 if kind == "spread" else np.max(fields, axis=1) - 335
    assert excess.max() == pytest.approx(0, abs=0.1)


def test_a_limit_that_cannot_be_kept_and_lost_sensors_are_reported():
    controller, statuses = controller_of(model(Bar()), limits=[(CORE >= 500).during(0, 200)]), []
    controls, _ = closed_loop(logged(controller, statuses), Truth(Bar(), 4.0), 50)
    assert set(statuses) == {"limit violated"}
    assert controls[:40] == pytest.approx(50)
    for readings in ([np.nan, 300], [None, np.inf], {"left": 300}, [1e300, 300]):
        assert 0 <= controller.step(readings).min() <= 50
        assert controller.status == "reading skipped"


def test_a_model_with_no_target_and_no_alpha_follows_the_targets_that_it_is_given():
    controller = controller_of(reduced(Bar(), (), alpha=None), ["left"])
    truth = Truth(Bar(), 4.0)
    for target in (330, 315):
        step = logged(controller, [], targets={"core": target})
        assert closed_loop(step, truth, 600, [0])[1][-1, 1] == pytest.approx(target, abs=0.02)
    assert controller.estimates["core"] == pytest.approx(315, abs=1e-3)


def test_measured_data_are_answered_before_the_sensors_show_them():
    def dip(is_told):
        controller, truth, lowest = controller_of(model(Bar())), Truth(Bar(), 4.0), []
        for step in range(300):
            air = ROOM if step < 250 else 230.0
            data = {"source_1": air} if is_told else None
            lowest.append(truth.step(controller.step(truth.readings[::2], data=data), air)[0])
        return 340 - min(lowest[250:])

    assert dip(True) < dip(False) / 2


def test_a_copy_runs_on_alone_and_sensors_need_no_names():
    sensors = [ps.Sensor(PLACES["left"], target=RAMP), ps.Sensor(PLACES["core"])]
    found = ps.solve(Bar().problem(sensors=sensors), tol=1e-4).model
    controller = controller_of(found, sensors[:1], limits=[sensors[1] <= 300])
    closed_loop(controller.step, Truth(Bar(), 4.0), 30, [0])
    twin = copy.deepcopy(controller)
    ahead = [twin.step(310.0) for _ in range(5)]
    assert [controller.step(310.0) for _ in range(5)] == pytest.approx(np.array(ahead), abs=1e-7)


def test_memory_stays_flat_and_reset_repeats_the_run():
    controller = controller_of(model(Bar()), limits=[CORE <= 330])
    first, _ = closed_loop(controller.step, Truth(Bar(), 4.0), 200, noise=0.05)
    tracemalloc.start()
    for step in range(1500):
        controller.step([330.0, 331.0])
        if step == 300:
            before = tracemalloc.get_traced_memory()[0]
    growth = tracemalloc.get_traced_memory()[0] - before
    tracemalloc.stop()
    assert growth < 5000
    controller.reset()
    again, _ = closed_loop(controller.step, Truth(Bar(), 4.0), 200, noise=0.05)
    assert again == pytest.approx(first, abs=1e-7)
