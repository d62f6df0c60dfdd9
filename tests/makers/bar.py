"""A bar whose plans are known in closed form. Its numbers are Constants, so it compiles once."""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh

import dolfinx_podsnap as ps


class Bar:
    """``capacity y' - k y'' + loss (y - room) = u`` on [0, 1], with insulated ends.

    The heater ``all`` warms it evenly, so that it stays uniform. The heater ``end`` is at x < 1/4.
    Both give a unit of heat for each unit of the control.
    """

    def __init__(self, comm=MPI.COMM_SELF, *, capacity=1.0, k=1.0, loss=0.0, room=0.0):
        domain = mesh.create_unit_interval(comm, 24)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        y, v, self.dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx(domain)
        capacity, k, loss, level = (
            fem.Constant(domain, float(x)) for x in (capacity, k, loss, room)
        )
        self.physics = {
            "mass": capacity * y * v * self.dx,
            "stiffness": (k * y.dx(0) * v.dx(0) + loss * y * v) * self.dx,
            "source": loss * level * v * self.dx,
            "initial": level,
        }
        self.heaters = {
            name: fem.Function(fem.functionspace(domain, ("DG", 0))) for name in ("all", "end")
        }
        self.heaters["all"].x.array[:] = 1
        self.heaters["end"].interpolate(lambda x: 4.0 * (x[0] < 0.25))
        self.whole = ps.Region(self.dx, "bar")
        self.near, self.far = ps.Sensor(0.1, name="near"), ps.Sensor(0.9)

    def problem(self, *heaters, **given):
        controls = {name: self.heaters[name] for name in heaters or ["all"]}
        given = {"T": 1, "controls": controls, "sensors": [self.near, self.far]} | given
        return ps.ControlProblem(self.V, **self.physics | given)
