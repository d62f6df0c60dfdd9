"""The three tests of Alla, Gräßle and Hinze, each with its exact solution.

The optimal state ȳ and adjoint p̄ are chosen, and the data follow from the optimality system:
``y_d = ȳ + p̄_t + Δp̄`` and ``f = ȳ_t - Δȳ - Bū``.
"""

from collections.abc import Callable
from dataclasses import dataclass

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_podsnap as ps

EPSILON = 1e-4  # the width of the layers


@dataclass(frozen=True)
class PaperTest:
    """A problem, and its exact solution as NumPy functions of (x, t) or of t."""

    problem: ps.ControlProblem
    state: Callable
    adjoint: Callable
    control: Callable


def _setting(cells: int, degree: int, comm: MPI.Comm) -> tuple:
    domain = mesh.create_unit_interval(comm, cells)
    V = fem.functionspace(domain, ("Lagrange", degree))
    return V, ufl.SpatialCoordinate(domain)[0], fem.Constant(domain, 0.0)


def _problem(V, time, t, state, adjoint, shapes, controls, **more) -> ps.ControlProblem:
    heating = sum(u * shape for u, shape in zip(controls, shapes))
    return ps.ControlProblem(
        V,
        T=1.0,
        time=time,
        bcs=ps.zero_boundary(V),
        controls=shapes,
        target=state + ufl.diff(adjoint, t) + ufl.div(ufl.grad(adjoint)),
        source=ufl.diff(state, t) - ufl.div(ufl.grad(state)) - heating,
        **more,
    )


def final_layer(cells: int = 100, degree: int = 1, comm: MPI.Comm = MPI.COMM_WORLD) -> PaperTest:
    """Test 1: the adjoint has a layer at the final time."""

    def ramp(t, math):
        return t - math.exp((t - 1) / EPSILON)  # the paper's other terms are below 1e-4000

    def state(x, t, math=np):
        return math.sin(np.pi * x) * math.sin(np.pi * t)

    def adjoint(x, t, math=np):
        return x * (x - 1) * ramp(t, math)

    V, x, time = _setting(cells, degree, comm)
    t = ufl.variable(time)
    exact = state(x, t, ufl), adjoint(x, t, ufl)
    problem = _problem(V, time, t, *exact, [x * (x - 1)], [-ramp(t, ufl)], alpha=1 / 30)
    return PaperTest(problem, state, adjoint, lambda t: -ramp(np.asarray(t), np)[..., None])


def interior_layer(
    cells: int = 100, degree: int = 1, comm: MPI.Comm = MPI.COMM_WORLD, bounded: bool = False
) -> PaperTest:
    """Test 2: the adjoint has a layer at t = 1/2. With ``bounded`` it is Test 3."""
    overlap = 32 / np.pi**3 - 8 / np.pi**2  # of each shape with sin(πx)
    bounds = ([-100.0, -0.2], [0.1, 0.0]) if bounded else (-np.inf, np.inf)

    def switch(t, math):
        return math.atan((t - 0.5) / EPSILON) * (t - 1)

    def state(x, t):
        return x**3 * (x - 1) * t

    def adjoint(x, t, math=np):
        return math.sin(np.pi * x) * switch(t, math)

    def control(t):
        return np.clip(-overlap * switch(np.asarray(t), np)[..., None] * np.ones(2), *bounds)

    V, x, time = _setting(cells, degree, comm)
    t = ufl.variable(time)
    shapes = [ufl.max_value(0, 1 - 16 * (x - centre) ** 2) for centre in (0.25, 0.75)]
    controls = [-overlap * switch(t, ufl)] * 2
    if bounded:
        controls = [ufl.max_value(a, ufl.min_value(b, u)) for u, a, b in zip(controls, *bounds)]
    exact = state(x, t), adjoint(x, t, ufl)
    problem = _problem(V, time, t, *exact, shapes, controls, alpha=1.0, bounds=bounds)
    return PaperTest(problem, state, adjoint, control)


def bounded_layer(cells: int = 100, degree: int = 1, comm: MPI.Comm = MPI.COMM_WORLD) -> PaperTest:
    """Test 3: Test 2 with different bounds on its two controls."""
    return interior_layer(cells, degree, comm, bounded=True)
