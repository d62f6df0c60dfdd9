"""Small parts with parameters, and a dense reference that shares no code with the library."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy import linalg

import dolfinx_podsnap as ps

T, HOLDS = 100.0, 10
STAMPS = np.linspace(0, T, 20 * HOLDS + 1)


class Part:
    """A rectangle of one of the kinds below. `keywords` state its problem."""

    def __init__(self, kind, cells=(16, 8), comm=MPI.COMM_WORLD):
        self.mesh = mesh.create_rectangle(comm, [(0, 0), (2, 1)], cells)
        self.V = V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.x, self.parameters = ufl.SpatialCoordinate(self.mesh), {}
        self.y, self.v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.conduction = ufl.dot(ufl.grad(self.y), ufl.grad(self.v))
        self.left, self.inner = self.x[0] < 1, {}
        self.places = {"near": (0.75, 0.25), "far": (1.75, 0.75)}
        self.keywords = {
            "T": T,
            "bounds": (0, 1),
            "controls": {"a": self.where(self.x[0] < 0.5), "b": self.where(self.x[1] > 0.75)},
            "sensors": [ps.Sensor(place, name=name) for name, place in self.places.items()],
        }
        self.keywords |= getattr(self, kind)()

    def problem(self, **changes):
        return ps.ControlProblem(
            self.V, **{"parameters": self.parameters} | self.keywords | changes
        )

    def open(self, name, value, low, high):
        self.parameters[name] = fem.Constant(self.mesh, float(value)), low, high
        return self.parameters[name][0]

    def set(self, values):
        for name, value in values.items():
            self.parameters[name][0].value = value

    def where(self, condition):
        return ufl.conditional(condition, 1.0, 0.0)

    def wall(self, value, at=0.0):
        dofs = fem.locate_dofs_geometrical(self.V, lambda x: np.isclose(x[0], at))
        return fem.dirichletbc(fem.Constant(self.mesh, value), dofs, self.V)

    def film(self):
        """A film over three decades, which is also in the source, and a gain and a start."""
        h, k = self.open("h", 0.1, 0.01, 10), self.open("k", 0.1, 0.02, 0.5)
        gain, start = self.open("gain", 1, -1, 2), self.open("start", 293, 280, 320)
        y, v = self.y, self.v
        return {
            "stiffness": k * self.conduction * ufl.dx + h * y * v * ufl.ds,
            "source": [(293.0, h * v * ufl.ds)],
            "controls": self.keywords["controls"] | {"b": gain * self.keywords["controls"]["b"]},
            "initial": start + self.x[0],
        }

    def layers(self):
        """Two materials, spelled with a difference and a resistance, behind a steady wall."""
        k, k2 = self.open("k", 0.1, 0.01, 1), self.open("k2", 0.1, 0.01, 1)
        p, resistance = self.open("p", 0, -1, 1), self.open("R", 5, 1, 100)
        y, v = self.y, self.v
        return {
            "mass": ufl.conditional(self.left, ufl.exp(p), 2.0) * y * v * ufl.dx,
            "stiffness": (k + (k2 - k) * self.where(self.left)) * self.conduction * ufl.dx
            + y * v / resistance * ufl.ds,
            "source": 20 / resistance * v * ufl.ds,
            "bcs": [self.wall(30.0)],
            "initial": 20.0,
        }

    def flow(self):
        """A flow that may stand still, and a loss that may vanish."""
        speed, loss = self.open("speed", 0.05, 0, 0.3), self.open("loss", 0.01, 0, 0.1)
        y, v = self.y, self.v
        advection = speed * 4 * self.x[1] * (1 - self.x[1]) * y.dx(0)
        return {
            "stiffness": (0.01 * self.conduction + (advection + loss * y) * v) * ufl.dx,
            "bcs": [self.wall(0.0)],
        }

    def walls(self):
        """A controlled Dirichlet value, one that follows a profile, and a product of two."""
        density, c = self.open("density", 1, 0.5, 2), self.open("c", 2, 1, 5)
        k = self.open("k", 0.1, 0.01, 1)
        self.profile = ps.TimeSeries([0, T / 2, T], [1, 2, 2], kind="constant")
        return {
            "mass": density * c * self.y * self.v * ufl.dx,
            "stiffness": ufl.conditional(self.left, k, 0.1) * self.conduction * ufl.dx,
            "controls": {"a": self.wall(5.0), "b": self.keywords["controls"]["b"]},
            "bcs": [(self.profile, self.wall(3.0, at=2.0))],
        }

    def turned(self):
        """Anisotropy at an unknown angle, whose parts are not definite by themselves."""
        angle = self.open("angle", 0.3, -1.5, 1.5)
        along = ufl.as_vector([ufl.cos(angle), ufl.sin(angle)])
        y, v = (ufl.dot(along, ufl.grad(w)) for w in (self.y, self.v))
        stiffness = (0.02 * self.conduction + 0.1 * y * v) * ufl.dx
        return {"stiffness": stiffness + 0.05 * self.y * self.v * ufl.ds}

    def blend(self):
        """A film that moves from one side to the other, and a loss that vanishes mid-range."""
        share, p = self.open("share", 0.3, 0, 1), self.open("p", 0.5, 0, 2)
        self.inner = {"p": 1.0}
        film = ufl.conditional(self.left, share, 1 - share) * self.y * self.v * ufl.ds
        loss = 0.1 * (p - 1) ** 2 * self.y * self.v
        return {"stiffness": (0.05 * self.conduction + loss) * ufl.dx + film}


def switching(seed):
    """Both controls jump between their bounds."""
    levels = np.random.default_rng(seed).integers(0, 2, (HOLDS + 1, 2)).astype(float)
    return ps.TimeSeries(np.linspace(0, T, HOLDS + 1), levels, kind="constant")


class Reference:
    """The exact response on the mesh of a `Part` on one process, at its present parameters."""

    def __init__(self, part):
        self.part, given, v = part, part.keywords, part.v
        self.plain = self._dense(part.y * v * ufl.dx)
        self.mass = self._dense(given["mass"]) if "mass" in given else self.plain
        self.stiffness = self._dense(given["stiffness"])

    def _dense(self, form):
        compiled = fem.form(form)
        if compiled.rank == 2:
            return fem.assemble_matrix(compiled).to_dense()
        return fem.assemble_vector(compiled).array.copy()

    def _load(self, shape):
        return self._dense(shape if isinstance(shape, ufl.Form) else shape * self.part.v * ufl.dx)

    def states(self, control):
        """All dofs at the `STAMPS`, by matrix exponentials. ``M y`` is continuous on free dofs."""
        given, size = self.part.keywords, len(self.mass)
        inputs = [
            (lambda t, i=i: control(t)[i], x) for i, x in enumerate(given["controls"].values())
        ]
        for name in ("source", "bcs"):
            entries = given.get(name, [])
            for entry in entries if isinstance(entries, list) else [entries]:
                inputs.append(entry if isinstance(entry, tuple) else (1.0, entry))
        loads, walls, free = *np.zeros((2, len(inputs), size)), np.ones(size, dtype=bool)
        for load, wall, (_, shape) in zip(loads, walls, inputs):
            if isinstance(shape, fem.DirichletBC):
                shape.set(wall)
                free[shape.dof_indices()[0]] = False
            else:
                load[:] = self._load(shape)
        amounts = np.array([[f(t) if callable(f) else f for f, _ in inputs] for t in STAMPS])
        inner = np.ix_(free, free)
        inverse = np.linalg.inv(self.mass[inner])
        walls[:, free] = -(walls @ self.mass)[:, free] @ inverse
        rates, forcing = (
            inverse @ self.stiffness[inner],
            (loads - walls @ self.stiffness.T)[:, free],
        )
        joint = np.zeros((free.sum() + len(inputs),) * 2)
        joint[: free.sum()] = np.hstack([-rates, inverse @ forcing.T])
        step = linalg.expm(joint * STAMPS[1])[: free.sum()]
        start = self._load(given["initial"]) if "initial" in given else np.zeros(size)
        unknown = [
            np.linalg.solve(self.plain[inner], (start - amounts[0] @ walls @ self.plain)[free])
        ]
        for amount in amounts[:-1]:
            unknown.append(step @ np.append(unknown[-1], amount))
        states = amounts @ walls
        states[:, free] += unknown
        return states

    def readings(self, control):
        """The sensors stand on vertices."""
        points = self.part.V.tabulate_dof_coordinates()[:, :2]
        dofs = [np.linalg.norm(points - x, axis=1).argmin() for x in self.part.places.values()]
        return self.states(control)[:, dofs]
