"""What a plan reports, writes and draws, and planning again on its model."""

import numpy as np
import pytest
from bar import Bar
from launch import ROOT
from pictures import has_curves

import dolfinx_podsnap as ps

STORED = ROOT / "tests/data/model_format_3.npz"


def bake(bar, **given):
    """The heater at the end is cheap, but makes the bar uneven."""
    return ps.plan(
        bar.problem("all", "end", bounds=(0, 4), budget=5, **given),
        hold=0.1,
        minimise=ps.Energy({"all": 2, "end": 1}),
        limits=[
            (bar.whole.min >= 1).during(0.6, 1),
            bar.whole.spread <= 0.2,
            abs(bar.far.rate) <= 3,
            abs(ps.Actuator("end").rate) <= 5,
        ],
    )


@pytest.fixture(scope="module")
def bar():
    return Bar(loss=0.5)


@pytest.fixture(scope="module")
def plan(bar):
    return bake(bar)


def test_the_report_has_a_line_for_each_limit(plan):
    lines = str(plan).splitlines()
    assert isinstance(plan, ps.Solution) and lines[0].startswith("least energy")
    for limit in plan.limits:
        (line,) = [line for line in lines if line.startswith(f"  {limit.name} ")]
        assert f" {limit.margin:.3g} " in line and f" {limit.price:.3g} " in line
        assert ("never" in line) == (len(limit.binding) == 0) == (limit.price == 0)
    assert [limit.price > 0 for limit in plan.limits[:2]] == [True, True]


def test_a_price_is_the_slope_of_the_objective(bar, plan):
    limits = [(bar.whole.min >= 1).during(0.6, 1), bar.whole.spread <= 0.202]
    eased = plan.model.plan(limits=[*limits, abs(bar.far.rate) <= 3, abs(ps.Actuator(1).rate) <= 5])
    assert (plan.cost - eased.cost) / 0.002 == pytest.approx(plan.limits[1].price, rel=0.1)


def test_the_csv_is_the_table(plan, tmp_path):
    plan.write_csv(tmp_path / "table.csv")
    assert (tmp_path / "table.csv").read_text().startswith("t,all,end\n")
    rows = np.loadtxt(tmp_path / "table.csv", delimiter=",", skiprows=1)
    assert np.array_equal(rows, np.column_stack([plan.grid[:-1], plan.table]))


def test_read(bar, plan):
    field = plan.state(0.37).x.array
    assert plan.read(bar.whole.spread, 0.37) == pytest.approx(np.ptp(field))
    assert plan.read("bar.min", [0.37]) == pytest.approx([field.min()])
    near, far = plan.readings(plan.grid).T
    assert plan.read(2 * bar.near - abs(bar.far), plan.grid) == pytest.approx(2 * near - abs(far))
    assert plan.read(bar.far.rate, plan.grid[:-1]) == pytest.approx(np.diff(far) / 0.1)
    jumps = np.diff(plan.table[:, 1], prepend=plan.table[0, 1]) / 0.1
    assert plan.read(ps.Actuator("end").rate, plan.grid[:-1]) == pytest.approx(jumps)
    with pytest.raises(ValueError, match=r"Nothing is named 'lid'.*bar\.spread"):
        plan.read("lid", 0)


@pytest.mark.parallel
def test_a_simulation_reads_what_its_model_does_not_hold(comm):
    bar = Bar(comm)
    run = ps.simulate(bar.problem("end"), 3.0, tol=1e-6)
    assert run.read(bar.whole.mean, [0.5, 1]) == pytest.approx([1.5, 3])
    assert run.read(bar.whole.max - ps.Sensor(0.0), 0.5) == pytest.approx(0, abs=1e-9)
    assert run.read(bar.far, 0.5) == run.readings(0.5)[1]


def test_the_picture_shows_the_table_and_each_limit(plan, tmp_path):
    figure = ps.plot.overview(plan, tmp_path / "plan.png")
    titles = [ax.get_title().split(";")[0] for ax in figure.axes]
    assert titles == ["control", "sensors", *(limit.name for limit in plan.limits)]
    assert has_curves(tmp_path / "plan.png")
    assert len(ps.plot.internals(plan, tmp_path / "internals.png").axes) == 3


def test_a_saved_model_plans_again(plan, tmp_path):
    plan.model.save(tmp_path / "model.npz")
    for model in (ps.load_model(tmp_path / "model.npz"), ps.load_model(STORED)):
        again = model.plan()
        assert again.cost == pytest.approx(plan.cost, rel=1e-3)
        assert [x.name for x in again.limits] == [x.name for x in plan.limits]
        whole = ps.Region("bar")
        fast = model.plan(minimise=ps.Time(until=[whole.min >= 1]), limits=[], budget=2)
        # The even heater alone gives 4 (1 - exp(-t/2)), which passes 1 at t = 0.575.
        assert (fast.cost, fast.cost_gap) == pytest.approx((0.6, 0))
        assert fast.read(ps.Sensor("near"), 1) >= 1
        with pytest.raises(ValueError, match="no name"):
            model.plan(limits=[ps.Sensor(0.9) <= 1])


def test_the_rest_of_a_plan_is_the_plan_of_the_rest(plan):
    rest = plan.model.plan(start=0.3, initial=plan.reduced_state(0.3))
    assert rest.grid == pytest.approx(plan.grid[3:])
    spent = 0.1 * plan.table[:3].sum(axis=0) @ [2, 1]
    assert rest.cost - rest.cost_gap <= plan.cost - spent
    assert rest.cost == pytest.approx(plan.cost - spent, rel=0.02)


def test_a_model_keeps_state_bounds_only_at_its_own_dofs(bar):
    plan = ps.plan(bar.problem("end", target=2, bounds=(0, 9), state_bounds=(None, 2.1)), hold=0.1)
    assert plan.limit_error_bound == {"state_bounds": 0}
    with pytest.warns(UserWarning, match="holds only"):
        again = plan.model.plan(state_bounds=(None, 2.05))
    assert again.limit_error_bound["state_bounds"] == np.inf
    assert max(again.state(t).x.array.max() for t in again.grid) == pytest.approx(2.05, abs=2e-3)


def test_the_model_of_solve_plans_too(bar):
    problem = bar.problem("end", target=1, alpha=1e-3, bounds=(0, 9))
    limits = [bar.near <= 1.05, bar.far.rate <= 2]
    plan, expected = ps.solve(problem).model.plan(limits=limits), ps.plan(problem, limits=limits)
    assert plan.cost == pytest.approx(expected.cost, rel=2 * plan.accuracy / np.sqrt(2 * plan.cost))
    assert min(limit.margin for limit in plan.limits) >= 0


def test_without_a_proof_there_is_no_gap_and_less_work(bar):
    problem = bar.problem("end", target=2, bounds=(0, 9))
    proven, estimated = (ps.plan(problem, limits=[bar.near <= 2], prove=x) for x in (True, False))
    assert estimated.cost_gap is None and "estimates" in str(estimated)
    assert estimated.model.size < proven.model.size
    assert estimated.cost == pytest.approx(proven.cost, rel=1e-3)


def test_a_time_limit_hands_over_the_first_plan(bar):
    with pytest.raises(ps.ToleranceError, match="time limit") as caught:
        ps.plan(bar.problem("end", target=2, bounds=(0, 9)), hold=1 / 200, time_limit=0)
    assert caught.value.solution.read("near", 1) == pytest.approx(2, abs=0.5)
