"""Nonlinear problems, as keywords of ControlProblem with V among them."""

from types import SimpleNamespace

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import conditional, dot, ds, dx, exp, grad, pi

import dolfinx_podsnap as ps


def symbols(domain, degree=1):
    V = fem.functionspace(domain, ("Lagrange", degree))
    return SimpleNamespace(
        V=V,
        x=ufl.SpatialCoordinate(domain),
        t=fem.Constant(domain, 0.0),
        state=fem.Function(V),
        y=ufl.TrialFunction(V),
        v=ufl.TestFunction(V),
    )


def stated(keywords, **changes):
    keywords = keywords | changes
    return ps.ControlProblem(keywords.pop("V"), **keywords)


def billet(cells, comm=MPI.COMM_WORLD, hottest=1100.0):
    """Steel that radiates, with k and c following its temperature, is heated by three coils."""
    s = symbols(mesh.create_rectangle(comm, [(0, 0), (0.2, 0.1)], (2 * cells, cells)))
    x, y, v, state = s.x, s.y, s.v, s.state
    walls = [conditional(x[1] > 0.1 - 1e-9, 1.0, 0.0), conditional(x[0] > 0.2 - 1e-9, 1.0, 0.0)]
    coils = [
        exp(-((x[0] - c) ** 2 + (x[1] - 0.02) ** 2) / 0.015**2) / (pi * 0.015**2)
        for c in (0.04, 0.1, 0.16)
    ]
    return dict(
        V=s.V,
        T=3600.0,
        alpha=1e-9,
        time=s.t,
        state=state,
        bounds=(0, 2.5e4),
        initial=293.0,
        controls=coils,
        mass=7850 * (450 + 0.4 * (state - 293)) * y * v * dx,
        stiffness=(54 - 0.0333 * (state - 293)) * dot(grad(y), grad(v)) * dx,
        source=0.8 * 5.67e-8 * (293.0**4 - state**4) * ufl.max_value(*walls) * v * ds,
        target=ps.TimeSeries([0, 2400, 3600], [293, hottest, hottest]),
    )


def melting_block(cells, width, comm=MPI.COMM_WORLD):
    """Radiating steel is heated on two walls, and takes up 250 kJ/kg within ``width`` of 1000 K."""
    s = symbols(
        mesh.create_box(comm, [(0, 0, 0), (0.04, 0.03, 0.02)], (2 * cells, 3 * cells // 2, cells))
    )
    x, y, v, state = s.x, s.y, s.v, s.state
    peak = ps.lookup(state, [1000 - width, 1000, 1000 + width], [600, 600 + 2.5e5 / width, 600])
    return dict(
        V=s.V,
        T=600.0,
        alpha=6e-15,
        state=state,
        bounds=(0, [6e5, 3e5]),
        initial=293.0,
        controls=[conditional(at, 1.0, 0.0) * v * ds for at in (x[0] < 1e-9, x[0] > 0.04 - 1e-9)],
        mass=7850 * peak * y * v * dx(degree=2),
        stiffness=ps.lookup(state, [293, 1073], [54, 27]) * dot(grad(y), grad(v)) * dx,
        source=0.7 * 5.67e-8 * (293.0**4 - state**4) * v * ds,
        target=1150.0,
    )


def cubic_reaction(cells, comm=MPI.COMM_WORLD):
    """After Kammann, Tröltzsch and Volkwein. Also returns the exact optimal control."""
    s = symbols(mesh.create_rectangle(comm, [(0, 0), (np.pi, np.pi)], (cells, cells)), 2)
    x, t, alpha, fine = s.x, s.t, 0.01, dx(degree=12)
    phi = ufl.cos(x[0]) * ufl.cos(x[1])
    centres = [(a, b) for a in (pi / 4, 3 * pi / 4) for b in (pi / 4, 3 * pi / 4)]
    shapes = [ufl.max_value(0, 10 - 50 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) for a, b in centres]
    moments = 1.5190866 * np.array([1, -1, -1, 1])

    def exact(time):
        return np.clip(-moments * time**2, -1, 1)

    idle = [(lambda time, i=i: -exact(time)[i], w * s.v * fine) for i, w in enumerate(shapes)]
    keywords = dict(
        V=s.V,
        T=1.0,
        alpha=alpha,
        time=t,
        state=s.state,
        bounds=(-1, 1),
        initial=phi,
        controls=[w * s.v * fine for w in shapes],
        source=[*idle, (1.0, (2 * phi + phi**3 - s.state**3) * s.v * dx(degree=6))],
        target=phi * (1 + 2 * alpha * t - 2 * alpha * t**2 - 3 * alpha * t**2 * phi**2),
        terminal_weight=1.0,
        terminal_target=(1 - alpha) * phi,
    )
    return keywords, exact


class Rod:
    """One set of forms, whose Constants give a rod every kind of nonlinearity, or none."""

    def __init__(self, cells=24, comm=MPI.COMM_WORLD, **values):
        domain = mesh.create_unit_interval(comm, cells)
        self.s = s = symbols(domain)
        defaults = dict(c1=0.5, k1=0.8, grow=0.0, cool=1.0, fan=1.0)
        self.values = c = {n: fem.Constant(domain, x) for n, x in (defaults | values).items()}
        x, t, state = s.x[0], s.t, s.state
        self.keywords = dict(
            V=s.V,
            T=1.0,
            alpha=1e-3,
            time=t,
            state=state,
            initial=1.0,
            bounds=(0, [8, 3]),
            mass=(1 + c["c1"] * state) * s.y * s.v * dx,
            stiffness=0.1 * (1 + c["k1"] * state) * s.y.dx(0) * s.v.dx(0) * dx,
            source=c["grow"] * state**2 * s.v * dx - 0.1 * c["cool"] * state**4 * s.v * ds,
            controls=[exp(-30 * (x - 0.3 - 0.3 * t) ** 2), -c["fan"] * state * x * s.v * ds],
            target=[(lambda time: 1 + np.sin(np.pi * time), 1.0)],
        )

    def wall(self, at, value=1.0):
        dofs = fem.locate_dofs_geometrical(self.s.V, lambda x: np.isclose(x[0], at))
        return fem.dirichletbc(value, dofs, self.s.V)

    def problem(self, **changes):
        return stated(self.keywords, **changes)
