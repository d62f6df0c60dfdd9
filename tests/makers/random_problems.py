"""Seeded random control problems, small enough for the dense reference solver.

Random numbers enter through `Constant`s and `Function`s, so that cases share compiled forms.
Shapes are finite element functions, which any sound quadrature integrates exactly.
"""

from functools import cached_property

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from hard_problems import HardCase
from random_data import Datum, Timeline
from reference import solve_reference
from reference_assembly import assemble_system

import dolfinx_podsnap as ps

# Cells along each axis, for P1 and for P2, by dimension.
DIVISIONS = {
    1: ([(8,), (12,), (20,), (32,)], [(4,), (6,), (10,)]),
    2: ([(4, 4), (4, 3), (6, 4)], [(2, 2), (4, 2)]),
    3: ([(4, 2, 2), (2, 2, 2)], [(2, 1, 1)]),
}
DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
# Length, duration, capacity, temperature and intensity.
UNITS = {"steel": (0.2, 7200.0, 3.6e6, 100.0, 1e3), "chip": (1e-4, 5e-5, 1.6e6, 20.0, 1e-2)}
LEFT, RIGHT, SIDES = 1, 2, 3  # facet tags; the cells of the two halves are LEFT and RIGHT too
HARD_SEEDS = range(200, 1000)


def draw(seed, comm=MPI.COMM_SELF):
    """The case of this seed. It is the same problem on any number of ranks. Collective."""
    return HardCase(seed, comm) if seed in HARD_SEEDS else Case(seed, comm)


class Case:
    """A problem, stated by `ControlProblem(case.V, **case.arguments)`, and a tolerance `tol`.

    `alpha` is the weight in units in which the data are of order one; `kind` is "no bounds",
    "two-sided" or "nearly bang-bang"; `features` names what else is special.
    """

    def __init__(self, seed, comm, keep_offset=True):
        self.seed, self.features = seed, []
        self._rng = rng = np.random.default_rng(seed)
        self.alpha = 10 ** rng.uniform(-8, 0)
        self.tol = 10 ** rng.uniform(-7, -2)
        odds = [0.25, 0.25, 0.5] if self.alpha < 1e-3 else [0.45, 0.55, 0]
        self.kind = str(rng.choice(["no bounds", "two-sided", "nearly bang-bang"], p=odds))

        self._si = self._feature("SI units", 0.15)
        units = UNITS[rng.choice(list(UNITS))] if self._si else (1, rng.choice([1, 1, 0.5, 3]))
        self._length, self._T, self._capacity, self._kelvin, self._intensity = map(
            float, (*units, 1, 1, 1)[:5]
        )
        self._power = self._capacity * self._kelvin / (self._T if self._si else 1)
        self._shifted = self._feature("offset of 300", 0.12)
        self._offset = 300.0 if self._shifted and keep_offset else 0.0
        self._m = int(rng.choice([1, 2, 3, 4, 12, 50], p=[0.28, 0.32, 0.2, 0.13, 0.045, 0.025]))

        self._draw_mesh(comm)
        time = fem.Constant(self.V.mesh, 0.0)
        self._timeline = Timeline(rng, self._T, time, self.features)
        volume = self._length**self.V.mesh.topology.dim
        alpha = self.alpha * volume * (self._kelvin / self._intensity) ** 2
        # What the library and the reference take alike, and what each takes in its own way.
        self._shared = {"T": self._T, "alpha": alpha, "time": time}
        self._stated, self._sampled, self._data = {}, {}, {}
        self._draw_walls()
        self._draw_materials()
        self._draw_controls()
        self._draw_cost()
        self._draw_source()
        self._draw_bounds()
        self.features[:] = dict.fromkeys(self.features)

    def __repr__(self):
        return (
            f"seed {self.seed}: {self.kind}, alpha {self.alpha:.1e}, tol {self.tol:.1e}, "
            + ", ".join(self.features)
        )

    @cached_property
    def arguments(self):
        data = {name: datum.state(ps) for name, datum in self._data.items()}
        return self._shared | self._stated | data

    def system(self):
        """The dense system, built on this process alone."""
        # The offset changes neither control nor cost, and would only cost the reference digits.
        return Case(self.seed, MPI.COMM_SELF, keep_offset=False)._assemble()

    def reference(self):
        """Solve by brute force, on this process alone."""
        return solve_reference(self.system())

    def _assemble(self):
        return assemble_system(
            self.V,
            **self._shared,
            **self._sampled,
            **{name: datum.terms for name, datum in self._data.items()},
            breakpoints=self._timeline.breakpoints,
            layers=self._timeline.layers,
        )

    def _feature(self, name, chance):
        if drawn := self._rng.random() < chance:
            self.features.append(name)
        return drawn

    def _choose(self, odds, plain=()):
        name = str(self._rng.choice(list(odds), p=list(odds.values())))
        if name not in plain:
            self.features.append(name)
        return name

    def _constant(self, value):
        return fem.Constant(self.V.mesh, np.asarray(value, dtype=float))

    def _function(self, formula):
        function = fem.Function(self.V)
        function.interpolate(lambda x: formula(x / self._length))
        return function

    def _wave(self, size, offset=0.0):
        numbers, phase = self._rng.uniform(-4, 4, 3), self._rng.uniform(0, 2 * np.pi)
        return self._function(lambda x: offset + size * np.sin(numbers @ x + phase))

    def _by_region(self, left, right):
        left = np.asarray(left)
        function = fem.Function(fem.functionspace(self.V.mesh, ("DG", 0, left.shape)))
        function.interpolate(
            lambda x: np.where(x[0] < self._length / 2, left.reshape(-1, 1), right.reshape(-1, 1))
        )
        return function

    def _draw_mesh(self, comm):
        rng, length = self._rng, self._length
        odds = [0.3, 0.25, 0.17, 0.15, 0.13] if self._m < 50 else [0.6, 0.2, 0.2, 0, 0]
        cell = self._choose(dict(zip(DIMENSIONS, odds)))
        degree = int(self._choose({"P1": 0.65, "P2": 0.35})[1])
        dim = DIMENSIONS[cell]
        sizes = DIVISIONS[dim][degree - 1]
        divisions = sizes[rng.integers(len(sizes)) if self._m < 12 else 0]
        # A mesh one cell thick has too few dofs off its walls, and many controls need few dofs.
        self._thin = dim == 3 and divisions[0] == 2
        self._enclosed = dim == 2 and self._m == 50
        if dim == 1:
            domain = mesh.create_interval(comm, divisions[0], [0.0, length])
        else:
            create = mesh.create_rectangle if dim == 2 else mesh.create_box
            corners = [np.zeros(dim), np.full(dim, length)]
            domain = create(comm, corners, list(divisions), getattr(mesh.CellType, cell))
        self.V = fem.functionspace(domain, ("Lagrange", degree))

        def tag(entity_dim, entities, rule):
            x = mesh.compute_midpoints(domain, entity_dim, entities)[:, 0] / length
            return mesh.meshtags(domain, entity_dim, entities, rule(x).astype(np.int32))

        domain.topology.create_connectivity(dim - 1, dim)
        domain.topology.create_connectivity(dim, dim)
        cells = domain.topology.index_map(dim)
        cells = np.arange(cells.size_local + cells.num_ghosts, dtype=np.int32)
        self._facets = tag(
            dim - 1,
            mesh.exterior_facet_indices(domain.topology),
            lambda x: np.select([x < 1e-9, x > 1 - 1e-9], [LEFT, RIGHT], SIDES),
        )
        regions = tag(dim, cells, lambda x: np.where(x < 0.5, LEFT, RIGHT))
        self._dx = ufl.Measure("dx", domain, subdomain_data=regions)
        self._ds = ufl.Measure("ds", domain, subdomain_data=self._facets)
        self._u, self._v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)

    def _draw_walls(self):
        odds = {"all walls held": 0.45, "one wall held": 0.35, "no Dirichlet wall": 0.2}
        if self._thin or self._enclosed:
            odds = dict(zip(odds, [0, 0.65, 0.35] if self._thin else [1, 0, 0]))
        self._walls = self._choose(odds, plain=["all walls held"])
        held = self._walls != "no Dirichlet wall"
        size = self._kelvin / 2 if held and self._feature("non-zero walls", 0.25) else 0.0
        values = self._wave(size, self._offset)
        if held:
            # Located by position: tags of exterior facets miss dofs that other ranks own.
            def on_wall(x):
                near = x[: self.V.mesh.topology.dim] / self._length
                if self._walls == "one wall held":
                    return near[0] < 1e-9
                return (np.minimum(near, 1 - near) < 1e-9).any(axis=0)

            dofs = fem.locate_dofs_geometrical(self.V, on_wall)
            self._shared["bcs"] = [fem.dirichletbc(values, dofs)]
        if self._feature("initial value off the walls" if held else "initial value", 0.3):
            self._shared["initial"] = self._wave(self._kelvin / 2, self._offset)
        elif size or self._shifted:
            self._shared["initial"] = values

    def _draw_materials(self):
        rng, u, v, dx = self._rng, self._u, self._v, ufl.dx
        dim, length = self.V.mesh.topology.dim, self._length
        rate = self._power / self._kelvin
        jumps = self._feature("two materials", 0.3)
        advection = self._feature("advection", 0.17)
        # The offset stays a pure shift only if nothing draws the state towards zero.
        reaction = not self._shifted and self._feature("reaction", 0.17)
        robin = self._walls != "all walls held" and self._feature("Robin walls", 0.3)
        if advection and self._walls == "no Dirichlet wall":
            robin = True
            self.features.append("Robin walls")
        self._transfer = None
        if jumps or self._si:
            capacities = self._capacity * 10 ** (jumps * rng.uniform(-0.5, 0.5, 2))
            self._shared["mass"] = self._by_region(*capacities) * u * v * dx
        if not (jumps or advection or reaction or robin or self._si):
            return

        def tensor():
            rotation = np.linalg.qr(rng.normal(size=(dim, dim)))[0]
            matrix = rotation * 10 ** rng.uniform(-1.5, 0.3, dim) @ rotation.T
            return (matrix + matrix.T) / 2

        tensors = [tensor(), tensor()] if jumps else [10 ** rng.uniform(-1.3, 0) * np.eye(dim)] * 2
        tensors = rate * length**2 * np.array(tensors)
        conductivity = self._by_region(*(tensors.ravel() if dim == 1 else tensors))
        form = ufl.inner(conductivity * ufl.grad(u), ufl.grad(v)) * dx
        speed = advection * rng.uniform(0.5, 3)
        if advection or reaction or robin:
            form += self._constant(reaction * rate * rng.uniform(0.5, 5)) * u * v * dx
            # The flow enters at LEFT; where that is not held, transfer > speed / 2 keeps a >= 0.
            transfer = self._constant(robin * rate * length * (speed / 2 + rng.uniform(0.2, 3)))
            form += transfer * u * v * ufl.ds
            self._transfer = transfer if robin else None
        if advection:
            form += self._constant(rate * length * speed) * u.dx(0) * v * dx
        self._shared["stiffness"] = form

    def _draw_controls(self):
        rng, v = self._rng, self._v
        gain = self._power / self._intensity
        axes = np.arange(3)[:, None] < self.V.mesh.topology.dim

        def bump():
            centre, sharpness = rng.uniform(0.1, 0.9, (3, 1)), rng.uniform(4, 30)
            height = gain * rng.uniform(2, 6)
            return self._function(
                lambda x: height * np.exp(-sharpness * (axes * (x - centre) ** 2).sum(axis=0))
            )

        controls = [bump() for _ in range(self._m)]
        if self._m > 4:
            self.features.append(f"{self._m} controls")
        if self._feature("actuator on tagged cells", 0.2):
            controls[0] = self._constant(2 * gain) * v * self._dx(LEFT)
        if self._walls != "all walls held" and self._feature("actuator on tagged facets", 0.35):
            controls[-1] = self._constant(gain * self._length) * v * self._ds(RIGHT)
        if self._m > 1 and self._feature("duplicate shapes", 0.12):
            controls[1] = controls[0]
        self._shared["controls"] = controls

    def _draw_cost(self):
        u, v = self._u, self._v
        boundary = 0.0 if self._walls == "all walls held" else 0.17
        odds = {"subdomain tracking": 0.15, "boundary tracking": boundary}
        odds |= {"terminal cost alone": 0.08, "everywhere": 0.77 - boundary}
        tracking = self._choose(odds, plain=["everywhere"])
        alone = tracking == "terminal cost alone"
        if tracking == "subdomain tracking":
            self._shared["observation"] = u * v * self._dx(RIGHT)
        elif tracking == "boundary tracking":
            self._shared["observation"] = self._constant(self._length) * u * v * self._ds(RIGHT)
        elif alone:
            self._shared["observation"] = self._constant(0.0) * u * v * ufl.dx
        if alone or self._feature("terminal cost", 0.2):
            self._shared["terminal_weight"] = self._T * 10 ** self._rng.uniform(-1.5, 0.5)
            self._shared["terminal_target"] = self._wave(self._kelvin / 2, self._offset)
        if alone:
            return

        odds = {"UFL": 0.62, "steady": 0.05, "Python profiles": 0.13}
        odds |= {"series of numbers": 0.12, "series of Functions": 0.08}
        style = self._choose(odds, plain=["UFL", "steady"])
        # A target that swings widely about its mean makes a saturated control switch.
        sizes = iter([0.2, 1.0] if style not in ("steady", "series of Functions") else [])
        mean = self._offset + 0.1 * self._kelvin  # or heaters with u >= 0 would often stay off
        self._data["target"] = self._timeline.datum(
            style, lambda offset: self._wave(next(sizes, 0.7) * self._kelvin, offset), mean
        )

    def _draw_source(self):
        rng, v, power = self._rng, self._v, self._power
        odds = {"none": 0.55, "UFL": 0.18, "travelling source": 0.12, "Python profiles": 0.06}
        odds |= {"series of numbers": 0.05, "series of Functions": 0.04}
        if self._transfer is not None and (self._shifted or rng.random() < 0.4):
            self.features.append("ambient temperature")
            ambient = self._constant(self._offset + self._kelvin * rng.uniform(-0.5, 0.5))
            form = self._transfer * ambient * v * ufl.ds
            self._data["source"] = Datum(lambda ps: form, [(np.ones_like, form)])
            return
        style = self._choose(odds, plain=["none", "UFL"])
        if style == "travelling source":
            x = ufl.SpatialCoordinate(self.V.mesh)[0] / self._constant(self._length)
            speed = self._constant(rng.uniform(0.5, 1) / self._T)
            distance = x - self._constant(rng.uniform(0, 0.3)) - speed * self._shared["time"]
            spot = ufl.exp(-self._constant(rng.uniform(10, 80)) * distance**2)
            form = self._constant(3 * power) * spot * v * ufl.dx(metadata={"quadrature_degree": 6})
            self._data["source"] = Datum(lambda ps: form, [(None, form)])
        elif style != "none":
            self._data["source"] = self._timeline.datum(style, lambda _: self._wave(2 * power))

    def _draw_bounds(self):
        if self.kind == "no bounds":
            return
        # Sized so that the bounds are met some of the time, or nearly all of it.
        size = min(2.0, 0.03 / self.alpha) if self.kind == "two-sided" else 0.1
        size *= self._intensity * min(1.0, 3 / self._m)
        stated, self._sampled["bounds"], hints = self._timeline.bounds(self._m, size)
        self._stated["bounds"] = stated
        if hints:
            self._stated["breakpoints"] = hints
