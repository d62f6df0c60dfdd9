"""Seeded random nonlinear problems. Those on one kind of mesh share their compiled forms."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from hot_parts import symbols
from ufl import dot, ds, dx, exp, grad

import dolfinx_podsnap as ps

MESHES = {
    "P1 rod": (lambda comm: mesh.create_unit_interval(comm, 50), 1),
    "P2 rod": (lambda comm: mesh.create_unit_interval(comm, 20), 2),
    "plate": (lambda comm: mesh.create_unit_square(comm, 14, 14), 1),
    "cube": (lambda comm: mesh.create_unit_cube(comm, 5, 4, 4), 1),
}
KINDS = ["P1 rod", "plate", "P2 rod", "plate", "cube"]


def random_hot_part(seed, comm=MPI.COMM_WORLD):
    """The keywords of a problem, a tolerance, and the kind of its mesh."""
    rng, kind = np.random.default_rng(seed), KINDS[seed % len(KINDS)]
    make, degree = MESHES[kind]
    s = symbols(domain := make(comm), degree)
    x, t, y, v, state = s.x, s.t, s.y, s.v, s.state

    def number(low, high, chance=1.0):
        return fem.Constant(domain, rng.uniform(low, high) * (rng.random() < chance))

    def spot(speed=0):
        r2 = sum((each - number(0.1, 0.7) - speed * t) ** 2 for each in x)
        return exp(-number(8, 30) * r2) * v * dx(degree=4)

    def wall(at):
        dofs = fem.locate_dofs_geometrical(s.V, lambda x: np.isclose(x[0], at))
        return fem.dirichletbc(1.0, dofs, s.V)

    melts, width = rng.uniform(1.2, 1.6), rng.uniform(0.1, 0.3)
    peak = ps.lookup(state, [melts - width, melts, melts + width], [0, 1 / width, 0])
    table = ps.lookup(state, [0.5, 1.3, 1.8, 3.0], rng.uniform(0.5, 2, 4))
    diffusion = fem.Constant(domain, 10 ** rng.uniform(-1.5, -0.3))
    weather = number(0, 1, 0.5) * (1 + ufl.sin(number(2, 10) * t))
    losses = number(0.01, 0.3, 0.8) * (1 - state**4) + weather * (1 - state)
    controls = [4 * spot(), 4 * spot(number(0.1, 0.3)), (0.5 - state) * x[0] * v * ds]
    controls = [controls[0], *(each for each in controls[1:] if rng.random() < 0.5)]
    height, when, rate = rng.uniform(0.4, 1.2), rng.uniform(0.2, 0.6), rng.uniform(3, 20)
    profile = [
        lambda time: 1 + height * (1 + np.tanh(rate * (time - when))) / 2,
        ps.TimeSeries([0, when, 0.8, 1], [1, 1 + height, 1 + height, 1 + height / 2]),
        ps.TimeSeries([0, when, 1], [1, 1 + height, 1 + height], kind="constant"),
    ][rng.integers(3)]
    keywords = dict(
        V=s.V,
        T=1.0,
        alpha=10 ** rng.uniform(-4.3, -1.5),
        time=t,
        state=state,
        initial=1.0,
        controls=controls,
        bounds=(0, rng.uniform(1, 8) if rng.random() < 0.7 else None),
        mass=(1 + number(0, 0.5) * state + number(0.1, 0.6, 0.4) * peak) * y * v * dx(degree=3),
        stiffness=(diffusion * table * dot(grad(y), grad(v)) + number(0, 1, 0.3) * y.dx(0) * v)
        * dx,
        source=number(0, 0.5, 0.5) * (state - state**3) * v * dx(degree=3) + losses * v * ds,
    )
    if rng.random() < 0.3:
        point = rng.uniform(0.2, 0.8, len(x))
        keywords["sensors"] = [ps.Sensor(point, target=profile)]
    else:
        keywords["target"] = [(profile, 1 + number(0, 0.2) * x[0])]
    if rng.random() < 0.25:
        keywords |= dict(terminal_weight=rng.uniform(0.01, 0.2), terminal_target=1 + height / 2)
    if rng.random() < 0.3:
        keywords["bcs"] = [(lambda time: 1 + 0.5 * np.sin(5 * time) ** 2, wall(0.0))]
    return keywords, 10 ** rng.uniform(-3.2, -2), kind
