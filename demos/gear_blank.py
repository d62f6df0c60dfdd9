"""Two inductors bring a steel gear blank to its hardening temperature, under a ceiling.

The temperature y, in kelvin, obeys ρ c(y) y_t = ∇·(k(y) ∇y). Both c and k come from tables, and c
has a peak where the steel transforms. Every face radiates. One inductor heats the rim and one the
bore, and their powers in watts are the controls. The whole part is to be at 1150 K as early as it
can, but no point may pass 1200 K.

    mpirun -n 2 python demos/gear_blank.py [--size METRES] [--tol TOL] [--limit-tol TOL]
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from helpers.gmsh_meshes import generate, gmsh

import dolfinx_podsnap as ps

BORE, HUB, RIM = 0.015, 0.03, 0.06  # radii
HUB_HEIGHT, DISC_HEIGHT = 0.035, 0.018
ROOM, HARDENING, CEILING = 293.0, 1150.0, 1200.0
DENSITY, RADIATION = 7850.0, 0.7 * 5.67e-8
# Round figures for a carbon steel, by temperature.
CONDUCTIVITY = {293: 53, 1073: 27}
CAPACITY = {293: 440, 673: 610, 873: 760, 973: 1010, 1008: 1800, 1043: 950, 1173: 650}


def blank(size: float) -> None:
    occ, model = gmsh.model.occ, gmsh.model
    disc, hub, bore = (
        [(3, occ.addCylinder(0, 0, 0, 0, 0, height, radius))]
        for radius, height in ((RIM, DISC_HEIGHT), (HUB, HUB_HEIGHT), (BORE, HUB_HEIGHT))
    )
    part = occ.cut(occ.fuse(disc, hub)[0], bore)[0]
    occ.synchronize()
    model.addPhysicalGroup(3, [tag for _, tag in part], name="steel")
    faces = [face for _, face in model.getBoundary(part, oriented=False)]
    round_faces = [face for face in faces if model.getType(2, face) == "Cylinder"]
    for name, radius in (("bore", BORE), ("rim", RIM)):
        own = [f for f in round_faces if abs(model.getBoundingBox(2, f)[3] - radius) < 1e-4]
        model.addPhysicalGroup(2, own, name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    model.mesh.generate(3)


def state_problem(size: float) -> ps.ControlProblem:
    data, _, facets = generate(lambda: blank(size))
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    y, v, state = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    dx = ufl.Measure("dx", data.mesh, metadata={"quadrature_degree": 2})
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    areas = {"rim": 2 * np.pi * RIM * DISC_HEIGHT, "bore": 2 * np.pi * BORE * HUB_HEIGHT}
    c, k = (
        ps.lookup(state, list(table), list(table.values())) for table in (CAPACITY, CONDUCTIVITY)
    )
    return ps.ControlProblem(
        V,
        T=600,
        alpha=1e-8,
        state=state,
        initial=ROOM,
        mass=DENSITY * c * y * v * dx,
        stiffness=k * ufl.dot(ufl.grad(y), ufl.grad(v)) * dx,
        source=RADIATION * (ROOM**4 - state**4) * v * ds,
        controls={name: v / area * ds(facets[name]) for name, area in areas.items()},
        bounds=(0, [6000, 2500]),
        target=HARDENING,
        state_bounds=(None, CEILING),
        sensors=[ps.Sensor(dx, name="mean"), ps.Sensor((0.04, 0, DISC_HEIGHT / 2), name="web")],
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Heat a gear blank under a ceiling.")
    parser.add_argument("--size", type=float, default=0.005, help="of the cells, in metres")
    parser.add_argument("--tol", type=float, default=2e-2)
    parser.add_argument("--limit-tol", type=float, default=1e-2, help="of the rise, so 9 K")
    arguments = parser.parse_args()
    problem = state_problem(arguments.size)
    solution = ps.solve(problem, tol=arguments.tol, limit_tol=arguments.limit_tol)

    times = np.linspace(0, problem.T, 61)
    hottest = max(solution.state(t).x.array.max(initial=0) for t in times)
    hottest = MPI.COMM_WORLD.allreduce(hottest, op=MPI.MAX)
    if MPI.COMM_WORLD.rank == 0:
        print(solution, end="\n\n")
        print(f"hottest point {hottest:.1f} K, final mean {solution.readings(problem.T)[0]:.1f} K")
    solution.write_csv("output/gear_blank.csv", readings=True)
    solution.write_fields("output/gear_blank.pvd", times[::5])
    ps.plot.overview(solution, "output/gear_blank.png")
