"""The error bound, against a reference that shares no code with the package."""

from mpi4py import MPI

import numpy as np
import pytest
import random_problems
import ufl
from dolfinx import fem
from problems import heaters, space

import dolfinx_podsnap as ps

pytestmark = pytest.mark.filterwarnings("ignore:modes =")
SLOW = pytest.mark.slow
QUICK_SEEDS, MORE_SEEDS = (2, 4, 5, 7, 9), (0, 1, 3, 6, 8, 10, 11, 12, 13, 48)


def error_of(solution, reference):
    return reference.distance(solution.control, solution.control.breaks)


@pytest.mark.parametrize("seed", [*QUICK_SEEDS, *(pytest.param(s, marks=SLOW) for s in MORE_SEEDS)])
def test_true_error_is_below_the_bound(seed):
    case = random_problems.draw(seed)
    problem, reference = ps.ControlProblem(case.V, **case.arguments), case.reference()
    solution = ps.solve(problem, tol=case.tol)
    assert error_of(solution, reference) <= solution.error_bound + reference.uncertainty
    if reference.norm > 1e-12:
        assert solution.error_bound <= case.tol * solution.control.norm

    # On a fixed budget, the basis and the grid take turns to be the cause.
    scheme = ("euler", "dg0", "dg1", "dg2")[seed % 4]
    fine = np.linspace(0, problem.T, 200)
    for budget in ({"grid": fine, "modes": 1 + seed % 3}, {"points": 8, "pod_tol": 0}):
        once = ps.solve_once(problem, scheme=scheme, **budget)
        assert error_of(once, reference) <= once.error_bound + reference.uncertainty


def test_the_largest_share_names_what_to_refine():
    problem = heaters(space("interval", 16))

    def shares(points, modes):
        return ps.solve_once(problem, grid=np.linspace(0, 1, points), modes=modes).error_by_cause

    few_modes, few_points, both_ample = shares(101, 1), shares(4, 15), shares(101, 15)
    assert few_modes["basis"] > 0.9 * sum(few_modes.values()) > 100 * both_ample["basis"]
    assert few_points["time"] > 0.9 * sum(few_points.values()) > 100 * both_ample["time"]


@pytest.mark.parametrize("seed", [pytest.param(0, marks=SLOW), 5, 9])
def test_bound_covers_sloppy_linear_solves(seed):
    case = random_problems.draw(seed)
    sloppy = {"ksp_type": "gmres", "pc_type": "jacobi", "ksp_rtol": 1e-2}
    problem, reference = ps.ControlProblem(case.V, **case.arguments), case.reference()
    solution = ps.solve_once(problem, points=60, modes=4, petsc_options=sloppy)
    exact_solves = ps.solve_once(problem, points=60, modes=4)
    assert error_of(solution, reference) <= solution.error_bound
    assert solution.error_bound >= 0.999 * exact_solves.error_bound


@pytest.mark.parallel
def test_solve_agrees_across_ranks(comm):
    alone, shared = (
        ps.solve(heaters(space("triangle", 8, comm=ranks)), tol=1e-5)
        for ranks in (MPI.COMM_SELF, comm)
    )
    assert np.array_equal(shared.grid, alone.grid)
    assert shared.control.distance(alone.control) <= 1e-8 * alone.control.norm
    assert len(set(comm.allgather(shared.control([0.3, 0.9]).tobytes()))) == 1


def test_coarse_mesh_or_none_give_the_same_control():
    problem = heaters(space("triangle", 12))
    chosen, given = (ps.solve(problem, coarse=c) for c in (None, heaters(space("triangle", 3))))
    assert chosen.control.distance(given.control) <= chosen.error_bound + given.error_bound


def test_without_conduction_the_space_stops_growing():
    V = space("triangle", 6)
    walls = [fem.dirichletbc(2.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)]
    problem = heaters(V, stiffness=0, bcs=walls, bounds=None)
    solution = ps.solve(problem)
    full = ps.solve_full(problem, grid=np.linspace(0, 1, 200))
    assert solution.control.distance(full.control) <= solution.error_bound + 1e-8


def test_a_model_of_zero_data_does_not_pass_new_data_off_as_zero():
    model = ps.solve(heaters(space("interval", 8), target=[(0.0, 1.0)])).model
    with pytest.raises(ps.ToleranceError, match="basis"):
        model.solve(target=[np.sin])


def test_a_tiny_saturated_control_is_not_taken_for_zero():
    solution = ps.solve(heaters(space("interval", 8), alpha=1.0, bounds=(0, 1e-10)), tol=1e-2)
    assert solution.error_bound <= 1e-2 * solution.control.norm


def test_a_penalty_wall_does_not_hide_a_negative_eigenvalue():
    V = space("interval", 24)
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    stiffness = (y.dx(0) * v.dx(0) - 20 * y * v) * ufl.dx + 3e11 * y * v * ufl.ds
    with pytest.raises(ValueError, match="stiffness must be positive semidefinite"):
        ps.solve(heaters(V, stiffness=stiffness, bcs=None))


def test_absolute_tolerance():
    solution = ps.solve(heaters(space("interval", 16)), tol=0, atol=1e-6)
    assert 1e-8 < solution.error_bound <= 1e-6


def test_too_few_points_raise_with_the_best_solution():
    problem = heaters(space("interval", 16))
    with pytest.raises(ps.ToleranceError, match=r"time grid.*max_points") as caught:
        ps.solve(problem, tol=1e-8, max_points=25)
    best, exact = caught.value.solution, ps.solve(problem, tol=1e-8)
    assert len(best.grid) <= 25
    assert 1e-8 < best.control.distance(exact.control) <= best.error_bound + exact.error_bound


@pytest.mark.parallel
def test_round_off_raises_with_the_best_solution():
    with pytest.raises(ps.ToleranceError, match="round-off") as caught:
        ps.solve(heaters(space("interval", 4), alpha=1e-8, bounds=None), tol=1e-15)
    best = caught.value.solution
    assert 1e-15 < best.error_bound / best.control.norm < 1e-7


@pytest.mark.parametrize(
    "changes",
    [
        {"target": -1.0},
        {"target": None},
        {"target": lambda x, t: (x[0] - 0.5) * ufl.sin(t), "controls": [1.0], "bounds": None},
        {"observation": 0},
        {"target": None, "bounds": (0, lambda t: 0.2 + t / 4)},
    ],
    ids=["heaters stay off", "all data zero", "no overlap", "no cost", "moving bound"],
)
def test_zero_optimum(changes):
    solution = ps.solve(heaters(space("interval", 16), **changes))
    assert solution.control.norm < 1e-12
    assert solution.error_bound < 1e-5
