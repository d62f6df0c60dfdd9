"""The value of a finite element function at a point, as a combination of its dofs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..releases import cell_nodes, coordinate_map

# A point this far off the mesh, in diameters of the nearest cell, moves onto it. Flat facets cut
# a circle short by that much if eight of them go round.
_NEAR = 0.1
_BULGE = 0.25  # in diameters: how far a curved cell may reach past the box of its nodes
_ROUND_OFF = 1e-9  # in reference coordinates, or in diameters
_NEWTON_STEPS = 20  # most cells need three; one that does not hold the point may never settle
_OVERSHOOT = 0.05  # Newton's iterates stay this near the reference cell, where its map is regular


@dataclass(frozen=True)
class PointValue:
    """The value at ``point`` is the sum over the ranks of ``weights @ array[dofs]``.

    Only one rank has entries, and its dofs may be ghosts.
    """

    point: np.ndarray
    dofs: np.ndarray
    weights: np.ndarray


def bounding_box(mesh: Mesh) -> np.ndarray:
    """The least coordinates of the nodes in one row, and the greatest in another. Collective."""
    x = mesh.geometry.x[:, : mesh.geometry.dim]
    lows, highs = zip(*mesh.comm.allgather((x.min(0, initial=np.inf), x.max(0, initial=-np.inf))))
    return np.array([np.min(lows, axis=0), np.max(highs, axis=0)])


def locate_points(
    space: fem.FunctionSpace, points: Sequence[np.ndarray]
) -> list[PointValue | None]:
    """Find each point, or the mesh's nearest point if that is near; else None. Collective."""
    if not points:
        return []
    mesh, found = space.mesh, list[PointValue | None]()
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes, x = cell_nodes(mesh)[:owned], mesh.geometry.x[:, : mesh.geometry.dim]
    boxes = [(corners.min(axis=0), corners.max(axis=0)) for corners in (c[nodes.T] for c in x.T)]
    diagonals = np.linalg.norm([high - low for low, high in boxes], axis=0)
    margins = diagonals * (_NEAR + _BULGE * (coordinate_map(mesh).degree > 1))
    extents = np.ptp(bounding_box(mesh), axis=0)
    for point in points:
        is_near = np.ones(owned, dtype=bool)
        for (low, high), coordinate in zip(boxes, point):
            is_near &= (low - margins <= coordinate) & (coordinate <= high + margins)
        distance, value = np.inf, PointValue(point, np.zeros(0, dtype=np.int32), np.zeros(0))
        if len(cells := np.flatnonzero(is_near)):
            index, reference, offset = _nearest(mesh, x[nodes[cells]] - point)
            if _may_move(mesh, offset, x[nodes[cells[index]]], extents):
                distance = float(np.linalg.norm(offset))
        least, rank = mesh.comm.allreduce((distance, mesh.comm.rank), op=MPI.MINLOC)
        if least < np.inf and rank == mesh.comm.rank:
            weights = space.element.basix_element.tabulate(0, reference[None])[0, 0, :, 0]
            value = PointValue(point, space.dofmap.cell_dofs(cells[index]).copy(), weights)
        found.append(value if least < np.inf else None)
    return found


def _may_move(mesh: Mesh, offset: np.ndarray, nodes: np.ndarray, extents: np.ndarray) -> bool:
    """Whether a curved boundary can explain that a point is ``offset`` away from a cell."""
    distance, diameter = (
        np.linalg.norm(offset),
        np.linalg.norm(nodes - nodes[:, None], axis=2).max(),
    )
    if distance <= 1e-6 * diameter:  # a mesh file has rounded the coordinates
        return True
    if mesh.geometry.dim == 1:
        return False
    # The cells of a flat sheet may be far wider than it is thick, and a point above it is off it.
    thickness = extents @ np.abs(offset) / distance
    is_shell = mesh.topology.dim < mesh.geometry.dim
    return bool(distance <= _NEAR * (diameter if is_shell else min(diameter, thickness)))


def _nearest(mesh: Mesh, nodes: np.ndarray) -> tuple[int, np.ndarray, np.ndarray]:
    """The point of some cells that is nearest to the origin.

    It lies inside a cell, a facet or an edge, or is a vertex, and these are tried in turn.

    Args:
        mesh: Gives the reference cell and its map.
        nodes: Those of the cells, of shape (cells, nodes, coordinates).

    Returns:
        The index of the cell, and the point's reference and physical coordinates.
    """
    cell, size = mesh.basix_cell(), np.ptp(nodes, axis=1).max()
    element = mesh.ufl_domain().ufl_coordinate_element().sub_elements[0].basix_element
    vertices, entities = basix.geometry(cell), basix.topology(cell)
    on_facets = vertices[[facet[0] for facet in entities[-2]]]
    normals = basix.cell.facet_outward_normals(cell) if len(entities) > 2 else 2 * on_facets - 1
    distances, nearest = np.full(len(nodes), np.inf), np.zeros((len(nodes), vertices.shape[1]))
    offsets = np.zeros_like(nodes[:, 0])

    def search(corners: np.ndarray, start: np.ndarray) -> None:
        reference, places = _gauss_newton(element, nodes, corners, start)
        outside = np.sum((reference[:, None] - on_facets) * normals, axis=2).max(axis=1)
        lengths = np.linalg.norm(places, axis=1)
        better = (outside <= _ROUND_OFF) & (lengths < distances)
        distances[better], nearest[better] = lengths[better], reference[better]
        offsets[better] = places[better]

    for entity in (entity for of_dimension in entities[::-1] for entity in of_dimension):
        search(vertices[entity], np.tile(vertices[entity].mean(axis=0), (len(nodes), 1)))
        if distances.min() <= 1e-13 * size:  # a cell holds the origin itself
            break
    else:
        # In a cell that is bent by more than its thickness, Newton's method needs a close start.
        search(vertices, nearest.copy())
    index = int(distances.argmin())
    return index, nearest[index], offsets[index]


def _gauss_newton(
    element: basix.finite_element.FiniteElement,
    nodes: np.ndarray,
    corners: np.ndarray,
    reference: np.ndarray,
) -> tuple[np.ndarray, np.ndarray]:
    """For each cell, minimise ``|x(X)|`` over the plane through some ``corners``.

    It starts from the X in ``reference``, and returns X and x(X).
    """
    _, lengths, axes = np.linalg.svd(corners - corners[0], full_matrices=False)
    tangents, change = axes[lengths > _ROUND_OFF], np.inf
    for steps_left in reversed(range(_NEWTON_STEPS)):
        places, *slopes = np.einsum("dcn,cng->dcg", element.tabulate(1, reference)[..., 0], nodes)
        if len(tangents) == 0 or change <= _ROUND_OFF or steps_left == 0:
            break
        jacobians = np.stack(slopes, axis=2) @ tangents.T
        steps = (np.linalg.pinv(jacobians) @ places[..., None])[..., 0] @ tangents
        moved = np.clip(reference - steps, -_OVERSHOOT, 1 + _OVERSHOOT)
        reference, change = moved, np.abs(moved - reference).max()
    return reference, places
