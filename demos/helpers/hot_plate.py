"""A hot plate with a wafer on it: its mesh, and its heat equation in SI units.

The plate is an aluminium disc with five heating zones on its underside. A clamp on one side of its
rim conducts heat away, so that the zones cannot all do the same.
"""

from dataclasses import dataclass
from typing import Any

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_podsnap as ps

from .gmsh_meshes import generate, gmsh

AIR = 293.0  # K
RADIUS, THICKNESS, WAFER_RADIUS, WAFER_THICKNESS = 0.11, 0.008, 0.1, 0.00075  # m
CAPACITY = {"plate": 2.43e6, "wafer": 1.65e6}  # J/(m³ K)
CONDUCTIVITY = {"plate": 160.0, "wafer": 130.0}  # W/(m K)
CLAMP = 60.0  # W/(m² K)
# Each zone's inner and outer radius, and its sector in sixths of a turn. The clamp is at the east.
ZONES = {
    "centre": (0.0, 0.045, 0, 6),
    "ring": (0.051, 0.08, 0, 6),
    "east": (0.086, 0.108, -1, 1),
    "north": (0.086, 0.108, 1, 3),
    "south": (0.086, 0.108, 3, 5),
}


@dataclass
class HotPlate:
    """All that `ps.ControlProblem` needs of the part.

    Attributes:
        physics: The arguments ``mass``, ``stiffness``, ``source``, ``controls`` and ``initial``.
            The controls are the zones' powers in watts.
        film: The coefficient of heat transfer to the air, in W/(m² K).
        wafer: The measure of the wafer's volume.
        thermocouples: A sensor in the plate above each zone, named ``tc_centre`` and so on.
    """

    V: fem.FunctionSpace
    physics: dict[str, Any]
    film: fem.Constant
    wafer: ufl.Measure
    thermocouples: list[ps.Sensor]


def hot_plate(cell: float = 0.006) -> HotPlate:
    """Mesh the part with cells of about this size. Collective."""
    data, parts, faces = generate(lambda: _draw(cell))
    domain = data.mesh
    dx = ufl.Measure("dx", domain, subdomain_data=data.cell_tags)
    ds = ufl.Measure("ds", domain, subdomain_data=data.facet_tags)
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def constant(value: float) -> fem.Constant:
        return fem.Constant(domain, float(value))

    def per_watt(zone: ufl.Measure) -> ufl.Form:
        area = MPI.COMM_WORLD.allreduce(fem.assemble_scalar(fem.form(1 * zone)))
        return constant(1 / area) * v * zone

    film, clamp, gradients = constant(12), constant(CLAMP), ufl.dot(ufl.grad(y), ufl.grad(v))
    physics = {
        "mass": sum(constant(CAPACITY[name]) * y * v * dx(tag) for name, tag in parts.items()),
        "stiffness": sum(constant(CONDUCTIVITY[n]) * gradients * dx(t) for n, t in parts.items())
        + film * y * v * ds
        + clamp * y * v * ds(faces["clamp"]),
        "source": film * AIR * v * ds + clamp * AIR * v * ds(faces["clamp"]),
        "controls": {name: per_watt(ds(faces[name])) for name in ZONES},
        "initial": AIR,
    }
    thermocouples = []
    for name, (inner, outer, first, last) in ZONES.items():
        radius, angle = (inner + outer) / 2 * bool(inner), np.pi * (first + last) / 6
        point = radius * np.cos(angle), radius * np.sin(angle), THICKNESS / 2
        thermocouples.append(ps.Sensor(point, name=f"tc_{name}"))
    return HotPlate(V, physics, film, dx(parts["wafer"]), thermocouples)


def _draw(cell: float) -> None:
    occ, model = gmsh.model.occ, gmsh.model

    def turned(entity: tuple[int, int], sixths: float) -> tuple[int, int]:
        occ.rotate([entity], 0, 0, 0, 0, 0, 1, np.pi * sixths / 3)
        return entity

    def swept(start: tuple[float, ...], end: tuple[float, ...], first: float, last: float):
        """The surface that a line sweeps about the axis, between two sixths of a turn."""
        line = turned((1, occ.addLine(occ.addPoint(*start), occ.addPoint(*end))), first)
        made = occ.revolve([line], 0, 0, 0, 0, 0, 1, np.pi * (last - first) / 3)
        return next(entity for entity in made if entity[0] == 2)

    volumes = {
        "plate": (3, occ.addCylinder(0, 0, 0, 0, 0, THICKNESS, RADIUS)),
        "wafer": (3, occ.addCylinder(0, 0, THICKNESS, 0, 0, WAFER_THICKNESS, WAFER_RADIUS)),
    }
    surfaces = {
        name: swept((inner, 0, 0), (outer, 0, 0), first, last)
        for name, (inner, outer, first, last) in ZONES.items()
    }
    surfaces["clamp"] = swept((RADIUS, 0, 0), (RADIUS, 0, THICKNESS), -0.5, 0.5)
    pieces = occ.fragment(list(volumes.values()), list(surfaces.values()))[1]
    occ.synchronize()
    for name, entities in zip([*volumes, *surfaces], pieces):
        model.addPhysicalGroup(entities[0][0], [tag for _, tag in entities], name=name)
    gmsh.option.setNumber("Mesh.MeshSizeMax", cell)
    model.mesh.generate(3)
