"""A steel die follows a step in its target, under a ceiling and on a budget of power.

Three cartridge heaters bring the die from 293 K towards 430 K. No point of it may ever pass 450 K,
and the heaters may draw 2 kW in all. At first the budget holds them back, and then the walls of
their bores do. Nothing says where the die gets hottest: the solver finds that, and proves that the
limits hold at every node and every instant. All is in SI units.

    mpirun -n 2 python demos/warm_up.py [CELL SIZE IN MM]
"""

import argparse

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem
from helpers.gmsh_meshes import generate, gmsh
from helpers.output_folder import output_folder

import dolfinx_podsnap as ps

CAPACITY, CONDUCTIVITY, TRANSFER = 7800.0 * 460.0, 25.0, 12.0
AIR, WANTED, CEILING, BUDGET, RATING = 293.0, 430.0, 450.0, 2000.0, 1200.0
LENGTH, HEIGHT, DEPTH, BORE = 0.2, 0.06, 0.1, 0.005
HEATERS = {"left": (0.03, 0.025), "middle": (0.095, 0.015), "right": (0.16, 0.03)}
T = 1500.0


def die(cell: float) -> None:
    """The section: a block with a cavity in its top, and a bore for each heater."""
    occ, model = gmsh.model.occ, gmsh.model
    holes = [occ.addDisk(*centre, 0, BORE, BORE) for centre in HEATERS.values()]
    holes.append(occ.addRectangle(0.06, 0.04, 0, 0.07, 0.04, roundedRadius=0.008))
    occ.cut([(2, occ.addRectangle(0, 0, 0, LENGTH, HEIGHT))], [(2, hole) for hole in holes])
    occ.synchronize()
    walls = {tag for _, tag in model.getEntities(1)}
    for name, (a, b) in HEATERS.items():
        reach = 1.1 * BORE
        box = a - reach, b - reach, -reach, a + reach, b + reach, reach
        bore = [tag for _, tag in model.getEntitiesInBoundingBox(*box, dim=1)]
        model.addPhysicalGroup(1, bore, name=name)
        walls -= set(bore)
    model.addPhysicalGroup(1, sorted(walls), name="air")
    gmsh.option.setNumber("Mesh.MeshSizeMax", cell)
    model.mesh.generate(2)


def size(measure: ufl.Measure) -> float:
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(1 * measure)))


parser = argparse.ArgumentParser(description="Warm up a die under a ceiling and a power budget.")
parser.add_argument("cell", nargs="?", type=float, default=2.0, help="the cell size in mm")
cell = parser.parse_args().cell / 1e3
data, _, walls = generate(lambda: die(cell))
dx, ds = ufl.dx(data.mesh), ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)

V = fem.functionspace(data.mesh, ("Lagrange", 1))
y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
air, bores = ds(walls["air"]), {name: ds(walls[name]) for name in HEATERS}
problem = ps.ControlProblem(
    V,
    T=T,
    alpha=1e-3 * size(dx) * ((WANTED - AIR) / BUDGET) ** 2,
    mass=CAPACITY * y * v * dx,
    stiffness=CONDUCTIVITY * ufl.dot(ufl.grad(y), ufl.grad(v)) * dx + TRANSFER * y * v * air,
    source=TRANSFER * AIR * v * air,
    controls={
        name: fem.Constant(data.mesh, 1 / (size(bore) * DEPTH)) * v * bore  # in watts
        for name, bore in bores.items()
    },
    bounds=(0, RATING),
    initial=AIR,
    target=WANTED,
    sensors=[ps.Sensor((0.095, 0.038), name="cavity"), ps.Sensor(dx, name="mean")],
    state_bounds=(None, CEILING),
    budget=BUDGET,
)
solution = ps.solve(problem, tol=1e-3, progress=True)

times = np.linspace(0, T, 301)
peaks = np.max(MPI.COMM_WORLD.allgather([solution.state(t).x.array.max() for t in times]), axis=0)
ready = times[np.argmax(solution.readings(times)[:, 1] > WANTED - 10)]
if MPI.COMM_WORLD.rank == 0:
    delta = solution.limit_error_bound
    print(f"{solution}\n\nthe mean is within 10 K of {WANTED:g} K after {ready:g} s")
    print(
        f"hottest: {peaks.max():.2f} K, and proven at most {CEILING + delta['state_bounds']:.2f} K"
    )
    print(f"most power: {solution.control(times).sum(axis=1).max():.1f} W")
folder = output_folder()
solution.write_csv(folder / "warm_up.csv", readings=True)
solution.write_fields(folder / "warm_up.pvd", np.linspace(0, T, 16))

figure, axes = plt.subplot_mosaic(
    [["part"] * 2, ["power", "heat"]], figsize=(9, 5.6), layout="constrained"
)
ps.plot.field(solution, float(times[np.argmax(peaks > CEILING - 1)]), ax=axes["part"])
ps.plot.controls(solution, axes["power"])
if MPI.COMM_WORLD.rank == 0:
    axes["power"].plot(times, solution.control(times).sum(axis=1), "k", label="all")
    axes["heat"].plot(times, peaks, "C3", label="hottest point")
    axes["heat"].plot(times, solution.readings(times)[:, 1], "C0", label="mean")
    for name, limit, title in (
        ("power", BUDGET, "power in W"),
        ("heat", CEILING, "temperature in K"),
    ):
        axes[name].axhline(limit, color="k", linestyle=":", label="limit")
        axes[name].set(title="", ylabel=title, xlabel="$t$ in s")
        axes[name].legend(fontsize="small", loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(folder / "warm_up.png")
    print(f"wrote {folder / 'warm_up.png'}")
