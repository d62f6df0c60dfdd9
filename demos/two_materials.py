"""A sensor in a steel pin follows a temperature schedule, heated through an aluminium plate.

Capacity and conductivity jump between the materials, so each form is a sum over tagged regions.
The cost sees the sensor alone: the observation is the mean of y v over its cells. One heater lies
under the plate and a weak one on the pin's tip. Both are spread over their faces, so that u is in
watts. Heat is slow to cross the steel, so the heaters run ahead of the schedule. The tip is the
nearer to the sensor, and works at its limit for much of the time.

    mpirun -n 2 python demos/two_materials.py
"""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from helpers.gmsh_meshes import generate, gmsh

import dolfinx_podsnap as ps

STEEL, ALUMINIUM = (3.9e6, 16.0), (2.4e6, 200.0)  # ρc in J/(m³ K), and λ in W/(m K)
MATERIALS = {"plate": ALUMINIUM, "pin": STEEL, "sensor": STEEL}
WATTS = {"underside": 50.0, "tip": 5.0}
AIR, TRANSFER, T = 20.0, 60.0, 1200.0
SCHEDULE = ps.TimeSeries([0, 120, 420, 780, 960, T], [20, 20, 120, 120, 80, 80])


def pin_on_plate() -> None:
    model, occ = gmsh.model, gmsh.model.occ
    plate = occ.addBox(-0.025, -0.025, 0, 0.05, 0.05, 0.008)
    pin = occ.addCylinder(0, 0, 0.008, 0, 0, 0.024, 0.01)
    sensor = occ.addBox(-0.003, -0.003, 0.015, 0.006, 0.006, 0.006)
    # Fragments share their faces, so that heat passes between them.
    _, (plate, pin, sensor) = occ.fragment([(3, plate)], [(3, pin), (3, sensor)])
    occ.synchronize()
    for name, parts in {"plate": plate, "pin": set(pin) - set(sensor), "sensor": sensor}.items():
        model.addPhysicalGroup(3, [tag for _, tag in parts], name=name)
    faces = {"underside": [], "tip": [], "exposed": []}
    for _, face in model.getBoundary(model.getEntities(3), oriented=False):
        height = round(occ.getCenterOfMass(2, face)[2], 6)
        faces[{0: "underside", 0.032: "tip"}.get(height, "exposed")].append(face)
    for name, tags in faces.items():
        model.addPhysicalGroup(2, tags, name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.004)
    model.mesh.generate(3)


def integral(form: ufl.Form) -> float:
    return MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(form)))


data, regions, walls = generate(pin_on_plate)
dx = ufl.Measure("dx", data.mesh, subdomain_data=data.cell_tags)
ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
exposed, sensor = ds(walls["exposed"]), dx(regions["sensor"])
sensor_volume = integral(1 * sensor)

V = fem.functionspace(data.mesh, ("Lagrange", 1))
y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
mass, stiffness = 0, TRANSFER * y * v * exposed
for name, (capacity, conductivity) in MATERIALS.items():
    mass += capacity * y * v * dx(regions[name])
    stiffness += conductivity * ufl.dot(ufl.grad(y), ufl.grad(v)) * dx(regions[name])
problem = ps.ControlProblem(
    V,
    T=T,
    alpha=1e-3,  # in K² / W²: an error of 1 K costs as much as 32 W
    mass=mass,
    stiffness=stiffness,
    source=TRANSFER * AIR * v * exposed,
    controls=[v / integral(1 * ds(walls[name])) * ds(walls[name]) for name in WATTS],
    bounds=(0, list(WATTS.values())),
    initial=AIR,
    observation=y * v / sensor_volume * sensor,
    target=SCHEDULE,
)
solution = ps.solve(problem, tol=1e-3)

times = np.linspace(0, T, 11)
readings = [integral(solution.state(t) * sensor) / sensor_volume for t in times]
if MPI.COMM_WORLD.rank == 0:
    print(f"{solution}\n")
    print(*(f"{word:>12}" for word in ("t / s", "wanted / °C", "sensor / °C", *WATTS)))
    for row in np.column_stack([times, SCHEDULE(times), readings, solution.control(times)]):
        print(*(f"{value:12.1f}" for value in row))
solution.write_csv("output/two_materials.csv")
solution.write_fields("output/two_materials.pvd", times)
