"""The space-time problem and its adaptive grid."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from problems import Exponential, heaters, orders, space

import dolfinx_podsnap as ps


@pytest.mark.parametrize(
    ("cell", "sizes"),
    [
        ("interval", (8, 16, 32)),
        ("triangle", (8, 16)),
        ("quadrilateral", (6, 12)),
        ("tetrahedron", (6, 12)),
        ("hexahedron", (4, 8)),
    ],
)
def test_second_order_in_space_and_time(cell, sizes):
    control_errors, adjoint_errors = [], []
    for cells in sizes:
        exact = Exponential(cell, cells)
        graded = np.linspace(0, 1, cells // 2 + 1) ** 1.3
        location = ps.locate_snapshots(exact.problem, grid=graded)
        control_errors.append(location.control.distance(exact.control))
        adjoint_errors.append(exact.adjoint_error(location.adjoint, 0.0))
    assert np.all(orders(control_errors) > 1.8)
    assert np.all(orders(adjoint_errors) > 1.8)


@pytest.mark.parametrize(("cell", "cells"), [("interval", 32), ("quadrilateral", 12)])
def test_second_order_in_time_alone_with_p2(cell, cells):
    exact = Exponential(cell, cells, degree=2)
    found = [ps.locate_snapshots(exact.problem, grid=np.linspace(0, 1, n + 1)) for n in (4, 8, 16)]
    assert orders([f.control.distance(exact.control) for f in found]) == pytest.approx(2, abs=0.15)
    assert orders([f.estimate for f in found]) == pytest.approx(1, abs=0.15)


@pytest.mark.parametrize("points", [2, 3, 6, 7, 23])
def test_exact_number_of_points(points):
    grid = ps.locate_snapshots(heaters(space("interval", 6)), points=points).grid
    assert (len(grid), grid[0], grid[-1]) == (points, 0, 1)
    assert np.all(np.diff(grid) > 0)


def test_refines_to_a_tolerance_and_no_further():
    problem = heaters(space("interval", 6))
    location = ps.locate_snapshots(problem, tol=3e-3)
    assert (
        location.estimate
        <= 3e-3
        < ps.locate_snapshots(problem, points=len(location.grid) // 2).estimate
    )
    assert location.estimate == pytest.approx(np.linalg.norm(location.indicators))
    assert abs(location.grid[np.argmin(np.diff(location.grid))] - 0.4) < 0.05


def test_points_gather_at_a_jump():
    problem = heaters(space("interval", 6), target=lambda x, t: ufl.conditional(t > 0.47, x[0], 0))
    grid = ps.locate_snapshots(problem, points=15).grid
    assert np.abs(grid - 0.47).min() < 0.005


@pytest.mark.parametrize("alpha", [1e-4, 1e-7])
def test_newton_converges_with_two_sided_moving_bounds(alpha):
    def upper(t):
        return [0.6 + 0.3 * np.sin(5 * t), 0.4]

    problem = heaters(
        space("interval", 8),
        alpha=alpha,
        bounds=([-0.5, -0.1], upper),
        target=lambda x, t: 0.2 * x[0] * ufl.sin(9 * t),
    )
    location = ps.locate_snapshots(problem, points=150)
    optimum = ps.solve(problem, tol=1e-4).control
    assert location.control.active.min() > 0.05
    assert location.control.distance(optimum) < 0.05 * optimum.norm


@pytest.mark.parallel
@pytest.mark.parametrize("alpha", [1e-2, 1e-7])
def test_preconditioned_solves_match_the_factorisation(alpha):
    problem, grid = heaters(space("triangle", 16), alpha=alpha), np.linspace(0, 1, 7) ** 3
    factorised = ps.locate_snapshots(problem, grid=grid, petsc_options={"pc_type": "lu"})
    iterated = ps.locate_snapshots(problem, grid=grid, petsc_options={"ksp_max_it": 45})
    assert iterated.control.distance(factorised.control) < 1e-8 * factorised.control.norm
    assert iterated.indicators == pytest.approx(factorised.indicators, rel=1e-7)


def _tied(V):
    """The source is orthogonal to the first grid's hats, so its five indicators tie."""
    return heaters(
        V, alpha=1e6, target=None, source=lambda x, t: ufl.cos(10 * np.pi * t) * 1e3 * (x[0] - 0.5)
    )


@pytest.mark.parallel
@pytest.mark.parametrize(("make", "coarse_cells"), [(heaters, 2), (_tied, 5)])
def test_ranks_agree_with_one(comm, make, coarse_cells):
    """Two coarse cells leave one of three ranks empty."""

    def run(ranks):
        fine, coarse = (make(space("interval", n, comm=ranks)) for n in (24, coarse_cells))
        return ps.solve_once(
            fine, points=9, modes=3, coarse=coarse, state_refinements=2, scheme="euler"
        )

    alone, shared = run(MPI.COMM_SELF), run(comm)
    assert np.array_equal(shared.grid, alone.grid) and len(alone.grid) == 11
    assert shared.control.distance(alone.control) <= 1e-8 * alone.control.norm
    assert shared.cost == pytest.approx(alone.cost, rel=1e-8)
    assert shared.basis.eigenvalues[:3] == pytest.approx(alone.basis.eigenvalues[:3], rel=1e-8)


@pytest.mark.parallel
def test_zero_indicators_split_the_longest_and_earliest_steps():
    problem = heaters(space("interval", 4), bounds=(0, 0), target=None)
    assert ps.locate_snapshots(problem, points=8).grid == pytest.approx(
        [0, 0.1, 0.2, 0.3, 0.4, 0.6, 0.8, 1]
    )
