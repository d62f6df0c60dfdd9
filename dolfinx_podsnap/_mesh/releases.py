"""All that differs between the releases of DOLFINx that are supported."""

from __future__ import annotations

import re
import sys
import warnings
from typing import Any

from mpi4py import MPI  # noqa: F401

import dolfinx
import numpy as np

RELEASE = tuple(int(number) for number in re.findall(r"\d+", dolfinx.__version__)[:2])


def check_release() -> None:
    """Refuse an older release. A newer one may well work."""
    message = f"dolfinx_podsnap supports DOLFINx 0.9, 0.10 and 0.11, not {dolfinx.__version__}."
    if RELEASE < (0, 9):
        raise ImportError(message)
    if RELEASE > (0, 11):
        warnings.warn(f"{message} It goes on, but may fail.", stacklevel=3)


def cell_nodes(mesh: Any) -> np.ndarray:
    """For each cell, its rows of ``mesh.geometry.x``."""
    geometry = mesh.geometry
    return geometry.dofmaps[0] if hasattr(geometry, "dofmaps") else geometry.dofmap


def coordinate_map(mesh: Any) -> Any:
    geometry = mesh.geometry
    return geometry.cmaps[0] if hasattr(geometry, "cmaps") else geometry.cmap


def interpolation_points(space: Any) -> np.ndarray:
    points = space.element.interpolation_points
    return points() if callable(points) else points


def outer_facets(mesh: Any) -> np.ndarray:
    """A row for each exterior facet that this rank owns: its cell, and its number in that cell."""
    topology, dimension = mesh.topology, mesh.topology.dim
    topology.create_connectivity(dimension - 1, dimension)
    topology.create_connectivity(dimension, dimension - 1)
    kind = dolfinx.fem.IntegralType.exterior_facet
    facets = dolfinx.mesh.exterior_facet_indices(topology)
    extra = [dimension - 1] if RELEASE < (0, 10) else []
    pairs = dolfinx.fem.compute_integration_domains(kind, topology, facets, *extra)
    return np.array(pairs, dtype=np.int32).reshape(-1, 2)


def evaluate(expression: Any, mesh: Any, entities: np.ndarray) -> np.ndarray:
    """An ``Expression`` on cells or on rows of `outer_facets`: by entity, point and the rest."""
    values = expression.eval(mesh, entities.ravel() if RELEASE < (0, 10) else entities)
    points = len(expression.X())
    return values.reshape(len(entities), points, np.prod(values.shape[1:]) // points)


def release_traversers(kind: Any = None) -> None:
    """Early Python 3.13 caches UFL's traversers for good, and with them Functions and meshes."""
    if kind is None:
        if (module := sys.modules.get("ufl.corealg.dag_traverser")) is None:  # before 0.10
            return
        kind = module.DAGTraverser
    getattr(vars(kind).get("process"), "_method_cache", {}).clear()
    for subclass in kind.__subclasses__():
        release_traversers(subclass)


def was_read(database: Any, name: str) -> bool:
    """Whether PETSc has read an option. An older petsc4py cannot tell, and so must say yes."""
    return not hasattr(database, "used") or database.used(name)


def line_search(snes: Any) -> str:
    """Its type. An older petsc4py cannot tell."""
    return snes.getLineSearch().getType() if hasattr(snes, "getLineSearch") else "none"
