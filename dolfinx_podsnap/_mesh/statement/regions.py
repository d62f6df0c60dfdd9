"""The cells, facets and vertices that the tags in a form select. All of it is collective."""

from __future__ import annotations

import warnings
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, la, mesh

from ..releases import outer_facets

Listed = dict[str, list[tuple[int, np.ndarray]]]
"""For each type of integral, the number and the entities of each region."""


def tags_of(integral: ufl.Integral) -> list[int]:
    """Return the integral's tags. There are none if it runs over the whole mesh or boundary."""
    return [tag for tag in np.atleast_1d(integral.subdomain_id()).tolist() if isinstance(tag, int)]


def entities(integral: ufl.Integral, tags: list[int]) -> np.ndarray:
    """Return this rank's integration entities for these tags, as DOLFINx's flat list."""
    kind = fem.IntegralType[integral.integral_type()]
    found = fem.forms.get_integration_domains(kind, integral.subdomain_data(), tags)
    parts = [np.ravel(part) for tag, part in found if tag in tags]
    return np.concatenate([np.zeros(0), *parts]).astype(np.int32)


def owned_cells(domain: mesh.Mesh) -> np.ndarray:
    return np.arange(domain.topology.index_map(domain.topology.dim).size_local, dtype=np.int32)


def has_unlike_facets(domain: mesh.Mesh) -> bool:
    """Prisms and pyramids have both triangles and quadrilaterals, which DOLFINx cannot list."""
    return domain.basix_cell() in (basix.CellType.prism, basix.CellType.pyramid)


def outer_dofs(space: fem.FunctionSpace) -> np.ndarray:
    """Return the dofs on the mesh's boundary, ghosts included."""
    if has_unlike_facets(space.mesh):
        return _dofs_on_unshared_facets(space)
    topology, facets = space.mesh.topology, space.mesh.topology.dim - 1
    topology.create_connectivity(facets, topology.dim)
    return fem.locate_dofs_topological(space, facets, mesh.exterior_facet_indices(topology))


def _dofs_on_unshared_facets(space: fem.FunctionSpace) -> np.ndarray:
    """Identify a facet by its global vertices. It is outer if only one cell of any rank has it."""
    domain, cells = space.mesh, owned_cells(space.mesh)
    corners = basix.topology(domain.basix_cell())
    local = domain.topology.connectivity(3, 0).array.reshape(-1, len(corners[0]))[cells]
    vertices = domain.topology.index_map(0).local_to_global(local.ravel()).reshape(local.shape)
    keys = np.full((len(corners[2]), len(cells), 4), -1)
    for key, facet in zip(keys, corners[2]):
        key[:, : len(facet)] = np.sort(vertices[:, facet])

    def occurs_once(rows: np.ndarray) -> np.ndarray:
        _, inverse, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
        return counts[inverse.ravel()] == 1

    rows = keys.reshape(-1, 4)
    is_outer = occurs_once(rows)
    by_rank = domain.comm.allgather(rows[is_outer])
    first = sum(map(len, by_rank[: domain.comm.rank]))
    is_outer[is_outer] = occurs_once(np.concatenate(by_rank))[first : first + is_outer.sum()]
    marks = la.vector(space.dofmap.index_map)
    for facet, outer in enumerate(is_outer.reshape(len(corners[2]), len(cells))):
        on_facet = space.dofmap.dof_layout.entity_closure_dofs(2, facet)
        marks.array[space.dofmap.list[cells[outer]][:, on_facet]] = 1
    marks.scatter_reverse(la.InsertMode.add)
    marks.scatter_forward()
    return np.flatnonzero(marks.array).astype(np.int32)


def by_cell(integral: ufl.Integral, domain: mesh.Mesh) -> np.ndarray:
    """Return this rank's entities of an integral, a row for each: (cell,) or (cell, facet)."""
    of_cells = integral.integral_type() == "cell"
    if tags := tags_of(integral):
        return entities(integral, tags).reshape(-1, 1 if of_cells else 2)
    return owned_cells(domain)[:, None] if of_cells else outer_facets(domain)


def with_listed_regions(form: ufl.Form) -> ufl.Form:
    """Replace the tags by lists of entities, numbered from zero.

    DOLFINx allows one set of tags in a form, but ours are sums of several of the user's. Forms
    that differ only in their tags then share their code as well.
    """
    regions: Listed = {}
    numbers: dict[tuple[Any, ...], int] = {}
    integrals = []
    for integral in form.integrals():
        kind, number = integral.integral_type(), integral.subdomain_id()
        listed = regions.setdefault(kind, [])
        if tags := tags_of(integral):
            region = kind, id(integral.subdomain_data()), *tags
            if (number := numbers.setdefault(region, len(listed))) == len(listed):
                listed.append((number, entities(integral, tags)))
        integrals.append(integral.reconstruct(subdomain_id=number, subdomain_data=listed))
    return ufl.Form(integrals)


def within(form: ufl.Form, cells: np.ndarray) -> ufl.Form:
    """Confine the form's cell integrals to these cells. Its other integrals stay whole."""
    integrals = []
    for integral in form.integrals():
        if integral.integral_type() == "cell":
            tags = tags_of(integral)
            kept = entities(integral, tags) if tags else cells
            kept = kept[np.isin(kept, cells)]
            integral = integral.reconstruct(subdomain_id=0, subdomain_data=[(0, kept)])
        integrals.append(integral)
    return ufl.Form(integrals)


def check_regions(name: str, form: ufl.Form, domain: mesh.Mesh) -> None:
    """Refuse a form whose tags select nothing, and warn if only some of them do."""
    has_effect, complaints = False, []
    for integral in form.integrals():
        if "facet" in integral.integral_type() and has_unlike_facets(domain):
            raise ValueError(
                f"{name} has an integral over facets, which DOLFINx cannot assemble on a mesh of "
                f"{domain.basix_cell().name}s. Mesh the part with tetrahedra or hexahedra."
            )
        if integral.integral_type() == "interior_facet":
            _check_ghosts(name, domain)
        has_effect |= not tags_of(integral)
        for tag in tags_of(integral):
            if domain.comm.allreduce(len(entities(integral, [tag]))):
                has_effect = True
            elif integral.subdomain_data() is None:
                complaints.append(f"the measure with tag {tag} has no subdomain_data")
            else:
                kind = integral.integral_type().replace("_", " ")
                complaints.append(f"tag {tag} is absent from every {kind} of the mesh")
    if complaints and not has_effect:
        raise ValueError(f"{name} has no effect: {complaints[0]}.")
    if complaints:
        warnings.warn(f"Part of {name} has no effect: {complaints[0]}.", stacklevel=4)


def _check_ghosts(name: str, domain: mesh.Mesh) -> None:
    """Refuse interior facets without ghost cells. DOLFINx would raise on some ranks only."""
    topology = domain.topology
    topology.create_connectivity(topology.dim - 1, topology.dim)
    is_cut = len(topology.interprocess_facets()) > 0
    has_ghosts = topology.index_map(topology.dim).num_ghosts > 0
    if domain.comm.allreduce(is_cut and not has_ghosts, op=MPI.LOR):
        raise ValueError(
            f"{name} has an integral over interior facets, which on several ranks needs a mesh "
            "made with GhostMode.shared_facet."
        )
