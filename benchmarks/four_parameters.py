"""An aluminium plate with six zones, six thermocouples and four unknown numbers."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh

import dolfinx_podsnap as ps

TRUTH = {"k": 190.0, "top": 35.0, "bottom": 8.0, "capacity": 2.2e6}
CENTRES = [(a, b) for a in (0.04, 0.12, 0.2) for b in (0.04, 0.12)]


def plate(n):
    """The keywords of its ControlProblem, with V among them. It has about n³/4 dofs."""
    cells = 3 * n // 2, n, max(3, n // 6)
    domain = mesh.create_box(MPI.COMM_WORLD, [(0, 0, 0), (0.24, 0.16, 0.015)], cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    x, y, v = ufl.SpatialCoordinate(domain), ufl.TrialFunction(V), ufl.TestFunction(V)
    k, top, bottom, capacity = (fem.Constant(domain, c) for c in (160.0, 12.0, 12.0, 2.43e6))
    film = ufl.conditional(x[2] > 0.015 - 1e-9, top, bottom)

    def zone(a, b):
        inside = ufl.And(abs(x[0] - a) < 0.02, abs(x[1] - b) < 0.02)
        return ufl.conditional(ufl.And(inside, x[2] < 1e-9), 1 / 0.04**2, 0.0) * v * ufl.ds

    ramp = ps.TimeSeries([0, 300, 600], [293, 420, 420])
    return dict(
        V=V,
        T=600.0,
        alpha=1e-6,
        initial=293.0,
        bounds=(0, 200),
        mass=capacity * y * v * ufl.dx,
        stiffness=k * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + film * y * v * ufl.ds,
        source=[(293.0, film * v * ufl.ds)],
        controls=[zone(*centre) for centre in CENTRES],
        sensors=[ps.Sensor((a + 0.013, b - 0.011, 0.015), target=ramp) for a, b in CENTRES],
        parameters={
            "k": (k, 80, 240),
            "top": (top, 2, 2000),
            "bottom": (bottom, 2, 50),
            "capacity": (capacity, 1.5e6, 3.5e6),
        },
    )


def switching(seed=0):
    """Each zone is switched on or off every 40 s."""
    levels = 200.0 * np.random.default_rng(seed).integers(0, 2, (16, len(CENTRES)))
    return ps.TimeSeries(np.linspace(0, 600, 16), levels, kind="constant")
