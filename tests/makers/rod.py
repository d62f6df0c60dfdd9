"""A small problem that uses every kind of datum, for the tests of reuse and of files.

The files in tests/data were saved from it, so it must not change.
"""

from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from reference import solve_reference
from reference_assembly import assemble_system

import dolfinx_podsnap as ps

WALLS = (1.0, 2.0)


def upper(t):
    return 1.2 + 0.5 * np.sin(4 * t)


def interpolant(V, values):
    function = fem.Function(V)
    function.interpolate(values)
    return function


def space(comm=MPI.COMM_SELF):
    return fem.functionspace(mesh.create_unit_interval(comm, 40), ("Lagrange", 1))


def statement(V, source=np.cos, target=lambda t: np.sin(3 * t), wind=0.0, **changes):
    """The arguments that `ControlProblem` and the reference have in common."""
    ends = [fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)]
    bumps = [interpolant(V, lambda x, c=c: np.exp(-40 * (x[0] - c) ** 2)) for c in (0.25, 0.6)]
    line, arch = interpolant(V, lambda x: 1 + x[0]), interpolant(V, lambda x: x[0] * (1 - x[0]))
    if wind:
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        changes["stiffness"] = y.dx(0) * (v.dx(0) + wind * v) * ufl.dx
    return {
        "T": 1.0,
        "alpha": 1e-3,
        "controls": bumps,
        "bcs": [fem.dirichletbc(value, dofs, V) for value, dofs in zip(WALLS, ends)],
        "initial": interpolant(V, lambda x: 1 + x[0] + 0.1 * np.sin(np.pi * x[0])),
        "source": [(source, arch)],
        "target": [(target, arch), (np.ones_like, line)],
        "terminal_target": line,
        "terminal_weight": 0.01,
        **changes,
    }


def problem(V, **changes):
    return ps.ControlProblem(V, **statement(V, **changes), bounds=(0, upper))


@cache
def solved(comm_size=1, tol=1e-6, wind=0.0):
    """A solution that tests share, on one rank or on all."""
    V = space(MPI.COMM_SELF if comm_size == 1 else MPI.COMM_WORLD)
    return ps.solve(problem(V, wind=wind), tol=tol)


def reference(V=None, lower=np.zeros_like, upper=upper, **changes):
    V = space() if V is None else V

    def bounds(t):
        return [np.column_stack([side(t)] * 2) for side in (lower, upper)]

    return solve_reference(assemble_system(V, **statement(V, **changes), bounds=bounds), rtol=1e-8)


@cache
def optimum():
    return reference()


def assert_within_bound(solution, exact):
    """`exact` starts at time zero, whenever `solution` does."""
    start = solution.grid[0]
    error = exact.distance(lambda t: solution.control(t + start), solution.control.breaks - start)
    assert exact.uncertainty < 0.1 * solution.error_bound
    assert error <= solution.error_bound
