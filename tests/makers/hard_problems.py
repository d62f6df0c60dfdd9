"""Seeded random problems of the kinds that need many modes, on meshes where the basis decides."""

import numpy as np
import ufl
from dolfinx import fem, mesh
from reference import solve_reference
from reference_assembly import assemble_system

import dolfinx_podsnap as ps

KINDS = ("wall heaters and a wall sensor", "strong advection", "many controls", "long series")
MESHES = [(48,), (64,), (7, 6), (11, 4), (4, 2, 3)]


class HardCase:
    """As `random_problems.Case`. All kinds share one set of forms for each dimension."""

    def __init__(self, seed, comm):
        self._rng = rng = np.random.default_rng(seed)
        self.seed, self.kind = seed, KINDS[seed % 4]
        walls, flow, zones, series = (self.kind == kind for kind in KINDS)
        self.alpha, self.tol = 10 ** rng.uniform(-6.5, -2), 10 ** rng.uniform(-4.5, -2)
        cells = MESHES[rng.integers(2 * walls, len(MESHES))]
        create = [mesh.create_unit_interval, mesh.create_unit_square, mesh.create_unit_cube]
        domain = create[len(cells) - 1](comm, *cells)
        self.V = V = fem.functionspace(domain, ("Lagrange", 1))
        y, v, dx, ds = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx, ufl.ds

        def constant(value):
            return fem.Constant(domain, float(value))

        # The flow enters through a natural wall, where a transfer above half its speed is safe.
        speed = flow * rng.uniform(0.7, 2)
        conductivity = speed / rng.uniform(20, 120) if flow else 10 ** rng.uniform(-1.5, 0)
        stiffness = constant(conductivity) * ufl.dot(ufl.grad(y), ufl.grad(v)) * dx
        stiffness += constant(speed) * y.dx(0) * v * dx
        stiffness += constant(speed / 2 + rng.uniform(0.05, 1)) * y * v * ds
        on_wall = walls or rng.random() < 0.25
        region = self._function(lambda x: 1.0 * (x[0] > 0.6) if flow else 1 + 0 * x[0])
        observation = constant(on_wall) * y * v * ds + constant(not on_wall) * region * y * v * dx
        count = rng.integers(9, 17) if zones else rng.integers(1, 4)
        shares = constant(walls), constant(not walls)
        spots = [self._spot(len(cells), walls, flow) for _ in range(count)]
        self._shared = {
            "T": 8.0 if series else 1.0,
            "alpha": self.alpha,
            "stiffness": stiffness,
            "observation": observation,
            "controls": [shares[0] * s * v * ds + shares[1] * s * v * dx for s in spots],
        }
        if rng.random() < 0.3:
            self._shared["initial"] = self._wave()
        if rng.random() < 0.3:
            self._shared["terminal_weight"] = 10 ** rng.uniform(-1.5, 0)
            self._shared["terminal_target"] = self._wave()

        def times(count):
            return np.linspace(0, self._shared["T"], count + 1)

        schedule, weather = times(8 if series else 2), times(64 if series else 2)
        self._series = {
            "target": ps.TimeSeries(schedule, rng.uniform(0, 1, len(schedule)), kind="constant"),
            "source": ps.TimeSeries(weather, rng.normal(size=len(weather)) * (rng.random() < 0.6)),
        }
        self._shapes = {"target": self._wave(), "source": self._wave()}
        self._upper = rng.uniform(1, 6) / np.sqrt(count)
        self._lower = float(rng.choice([0, -self._upper]))
        data = {name: [(self._series[name], shape)] for name, shape in self._shapes.items()}
        self.arguments = self._shared | data | {"bounds": (self._lower, self._upper)}

    def __repr__(self):
        return f"seed {self.seed}: {self.kind}, alpha {self.alpha:.1e}, tol {self.tol:.1e}"

    def _function(self, formula):
        function = fem.Function(self.V)
        function.interpolate(formula)
        return function

    def _wave(self):
        numbers, phase = self._rng.uniform(-3, 3, 3), self._rng.uniform(0, 2 * np.pi)
        return self._function(lambda x: 0.3 + 0.3 * np.sin(numbers @ x + phase))

    def _spot(self, dimension, on_wall, upstream):
        centre = self._rng.uniform(0, 1, (3, 1)) * (np.arange(3)[:, None] < dimension)
        centre[0] *= 0 if on_wall else 0.4 if upstream else 1
        sharpness = self._rng.uniform(15, 80)
        return self._function(lambda x: 3 * np.exp(-sharpness * ((x - centre) ** 2).sum(axis=0)))

    def reference(self):
        """Solve by brute force. The mesh must be on one process."""
        count = len(self._shared["controls"])
        system = assemble_system(
            self.V,
            **self._shared,
            **{name: [(self._series[name], shape)] for name, shape in self._shapes.items()},
            bounds=lambda t: np.multiply.outer(
                [self._lower, self._upper], np.ones((len(t), count))
            ),
            breakpoints=[t for series in self._series.values() for t in series.times],
        )
        return solve_reference(system, rtol=self.tol / 100)
