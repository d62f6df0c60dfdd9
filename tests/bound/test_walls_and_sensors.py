"""The error bound with sensors and walls, against a reference that shares no code with it."""

import numpy as np
import pytest
from plate import error_of
from walls_and_sensors import Case

import dolfinx_podsnap as ps

pytestmark = pytest.mark.filterwarnings("ignore:modes =")


@pytest.mark.parametrize(("seed", "scheme"), [(0, "euler"), (1, "dg0"), (2, "dg1"), (7, "dg2")])
def test_the_bound_holds_where_the_basis_or_the_grid_is_poor(seed, scheme):
    case = Case(seed, meshes=["P1 rod"])  # one kind, so that the forms are compiled once
    problem, reference = case.problem(), case.whole().optimum(1e-5)
    fine = np.linspace(0, problem.T, 200)
    for budget in ({"grid": fine, "modes": 2 + seed % 3}, {"points": 8, "pod_tol": 0}):
        once = ps.solve_once(problem, scheme=scheme, **budget)
        assert error_of(once, reference) <= once.error_bound + reference.uncertainty
