"""Each option reaches its solver, or draws a warning."""

from contextlib import contextmanager
from unittest import mock

from mpi4py import MPI

import numpy as np
import pytest
from dolfinx import jit
from petsc4py import PETSc
from problems import heaters, space
from threadpoolctl import threadpool_info, threadpool_limits

import dolfinx_podsnap as ps


@pytest.fixture(scope="module")
def problem():
    return heaters(space("interval", 12), bounds=(0, 0.6))


@contextmanager
def in_the_database(name, value):
    PETSc.Options()[name] = value
    try:
        yield
    finally:
        del PETSc.Options()[name]


def test_every_pool_has_one_thread_during_a_call():
    seen = set()

    def profile(t):
        if not seen:
            seen.update(pool["num_threads"] for pool in threadpool_info())
        return t

    stated = heaters(space("interval", 12), target=[(profile, 1.0)])
    seen.clear()
    with threadpool_limits(2):
        once(stated)
    assert seen == {1}


def once(problem, **options):
    return ps.solve_once(problem, points=5, modes=2, petsc_options=options)


def newton_steps(problem, **options):
    return ps.locate_snapshots(problem, grid=np.linspace(0, 1, 9), petsc_options=options).iterations


@pytest.mark.parallel
@pytest.mark.skipif(not hasattr(PETSc.Options, "used"), reason="this petsc4py cannot tell")
def test_only_what_no_solver_used_draws_a_warning(problem):
    used = {"pc_type": "jacobi", "snes_max_it": 50, "locate_pc_type": "lu", "svd_type": "lapack"}
    with pytest.warns(UserWarning, match="has ksp_tpye, pc_gamg_threshold, which") as caught:
        once(problem, **used, ksp_tpye="cg", pc_gamg_threshold=0.1)
    assert [warning.filename for warning in caught] == [__file__]


@pytest.mark.parametrize(
    "name",
    ["snes_type", "locate_snes_type", "locate_pc_type", "svd_type", "pod_svd_type", "pc_type"],
)
def test_options_under_the_prefix_reach_their_solver(problem, name):
    with in_the_database(f"podsnap_{name}", "nonsense"), pytest.raises(ps.ConvergenceError):
        once(problem)


def test_the_call_goes_before_the_database(problem):
    with in_the_database("podsnap_snes_max_it", 1):
        assert sum(newton_steps(problem, snes_max_it=99)) > 1
        with pytest.raises(ps.ConvergenceError, match="snes_max_it"):
            newton_steps(problem)


def test_absolute_tolerances_stop_their_solvers(problem):
    assert newton_steps(problem, snes_atol=1e30) == [0]
    assert 0 < newton_steps(problem, snes_stol=1e30)[0] < newton_steps(problem)[0]
    options = {"pc_type": "jacobi", "ksp_atol": 1e30}
    stopped = ps.solve_full(problem, grid=[0, 0.5, 1], petsc_options=options)
    assert not stopped.state(1).x.array.any()


@pytest.mark.parametrize(
    "options", [{"snes_type": "newtontr", "snes_rtol": 0.5}, {"snes_max_funcs": 1}], ids=str
)
def test_a_failure_blames_the_option_that_caused_it(problem, options):
    with pytest.raises(ps.ConvergenceError, match=next(iter(options))):
        newton_steps(problem, **options)


def test_the_order_of_singular_values_does_not_matter(problem):
    assert once(problem, svd_smallest=None).basis.tail == pytest.approx(once(problem).basis.tail)


def test_output_compiles_as_the_solve_did(tmp_path):
    options = {"timeout": 77}
    solution = ps.solve(heaters(space("interval", 6, comm=MPI.COMM_SELF)), jit_options=options)
    with mock.patch.object(jit, "ffcx_jit", wraps=jit.ffcx_jit) as spy:
        solution.write_fields(tmp_path / "rod.pvd", times=[0])
        solution.basis.project(solution.state(1))
    assert [call.kwargs["jit_options"] for call in spy.call_args_list] == [options] * 2


def full_norm(**options):
    problem = heaters(space("triangle", 10))
    return ps.solve_full(problem, grid=[0, 0.5, 1], petsc_options=options).control.norm


UNTESTED = {"ksp_type": "richardson", "ksp_norm_type": "none"}


@pytest.mark.parametrize("options", [{"ksp_type": "none"}, UNTESTED | {"pc_type": "lu"}], ids=str)
def test_a_solver_that_tests_no_residual_is_accepted_if_it_solves(options):
    assert full_norm(**options, ksp_max_it=1) == pytest.approx(full_norm(), rel=1e-8)


@pytest.mark.parametrize(
    "options",
    [
        {"ksp_type": "none", "pc_type": "gamg"},
        {"ksp_type": "preonly", "pc_type": "jacobi"},
        {"ksp_type": "cg", "ksp_convergence_test": "skip", "pc_type": "jacobi"},
        pytest.param(UNTESTED | {"pc_type": "sor"}, marks=pytest.mark.parallel),
    ],
    ids=str,
)
def test_a_solver_that_tests_no_residual_is_refused_if_it_does_not_solve(options):
    with pytest.raises(ps.ConvergenceError, match="a large residual"):
        full_norm(**options, ksp_max_it=4)
