"""The time that a control is reported to spend on its bounds."""

import numpy as np
import pytest
from limited_rod import alone

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.summary import percent


@pytest.mark.parametrize("sign", [1, -1])
def test_a_control_that_is_not_needed_rests_on_its_bound(sign):
    """Once the source is off, the ceiling needs no cooling, and nothing holds the control at 0."""
    rod = alone()
    problem = rod.problem(
        controls={"cooler": rod.field(lambda x: -sign + 0 * x)},
        bounds=sorted((0, 5 * sign)),
        observation=0,
        target=None,
        source=ps.TimeSeries([0, 0.6, 1], [2, 0, 0], kind="constant"),
        state_bounds=(None, 0.5),
    )
    solution = ps.solve(problem, tol=1e-2)
    assert solution.control.active[0, ::sign] == pytest.approx([0.4, 0], abs=0.01)
    assert np.abs(solution.control(0.8)) < 1e-9


def test_a_brief_share_is_not_printed_as_zero():
    assert [percent(share) for share in (0, 0.003, 0.0096, 0.4)] == ["0%", "0.3%", "1%", "40%"]
