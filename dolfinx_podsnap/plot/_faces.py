"""The surface of a solid, or one face of it, and the part of that which a viewer sees."""

from __future__ import annotations

from typing import Any

import basix
import numpy as np
import ufl
from dolfinx import fem
from dolfinx.mesh import Mesh

from .._mesh.releases import cell_nodes, outer_facets
from .._mesh.statement.regions import by_cell, owned_cells

_SIDES = {sign + name: (axis, int(f"{sign}1")) for axis, name in enumerate("xyz") for sign in "+-"}
_EDGE_ON = 1e-6  # a triangle whose normal has a smaller cosine with the line of sight is not seen


def check_face(face: Any, domain: Mesh) -> None:
    if face is None:
        return
    if domain.topology.dim < 3:
        raise ValueError("face needs a mesh of 3D cells.")
    is_measure = isinstance(face, ufl.Measure) and face.integral_type() == "exterior_facet"
    if not is_measure and not (isinstance(face, str) and face in _SIDES):
        raise ValueError(f"face must be a measure such as ds(1), or one of {', '.join(_SIDES)}.")


def surface_facets(domain: Mesh, face: Any) -> np.ndarray:
    """A row for each of this rank's facets: its cell, and its number in that cell. Collective."""
    if isinstance(face, ufl.Measure):
        return by_cell((fem.Constant(domain, 1.0) * face).integrals()[0], domain)
    corners = basix.topology(domain.basix_cell())[2]
    if len({len(facet) for facet in corners}) == 1:
        return outer_facets(domain)

    # DOLFINx does not list the facets of prisms and pyramids, which are of two kinds. An outer
    # facet is one whose corners no other facet has. A cell's vertices are its first nodes.
    nodes = cell_nodes(domain)[owned_cells(domain)]
    nodes = domain.geometry.index_map().local_to_global(nodes.ravel()).reshape(nodes.shape)
    table = np.full((len(nodes), len(corners), 4), -1)
    for number, facet in enumerate(corners):
        table[:, number, : len(facet)] = np.sort(nodes[:, facet], axis=1)
    keys = table.reshape(-1, 4)
    candidates = np.flatnonzero(_occurs_once(keys))
    everyone = domain.comm.allgather(keys[candidates])
    first = sum(map(len, everyone[: domain.comm.rank]))
    outer = candidates[_occurs_once(np.vstack(everyone))[first : first + len(candidates)]]
    return np.column_stack(np.divmod(outer, len(corners))).astype(np.int32)


def _occurs_once(rows: np.ndarray) -> np.ndarray:
    _, which, counts = np.unique(rows, axis=0, return_inverse=True, return_counts=True)
    return counts[which.ravel()] == 1


def visible(middles: np.ndarray, normals: np.ndarray, face: Any) -> tuple[int, np.ndarray]:
    """The axis along which a face is seen, and the triangles that face the viewer, from the back.

    Args:
        middles, normals: A row for each triangle. A normal is outward, and weighted by area.
        face: A side, or a measure, which is seen from the side that shows most of it.
    """
    if len(middles) == 0:
        raise ValueError("face has no facets: its tag is absent, or it has no subdomain_data.")

    def area_seen(side: tuple[int, int]) -> float:
        return np.maximum(side[1] * normals[:, side[0]], 0).sum()

    axis, sign = _SIDES[face] if isinstance(face, str) else max(_SIDES.values(), key=area_seen)
    kept = np.flatnonzero(sign * normals[:, axis] > _EDGE_ON * np.linalg.norm(normals, axis=1))
    return axis, kept[np.argsort(sign * middles[kept, axis], kind="stable")]
