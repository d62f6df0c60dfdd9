"""Seeded random problems with sensors, walls that move and walls that are controls.

Random numbers enter through `Constant`s and `Function`s, so that cases share compiled forms.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from random_data import Timeline
from reference_walls import Whole

import dolfinx_podsnap as ps

MESHES = {  # the cell, the degree, and the cells along each axis
    "P1 rod": ("interval", 1, (16,)),
    "P2 rod": ("interval", 2, (6,)),
    "triangles": ("triangle", 1, (5, 3)),
    "P2 quadrilaterals": ("quadrilateral", 2, (3, 1)),
    "tetrahedra": ("tetrahedron", 1, (4, 1, 1)),
}


class Case:
    """`problem()` is for the library and `whole()` for the reference. Collective.

    It is the same problem on any number of ranks. `meshes` limits the kinds of mesh.
    """

    def __init__(self, seed, comm=MPI.COMM_SELF, meshes=tuple(MESHES)):
        self.seed, self._meshes, self.features = seed, meshes, []
        self._rng = rng = np.random.default_rng([14, seed])
        self.alpha, self.tol = 10 ** rng.uniform(-6, 0), 10 ** rng.uniform(-6, -2)
        si = self._feature("SI units", 0.3)
        units = (0.2, 7200.0, 3.6e6, 50.0, 300.0) if si else (1.0, 1.0, 1.0, 1.0, 0.0)
        self._length, self._T, self._capacity, self._kelvin, self._offset = units
        self._timeline = Timeline(rng, self._T, None, self.features)
        self.arguments, self._bounds = {"T": self._T}, None
        self._draw_mesh(comm)
        self._draw_materials()
        self._draw_walls_and_controls()
        self._draw_cost()

    def __repr__(self):
        features = ", ".join(dict.fromkeys(self.features))
        return f"seed {self.seed}: alpha {self.alpha:.1e}, tol {self.tol:.1e}, {features}"

    def problem(self):
        return ps.ControlProblem(self.V, **self.arguments, bounds=self._bounds)

    def whole(self):
        """The dense problem, built on this process alone."""
        if self.V.mesh.comm.size > 1:
            return Case(self.seed, meshes=self._meshes).whole()
        hints = {"breakpoints": self._timeline.breakpoints, "layers": self._timeline.layers}
        if (sides := self._bounds) is not None:
            hints["bounds"] = lambda t: [np.tile(side, (len(t), 1)) for side in sides]
        return Whole(self.V, **self.arguments, **hints)

    def reference(self):
        return self.whole().optimum()

    def _feature(self, name, chance):
        if drawn := self._rng.random() < chance:
            self.features.append(name)
        return drawn

    def _constant(self, value):
        return fem.Constant(self.V.mesh, float(value))

    def _wave(self, size, offset=0.0):
        numbers, phase = self._rng.uniform(-4, 4, 3) / self._length, self._rng.uniform(0, 6)
        function = fem.Function(self.V)
        function.interpolate(lambda x: offset + size * np.sin(numbers @ x + phase))
        return function

    def _schedule(self, offset):
        profile, size = self._timeline.profile(), self._kelvin * self._rng.uniform(0.3, 1)
        return lambda t: offset + size * profile(t)

    def _wall(self, side, values):
        def on_wall(x):
            return np.isclose(x[0], side * self._length)

        return fem.dirichletbc(values, fem.locate_dofs_geometrical(self.V, on_wall))

    def _draw_mesh(self, comm):
        self.features.append(str(self._rng.choice(self._meshes)))
        cell, degree, divisions = MESHES[self.features[-1]]
        if (dim := len(divisions)) == 1:
            domain = mesh.create_interval(comm, divisions[0], [0.0, self._length])
        else:
            create = mesh.create_rectangle if dim == 2 else mesh.create_box
            corners = [np.zeros(dim), np.full(dim, self._length)]
            domain = create(comm, corners, divisions, getattr(mesh.CellType, cell))
        self.V, self._volume = fem.functionspace(domain, ("Lagrange", degree)), self._length**dim
        self._u, self._v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)

    def _draw_materials(self):
        rng, u, v = self._rng, self._u, self._v
        rate, spread = self._capacity / self._T, 0.7 * self._feature("uneven capacity", 0.4)
        conductivity = rate * self._length**2 * 10 ** rng.uniform(-1.3, 0.3)
        stiffness = self._wave(conductivity / 2, conductivity) * ufl.dot(ufl.grad(u), ufl.grad(v))
        # The flow enters through the left wall, which is always held.
        speed = self._feature("advection", 0.2) * rate * self._length * rng.uniform(0.5, 3)
        self.arguments |= {
            "mass": self._wave(spread * self._capacity, self._capacity) * u * v * ufl.dx,
            "stiffness": (stiffness + self._constant(speed) * u.dx(0) * v) * ufl.dx,
            "initial": self._wave(self._feature("initial value", 0.4) * self._kelvin, self._offset),
        }
        if self._feature("source", 0.3):
            self.arguments["source"] = [(self._schedule(0.0), self._wave(rate))]

    def _draw_walls_and_controls(self):
        rng, offset = self._rng, self._offset
        bcs, controls, centres = [], {}, []
        for side, odds in enumerate([[0.1, 0.3, 0.45, 0.15, 0], [0.2, 0.25, 0.2, 0.05, 0.3]]):
            kinds = [
                "still wall",
                "moving wall",
                "controlled wall",
                "moving and controlled",
                "open",
            ]
            self.features.append(kind := str(rng.choice(kinds, p=odds)))
            # The offset is carried by a still wall on the same dofs, or by the profile or control.
            apart = kind == "still wall" or (kind != "open" and rng.random() < 0.5)
            shape = self._wall(side, self._wave(0.4 * apart, 1.0))
            bcs += [self._wall(side, self._wave(self._kelvin / 3, offset))] if apart else []
            if "moving" in kind:
                bcs.append((self._schedule(0.0 if apart else offset), shape))
            if "controlled" in kind:
                controls[f"wall {side}"] = shape
                centres.append(0.0 if apart or "moving" in kind else offset)
        for number in range(rng.integers(0 if controls else 1, 3)):
            controls[f"heater {number}"] = self._wave(5 * self._capacity / self._T)
            centres.append(0.0)
        size, each = self._kelvin * rng.uniform(0.1, 1), np.array(centres)
        if self._feature("bounds", 0.55):
            self._bounds = each - size * rng.uniform(0, 1, len(each)), each + size
        ratios = 10 ** rng.uniform(0, 2, len(each)) if self._feature("many alphas", 0.4) else 1
        self.arguments |= {"bcs": bcs, "controls": controls}
        self.arguments["alpha"] = self.alpha * self._volume * ratios

    def _draw_cost(self):
        rng, u, v, volume = self._rng, self._u, self._v, self._volume
        dim, sensors = self.V.mesh.topology.dim, []
        for _ in range(rng.choice(4, p=[0.2, 0.35, 0.3, 0.15])):
            point = self._length * rng.uniform(0, 1, dim)
            places = {
                "point": point,
                "point beside a wall": point * np.r_[0.03, np.ones(dim - 1)],
                "mean": ufl.ds(domain=self.V.mesh),
                "form": self._wave(0.5 / volume, 1 / volume) * v * ufl.dx,
            }
            self.features.append(kind := str(rng.choice(list(places), p=[0.45, 0.2, 0.2, 0.15])))
            target = self._schedule(self._offset) if rng.random() < 0.85 else None
            weight = volume * 10 ** rng.uniform(-1, 1)
            sensors.append(ps.Sensor(places[kind], target=target, weight=weight))
        self.arguments["sensors"] = sensors
        if all(s.target is None for s in sensors) or self._feature("field and sensors", 0.35):
            shapes = self._wave(self._kelvin / 3, self._offset), self._wave(1.0)
            self.arguments["target"] = [(1.0, shapes[0]), (self._schedule(0.0), shapes[1])]
        if self._feature("terminal cost", 0.35):
            weight = self._T * 10 ** rng.uniform(-2, 0)
            if self._feature("terminal form", 0.6):
                weight = self._wave(0.8 * weight, weight) * u * v * ufl.dx
            self.arguments["terminal_weight"] = weight
            self.arguments["terminal_target"] = self._wave(self._kelvin, self._offset)
