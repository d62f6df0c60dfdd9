"""The error bound with sensors and walls, against a reference that shares no code with it."""

import numpy as np
import pytest
from plate import error_of
from walls_and_sensors import Case

import dolfinx_podsnap as ps

pytestmark = pytest.mark.filterwarnings("ignore:modes =")


@pytest.mark.parametrize("seed", [0, 1, 2, 3, 5, 7])
def test_true_error_is_below_the_bound_with_walls_and_sensors(seed):
    case = Case(seed, meshes=["P1 rod"])  # one kind, so that the forms are compiled once
    problem, reference = case.problem(), case.reference()
    solution = ps.solve(problem, tol=case.tol)
    assert error_of(solution, reference) <= solution.error_bound + reference.uncertainty
    assert solution.error_bound <= case.tol * solution.control.norm
    assert solution.cost == pytest.approx(reference.cost, rel=10 * case.tol)

    # On a fixed budget, the basis and the grid take turns to be the cause.
    scheme, fine = ("euler", "dg0", "dg1", "dg2")[seed % 4], np.linspace(0, problem.T, 200)
    for budget in ({"grid": fine, "modes": 2 + seed % 3}, {"points": 8, "pod_tol": 0}):
        once = ps.solve_once(problem, scheme=scheme, **budget)
        assert error_of(once, reference) <= once.error_bound + reference.uncertainty
