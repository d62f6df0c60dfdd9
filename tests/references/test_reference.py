"""The reference solver against exact solutions."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from random_problems import draw
from reference import System, solve_reference
from reference_assembly import assemble_system
from reference_scheme import gauss

ONE = np.eye(1)


def box(lower, upper):
    return lambda t: np.multiply.outer([lower, upper], np.ones((len(t), 1)))


def quadrature(nodes):
    points, weights = gauss(30)
    steps = np.diff(nodes)[:, None]
    return (nodes[:-1, None] + steps * points).ravel(), (steps * weights).ravel()


def check(reference, exact, rtol=1e-9):
    error = reference.distance(exact, reference.grid)
    assert error <= reference.uncertainty <= rtol * reference.norm


@pytest.mark.parametrize("alpha", [1.0, 1e-4, 1e-8])
def test_integrator_that_tracks_a_constant(alpha):
    """y' = u with target 1: the control is a boundary layer of width sqrt(alpha)."""
    T, k = 2.0, alpha**-0.5
    data = {"target": lambda t: np.ones((len(t), 1)), "target_square": np.ones_like}
    reference = solve_reference(System(T, alpha, M=ONE, A=0 * ONE, B=ONE, C=ONE, **data))

    def exact(t):
        return (k * (np.exp(-k * t) - np.exp(k * (t - 2 * T))) / (1 + np.exp(-2 * k * T)))[:, None]

    check(reference, exact)
    assert reference.cost == pytest.approx(np.tanh(k * T) / (2 * k), rel=1e-9)


@pytest.mark.parametrize("alpha", [1e-2, 1e-8])
def test_integrator_that_saturates(alpha):
    """With u <= 1 the state climbs at full speed, then levels off from a known time."""
    T, k, switch = 1.0, alpha**-0.5, 0.37
    level = switch + 1 / (k * np.tanh(k * (T - switch)))
    data = {"target": lambda t: np.full((len(t), 1), level), "bounds": box(-np.inf, 1.0)}
    reference = solve_reference(System(T, alpha, M=ONE, A=0 * ONE, B=ONE, C=ONE, **data))

    def exact(t):
        t = np.maximum(t, switch)[:, None]
        decay = np.exp(k * (switch - t)) - np.exp(k * (t + switch - 2 * T))
        return decay / (1 - np.exp(2 * k * (switch - T)))

    check(reference, exact)
    assert reference.switching_times == pytest.approx([switch], abs=1e-9)


@pytest.mark.parametrize("alpha", [3e-2, 1e-8])
def test_oscillator_with_a_terminal_cost_alone(alpha):
    """A is skew, so p rotates; the target is chosen to give p(T) = (size, 0)."""
    omega, size, gamma = 9.0, 0.1, 2.0

    def exact(t):
        return np.clip(-size * np.cos(omega * (1 - t)) / alpha, -1, 1)[:, None]

    ramp = np.arcsin(alpha / size) * np.array([-1, 1])
    switches = 1 - np.add.outer(np.pi * np.array([0.5, 1.5, 2.5]), ramp).ravel() / omega
    t, weights = quadrature(np.sort(np.r_[0, switches, 1]))
    final = np.array([np.cos(omega * (1 - t)), np.sin(omega * (1 - t))]) @ (weights * exact(t).T)[0]
    system = System(
        T=1.0,
        alpha=alpha,
        M=np.eye(2),
        A=omega * np.array([[0.0, 1], [-1, 0]]),
        B=np.eye(2, 1),
        C=np.zeros((2, 2)),
        bounds=box(-1.0, 1.0),
        gamma=gamma,
        terminal_load=final - [size / gamma, 0],
    )
    check(solve_reference(system), exact)


@pytest.mark.parametrize("alpha", [1e-1, 1e-6])
def test_manufactured_optimum_with_general_matrices(alpha):
    """Stiff non-symmetric A, singular C, moving bounds, and a kink in y that makes F jump."""
    rng = np.random.default_rng(0)
    n, m, T, kink, gamma = 7, 3, 1.5, 0.6, 0.7
    mass, plain, stiff, skew = rng.normal(size=(4, n, n))
    M, M0 = mass @ mass.T + np.eye(n), plain @ plain.T + np.eye(n)
    A = 20 * stiff @ stiff.T + skew - skew.T
    B, sensors = rng.normal(size=(n, m)), rng.normal(size=(2, n))
    C = sensors.T @ sensors
    Y, P = rng.normal(size=n), alpha * np.linalg.solve(M, sensors[0])

    def bounds(t):
        return np.full((len(t), m), -0.1), np.outer(0.1 + 0.05 * np.sin(t), np.ones(m))

    def exact(t):
        return np.clip(-np.outer(np.cos(5 * t), B.T @ P) / alpha, *bounds(t))

    def source(t):
        return np.outer(np.sign(t - kink), M @ Y) + np.outer(abs(t - kink), A @ Y) - exact(t) @ B.T

    def target(t):
        adjoint = np.outer(5 * np.sin(5 * t), M @ P) + np.outer(np.cos(5 * t), A.T @ P)
        return np.outer(abs(t - kink), C @ Y) - adjoint

    terminal_load = (T - kink) * M0 @ Y - np.cos(5 * T) * M @ P / gamma
    data = {"source": source, "target": target, "bounds": bounds, "breakpoints": [kink]}
    final = {"gamma": gamma, "M0": M0, "terminal_load": terminal_load}
    reference = solve_reference(System(T, alpha, M, A, B, C, kink * Y, **data, **final))
    assert 0.05 < reference.inactive_fraction < 0.95
    check(reference, exact, rtol=1e-7 if alpha < 1e-4 else 1e-9)


def test_distance_sees_a_narrow_ramp_off_the_grid():
    """u = clip(1e8 (t - 0.3)), against the same ramp a little later."""
    system = System(1.0, 1e-8, M=np.eye(2), A=np.eye(2, k=1), B=np.eye(2)[:, 1:], C=0 * np.eye(2))
    system.gamma, system.M0, system.terminal_load = 1.0, 0 * np.eye(2), np.array([1.0, 0.7])
    system.bounds = box(-1.0, 1.0)
    reference, delay = solve_reference(system), 1e-6
    distance = reference.distance(
        lambda t: np.clip(1e8 * (t[:, None] - 0.3 - delay), -1, 1), [0, 1]
    )
    assert distance == pytest.approx(np.sqrt(4 * delay - 8e-8 / 3), rel=1e-3)


def test_assembly_lifts_the_walls():
    """About the steady state 2 + x, one sine mode behaves like a scalar equation."""
    cells, alpha = 8, 1e-3
    domain = mesh.create_unit_interval(MPI.COMM_SELF, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    steady, mode = fem.Function(V), fem.Function(V)
    steady.interpolate(lambda x: 2 + x[0])
    mode.interpolate(lambda x: np.sin(np.pi * x[0]))
    ends = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0] * (1 - x[0]), 0))
    system = assemble_system(
        V,
        T=1.0,
        alpha=alpha,
        controls=[mode],
        bcs=[fem.dirichletbc(steady, ends)],
        initial=2 + ufl.SpatialCoordinate(domain)[0] + mode,
        target=[(np.ones_like, steady), (np.cos, mode)],
        terminal_target=steady,
        terminal_weight=0.5,
    )
    cosine = np.cos(np.pi / cells)
    mass, stiffness = (2 + cosine) / 6 * ONE, cells**2 * (1 - cosine) * ONE
    scalar = System(1.0, alpha, mass, stiffness, mass, mass, initial=np.ones(1), gamma=0.5)
    scalar.target = lambda t: np.cos(t)[:, None] * mass
    scalar.target_square = lambda t: np.cos(t) ** 2 * mass[0]
    reference, expected = solve_reference(system), solve_reference(scalar)
    assert reference.distance(expected.control, expected.grid) < 1e-9 * expected.norm
    assert reference.cost == pytest.approx(expected.cost, rel=1e-9)


@pytest.mark.parametrize("seed", [2, 5])
def test_random_cases_are_resolved(seed):
    reference = draw(seed).reference()
    assert reference.uncertainty < 1e-9 * reference.norm
