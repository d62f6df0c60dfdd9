"""Sprays cool a steel rail from 900 to 500 °C, as evenly as their limits allow.

The temperature y obeys ρc y_t = λ Δy. On the k-th group of walls, air takes γ (y - 20) and a
spray takes the flux u_k, between 0 and a limit. The air is a Robin term in the stiffness and the
source; each spray is a linear form. No wall is held at a temperature, and all is in SI units.
The thick head gets more spray than the thin web, and the foot is cooled mostly from below.

    mpirun -n 2 python demos/steel_profile.py [MESH.msh]

A mesh of your own, in metres, gets a spray on every physical group of its boundary but the one
named "symmetry". The duration and the limit are fitted to its thickness.
"""

import argparse

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from helpers.gmsh_meshes import generate, gmsh, read, stop
from helpers.output_folder import output_folder

import dolfinx_podsnap as ps

CAPACITY, CONDUCTIVITY, TRANSFER = 7620.0 * 654.0, 26.4, 7.0164
HOT, COOLED, AIR = 900.0, 500.0, 20.0
OUTLINE = {  # half a rail, in mm: each wall runs from its first corner to the next wall's
    "base": [(0, 0)],
    "foot": [(75, 0), (75, 11), (28, 19)],
    "web": [(11, 32), (8, 75)],
    "head": [(11, 120), (37, 134), (36, 162), (26, 171)],
    "symmetry": [(0, 172)],
}


def half_rail() -> None:
    geo = gmsh.model.geo
    walls = [name for name, corners in OUTLINE.items() for _ in corners]
    points = [geo.addPoint(x / 1e3, y / 1e3, 0, 3e-3) for c in OUTLINE.values() for x, y in c]
    lines = [geo.addLine(a, b) for a, b in zip(points, points[1:] + points[:1])]
    geo.addPhysicalGroup(2, [geo.addPlaneSurface([geo.addCurveLoop(lines)])], name="steel")
    for name in OUTLINE:
        geo.addPhysicalGroup(1, [line for line, w in zip(lines, walls) if w == name], name=name)
    geo.synchronize()
    gmsh.model.mesh.generate(2)


def size(measure: ufl.Measure) -> float:
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(1 * measure)))


parser = argparse.ArgumentParser(description="Cool a steel profile by bounded sprays.")
parser.add_argument("mesh", nargs="?", help="a Gmsh file of format 2.2 or 4.1, in metres")
path = parser.parse_args().mesh
data, _, walls = generate(half_rail if path is None else lambda: read(path))
dx, ds = ufl.dx(data.mesh), ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
sprays = {name: tag for name, tag in walls.items() if name.lower() != "symmetry" and size(ds(tag))}
if not sprays:
    stop("The mesh needs a physical group on its boundary for each spray, but has none.")
sprayed = ds(tuple(sprays.values()))
volume = size(dx)
thickness = volume / size(sprayed)
# Long enough for heat to reach the walls, but too short for the air to do the work alone.
T = float(f"{CAPACITY * thickness * min(15 * thickness / CONDUCTIVITY, 0.2 / TRANSFER):.2g}")
limit = float(f"{2 * CAPACITY * thickness * (HOT - COOLED) / T:.2g}")

V = fem.functionspace(data.mesh, ("Lagrange", 1))
y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
problem = ps.ControlProblem(
    V,
    T=T,
    alpha=1e-4 * volume * ((HOT - COOLED) / limit) ** 2,
    mass=CAPACITY * y * v * dx,
    stiffness=CONDUCTIVITY * ufl.dot(ufl.grad(y), ufl.grad(v)) * dx + TRANSFER * y * v * sprayed,
    source=TRANSFER * AIR * v * sprayed,
    controls={name: -v * ds(tag) for name, tag in sprays.items()},
    bounds=(0, limit),
    initial=HOT,
    target=ps.TimeSeries([0, 0.7 * T, T], [HOT, COOLED, COOLED]),
)
solution = ps.solve(problem, tol=1e-3)

final = np.concatenate(MPI.COMM_WORLD.allgather(solution.state(T).x.array))
if MPI.COMM_WORLD.rank == 0:
    print(f"{solution}\n\nthickness {1e3 * thickness:.1f} mm, {T:g} s, limit {limit / 1e3:g} kW/m²")
    for name, flux in zip(sprays, solution.control(np.linspace(0, T, 1001)).T / 1e3):
        print(f"spray {name}: mean {flux.mean():.1f}, peak {flux.max():.1f} kW/m²")
    print(f"final temperature: {final.min():.0f} to {final.max():.0f} °C")
folder = output_folder()
solution.write_csv(folder / "steel_profile.csv")
solution.write_fields(folder / "steel_profile.pvd", np.linspace(0, T, 11))

solid = data.mesh.topology.dim == 3
figure = plt.figure(figsize=(9, 4), layout="constrained")
ps.plot.field(solution, T, ax=figure.add_subplot(121, projection="3d" if solid else None))
if axes := ps.plot.controls(solution, figure.add_subplot(122)):
    axes.set(xlabel="$t$ in s", ylabel="flux in W/m²")
    figure.savefig(folder / "steel_profile.png")
