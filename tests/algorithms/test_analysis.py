"""The paper's error analysis, the unreduced optimum, and the paper's own solvers."""

from itertools import pairwise

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.control import Control
from dolfinx_podsnap._api.objects.solution import run_of

GRID = np.linspace(0, 1, 13) ** 1.5
LOWER, UPPER = -0.3, 0.6


def rod(alpha=1e-2, cells=12, comm=MPI.COMM_WORLD, **changes):
    """Two heaters follow a target that swings far enough to press them against both bounds."""
    domain = mesh.create_unit_interval(comm, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    x = ufl.SpatialCoordinate(domain)[0]
    swing = 60 * alpha
    stated = {
        "controls": [x, (1 - x) ** 2],
        "target": [(lambda t: swing * np.sin(7 * t), x), (lambda t: swing * t**2, (1 - x) ** 2)],
        "bounds": (LOWER, UPPER),
    }
    return ps.ControlProblem(V, T=1.0, alpha=alpha, bcs=ps.zero_boundary(V), **stated | changes)


@pytest.mark.parametrize("scheme", ["euler", "dg1"])
def test_reduced_control_converges_to_the_full_one(scheme):
    problem = rod()
    full = ps.solve_full(problem, grid=GRID, scheme=scheme).control
    assert full.active.sum(axis=0).all()
    reduced = (ps.solve_once(problem, grid=GRID, modes=n, scheme=scheme) for n in (1, 3, 6, 11))
    errors = [solution.control.distance(full) / full.norm for solution in reduced]
    assert all(after < before / 5 for before, after in pairwise(errors))
    assert errors[-1] < 1e-9  # eleven modes span the space


@pytest.mark.parametrize("scheme", ["dg0", "dg1", "dg2"])
def test_perturbation_bounds_the_distance_to_the_discrete_optimum(scheme):
    problem, steps = rod(), {"grid": GRID, "scheme": scheme}
    full = ps.solve_full(problem, **steps)
    optimum = Control(run_of(full).optimum.discrete_control)
    noise = np.random.default_rng(0).uniform(-1, 1, (9, 2)).clip(LOWER, UPPER)
    controls = [
        0,
        [LOWER, UPPER],
        lambda t: [0.25 * np.cos(9 * t), UPPER if t < 0.37 else LOWER],
        ps.TimeSeries(np.linspace(0, 1, 9), noise),
        ps.solve_once(problem, modes=1, **steps).control,
        full.control,
    ]
    for control in controls:
        found, distance = ps.perturbation(problem, control, **steps), optimum.distance(control)
        assert found.is_bound
        assert 0 < distance <= found.distance
    assert ps.perturbation(problem, optimum, **steps).distance < 1e-10


@pytest.mark.parallel
def test_perturbation_is_the_gradient_where_no_bound_is_active(comm):
    """With the shape sin(πx) and no data, u = 1 gives ζ = -(α + (χ, p)) in closed form."""
    V = fem.functionspace(mesh.create_unit_interval(comm, 2), ("Lagrange", 6))
    shape, alpha, rate = ufl.sin(np.pi * ufl.SpatialCoordinate(V.mesh)[0]), 1e-2, np.pi**2
    problem = ps.ControlProblem(V, T=1.0, alpha=alpha, bcs=ps.zero_boundary(V), controls=[shape])
    found = ps.perturbation(problem, 1.0, grid=np.linspace(0, 1, 81))
    t = np.linspace(0, 1, 2001)
    decay = np.exp(-rate * t) - np.exp(rate * (t - 2))
    gradient = alpha + (1 - np.exp(rate * (t - 1)) - decay / 2) / (2 * rate**2)
    assert found.zeta(t)[:, 0] == pytest.approx(-gradient, rel=1e-4)
    assert found.distance == pytest.approx(np.sqrt(np.trapezoid(gradient**2, t)) / alpha, rel=1e-6)


def test_perturbation_under_euler_is_only_an_estimate():
    assert not ps.perturbation(rod(), 0, grid=GRID, scheme="euler").is_bound


def test_perturbation_refuses_a_control_outside_the_bounds():
    with pytest.raises(ValueError, match="control must keep to the bounds"):
        ps.perturbation(rod(), 2 * UPPER, grid=GRID)


@pytest.mark.parallel
def test_error_terms_against_direct_sums(comm):
    """Equal bounds pin the control, so `solve_full` gives the state that it drives."""
    problem = rod(comm=comm, bounds=([0.5, -0.2], [0.5, -0.2]))
    reduced = ps.solve_once(problem, grid=GRID, modes=1, snapshot_control=0, scheme="euler")
    full, terms = ps.solve_full(problem, grid=GRID, scheme="euler"), ps.error_terms(reduced)
    steps, field = np.diff(GRID), fem.Function(problem.V)
    forms = fem.form(field**2 * ufl.dx), fem.form(field.dx(0) ** 2 * ufl.dx)

    def squares(rows, form=forms[0]):
        values = []
        for row in rows:
            field.x.array[:] = row
            values.append(comm.allreduce(fem.assemble_scalar(form)))
        return np.array(values)

    y = np.array([full.state(t).x.array for t in GRID])
    gap = y - [reduced.state(t).x.array for t in GRID]
    simpson = squares(gap[1:]) + squares(gap[1:] + gap[:-1]) + squares(gap[:-1])
    assert terms.state_difference == pytest.approx(np.sqrt(steps @ simpson / 6), rel=1e-9)

    rate = np.diff(y, axis=0) / steps[:, None]
    bending = squares(2 * np.diff(rate, axis=0) / (steps[1:] + steps[:-1])[:, None])
    in_time = steps**3 @ (squares(rate, forms[1]) + np.append(bending, bending[-1]))
    tail = reduced.basis.eigenvalues[1:].sum()
    assert terms.eigenvalue_tail == pytest.approx(tail)
    assert terms.state_terms == pytest.approx((in_time, len(steps) * tail, sum(tail / steps**2)))

    t = np.linspace(0, 1, 200_001)
    walls = 0.6 * np.sin(7 * t), 0.6 * t**2
    misfit = sum((wall - np.interp(t, GRID, np.interp(GRID, t, wall))) ** 2 for wall in walls)
    assert terms.eta_boundary == pytest.approx(np.sqrt(np.trapezoid(misfit, t)), rel=1e-6)
    assert terms.zeta_reduced.norm == 0  # there is no other admissible control
    assert terms.eta_interior is terms.zeta_coarse is None


def test_error_terms_hold_the_perturbation_of_both_controls():
    problem = rod()
    solution = ps.solve_once(problem, points=11, modes=2, coarse=rod(cells=4), scheme="dg1")
    terms, steps = ps.error_terms(solution), {"grid": solution.grid, "scheme": "dg1"}
    optimum = Control(run_of(ps.solve_full(problem, **steps)).optimum.discrete_control)
    pairs = (terms.zeta_coarse, solution.location.control), (terms.zeta_reduced, solution.control)
    for zeta, control in pairs:
        assert zeta.norm == pytest.approx(ps.perturbation(problem, control, **steps).norm)
        assert optimum.distance(control) <= zeta.distance


def test_error_terms_need_a_basis():
    with pytest.raises(ValueError, match="solve_once or solve"):
        ps.error_terms(ps.solve_full(rod(), grid=GRID))


@pytest.mark.parametrize("scheme", ["euler", "dg0", "dg2"])
@pytest.mark.parametrize("alpha", [1.0, 1e-3])
def test_projected_gradient_agrees_with_newton(scheme, alpha):
    problem, budget = rod(alpha), {"grid": GRID, "modes": 4, "snapshot_control": 0}
    newton, gradient = (
        ps.solve_once(problem, **budget, scheme=scheme, optimizer=name)
        for name in ("newton", "gradient")
    )
    assert gradient.counts["iterations"] > newton.counts["iterations"]
    assert gradient.control.distance(newton.control) < 1e-7 * newton.control.norm


def test_projected_gradient_raises_where_newton_converges():
    problem, budget = rod(1e-9, bounds=None), {"grid": GRID, "modes": 4, "snapshot_control": 0}
    assert ps.solve_once(problem, **budget).counts["iterations"] < 10
    with pytest.raises(ps.ConvergenceError, match='optimizer="newton"'):
        ps.solve_once(problem, **budget, optimizer="gradient")


@pytest.mark.parallel
def test_fixed_point_agrees_with_newton_for_a_large_alpha(comm):
    problem = rod(1e-1, cells=5, comm=comm)
    newton, fixed = (
        ps.locate_snapshots(problem, points=8, method=name) for name in ("newton", "fixed_point")
    )
    assert newton.control.active.any()
    assert np.array_equal(fixed.grid, newton.grid)
    assert fixed.control.distance(newton.control) < 1e-9 * newton.control.norm


def test_fixed_point_raises_for_a_small_alpha_where_newton_converges():
    problem = rod(1e-5, cells=5, target=[(lambda t: 0.03 * np.sin(7 * t), 1.0)])
    assert ps.locate_snapshots(problem, grid=GRID).control.active.any()
    with pytest.raises(ps.ConvergenceError, match='choose "newton"'):
        ps.solve_once(problem, grid=GRID, modes=2, locate_method="fixed_point")
