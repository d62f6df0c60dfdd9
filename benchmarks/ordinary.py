"""Ordinary problems that need many modes, and the plain simulation of each.

Each function returns the arguments of `ControlProblem`. In 3D the part is extruded.
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc
from threadpoolctl import threadpool_limits
from ufl import ds, dx

import dolfinx_podsnap as ps

HOUR, THICKNESS = 3600.0, 0.015


class Part:
    """A box with P1 elements, and the symbols of its forms."""

    def __init__(self, lengths: tuple, cells: tuple) -> None:
        create = mesh.create_rectangle if len(cells) == 2 else mesh.create_box
        domain = create(MPI.COMM_WORLD, [np.zeros(len(cells)), lengths[: len(cells)]], cells)
        self.V = fem.functionspace(domain, ("Lagrange", 1))
        self.x, self.t = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
        self.v = ufl.TestFunction(self.V)
        self.y = ufl.TrialFunction(self.V)
        self.product, self.diffusion = self.y * self.v, ufl.dot(ufl.grad(self.y), ufl.grad(self.v))

    def near(self, axis: int, centre: float, reach: float = 1e-9):
        return indicator(abs(self.x[axis] - centre) < reach)

    def pad(self, first: float, second: float, side: float):
        return self.near(0, first, side / 2) * self.near(1, second, side / 2)

    def stated(self, **arguments) -> dict:
        return {"V": self.V, "T": 1.0, "time": self.t} | arguments


def indicator(condition):
    return ufl.conditional(condition, 1.0, 0.0)


def zones(n: int = 240, dimension: int = 2) -> dict:
    """A hot plate with 36 heating zones follows a ramp."""
    part, centres = Part((1, 1, 0.25), (n, n, n // 4)[:dimension]), np.linspace(1, 11, 6) / 12
    return part.stated(
        alpha=1e-6,
        stiffness=(0.05 * part.diffusion + part.product) * dx + 0.5 * part.product * ds,
        controls=[part.pad(a, b, 1 / 12) for a in centres for b in centres],
        bounds=(0, 12),
        target=ufl.min_value(2 * part.t, 1) * (1 + 0.2 * part.x[0]),
    )


def laser(n: int = 256, dimension: int = 2) -> dict:
    """Four pads keep a plate even while a narrow beam circles on it."""
    part = Part((1, 1, 0.125), (n, n, n // 8)[:dimension])
    angle = 2 * np.pi * part.t
    spot = 0.5 + 0.3 * ufl.cos(angle), 0.5 + 0.3 * ufl.sin(angle)
    beam = 50 * ufl.exp(-sum((x - at) ** 2 for x, at in zip(part.x, spot)) / (2 * 0.03**2))
    return part.stated(
        alpha=1e-3,
        stiffness=(0.02 * part.diffusion + part.product) * dx,
        source=beam * part.v * dx(degree=4),
        controls=[part.pad(a, b, 0.25) for a in (0.25, 0.75) for b in (0.25, 0.75)],
        bounds=(0, None),
        target=part.t,
    )


def skin(n: int = 256, dimension: int = 2) -> dict:
    """Two heaters on a wall cannot give the whole wall the temperature that is wanted."""
    part = Part((1, 1, 1), (n,) * dimension)
    return part.stated(
        alpha=1e-6,
        stiffness=part.diffusion * dx + part.product * ds,
        controls=[part.near(0, 0) * part.near(1, at, 0.125) * part.v * ds for at in (0.25, 0.75)],
        bounds=(0, None),
        observation=part.product * ds,
        target=indicator(part.t > 0.3) * part.x[1],
    )


def duct(n: int = 128, dimension: int = 2) -> dict:
    """Two heaters warm a laminar flow, at a Péclet number of 100, for a sensor downstream."""
    part = Part((4, 1, 0.25), (4 * n, n, n // 4)[:dimension])
    along, across = part.x[0], part.x[1]
    inlet = fem.locate_dofs_geometrical(part.V, lambda x: x[0] < 1e-9)
    flow = 6 * across * (1 - across) * part.y.dx(0) * part.v
    return part.stated(
        T=10.0,
        alpha=1e-3,
        stiffness=(part.diffusion / 100 + flow) * dx,
        bcs=[fem.dirichletbc(0.0, inlet, part.V)],
        controls=[ufl.exp(-40 * ((along - 0.7) ** 2 + (across - at) ** 2)) for at in (0.3, 0.7)],
        bounds=(0, 5),
        observation=indicator(along > 3) * part.product * dx,
        target=0.3 * (1 + ufl.tanh(3 * (part.t - 5))),
    )


def floor(n: int = 96, dimension: int = 2, days: int = 30) -> dict:
    """A heated floor, in SI units, follows a daily schedule through hourly weather."""
    part, hours = Part((0.6, 0.3, 0.3), (2 * n, n, n)[:dimension]), np.arange(24 * days + 1)
    noise = np.random.default_rng(0).normal(size=len(hours))
    air = np.convolve(noise, np.full(12, 1 / 3), "same") - 2 - 5 * np.cos(np.pi * hours / 12)
    awake = np.isin(hours % 24, range(7, 22))
    outside, room = 25 * part.near(1, 0), part.near(1, 0.3)
    return part.stated(
        T=HOUR * hours[-1],
        alpha=1e-5,
        mass=2e6 * part.product * dx,
        stiffness=ufl.conditional(part.x[1] < 0.1, 0.04, 1.5) * part.diffusion * dx
        + (outside + 8 * room) * part.product * ds,
        source=[
            (ps.TimeSeries(HOUR * hours, air), outside * part.v * ds),
            (15.0, 8 * room * part.v * ds),
        ],
        initial=15.0,
        controls=[400 * part.pad(0.175, 0.225, 0.05)],
        bounds=(0, 150),
        observation=room * part.product * ds,
        target=ps.TimeSeries(HOUR * hours, np.where(awake, 21.0, 17.0), kind="constant"),
    )


def plate(n: int = 72, dimension: int = 3) -> dict:
    """Six zones heat an aluminium plate from below, so that six thermocouples follow a ramp."""
    assert dimension == 3
    part = Part((0.24, 0.16, THICKNESS), (3 * n // 2, n, max(n // 6, 3)))
    places = [(a, b) for a in np.linspace(0.04, 0.2, 3) for b in (0.04, 0.12)]
    schedule, film, side = ps.TimeSeries([0, 300, 600], [293, 420, 420]), 12, 0.04
    return part.stated(
        T=600.0,
        alpha=1e-6,
        mass=2.43e6 * part.product * dx,
        stiffness=160 * part.diffusion * dx + film * part.product * ds,
        source=[(293.0, film * part.v * ds)],
        initial=293.0,
        controls=[part.near(2, 0) * part.pad(*at, side) / side**2 * part.v * ds for at in places],
        bounds=(0, 200),
        sensors=[ps.Sensor((a + 0.013, b - 0.011, THICKNESS), target=schedule) for a, b in places],
    )


def top_face(V: fem.FunctionSpace) -> ufl.Measure:
    """That of `plate`."""
    facets = mesh.locate_entities_boundary(V.mesh, 2, lambda x: x[2] > THICKNESS - 1e-9)
    tags = mesh.meshtags(V.mesh, 2, facets, np.ones_like(facets))
    return ufl.Measure("ds", domain=V.mesh, subdomain_data=tags)(1)


def simulate(stated: dict) -> None:
    """Implicit Euler with one solver: 100 steps, or four for each sample of the target."""
    V, bcs, target = stated["V"], stated.get("bcs", []), stated.get("target")
    steps = 4 * (len(target.times) - 1) if isinstance(target, ps.TimeSeries) else 100
    step, v = stated["T"] / steps, ufl.TestFunction(V)
    mass = stated.get("mass", ufl.TrialFunction(V) * v * dx)
    moves = isinstance(stated.get("source"), ufl.Form)
    heat = stated["source"] if moves else stated["controls"][0]
    with threadpool_limits(1):
        forms = mass, mass + fem.Constant(V.mesh, step) * stated["stiffness"]
        explicit, implicit = (fem_petsc.assemble_matrix(fem.form(a), bcs=bcs) for a in forms)
        explicit.assemble()
        implicit.assemble()
        solver = _solver(implicit, direct=V.mesh.topology.dim == 2 or "sensors" in stated)
        form = fem.form(heat if isinstance(heat, ufl.Form) else heat * v * dx)
        state, right = implicit.createVecs()
        for k in range(steps):
            if moves or k == 0:
                stated["time"].value = (k + 1) * step
                load = fem_petsc.assemble_vector(form)
                fem_petsc.set_bc(load, bcs)
            explicit.mult(state, right)
            right.axpy(step, load)
            solver.solve(right, state)


def _solver(matrix: PETSc.Mat, direct: bool) -> PETSc.KSP:
    """MUMPS for the plane and the thin plate. Otherwise multigrid to 1e-8, or ILU for a flow."""
    solver, symmetric = PETSc.KSP().create(matrix.comm), matrix.isSymmetric(1e-9 * matrix.norm())
    solver.setOperators(matrix)
    if direct:
        solver.setType("preonly")
        solver.getPC().setType("cholesky" if symmetric else "lu")
        solver.getPC().setFactorSolverType("mumps")
    else:
        solver.setType("cg" if symmetric else "gmres")
        solver.getPC().setType("gamg" if symmetric else "ilu")
        solver.setTolerances(rtol=1e-8)
    return solver
