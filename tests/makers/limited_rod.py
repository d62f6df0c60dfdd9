"""A rod with two heaters that would take it past every limit of the tests."""

from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from reference_limits import true_response
from reference_walls import Whole

import dolfinx_podsnap as ps

CELLS, TOL = 24, 1e-3


class Rod:
    def __init__(self, comm=MPI.COMM_SELF, degree=1, cells=CELLS):
        domain = mesh.create_unit_interval(comm, cells // degree)
        self.V = V = fem.functionspace(domain, ("Lagrange", degree))
        self.x, self.t = ufl.SpatialCoordinate(domain)[0], fem.Constant(domain, 0.0)
        self.nodes = V.tabulate_dof_coordinates()[:, 0]
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        heaters = [self.field(lambda x, c=c: 10 * np.exp(-60 * (x - c) ** 2)) for c in (0.2, 0.75)]
        self.arguments = {
            "T": 1.0,
            "alpha": 1e-2,
            "controls": heaters,
            "target": [(1.0, 1.0)],
            "stiffness": (0.2 * y.dx(0) * v.dx(0) + y * v) * ufl.dx,
        }

    def field(self, values):
        function = fem.Function(self.V)
        function.interpolate(lambda x: values(x[0]))
        return function

    def problem(self, **changes):
        return ps.ControlProblem(
            self.V, time=self.t, **self.arguments | {"bounds": (0, 4)} | changes
        )

    def solve(self, **changes):
        return ps.solve(self.problem(**changes), tol=TOL)

    def response(self, solution, **changes):
        """Times, the true state at all dofs, and the controls. The rod must be on one rank."""
        whole = Whole(self.V, **self.arguments | changes)
        return true_response(whole, solution.control, solution.control.breaks, parts=2)


@cache
def alone():
    return Rod()


@cache
def under_all_three():
    sensors = [ps.Sensor(0.5, upper=lambda t: 0.3 + 0.9 * t, name="core")]
    return alone().solve(state_bounds=(None, 0.9), budget=1.5, sensors=sensors)
