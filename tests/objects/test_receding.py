"""Solving again from ever later times."""

import pytest
from problems import heaters, space

import dolfinx_podsnap as ps


@pytest.mark.parametrize("budget", [None, 0.9])
def test_a_receding_horizon_follows_the_first_optimum_up_to_the_end(budget):
    first = latest = ps.solve(heaters(space("interval", 40), budget=budget), tol=1e-3)
    for t in (0.5, 0.9, 0.999, 1 - 1e-7):
        latest = latest.model.solve(start=t, initial=latest.reduced_state(t), tol=1e-3)
        assert latest.error_bound <= 1.01e-3 * first.control.norm
        assert latest.control(t) == pytest.approx(first.control(t), abs=1e-2)
