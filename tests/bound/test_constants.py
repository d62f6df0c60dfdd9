"""The bound where one of its small terms decides it: round-off, or the fit of data in time."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import space

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.problem import statement_of
from dolfinx_podsnap._dense.model.profiles import L2
from dolfinx_podsnap._mesh.loads.operators import assemble
from dolfinx_podsnap._mesh.parallel.workspace import workspace


def evenly_heated(domain, capacity, conductivity, T):
    """An insulated part whose response to the control 1 is t/T, on any mesh."""
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    c, k = fem.Constant(domain, capacity), fem.Constant(domain, conductivity)
    stiffness = k * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx
    return ps.ControlProblem(
        V, T=T, mass=c * y * v * ufl.dx, stiffness=stiffness, controls=[capacity / T]
    )


@pytest.mark.parametrize("seed", range(6))
def test_round_off_on_a_thin_sheet_of_equal_cells_is_covered(seed):
    rng = np.random.default_rng(seed)
    size, T = rng.uniform(0.5, 1.5, 3) * [0.1, 0.1, 1e-4], 3600.0
    sheet = mesh.create_box(MPI.COMM_SELF, [0 * size, size], (6, 6, 4), mesh.CellType.hexahedron)
    result = ps.simulate(evenly_heated(sheet, 3.4e6, rng.uniform(100, 400), T), 1.0)
    nodes, weights = np.polynomial.legendre.leggauss(6)
    squares = [np.mean((result.state(T * s).x.array - s) ** 2) for s in (nodes + 1) / 2]
    error = np.sqrt(size.prod() * T / 2 * weights @ squares)
    assert error <= result.state_error_bound <= 1e-5 * np.sqrt(size.prod() * T)


def test_one_tiny_cell_does_not_spoil_the_allowance_for_round_off():
    rod = mesh.create_unit_interval(MPI.COMM_SELF, 20)
    rod.geometry.x[np.isclose(rod.geometry.x[:, 0], 0.05), 0] = 1e-7
    assert ps.simulate(evenly_heated(rod, 1.0, 1.0, 1.0), 1.0, tol=1e-6).state_error_bound < 1e-7


def end_of(V):
    return fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)


@pytest.mark.parametrize("power", [0.2, 0.3])
def test_a_dirichlet_value_that_its_fit_misses_at_the_end_counts_in_the_terminal_cost(power):
    """The two profiles differ by 1e-12 in L¹, but only the first can be fitted at T."""
    V = space("interval", 4, comm=MPI.COMM_SELF)

    y, v, x = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.SpatialCoordinate(V.mesh)[0]
    stated = dict(T=1, alpha=1, controls=[1], terminal_weight=10 * (1 + x) * y * v * ufl.dx)

    def optimum(profile):
        problem = ps.ControlProblem(V, bcs=[(profile, end_of(V))], terminal_target=1, **stated)
        return ps.solve(problem, tol=1e-7)

    exact = optimum(lambda t: (1 - t) ** power * (t < 1 - 1e-10))
    with pytest.raises(ps.ToleranceError, match="data") as caught:
        optimum(lambda t: (1 - t) ** power)
    best = caught.value.solution
    assert 5 * exact.error_bound < best.control.distance(exact.control) <= best.error_bound


@pytest.mark.parametrize("seed", range(4))
def test_a_brief_misfit_of_a_sampled_target_counts_in_l2_for_a_controlled_wall(seed):
    rng = np.random.default_rng(seed)
    V = space("interval", 8, comm=MPI.COMM_SELF)
    x, t = ufl.SpatialCoordinate(V.mesh)[0], fem.Constant(V.mesh, 0.0)
    at, width = (fem.Constant(V.mesh, value) for value in rng.uniform([0.3, 2e-3], [0.7, 5e-3]))
    target = ufl.exp(-(((t - at) / width) ** 2) * (1 + 5 * x))
    problem = ps.ControlProblem(V, T=1, alpha=1, time=t, controls=[end_of(V)], target=target)
    times = at.value + width.value * np.linspace(-6, 6, 4001)
    with workspace(V.mesh.comm) as work:
        rough, exact = (assemble(statement_of(problem), work, tol).task for tol in (1e-2, 1e-11))
    missed = (rough.offsets()(times) - exact.offsets()(times))[:, 0]
    error = np.sqrt(np.trapezoid(missed**2, times))
    assert 1e-9 < error <= rough.offset_errors[L2, 0] <= 1e3 * error
