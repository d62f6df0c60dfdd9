"""Limits whose verdict follows from the data alone."""

import numpy as np
import pytest
from problems import heaters, space

import dolfinx_podsnap as ps


def test_a_budget_of_zero_leaves_the_zero_control():
    problem = heaters(space("interval", 8), bounds=(0, 5), budget=0)
    assert ps.solve(problem, tol=1e-2).control.norm == 0


def test_the_controls_are_off_while_the_budget_is_zero():
    budget = ps.TimeSeries([0, 0.4, 0.6, 1], [9, 0, 9, 9], kind="constant")
    problem = heaters(space("interval", 8), bounds=(0, 5), budget=budget)
    control = ps.solve(problem, tol=1e-2).control
    assert not control(np.linspace(0.41, 0.59, 7)).any()
    assert control.norm > 0


@pytest.mark.parametrize("deficit", [1e-6, 1.0])
def test_lower_bounds_that_add_up_to_more_than_the_budget_are_infeasible(deficit):
    problem = heaters(space("interval", 8), bounds=(0, 5), budget=-deficit)
    with pytest.raises(ps.InfeasibleError, match=f"budget.*excess is {deficit:.3g},") as raised:
        ps.solve(problem, tol=1e-2)
    assert raised.value.solution.control.norm == 0


def test_a_start_far_above_the_ceiling_is_named_and_hardly_exceeded():
    problem = heaters(space("interval", 8), bcs=[], bounds=(0, 50), state_bounds=(None, -2))
    with pytest.raises(ps.InfeasibleError, match=r"start is outside.* by 2 ") as raised:
        ps.solve(problem, tol=1e-2)
    states = [raised.value.solution.state(t).x.array.max() for t in np.linspace(0, 1, 21)]
    assert max(states) <= 0.05 * 2


def test_a_budget_that_is_lifted_by_a_huge_number_still_leaves_room_before():
    def cost(later):
        budget = ps.TimeSeries([0, 0.9, 1], [0.9, later, later], kind="constant")
        return ps.solve(heaters(space("interval", 8), budget=budget), tol=1e-3).cost

    assert cost(1e20) == pytest.approx(cost(10), rel=1e-3)


def test_a_budget_that_touches_zero_as_a_function_is_feasible():
    def budget(t):
        return max(0.0, np.sin(7 * t))

    found = ps.solve(heaters(space("interval", 8), budget=budget), tol=1e-2)
    assert found.control(0.6).sum() <= 1e-9 < found.control.norm
