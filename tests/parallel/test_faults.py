"""What users of neighbouring libraries report: hangs, silent failures and leaks."""

import contextlib
import gc
import re
import resource

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import mpirun
from petsc4py import PETSc
from problems import heaters, interval_on_last_rank, space

import dolfinx_podsnap as ps
from dolfinx_podsnap._mesh.adaptive import optimal_control as search

pytestmark = pytest.mark.timeout(900)
STARVED = {"ksp_type": "cg", "pc_type": "none", "ksp_max_it": 2}
GRID = np.linspace(0, 1, 5)


@pytest.fixture(scope="module")
def problem():
    return heaters(space("interval", 20))


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("call", "arguments", "named"),
    [
        (ps.solve, {"tol": -1}, "tol"),
        (ps.solve, {"tol": 0}, "atol"),
        (ps.solve, {"atol": np.nan}, "atol"),
        (ps.solve, {"coarse": "mesh"}, "coarse"),
        (ps.solve, {"petsc_options": "-ksp_view"}, "petsc_options"),
        (ps.solve_once, {"modes": 2}, "points and grid"),
        (ps.solve_once, {"points": 5}, "modes and pod_tol"),
        (ps.solve_once, {"points": 5.5, "modes": 2}, "points"),
        (ps.solve_once, {"points": 10**9, "modes": 2}, "points.*limit"),
        (ps.solve_once, {"points": 5, "modes": 10**9}, "modes.*limit"),
        (ps.solve_once, {"points": 5, "modes": 2, "scheme": "rk4"}, "scheme"),
        (ps.solve_once, {"points": 5, "modes": 2, "inner_product": "H2"}, "inner_product"),
        (ps.solve_once, {"points": 5, "modes": 2, "state_refinements": -1}, "state_refinements"),
        (ps.solve_once, {"points": 5, "modes": 2, "snapshot_control": [1] * 3}, "snapshot_control"),
        (ps.solve_full, {"grid": [0, 0.5]}, "grid"),
        (ps.solve_full, {"grid": [0, 0.6, 0.5, 1]}, "grid"),
        (ps.locate_snapshots, {"points": 1}, "points"),
        (ps.locate_snapshots, {"points": 5, "tol": 1}, "points and tol"),
    ],
)
def test_wrong_argument_is_named(problem, call, arguments, named):
    with pytest.raises((ValueError, TypeError), match=named):
        call(problem, **arguments)


@pytest.mark.parallel
def test_wrong_argument_on_one_rank_raises_on_all(comm, problem):
    with pytest.raises(ValueError, match="modes"):
        ps.solve_once(problem, points=5, modes=0 if comm.rank == comm.size - 1 else 2)


@pytest.mark.parallel
def test_solver_failure_on_one_rank_raises_on_all(problem, monkeypatch):
    def fail(*args, **kwargs):
        raise np.linalg.LinAlgError("only the first rank optimises")

    monkeypatch.setattr(search, "attempt", fail)
    with pytest.raises(np.linalg.LinAlgError, match="first rank"):
        ps.solve(problem)


@pytest.mark.parallel
@pytest.mark.parametrize(
    ("call", "arguments", "options", "named"),
    [
        (ps.solve, {}, STARVED, "ksp_max_it"),
        (ps.solve, {}, {"ksp_type": "preonly", "pc_type": "jacobi"}, "pc_type"),
        (ps.solve, {}, {"pc_type": "no_such_thing"}, "petsc_options"),
        (ps.solve, {}, {"snes_max_it": 1}, "snes_max_it"),
        (ps.solve_full, {"grid": GRID}, STARVED, "ksp_max_it"),
        (ps.locate_snapshots, {"points": 9}, {"snes_max_it": 1}, "snes_max_it"),
        (ps.locate_snapshots, {"points": 9}, STARVED | {"ksp_type": "gmres"}, "ksp_max_it"),
    ],
)
def test_failed_solve_names_the_option(problem, call, arguments, options, named):
    before = PETSc.Options().getAll()
    with pytest.raises(ps.ConvergenceError, match=named):
        call(problem, petsc_options=options, **arguments)
    assert PETSc.Options().getAll() == before


def test_options_take_effect_and_stay_apart(problem, capfd):
    database = PETSc.Options()
    database["mine_ksp_rtol"] = "1e-9"
    before, options = database.getAll(), {"mat_mumps_icntl_7": 6, "ksp_view": None}
    try:
        direct = ps.solve(problem, petsc_options=options, petsc_options_prefix="mine_")
        assert database.getAll() == before
    finally:
        del database["mine_ksp_rtol"]
    shown = capfd.readouterr().out
    assert "(mine_)" in shown and re.search(r"INFOG\(7\).*: 6", shown)
    assert options == {"mat_mumps_icntl_7": 6, "ksp_view": None}

    iterative = ps.solve(problem, petsc_options={"pc_type": "gamg", "ksp_converged_reason": None})
    shown = capfd.readouterr().out
    assert "CONVERGED_RTOL" in shown and "INFOG" not in shown
    assert iterative.control.distance(direct.control) <= iterative.error_bound + direct.error_bound


@pytest.mark.parallel
def test_ranks_solve_apart_on_a_sub_communicator(comm):
    group = comm.Split(min(comm.rank, 1))
    upper = 0.6 if comm.rank == 0 else 0.4
    solutions = [
        ps.solve(heaters(space("interval", 12, comm=ranks), bounds=(0, upper)), tol=1e-3)
        for ranks in (group, MPI.COMM_SELF)
    ]
    assert solutions[0].control(0.7).max() == upper
    assert solutions[0].cost == pytest.approx(solutions[1].cost, rel=1e-8)


@pytest.mark.parallel
def test_empty_first_rank(comm):
    domain = interval_on_last_rank(comm, 12)
    lopsided = heaters(fem.functionspace(domain, ("Lagrange", 1)))
    alone = heaters(space("interval", 12, comm=MPI.COMM_SELF))
    assert comm.allgather(domain.topology.index_map(1).size_local)[-1] == 12
    for call in (
        lambda p: ps.solve(p, tol=1e-2),
        lambda p: ps.solve_full(p, grid=GRID, scheme="dg1"),
        lambda p: ps.locate_snapshots(p, points=6),
    ):
        assert call(lopsided).control.distance(call(alone).control) < 1e-8


@pytest.mark.parallel
def test_garbage_collection_on_one_rank(comm, problem):
    solution = ps.solve(problem, tol=1e-2)
    cost, cycle = solution.cost, [solution, solution.state(0.5), solution.basis.modes[0]]
    cycle.append(cycle)
    del solution, cycle
    if comm.rank == 0:
        gc.collect()
    assert ps.solve(problem, tol=1e-2).cost == pytest.approx(cost, rel=1e-12)


@pytest.mark.parallel
def test_many_fields_use_no_communicators(problem):
    solution = ps.solve(problem, tol=1e-2)
    fields = [solution.state(1.0) for _ in range(1500)]  # MPICH has 2048, and a Function takes 2
    assert np.array_equal(fields[0].x.array, fields[-1].x.array)


def free_communicators():
    gc.collect()
    taken = []
    with contextlib.suppress(MPI.Exception):
        while len(taken) < 5000:
            taken.append(MPI.COMM_SELF.Dup())
    for communicator in taken:
        communicator.Free()
    return len(taken)


@pytest.mark.parallel
def test_solves_on_new_meshes_give_all_communicators_back():
    def run():
        V = space("interval", 6)
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        forms = {"mass": 2 * y * v * ufl.dx, "stiffness": (y.dx(0) + y) * v.dx(0) * ufl.dx}
        problem = heaters(V, bounds=None, target=1.0, initial=1.0, **forms)
        ps.solve_once(problem, points=6, modes=2, coarse=problem, state_refinements=1)
        ps.solve_full(problem, grid=GRID)
        with pytest.raises(ps.ConvergenceError):
            ps.locate_snapshots(problem, points=6, petsc_options=STARVED)

    run()
    before = free_communicators()
    run()
    assert free_communicators() == before


def resident_megabytes():
    with open("/proc/self/statm") as usage:
        return int(usage.read().split()[1]) * resource.getpagesize() / 1e6


@pytest.mark.slow
def test_many_solves_keep_memory_flat(tmp_path):
    """On two ranks, since PETSc defers freeing parallel objects. The limit is 33 kB a solve."""
    assert float(mpirun(2, __file__, cwd=tmp_path).split()[-1]) < 2


def test_grid_of_5000_points():
    problem, grid = heaters(space("interval", 8)), np.linspace(0, 1, 5000) ** 1.1
    before, exact = resident_megabytes(), ps.solve(problem, tol=1e-8)
    once = ps.solve_once(problem, grid=grid, modes=7, scheme="dg1")
    assert once.control.distance(exact.control) <= once.error_bound + exact.error_bound < 1e-6
    assert resident_megabytes() - before < 300


@pytest.mark.slow
def test_more_step_sizes_than_communicators():
    problem, grid = heaters(space("interval", 3), bounds=None), np.linspace(0, 1, 2100) ** 1.1
    assert ps.perturbation(problem, 0, grid=grid, scheme="dg0").norm == pytest.approx(
        ps.perturbation(problem, 0, grid=np.linspace(0, 1, 200)).norm, rel=0.01
    )


def test_equal_bounds_fix_the_control():
    solution = ps.solve(heaters(space("interval", 8), bounds=([0.5, 0], [0.5, 1])))
    assert np.all(solution.control(np.linspace(0, 1, 50))[:, 0] == 0.5)
    assert solution.error_bound <= 1e-4 * solution.control.norm


def test_one_free_dof():
    # y' + 12 y = 3u/2 and the cost is ∫ (y - 3/2)²/3 + α u². Far from both ends it is steady.
    problem = heaters(space("interval", 2), T=10, controls=[1], target=1, bounds=None, alpha=1e-2)
    steady = (1 / 8) * (3 / 2) / 3 / ((1 / 8) ** 2 / 3 + 1e-2)
    assert ps.solve(problem, tol=1e-8).control(5) == pytest.approx([steady], rel=1e-7)


@pytest.mark.slow
def test_work_on_the_mesh_does_not_grow_with_the_grid():
    problem = heaters(space("triangle", 24))
    few, many = (ps.solve_once(problem, points=n, modes=5).counts for n in (20, 200))
    assert many["assemblies"] == few["assemblies"] == 6
    assert many["setups"] <= few["setups"] <= 4
    assert many["solves"] <= 1.5 * few["solves"]


@pytest.mark.slow
def test_heaters_take_one_setup_and_fewer_solves_than_a_simulation():
    def shapes(x):
        centres = [(a, b) for a in (0.25, 0.75) for b in (0.25, 0.75)]
        return [ufl.exp(-50 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) for a, b in centres]

    def target(x, t):
        bump = ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
        return 0.1 * (1 + x[0]) * bump * (1 + ufl.tanh((t - 0.5) / 0.01)) / 2

    V = space("triangle", 48)
    changes = {"controls": lambda x, t: shapes(x), "target": lambda x, t: target(x, t)}
    counts = ps.solve(heaters(V, alpha=1e-4, **changes)).counts
    assert (counts["setups"], counts["assemblies"]) == (1, 8)
    assert counts["solves"] < 60


if __name__ == "__main__":
    small, used = heaters(space("interval", 6), bounds=None, target=1.0), []
    for _ in range(80):
        ps.solve_once(small, grid=GRID, modes=2).state(1)
        used.append(resident_megabytes())
    growth = MPI.COMM_WORLD.allreduce(used[-1] - used[19], op=MPI.MAX)
    if MPI.COMM_WORLD.rank == 0:
        print(growth)
