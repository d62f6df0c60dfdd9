"""Plans of nonlinear problems, against a plain time loop, closed forms and a general optimiser."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from hot_parts import Rod
from reference_time_loop import TimeLoop
from scipy import integrate, optimize

import dolfinx_podsnap as ps

CELLS, MIDDLE = 12, ps.Sensor(0.5, name="middle")


@pytest.fixture(scope="module")
def rod():
    return Rod(CELLS)


@pytest.fixture(scope="module")
def loop():
    """The rod on one rank, and its dofs from left to right."""
    keywords = Rod(CELLS, MPI.COMM_SELF).keywords
    return TimeLoop(keywords), np.argsort(keywords["V"].tabulate_dof_coordinates()[:, 0])


def truth(loop, plan):
    times, states = loop[0].respond(plan.grid, plan.table, steps=24)
    return times, states[:, loop[1]]


@pytest.mark.parallel
def test_a_torch_and_a_fan_keep_a_ceiling_in_a_plain_time_loop(rod, loop):
    problem = rod.problem(sensors=[MIDDLE], state_bounds=(None, 1.8), alpha=None)
    plan = ps.plan(problem, hold=0.125, accuracy=2e-3)
    times, states = truth(loop, plan)
    assert 1.8 - 2e-3 < states.max() <= 1.8
    assert plan.readings(times)[:, 0] == pytest.approx(states[:, CELLS // 2], abs=2e-3)
    assert plan.limits[0].margin == pytest.approx(1.8 - states.max(), abs=2e-3)
    assert plan.table[:, 1].max() > 0.1 and plan.cost_gap is None


@pytest.mark.slow
def test_no_general_optimiser_finds_a_table_of_less_energy(rod, loop):
    limits = [(MIDDLE >= 1.6).during(0.75, 1), ps.Region(ufl.dx).max <= 2.2]
    plan = ps.plan(rod.problem(), hold=0.25, minimise=ps.Energy(), limits=limits, accuracy=1e-3)

    def margins(powers):
        table = np.column_stack([powers, np.zeros(4)])  # The fan costs energy, and only cools.
        times, states = loop[0].respond(plan.grid, table, steps=8)
        middle = states[times >= 0.75 - 1e-9][:, loop[1][CELLS // 2]]
        return np.append(middle - 1.6, 2.2 - states.max(axis=1))

    rival = optimize.minimize(
        lambda powers: powers.mean(),
        np.full(4, 3.0),
        method="SLSQP",
        bounds=[(0, 8)] * 4,
        constraints={"type": "ineq", "fun": margins},
        options={"eps": 1e-4, "ftol": 1e-5},
    )
    assert rival.success and plan.cost == pytest.approx(rival.fun, rel=3e-3)


def uniform(rod, **changes):
    """A rod of one temperature, with ``(1 + y/2) y' = u - y⁴/5``: it radiates at both ends."""
    s = rod.s
    stiffness = 1e5 * s.y.dx(0) * s.v.dx(0) * ufl.dx
    return rod.problem(stiffness=stiffness, controls=[1.0], bounds=(0, 8), **changes)


def test_the_least_time_is_that_of_full_power(rod):
    least = integrate.quad(lambda y: (1 + y / 2) / (8 - y**4 / 5), 1, 2.2)[0]
    plan = ps.plan(uniform(rod), hold=0.04, minimise=ps.Time(until=[MIDDLE >= 2.2]))
    assert plan.cost == pytest.approx(0.04 * np.ceil(least / 0.04))


def test_the_least_peak_power_is_the_constant_one_that_just_arrives(rod):
    def lateness(power):
        return integrate.quad(lambda y: (1 + y / 2) / (power - y**4 / 5), 1, 2)[0] - 1

    limits, peak = [(MIDDLE >= 2).during(1, 1)], ps.Peak(ps.Actuator(0))
    plan = ps.plan(uniform(rod), hold=0.1, minimise=peak, limits=limits, accuracy=1e-4)
    assert plan.cost == pytest.approx(optimize.brentq(lateness, 3.3, 8), rel=2e-4)


def test_a_limit_on_the_rate_is_followed_through_the_capacity(rod):
    limits = [MIDDLE.rate <= 0.5]
    plan = ps.plan(uniform(rod, target=3.0, alpha=None), hold=0.1, limits=limits, accuracy=1e-4)
    assert plan.read(MIDDLE, plan.grid) == pytest.approx(1 + 0.5 * plan.grid, abs=1e-3)


@pytest.mark.parallel
def test_a_floor_that_radiation_forbids_is_refused_with_its_least_violation(rod):
    with pytest.raises(ps.InfeasibleError, match=r"middle >= 3 .* only near") as refusal:
        ps.plan(uniform(rod), hold=0.1, limits=[(MIDDLE >= 3).during(1, 1)])
    best = integrate.solve_ivp(lambda t, y: (8 - y**4 / 5) / (1 + y / 2), (0, 1), [1.0], rtol=1e-9)
    assert refusal.value.solution.limits[0].margin == pytest.approx(best.y[0, -1] - 3, abs=0.01)


def test_dirichlet_values_may_be_planned_and_prescribed(rod):
    problem = rod.problem(
        controls=[rod.wall(1)],
        bounds=(1, 3),
        bcs=[(lambda t: 1 + t / 2, rod.wall(0))],
        sensors=[ps.Sensor(0.75, name="near", upper=1.7)],
        target=2.5,
    )
    plan, times = ps.plan(problem, hold=0.25, accuracy=5e-3), np.linspace(0.01, 1, 100)
    readings = ps.simulate(problem, plan.control, tol=1e-4).readings(times)
    assert plan.readings(times) == pytest.approx(readings, abs=5e-3)
    assert 1.69 < readings.max() <= 1.7


def test_a_model_plans_again_on_its_mesh_and_keeps_its_specification(rod):
    whole = ps.Region(ufl.dx, name="whole")
    first = ps.plan(rod.problem(alpha=None), hold=0.25, limits=[whole.max <= 1.8])
    again = first.model.plan(bounds=(0, [2, 3]))
    assert len(again.table) == 4 and again.table[:, 0].max() <= 2
    cooler = again.model.plan(limits=[ps.Region("whole").max <= 1.3])
    assert cooler.read("whole.max", np.linspace(0, 1, 81)).max() == pytest.approx(1.3, abs=2e-3)
