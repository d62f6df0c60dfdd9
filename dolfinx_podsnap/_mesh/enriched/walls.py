"""A ``DirichletBC`` moved to a richer space. It knows its dofs, but not where they came from."""

from __future__ import annotations

import numpy as np
from dolfinx import fem, la, mesh


def wall_on(
    rich: fem.FunctionSpace, bc: fem.DirichletBC, poor: fem.FunctionSpace
) -> fem.DirichletBC:
    """The condition on ``rich`` that holds the same entities of the mesh. Collective."""
    dofs = np.flatnonzero(held_dofs(rich, poor, bc.dof_indices()[0])).astype(np.int32)
    if (value := getattr(bc.g, "value", None)) is not None:
        return fem.dirichletbc(fem.Constant(rich.mesh, float(value)), dofs, rich)
    given, values = fem.Function(poor), fem.Function(rich)
    bc.set(given.x.array)
    given.x.scatter_forward()
    values.interpolate(given)
    values.x.scatter_forward()
    return fem.dirichletbc(values, dofs)


def held_dofs(rich: fem.FunctionSpace, poor: fem.FunctionSpace, dofs: np.ndarray) -> np.ndarray:
    """Whether each dof of ``rich`` lies on an entity all of whose ``poor`` dofs are held.

    An edge that cuts across a corner has both ends on the wall, and is no part of it. So an entity
    off the outer facets counts only if it has a dof that those do not account for.
    """
    topology = poor.mesh.topology
    held = _marked(poor, [dofs])
    cells = np.flatnonzero(held[poor.dofmap.list].any(axis=1))

    def closure(space: fem.FunctionSpace, dimension: int, entity: int) -> np.ndarray:
        local = space.dofmap.dof_layout.entity_closure_dofs(dimension, entity)
        return space.dofmap.list[cells][:, local]

    topology.create_connectivity(topology.dim - 1, topology.dim)
    topology.create_connectivity(topology.dim, topology.dim - 1)
    counts = [len(entities) for entities in poor.ufl_element().entity_dofs]
    facets = topology.connectivity(topology.dim, topology.dim - 1).array.reshape(-1, counts[-2])
    is_outer = np.isin(facets[cells], mesh.exterior_facet_indices(topology))
    found, on_outer_facets = [], []
    for facet in range(counts[-2]):
        own = closure(poor, topology.dim - 1, facet)
        counted = is_outer[:, facet] & held[own].all(axis=1)
        on_outer_facets.append(own[counted])
        found.append(closure(rich, topology.dim - 1, facet)[counted])
    unexplained = ~_marked(poor, on_outer_facets)
    for dimension, count in enumerate(counts):
        for entity in range(count):
            own = closure(poor, dimension, entity)
            counted = held[own].all(axis=1) & unexplained[own].any(axis=1)
            found.append(closure(rich, dimension, entity)[counted])
    return _marked(rich, found)


def _marked(space: fem.FunctionSpace, dofs: list[np.ndarray]) -> np.ndarray:
    """Whether any rank lists each dof, ghosts included."""
    marks = la.vector(space.dofmap.index_map)
    for some in dofs:
        marks.array[some] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return marks.array > 0
