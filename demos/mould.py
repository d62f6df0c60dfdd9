"""The platens of a press cure a rubber disc in a steel mould, by a schedule.

The temperature y obeys ρc y_t = ∇·(λ ∇y), in °C and otherwise in SI units. The mould's sides lose
heat to the air. Its upper and lower faces take the temperatures of the platens, which are the
controls: each is a Dirichlet wall with the value one. Three thermocouples, at points between the
nodes, are to follow the schedule. Rubber conducts badly, so the platens have to lead it.

    mpirun -n 2 python demos/mould.py [--size METRES]
"""

import argparse

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from helpers.gmsh_meshes import generate, gmsh

import dolfinx_podsnap as ps

LENGTH, WIDTH, HEIGHT = 0.20, 0.14, 0.06
RADIUS, FLOOR, THICKNESS = 0.045, 0.03, 0.014  # of the cavity
MATERIALS = {"steel": (7850.0 * 480.0, 35.0), "rubber": (1150.0 * 1900.0, 0.3)}  # ρc and λ
AIR, TRANSFER, HOTTEST = 20.0, 15.0, 190.0
SCHEDULE = ps.TimeSeries([0, 900, 1500, 2100, 3000, 3600], [AIR, 110, 110, 165, 165, 100])
THERMOCOUPLES = {
    "core": (0.1, 0.07, FLOOR + THICKNESS / 2),
    "rim": (0.14, 0.07, FLOOR + THICKNESS / 2),
    "steel": (0.1, 0.07, FLOOR / 2),
}


def mould(size: float) -> None:
    occ, model = gmsh.model.occ, gmsh.model
    block = occ.addBox(0, 0, 0, LENGTH, WIDTH, HEIGHT)
    disc = occ.addCylinder(LENGTH / 2, WIDTH / 2, FLOOR, 0, 0, THICKNESS, RADIUS)
    parts = occ.fragment([(3, block)], [(3, disc)])[0]
    occ.synchronize()
    rubber, steel = sorted(parts, key=lambda part: occ.getMass(*part))
    model.addPhysicalGroup(3, [rubber[1]], name="rubber")
    model.addPhysicalGroup(3, [steel[1]], name="steel")
    outside = [face for _, face in model.getBoundary(parts, oriented=False)]
    lower, *sides, upper = sorted(outside, key=lambda face: occ.getCenterOfMass(2, face)[2])
    for name, faces in {"lower platen": [lower], "upper platen": [upper], "sides": sides}.items():
        model.addPhysicalGroup(2, faces, name=name)
    # The rubber, where the gradients are steep, gets cells of half the size.
    sizes = model.mesh.field.add("Constant")
    model.mesh.field.setNumbers(sizes, "VolumesList", [rubber[1]])
    model.mesh.field.setNumber(sizes, "VIn", size / 2)
    model.mesh.field.setNumber(sizes, "VOut", size)
    model.mesh.field.setAsBackgroundMesh(sizes)
    gmsh.option.setNumber("Mesh.MeshSizeExtendFromBoundary", 0)
    model.mesh.generate(3)


def state_problem(size: float) -> tuple[fem.FunctionSpace, dict]:
    """The space, and the other arguments of `ControlProblem`."""
    data, cells, facets = generate(lambda: mould(size))
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
    sides = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)(facets["sides"])

    def platen(name: str) -> fem.DirichletBC:
        dofs = fem.locate_dofs_topological(V, 2, data.facet_tags.find(facets[name]))
        return fem.dirichletbc(1.0, dofs, V)

    flow = ufl.dot(ufl.grad(y), ufl.grad(v))
    conduction = sum(k * flow * dx(cells[name]) for name, (_, k) in MATERIALS.items())
    return V, {
        "T": SCHEDULE.times[-1],
        "alpha": 1e-3,
        "mass": sum(rho_c * y * v * dx(cells[name]) for name, (rho_c, _) in MATERIALS.items()),
        "stiffness": conduction + TRANSFER * y * v * sides,
        "source": TRANSFER * AIR * v * sides,
        "initial": AIR,
        "controls": {name: platen(name) for name in ("lower platen", "upper platen")},
        "bounds": (AIR, HOTTEST),
        "sensors": [ps.Sensor(x, target=SCHEDULE, name=name) for name, x in THERMOCOUPLES.items()],
    }


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description="Cure a rubber disc by a schedule.")
    parser.add_argument("--size", type=float, default=0.007, help="of the cells, in metres")
    V, arguments = state_problem(parser.parse_args().size)
    problem = ps.ControlProblem(V, **arguments)
    solution = ps.solve(problem, tol=1e-3)
    plain = ps.simulate(problem, SCHEDULE, tol=1e-3)

    if MPI.COMM_WORLD.rank == 0:
        print(solution, end="\n\n")
        times = np.linspace(0, problem.T, 721)
        for label, run in (("platens on the schedule", plain), ("optimal platens", solution)):
            misses = np.sqrt(np.mean((run.readings(times).T - SCHEDULE(times)) ** 2, axis=1))
            listed = ", ".join(f"{name} {miss:.1f}" for name, miss in zip(THERMOCOUPLES, misses))
            print(f"{label}: root mean square miss in K: {listed}")
    solution.write_csv("output/mould.csv", readings=True)
    solution.write_fields("output/mould.pvd", np.linspace(0, problem.T, 13))
    ps.plot.overview(solution, "output/mould.png")
