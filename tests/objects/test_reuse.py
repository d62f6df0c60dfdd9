"""Solving again and simulating with a reduced model."""

import pickle

from mpi4py import MPI

import numpy as np
import pytest
import rod
import ufl
from dolfinx import fem
from scipy.integrate import quad

import dolfinx_podsnap as ps


def everywhere(value):
    return lambda t: np.full_like(t, value)


def step(t):
    return np.where(t < 0.37, 0.2, 0.9)


MEASURED = ps.TimeSeries([0, 0.3, 0.8, 1], [0, 4, -3, 1])
CHANGES = {
    "larger alpha": ({"alpha": 0.1}, {"alpha": 0.1}),
    "smaller alpha": ({"alpha": 1e-4}, {"alpha": 1e-4}),
    "new bounds": ({"bounds": (np.sin, 2)}, {"lower": np.sin, "upper": everywhere(2)}),
    "no bounds": (
        {"bounds": (None, None)},
        {"lower": everywhere(-np.inf), "upper": everywhere(np.inf)},
    ),
    "target that jumps": ({"target": [step, None]}, {"target": step, "breakpoints": [0.37]}),
    "measured source": ({"source": [MEASURED]}, {"source": MEASURED, "breakpoints": [0.3, 0.8]}),
}


@pytest.mark.parametrize(("change", "restated"), CHANGES.values(), ids=CHANGES)
def test_a_changed_problem_keeps_within_its_own_bound(change, restated):
    first = rod.solved()
    solution, exact = first.model.solve(**change, tol=1e-3), rod.reference(**restated)
    rod.assert_within_bound(solution, exact)
    assert solution.error_bound <= 1e-3 * solution.control.norm
    assert solution.control.distance(first.control) > 10 * solution.error_bound
    assert solution.cost == pytest.approx(exact.cost, rel=1e-4)


@pytest.mark.parametrize("wind", [0.0, 3.0])
def test_a_later_start_from_a_disturbed_state_keeps_within_its_bound(wind):
    first, start = rod.solved(wind=wind), 0.43
    reduced = first.reduced_state(start)
    reduced[:3] += [0.05, -0.03, 0.01]
    solution = first.model.solve(start=start, initial=reduced, tol=1e-2)
    state = first.basis.reconstruct(reduced)
    exact = rod.reference(
        state.function_space,
        T=1 - start,
        initial=state,
        wind=wind,
        source=lambda t: np.cos(t + start),
        target=lambda t: np.sin(3 * (t + start)),
        upper=lambda t: rod.upper(t + start),
    )
    rod.assert_within_bound(solution, exact)
    assert solution.cost == pytest.approx(exact.cost, rel=1e-4)
    assert np.allclose(solution.reduced_state(start), reduced, rtol=0, atol=1e-12)


def test_a_basis_that_falls_short_raises_and_carries_a_valid_solution():
    model = rod.solved(tol=1e-1).model
    with pytest.raises(ps.ToleranceError, match=f"basis of {model.size} modes") as miss:
        model.solve(tol=1e-8)
    best = miss.value.solution
    rod.assert_within_bound(best, rod.optimum())
    assert best.error_bound == min(attempt.error_bound for attempt in best.rounds)
    assert max(best.error_by_cause, key=best.error_by_cause.get) == "basis"


def test_solving_and_simulating_leave_the_model_as_it_was(tmp_path):
    model = rod.solved().model
    model.save(tmp_path / "before")
    later = {"start": 0.5, "initial": rod.solved().reduced_state(0.4), "source": [np.sin]}
    model.solve(alpha=0.1, bounds=(1, 2), target=[np.cos, 1.1], tol=1e-2, **later)
    model.simulate([1, 2], **later)
    model.save(tmp_path / "after")
    with np.load(tmp_path / "before") as before, np.load(tmp_path / "after") as after:
        assert all(np.array_equal(before[name], after[name]) for name in before)


@pytest.mark.parallel
def test_one_rank_can_solve_again_alone_with_no_work_on_the_mesh(comm):
    model = rod.solved(comm.size).model
    if comm.rank == comm.size - 1:
        solution = model.solve(alpha=0.1, tol=1e-3)
        assert [solution.counts[kind] for kind in ("setups", "solves", "assemblies")] == [0, 0, 0]
        assert model.simulate(solution.control).tracking_cost == pytest.approx(
            solution.tracking_cost, rel=1e-8
        )
    comm.barrier()


def test_a_loaded_model_can_be_sent_to_another_process(tmp_path):
    rod.solved().model.save(tmp_path / "model")
    model = pickle.loads(pickle.dumps(ps.load_model(tmp_path / "model")))
    rod.assert_within_bound(model.solve(), rod.optimum())


@pytest.mark.parallel
def test_simulate_follows_the_exact_response_of_an_eigenfunction(comm):
    V, h = rod.space(comm), 1 / 40
    sine = rod.interpolant(V, lambda x: np.sin(np.pi * x[0]))
    rate = 6 / h**2 * (1 - np.cos(np.pi * h)) / (2 + np.cos(np.pi * h))
    square = (2 + np.cos(np.pi * h)) / 6
    problem = ps.ControlProblem(
        V, T=1, alpha=0.01, controls=[sine], initial=sine, bounds=(-1, 0), bcs=ps.zero_boundary(V)
    )

    def amplitude(t):
        forced = (rate * np.cos(3 * t) + 3 * np.sin(3 * t)) / (rate**2 + 9)
        return forced + (1 - rate / (rate**2 + 9)) * np.exp(-rate * t)

    response = ps.solve(problem).model.simulate(lambda t: np.cos(3 * t))
    for t in (0, 0.013, 0.4, 1):
        assert np.allclose(response.state(t).x.array, amplitude(t) * sine.x.array, 0, 1e-9)
    cost = quad(lambda t: square * amplitude(t) ** 2 + 0.01 * np.cos(3 * t) ** 2, 0, 1)[0] / 2
    assert response.cost == pytest.approx(cost, rel=1e-9)


@pytest.mark.parallel
def test_project_finds_the_nearest_state_that_keeps_the_walls(comm):
    basis = rod.solved(comm.size, tol=1e-1).basis
    V = basis.modes[0].function_space
    state = rod.interpolant(V, lambda x: 1 + x[0] + np.sin(9 * np.pi * x[0]) + x[0] * (1 - x[0]))
    reduced = basis.project(state)
    nearest = basis.reconstruct(reduced)
    for mode in basis.modes:
        product = fem.assemble_scalar(fem.form((state - nearest) * mode * ufl.dx))
        assert abs(comm.allreduce(product, op=MPI.SUM)) < 1e-13
    assert np.allclose(basis.project(nearest), reduced, rtol=0, atol=1e-13)
    x = V.tabulate_dof_coordinates()[:, 0]
    walls = np.isclose(x, 0) | np.isclose(x, 1)
    assert np.allclose(nearest.x.array[walls], 1 + x[walls])


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        ({"alpha": 0}, "alpha must be positive"),
        ({"bounds": (1, 0)}, "above its upper bound"),
        ({"start": 0.5}, "needs initial"),
        ({"start": 1, "initial": [0]}, r"start must lie in \[0, 1\)"),
        ({"initial": [0]}, "initial must be a reduced state"),
        ({"target": [np.sin]}, "list of 2 profiles"),
        ({"source": [lambda t: np.nan]}, "not finite"),
    ],
)
def test_bad_changes_are_named(arguments, message):
    with pytest.raises(ValueError, match=message):
        rod.solved().model.solve(**arguments)
