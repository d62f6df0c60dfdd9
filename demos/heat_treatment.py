"""A forging die is heated through, and soaked for half an hour, with the least energy.

The temperature y, in kelvin, obeys ρ c(y) y_t = ∇·(k(y) ∇y). Both c and k come from tables, and c
has a peak where the steel transforms. Every face radiates, and five zones of heaters act on them.
The core must be at 1113 K or more for the last 30 minutes. No point may pass 1163 K, and the
surface may never differ from the core by more than 50 K, or the die would crack.

    mpirun -n 2 python demos/heat_treatment.py [--size METRES] [--hours HOURS]

With one and a half hours it cannot be done, and the error says what is in the way.
"""

import argparse

from mpi4py import MPI

import ufl
from dolfinx import fem
from helpers.gmsh_meshes import generate, gmsh
from helpers.output_folder import output_folder

import dolfinx_podsnap as ps

LENGTH, WIDTH, HEIGHT, IMPRESSION = 0.26, 0.18, 0.11, 0.05
ROOM, SOAK, CEILING, GAP, SOAK_TIME = 293.0, 1113.0, 1163.0, 50.0, 1800.0
DENSITY, RADIATION = 7800.0, 0.25 * 5.67e-8  # The furnace's shields return most of the radiation.
# Round figures for a hot-work tool steel, by temperature.
CONDUCTIVITY = {293: 36, 673: 33, 1073: 27}
CAPACITY = {293: 460, 773: 650, 973: 860, 1030: 1350, 1080: 720, 1173: 630}
ZONES = "top", "bottom", "front", "back", "ends"


def die(size: float) -> None:
    occ, model = gmsh.model.occ, gmsh.model
    block = occ.addBox(0, 0, 0, LENGTH, WIDTH, HEIGHT)
    impression = occ.addSphere(0.65 * LENGTH, WIDTH / 2, HEIGHT, IMPRESSION)
    part = occ.cut([(3, block)], [(3, impression)])[0]
    occ.synchronize()
    model.addPhysicalGroup(3, [tag for _, tag in part], name="steel")
    planes = {"bottom": (2, 0), "front": (1, 0), "back": (1, WIDTH)}
    faces: dict[str, list[int]] = {zone: [] for zone in ZONES}
    for _, face in model.getBoundary(part, oriented=False):
        centre = occ.getCenterOfMass(2, face)
        own = [zone for zone, (axis, at) in planes.items() if abs(centre[axis] - at) < 1e-6]
        is_end = min(centre[0], LENGTH - centre[0]) < 1e-6
        faces[own[0] if own else "ends" if is_end else "top"].append(face)
    for zone in ZONES:
        model.addPhysicalGroup(2, faces[zone], name=zone)
    gmsh.option.setNumber("Mesh.MeshSizeMax", size)
    model.mesh.generate(3)


parser = argparse.ArgumentParser(description="Plan the heat treatment of a die.")
parser.add_argument("--size", type=float, default=0.0055, help="of the cells, in metres")
parser.add_argument("--hours", type=float, default=3.0)
arguments = parser.parse_args()
T = 3600 * arguments.hours

data, _, facets = generate(lambda: die(arguments.size))
V = fem.functionspace(data.mesh, ("Lagrange", 1))
y, v, state = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
rule = {"quadrature_degree": 2}
dx = ufl.Measure("dx", data.mesh, metadata=rule)
ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags, metadata=rule)
c, k = (ps.lookup(state, list(table), list(table.values())) for table in (CAPACITY, CONDUCTIVITY))


def one_watt(zone: str) -> ufl.Form:
    area = data.mesh.comm.allreduce(fem.assemble_scalar(fem.form(1 * ds(facets[zone]))))
    return fem.Constant(data.mesh, 1 / area) * v * ds(facets[zone])


core = ps.Sensor((0.3 * LENGTH, WIDTH / 2, HEIGHT / 2), name="core")
problem = ps.ControlProblem(
    V,
    T=T,
    state=state,
    initial=ROOM,
    mass=DENSITY * c * y * v * dx,
    stiffness=k * ufl.dot(ufl.grad(y), ufl.grad(v)) * dx,
    source=RADIATION * (ROOM**4 - state**4) * v * ds,
    controls={zone: one_watt(zone) for zone in ZONES},
    bounds=(0, 4000),
    sensors=[core],
)
surface = ps.Region(ds, name="surface")
limits = [
    (core >= SOAK).during(T - SOAK_TIME, T),
    surface.max <= CEILING,
    surface.max - core <= GAP,
    core - surface.min <= GAP,
]
try:
    recipe = ps.plan(problem, hold=300, minimise=ps.Energy(), limits=limits, progress=True)
    verdict = f"{recipe.cost / 3.6e6:.2f} kWh"
except ps.InfeasibleError as error:
    recipe, verdict = error.solution, str(error)

folder = output_folder()
recipe.write_csv(folder / "heat_treatment.csv", readings=True)
ps.plot.overview(recipe, folder / "heat_treatment.png")
if MPI.COMM_WORLD.rank == 0:
    print(f"{V.dofmap.index_map.size_global} dofs\n{recipe}\n\n{verdict}")
