"""`prove=False`: an estimate in place of the bound, held against references and for less work."""

from mpi4py import MPI

import numpy as np
import pytest
import random_problems
import work_record
from problems import heaters, space

import dolfinx_podsnap as ps


@pytest.mark.parametrize("seed", [0, 2, 12, 201, 208])
def test_the_estimate_is_at_least_half_of_the_true_error(seed):
    case = random_problems.draw(seed)
    found = ps.solve(ps.ControlProblem(case.V, **case.arguments), tol=case.tol, prove=False)
    reference = case.reference()
    error = reference.distance(found.control, found.control.breaks) - reference.uncertainty
    assert error / 2 <= found.error_estimate <= case.tol * found.control.norm
    assert found.error_bound is found.state_error_bound is found.cost_gap is None
    assert not any(each.certified for each in found.rounds)


@pytest.mark.parametrize("make", [work_record.duct, work_record.hot_plate])
def test_it_takes_fewer_solves_than_a_proof(make):
    proven, found = (ps.solve(make(), tol=1e-3, prove=prove) for prove in (True, False))
    assert found.counts["solves"] < 0.8 * proven.counts["solves"]
    assert found.control.distance(proven.control) <= found.error_estimate + proven.error_bound


def test_a_ceiling_is_kept_on_the_mesh():
    problem = work_record.square(state_bounds=(None, 1.4))
    found = ps.solve(problem, tol=1e-2, prove=False)
    true = ps.simulate(problem, found.control, tol=1e-5)
    hottest = max(true.state(t).x.array.max() for t in np.linspace(0, 1, 41))
    assert found.limit_error_bound is None
    assert hottest == pytest.approx(1.4, rel=1e-2)


def test_a_simulation_is_as_close_as_it_estimates():
    problem, control = work_record.duct(), [np.sin, work_record.step_up]
    found = ps.simulate(problem, control, tol=1e-3, prove=False)
    true = ps.simulate(problem, control, tol=1e-6)
    times = (np.arange(30) + 0.5) / 5
    squares = [np.mean((found.state(t).x.array - true.state(t).x.array) ** 2) for t in times]
    volume_times_duration = 3 * 6
    assert found.state_error_bound is None
    assert np.sqrt(volume_times_duration * np.mean(squares)) / 2 <= found.error_estimate


def test_its_model_estimates_too_even_from_a_file(tmp_path):
    problem = heaters(space("interval", 30, comm=MPI.COMM_SELF))
    ps.solve(problem, tol=1e-4, prove=False).model.save(tmp_path / "model.npz")
    found = ps.load_model(tmp_path / "model.npz").solve(alpha=2 * problem.alpha, tol=1e-3)
    problem.alpha *= 2
    exact = ps.solve(problem, tol=1e-6)
    assert found.error_bound is None
    assert found.control.distance(exact.control) / 2 <= found.error_estimate


@pytest.mark.parallel
def test_it_agrees_across_ranks(comm):
    alone, shared = (
        ps.solve(heaters(space("triangle", 8, comm=ranks)), tol=1e-3, prove=False)
        for ranks in (MPI.COMM_SELF, comm)
    )
    assert shared.control.distance(alone.control) <= 1e-6 * alone.control.norm


def test_prove_must_be_true_or_false():
    with pytest.raises(TypeError, match="prove must be True or False"):
        ps.solve(heaters(space("interval", 8)), prove="no")
