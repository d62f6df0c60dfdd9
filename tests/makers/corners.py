"""Problems whose error on a mesh is known, or can be found on a far richer space."""

from functools import cache

from mpi4py import MPI

import basix.ufl
import numpy as np
import ufl
from dolfinx import fem, mesh
from scipy.integrate import dblquad

import dolfinx_podsnap as ps


def sector(cell, cells, degree=1, *, angle=360, grading=1, comm=MPI.COMM_WORLD):
    """A space on the part of (-1, 1)ᵈ that lies within this angle of the x axis.

    Grading crowds the cells at x = y = 0.
    """
    kind = mesh.CellType[cell]
    dimension = 2 if cell in ("triangle", "quadrilateral") else 3
    create = mesh.create_rectangle if dimension == 2 else mesh.create_box
    corners = np.outer([-1.0, 1.0], np.ones(dimension))
    whole = fem.functionspace(create(MPI.COMM_SELF, corners, [cells] * dimension, kind), ("P", 1))
    x, nodes = whole.tabulate_dof_coordinates()[:, :dimension].round(14), whole.dofmap.list
    middle = x[nodes].mean(axis=1)
    kept = nodes[np.degrees(np.arctan2(middle[:, 1], middle[:, 0])) % 360 < angle]
    used, numbers = np.unique(kept, return_inverse=True)
    x[:, :2] *= np.abs(x[:, :2]).max(axis=1, keepdims=True) ** (grading - 1)
    mine = slice(0 if comm.rank else None)
    nodes = numbers.reshape(kept.shape).astype(np.int64)[mine]
    element = ufl.Mesh(basix.ufl.element("Lagrange", cell, 1, shape=(dimension,)))
    domain = mesh.create_mesh(comm, nodes, x=x[used][mine], e=element)
    return fem.functionspace(domain, ("Lagrange", degree))


def wall_dofs(V, where):
    dimension = V.mesh.topology.dim - 1
    facets = mesh.locate_entities_boundary(V.mesh, dimension, where)
    return fem.locate_dofs_topological(V, dimension, facets)


def measure(domain, kind, where):
    """``dx`` or ``ds`` over the entities all of whose vertices are somewhere."""
    dimension = domain.topology.dim - (kind == "ds")
    domain.topology.create_connectivity(dimension, domain.topology.dim)
    tags = mesh.meshtags(domain, dimension, mesh.locate_entities(domain, dimension, where), 1)
    return ufl.Measure(kind, domain, subdomain_data=tags)(1)


class Manufactured:
    """On a `sector`, the state is ``t φ`` and the adjoint ``α (t - 1) φ``, for one control 1.

    At a corner φ goes like ``r^λ``. Its sides are held, unless the second is ``free``.
    """

    alpha, upper = 0.02, 0.6  # the second in shares of the control's unclipped peak

    def __init__(self, angle=360, free=False, dimension=2):
        self.angle, self.free, self.opening = angle, free, np.radians(angle)
        self.power = 0 if angle == 360 else np.pi / self.opening / (1 + free)

        def on_ray(r, theta):
            return r * float(self._shape([r * np.cos(theta), r * np.sin(theta)]))

        def reach(theta):
            return 1 / max(abs(np.cos(theta)), abs(np.sin(theta)))

        starts = np.radians(np.arange(0, angle, 45))
        self.peak = sum(dblquad(on_ray, a, a + np.pi / 4, 0, reach)[0] for a in starts)
        self.peak *= (4 / 3) ** (dimension - 2)
        self.control = ps.TimeSeries(
            [0, 1 - self.upper, 1], self.peak * np.array([self.upper, self.upper, 0])
        )

    def _shape(self, x):
        bubble = np.prod([1 - coordinate**2 for coordinate in x])
        if not self.power:
            return bubble * ufl.exp(x[0] + x[1] / 2)
        c, s = np.cos(self.opening / 2), np.sin(self.opening / 2)
        theta = self.opening / 2 + ufl.atan2(c * x[1] - s * x[0], c * x[0] + s * x[1])
        return bubble * (x[0] ** 2 + x[1] ** 2) ** (self.power / 2) * ufl.sin(self.power * theta)

    def problem(self, V):
        def on_held_walls(x):
            return np.isclose(np.abs(x).max(axis=0), 1) | np.isclose(x[1], 0) & (x[0] > -1e-12)

        shape = self._shape(ufl.SpatialCoordinate(V.mesh))
        bending, alpha = ufl.div(ufl.grad(shape)), self.alpha
        bcs = ps.zero_boundary(V)
        if self.free:
            facets = V.mesh.topology.dim - 1
            outer = mesh.exterior_facet_indices(V.mesh.topology)
            middles = mesh.compute_midpoints(V.mesh, facets, outer)
            held = fem.locate_dofs_topological(V, facets, outer[on_held_walls(middles.T)])
            bcs = [fem.dirichletbc(0.0, held, V)]
        return ps.ControlProblem(
            V,
            T=1,
            alpha=alpha,
            controls=[1],
            bounds=(None, self.upper * self.peak),
            bcs=bcs,
            source=[(1, shape), (lambda t: -t, bending), (self.control, -1)],
            target=[(lambda t: t + alpha, shape), (lambda t: alpha * (t - 1), bending)],
            quadrature_degree=2 * V.ufl_element().degree + 4,
        )


def heated(V, **changes):
    """Two heaters, which reach both their bounds, follow a target inside cold walls."""
    x, centres = ufl.SpatialCoordinate(V.mesh), [(-0.5, -0.4), (0.4, 0.5)]
    stated = {
        "T": 1.0,
        "alpha": 1e-3,
        "controls": [ufl.exp(-4 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) for a, b in centres],
        "bounds": (0, 1),
        "target": [(lambda t: np.sin(4 * t), 0.1 * (1.5 + x[0]))],
        "bcs": ps.zero_boundary(V),
    }
    return ps.ControlProblem(V, **stated | changes)


def held_by_a_control(V, **changes):
    """The control is the left wall's temperature, and the other walls are insulated."""
    left = fem.dirichletbc(1.0, wall_dofs(V, lambda x: np.isclose(x[0], -1)), V)
    x = ufl.SpatialCoordinate(V.mesh)
    target = [(lambda t: np.sin(4 * t), 0.1 * (1.5 + x[0]))]
    stated = {"T": 1.0, "alpha": 1e-2, "controls": [left], "bounds": (0, 1), "target": target}
    return ps.ControlProblem(V, **stated | changes)


def steel_and_copper(V, **changes):
    """In SI units: a copper quarter in steel, heated through two walls and cooled by air."""
    y, v, dx = ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx
    copper = measure(V.mesh, "dx", lambda x: (x[0] < 1e-12) & (x[1] > -1e-12))
    left, right = (measure(V.mesh, "ds", lambda x, a=a: np.isclose(x[0], a)) for a in (-1, 1))
    conduction, air = ufl.dot(ufl.grad(y), ufl.grad(v)), fem.Constant(V.mesh, 40.0)
    stated = {
        "T": 4e4,
        "alpha": 2e-6,
        "mass": 3.6e6 * y * v * dx,
        "stiffness": 40 * conduction * dx + 360 * conduction * copper + air * y * v * ufl.ds,
        "source": 293 * air * v * ufl.ds,
        "initial": 293,
        "controls": [v * left, v * right],
        "bounds": (0, 1.2e4),
        "target": ps.TimeSeries([0, 2e4, 4e4], [293, 360, 330]),
    }
    return ps.ControlProblem(V, **stated | changes)


def rings(levels, ratio=0.25):
    """A space of degree 2 on (-1, 1)², on square rings that shrink to ``ratio**levels``."""
    radii = np.r_[ratio ** np.arange(levels, 1, -1.0), 0.125, 0.25, 0.5, 0.7, 0.85, 0.95, 1]
    quarter = np.array([(1, 0), (1, 0.15), (1, 0.5), (1, 1), (0.5, 1), (0.15, 1)])
    ring = np.vstack([quarter @ np.linalg.matrix_power([[0, 1], [-1, 0]], k) for k in range(4)])
    here = 1 + np.arange(len(ring))
    after, cells = np.roll(here, -1), [np.c_[0 * here, here, np.roll(here, -1)]]
    for inner in len(ring) * np.arange(len(radii) - 1):
        outer = inner + len(ring)
        cells.append(np.c_[inner + here, outer + here, outer + after])
        cells.append(np.c_[inner + here, outer + after, inner + after])
    x = np.vstack([(0, 0), *(radius * ring for radius in radii)])
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    domain = mesh.create_mesh(MPI.COMM_SELF, np.vstack(cells), e=element, x=x)
    return fem.functionspace(domain, ("Lagrange", 2))


def checkerboard(V, contrast):
    """Two good conductors touch at x = y = 0. One is heated, and the other is to become warm."""
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    hot, seen, k = (fem.Function(fem.functionspace(V.mesh, ("DG", 0))) for _ in range(3))
    hot.interpolate(lambda x: (x[0] < 0) * (x[1] < 0) * 1.0)
    seen.interpolate(lambda x: (x[0] > 0) * (x[1] > 0) * 1.0)
    k.x.array[:] = np.where(hot.x.array + seen.x.array > 0, 1, 1 / contrast)
    seen.x.array[:] /= 2 ** (V.mesh.topology.dim - 2)
    return ps.ControlProblem(
        V,
        T=10,
        alpha=0.1,
        stiffness=(k * ufl.dot(ufl.grad(y), ufl.grad(v)) + 0.3 * y * v) * ufl.dx,
        controls=[hot],
        sensors=[ps.Sensor(seen * v * ufl.dx, target=1.0)],
    )


@cache
def checkerboard_optimum(contrast):
    """The error on the rings falls like ``r^(2λ)``, with λ = (4/π) arctan √(1/contrast)."""
    levels = int(2.3 * np.sqrt(contrast)) + 4
    problem = checkerboard(rings(levels), contrast)
    return ps.solve_full(problem, grid=np.linspace(0, 10, 21), scheme="dg1").control
