"""The sensors and regions that a specification refers to, checked against the mesh."""

from __future__ import annotations

from collections.abc import Iterable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, la

from ..._dense.specification.constraints import Names
from ..._dense.specification.quantities import Term
from ..parallel.ranks import raise_on_all_ranks
from .inputs import Reader
from .regions import by_cell, tags_of
from .sensors import StatedSensor, placed, read_sensor
from .statement import Statement


@dataclass(frozen=True, kw_only=True)
class StatedProbes:
    """All that limits may refer to.

    Attributes:
        readings: The problem's sensors, any others that were named, and each region's mean.
        regions: For each region, the dofs that this rank owns of it.
    """

    names: Names
    readings: list[StatedSensor]
    regions: list[np.ndarray]


def read_probes(problem: Statement, terms: Iterable[Term]) -> StatedProbes:
    """Find the terms' sensors and regions in the mesh, and name those with no name. Collective."""
    read = Reader(problem.V, problem.time, problem.breaks)
    aliases = {sensor.origin: sensor.name for sensor in problem.sensors}
    sensors, means, regions = list(problem.sensors), [], dict[str, Any]()
    with raise_on_all_ranks(problem.comm):
        for term in terms:
            owner = term.owner
            if term.kind == "actuator" or owner in aliases:
                continue
            if term.kind == "sensor":
                aliases[owner] = _add_sensor(read, owner, sensors)
            elif owner.measure is not None:
                name = aliases[owner] = owner.name or f"region_{len(regions) + 1}"
                if name not in regions:
                    means.append(_reading(read, owner.measure, f"{name}.mean", f"region {name!r}"))
                if regions.setdefault(name, owner.measure) != owner.measure:
                    raise ValueError(f"Two different regions have the name {name!r}.")
    read.check_coverage([])
    known = len(problem.sensors)
    readings = [*sensors[:known], *placed(problem.V, sensors[known:]), *means]
    controls = problem.names or tuple(f"u_{i + 1}" for i in range(len(problem.controls)))
    return StatedProbes(
        names=Names(controls, tuple(each.name for each in readings), tuple(regions), aliases),
        readings=readings,
        regions=[_dofs(problem.V, mean) for mean in means],
    )


def _add_sensor(read: Reader, sensor: Any, known: list[StatedSensor]) -> str:
    """The name of a sensor that is not one of the problem's own objects. A new one is appended."""
    name = sensor.name or f"sensor_{len(known) + 1}"
    if (same := next((each for each in known if each.name == name), None)) is not None:
        places: list[Any] = [getattr(each, "where", None) for each in (sensor, same.origin)]
        are_points = all(isinstance(x, int | float | tuple | list | np.ndarray) for x in places)
        if are_points and len({tuple(np.trim_zeros(np.ravel(x), "b")) for x in places}) > 1:
            raise ValueError(f"Two different sensors have the name {name!r}.")
    elif not isinstance(sensor.where, str):
        if any(x is not None for x in (sensor.target, sensor.lower, sensor.upper)):
            raise ValueError(
                f"The sensor {name!r} has a target or limits of its own, which count only if it is "
                "among the problem's sensors."
            )
        known.append(replace(_reading(read, sensor.where, name, f"sensor {name!r}"), origin=sensor))
    return name


def _reading(read: Reader, where: Any, name: str, label: str) -> StatedSensor:
    none = dict.fromkeys(("weight", "target", "lower", "upper"))
    return read_sensor(read, 0, where=where, name=name, label=f"the {label}", **none)


def _dofs(space: fem.FunctionSpace, mean: StatedSensor) -> np.ndarray:
    """The owned dofs on the closure of the cells or facets over which a mean is taken."""
    assert isinstance(mean.where, ufl.Form)
    dofmap, dimension = space.dofmap, space.mesh.topology.dim
    marks = fem.Function(space).x
    for integral in mean.where.integrals():
        kind = integral.integral_type()
        is_interior = kind == "interior_facet" and tags_of(integral)
        if kind not in ("cell", "exterior_facet") and not is_interior:
            raise ValueError(f"The measure of {mean.label} must be dx, ds, or dS with a tag.")
        entities = by_cell(integral, space.mesh)
        if kind == "cell":
            marks.array[dofmap.list[entities[:, 0]]] = 1
            continue
        for facet in np.unique(entities[:, 1]):
            local = dofmap.dof_layout.entity_closure_dofs(dimension - 1, facet)
            marks.array[dofmap.list[entities[entities[:, 1] == facet, 0]][:, local]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    return np.flatnonzero(marks.array[: dofmap.index_map.size_local])
