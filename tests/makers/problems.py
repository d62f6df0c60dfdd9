"""Small problems that several test files share."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, graph, mesh

import dolfinx_podsnap as ps

DIMENSIONS = {"interval": 1, "triangle": 2, "quadrilateral": 2, "tetrahedron": 3, "hexahedron": 3}
DIMENSIONS["prism"] = 3


def space(cell, cells, degree=1, comm=MPI.COMM_WORLD, corners=(0.0, 1.0)):
    dimension, kind = DIMENSIONS[cell], mesh.CellType[cell]
    if dimension == 1:
        domain = mesh.create_interval(comm, cells, corners)
    else:
        create = mesh.create_rectangle if dimension == 2 else mesh.create_box
        domain = create(comm, np.outer(corners, np.ones(dimension)), [cells] * dimension, kind)
    return fem.functionspace(domain, ("Lagrange", degree))


def interval_on_last_rank(comm, cells):
    """It also serves for a single cell, on which ParMETIS fails."""

    def partitioner(ranks, parts, *_):
        owners = graph.adjacencylist(np.full((cells * (ranks.rank == 0), 1), parts - 1, np.int32))
        return getattr(owners, "_cpp_object", owners)

    return mesh.create_interval(comm, cells, [0, 1], partitioner=partitioner)


def heaters(V, **changes):
    """Two bounded heaters follow a target that switches on. Changes may be functions of x, t."""
    x, t = ufl.SpatialCoordinate(V.mesh), fem.Constant(V.mesh, 0.0)
    stated = {
        "T": 1.0,
        "alpha": 1e-3,
        "time": t,
        "bcs": ps.zero_boundary(V),
        "controls": [ufl.exp(-50 * (x[0] - centre) ** 2) for centre in (0.3, 0.8)],
        "bounds": (0, 1),
        "target": 0.3 * x[0] * (1 - x[0]) * (1 + ufl.tanh((t - 0.4) / 0.02)) / 2,
    }
    for name, value in changes.items():
        stated[name] = value(x, t) if getattr(value, "__name__", "") == "<lambda>" else value
    return ps.ControlProblem(V, **stated)


class Exponential:
    """Güttel and Pearson's problem (OPTPDE mpdist2) with one control, and its exact optimum."""

    alpha = 0.05

    def __init__(self, cell, cells, degree=1, comm=MPI.COMM_WORLD):
        self.V = space(cell, cells, degree, comm, corners=(-1.0, 1.0))
        x, t = ufl.SpatialCoordinate(self.V.mesh), fem.Constant(self.V.mesh, 0.0)
        k, alpha, e = len(x) * np.pi**2, self.alpha, np.e
        self.shape = np.prod([ufl.cos(np.pi * coordinate / 2) for coordinate in x])
        rate = 1 - k / 4 - 4 / ((4 + k) * alpha)
        self.problem = ps.ControlProblem(
            self.V,
            T=1,
            alpha=alpha,
            time=t,
            bcs=ps.zero_boundary(self.V),
            controls=[self.shape],
            target=((k / 4 + 4 / (k * alpha)) * e + rate * ufl.exp(t)) * self.shape,
            initial=(4 * e / (k * alpha) - 4 / ((4 + k) * alpha)) * self.shape,
            quadrature_degree=2 * degree + 3,
        )

    def control(self, t):
        return (np.e - np.exp(t)) / self.alpha

    def adjoint_error(self, adjoint, t):
        factor = fem.Constant(self.V.mesh, np.exp(t) - np.e)
        square = fem.form((adjoint(t) - factor * self.shape) ** 2 * ufl.dx(degree=6))
        return np.sqrt(self.V.mesh.comm.allreduce(fem.assemble_scalar(square)))


def orders(errors):
    return np.log2(np.divide(errors[:-1], errors[1:]))


def gram(functions, name="L2"):
    """The matrix of inner products, from DOLFINx's own assembly."""
    V = functions[0].function_space
    left, right = functions[0].copy(), functions[0].copy()
    integrand = ufl.inner(left, right)
    if name == "H1":
        integrand += ufl.inner(ufl.grad(left), ufl.grad(right))
    form, local = fem.form(integrand * ufl.dx), np.empty((len(functions),) * 2)
    for i, j in np.ndindex(local.shape):
        left.x.array[:], right.x.array[:] = functions[i].x.array, functions[j].x.array
        local[i, j] = fem.assemble_scalar(form)
    return V.mesh.comm.allreduce(local)
