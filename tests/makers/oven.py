"""A small problem with every kind of wall, sensor and weight.

The files of format 2 in tests/data were saved from it, so it must not change.
"""

from functools import cache

from mpi4py import MPI

import numpy as np
import rod
import ufl
from dolfinx import fem
from reference_walls import Whole

import dolfinx_podsnap as ps

LOWER, UPPER = (0.0, -1.0), (1.3, 4.0)


def statement(V, door=np.cos, schedule=lambda t: 1 + np.sin(3 * t), alpha=(1e-2, 1e-3)):
    """The arguments that `ControlProblem` and the reference have in common."""
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ends = [fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, 1)]
    line = rod.interpolant(V, lambda x: 1 + x[0])
    bump = rod.interpolant(V, lambda x: 3 * np.exp(-40 * (x[0] - 0.6) ** 2))
    return {
        "T": 1.0,
        "alpha": alpha,
        "controls": {"platen": fem.dirichletbc(1.0, ends[0], V), "heater": bump},
        "bcs": [fem.dirichletbc(1.0, ends[1], V), (door, fem.dirichletbc(0.5, ends[1], V))],
        "initial": line,
        "source": [(np.sin, line)],
        "target": [(1.0, line)],
        "sensors": [ps.Sensor(0.412, target=schedule, weight=3, name="core"), ps.Sensor(0.99)],
        "terminal_weight": line * y * v * ufl.dx,
        "terminal_target": line,
    }


@cache
def solved(comm_size=1):
    """A solution that tests share, on one rank or on all."""
    V = rod.space(MPI.COMM_SELF if comm_size == 1 else MPI.COMM_WORLD)
    return ps.solve(ps.ControlProblem(V, **statement(V), bounds=(LOWER, UPPER)), tol=1e-5)


def whole(**changes):
    def bounds(t):
        return [np.tile(side, (len(t), 1)) for side in (LOWER, UPPER)]

    V = rod.space()
    return Whole(V, **statement(V, **changes), bounds=bounds)


@cache
def optimum():
    return whole().optimum(1e-6)
