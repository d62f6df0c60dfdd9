"""A bar in SI units for the tests of the run time, and its exact response without the package.

Its numbers are Constants and its heaters Functions, so every variant uses the same compiled forms.
"""

from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import linalg

import dolfinx_podsnap as ps

LENGTH, CELLS, T, ROOM = 0.1, 40, 600.0, 293.0
CAPACITY, CONDUCTANCE = 2400.0, 0.05  # J/(K m) and W m/K
NODES = np.linspace(0, LENGTH, CELLS + 1)
PLACES = {"left": 0.015, "core": 0.05, "right": 0.085}
RAMP = ps.TimeSeries([0, 300, T], [ROOM, 340, 340])


def bump(x, centre):
    """A heater of one watt."""
    return np.exp(-(((x - centre) / 0.006) ** 2)) / (0.006 * np.sqrt(np.pi))


@dataclass(frozen=True)
class Bar:
    """``film`` is in W/(K m) and ``speed`` in m/s. The left end is ``"free"``, ``"held"`` at
    ``ROOM``, a ``"control"`` or a ``"profile"``."""

    film: float = 3.0
    speed: float = 0.0
    heaters: tuple[float, ...] = (0.02, 0.08)
    left: str = "free"

    def problem(self, targets=("left", "right"), names=None, air=ROOM, wall=RAMP, **changes):
        V = fem.functionspace(mesh.create_interval(MPI.COMM_SELF, CELLS, [0, LENGTH]), ("P", 1))
        y, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx
        film, speed = (fem.Constant(V.mesh, float(x)) for x in (self.film, self.speed))
        controls = {}
        for number, centre in enumerate(self.heaters, 1):
            controls[f"heater {number}"] = heater = fem.Function(V)
            heater.interpolate(lambda x, centre=centre: bump(x[0], centre))
        end = fem.dirichletbc(1.0, fem.locate_dofs_geometrical(V, lambda x: x[0] < 1e-9), V)
        if self.left == "control":
            controls["platen"] = end
        targets = targets if isinstance(targets, dict) else dict.fromkeys(targets, RAMP)
        sensors = [
            ps.Sensor(place, name=(names or {}).get(name, name), target=targets.get(name))
            for name, place in PLACES.items()
        ]
        flow = CAPACITY * speed * y.dx(0) * v
        arguments = {
            "T": T,
            "alpha": 1e-3,
            "mass": CAPACITY * y * v * dx,
            "stiffness": (CONDUCTANCE * y.dx(0) * v.dx(0) + film * y * v + flow) * dx,
            "source": [(air, film * v * dx)] if self.film else None,
            "bcs": {"held": [(ROOM, end)], "profile": [(wall, end)]}.get(self.left, []),
            "initial": ROOM,
            "controls": {(names or {}).get(name, name): x for name, x in controls.items()},
            "bounds": (0, [50] * len(self.heaters) + [400] * (self.left == "control")),
            "sensors": sensors,
        }
        return ps.ControlProblem(V, **arguments | changes)

    def matrices(self):
        """The matrices of linear elements: L², and the whole of the stiffness."""
        h = LENGTH / CELLS
        cell = [
            h / 6 * np.array([[2, 1], [1, 2]]),
            np.array([[1, -1], [-1, 1]]) / h,
            np.array([[-1, 1], [-1, 1]]) / 2,
        ]
        plain, conduction, flow = whole = np.zeros((3, CELLS + 1, CELLS + 1))
        for i in range(CELLS):
            whole[:, i : i + 2, i : i + 2] += cell
        return plain, CONDUCTANCE * conduction + self.film * plain + CAPACITY * self.speed * flow


@cache
def model(bar, targets=("left", "right")):
    return ps.solve(bar.problem(targets), tol=1e-5).model


class Truth:
    """The finite element equations of a bar, stepped by their matrix exponential."""

    def __init__(self, bar, step):
        plain, stiffness = bar.matrices()
        self.bar, self.field, self.plain = bar, np.full(CELLS + 1, ROOM), plain
        self.free = free = slice(int(bar.left != "free"), None)
        mass = CAPACITY * plain[free, free]
        shapes = [*(bump(NODES, centre) for centre in bar.heaters), np.full(CELLS + 1, bar.film)]
        loads = np.column_stack([plain @ np.transpose(shapes), -stiffness[:, 0]])[free]
        rates = np.linalg.solve(mass, np.hstack([-stiffness[free, free], loads]))
        joint = np.pad(rates, [(0, loads.shape[1]), (0, 0)])
        self.transition = linalg.expm(step * joint)[: len(mass)]
        self.jump = -np.linalg.solve(mass, CAPACITY * plain[free, 0])  # A jump keeps m(y, v).

    @property
    def readings(self):
        return np.interp(list(PLACES.values()), NODES, self.field)

    def step(self, controls, air=ROOM, wall=ROOM):
        count = len(self.bar.heaters)
        wall = controls[count] if self.bar.left == "control" else wall
        if self.bar.left == "free":
            wall = 0.0
        else:
            self.field[self.free] += self.jump * (wall - self.field[0])
            self.field[0] = wall
        inputs = [*controls[:count], air, wall]
        self.field[self.free] = self.transition @ np.append(self.field[self.free], inputs)
        return self.readings


def closed_loop(control, truth, steps, measured=(0, 2), noise=0.0):
    """The controls of each step, and the true readings at its end."""
    random, controls, readings = np.random.default_rng(0), [], []
    for _ in range(steps):
        seen = truth.readings[list(measured)] + noise * random.normal(size=len(measured))
        controls.append(control(seen))
        readings.append(truth.step(controls[-1]))
    return np.array(controls), np.array(readings)
