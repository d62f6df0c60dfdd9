"""The value of a finite element function at a point, as a combination of its dofs."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass

from mpi4py import MPI

import basix
import numpy as np
from dolfinx import fem
from dolfinx.mesh import Mesh

from ..releases import cell_nodes, coordinate_map, pull_back

# In cell sizes. It admits coordinates on a wall that were rounded, as by a mesh file.
_SLACK = 1e-6
_BULGE = 0.25  # in cell sizes: how far a curved cell may reach past the box of its nodes


@dataclass(frozen=True)
class PointValue:
    """The value is the sum over the ranks of ``weights @ array[dofs]``.

    Only one rank has entries, and its dofs may be ghosts.
    """

    point: np.ndarray
    dofs: np.ndarray
    weights: np.ndarray


def locate_points(
    space: fem.FunctionSpace, points: Sequence[np.ndarray]
) -> list[PointValue | None]:
    """Each point in the one cell that holds it best, or None outside the mesh. Collective."""
    if not points:
        return []
    mesh, found = space.mesh, list[PointValue | None]()
    owned = mesh.topology.index_map(mesh.topology.dim).size_local
    nodes, x = cell_nodes(mesh)[:owned], mesh.geometry.x[:, : mesh.geometry.dim]
    boxes = [(corners.min(axis=0), corners.max(axis=0)) for corners in (c[nodes.T] for c in x.T)]
    sizes = np.max([high - low for low, high in boxes], axis=0)
    margins = sizes * (_SLACK if coordinate_map(mesh).degree == 1 else _BULGE)
    for point in points:
        near = np.ones(owned, dtype=bool)
        for (low, high), coordinate in zip(boxes, point):
            near &= (low - margins <= coordinate) & (coordinate <= high + margins)
        tried = [(*_pull_back(mesh, x[nodes[cell]], point), cell) for cell in np.flatnonzero(near)]
        miss, reference, cell = min(tried, key=lambda t: t[0], default=(np.inf, None, None))
        least, rank = mesh.comm.allreduce((miss, mesh.comm.rank), op=MPI.MINLOC)
        if least > _SLACK:
            found.append(None)
        elif rank == mesh.comm.rank:
            weights = space.element.basix_element.tabulate(0, reference)[0, 0, :, 0]
            found.append(PointValue(point, space.dofmap.cell_dofs(cell).copy(), weights))
        else:
            found.append(PointValue(point, np.zeros(0, dtype=np.int32), np.zeros(0)))
    return found


def _pull_back(mesh: Mesh, nodes: np.ndarray, point: np.ndarray) -> tuple[float, np.ndarray]:
    """How far the point is from a cell, in cell sizes, and its reference coordinates."""
    # DOLFINx's tolerances are absolute, so the cell is brought to unit size first.
    size = np.ptp(nodes, axis=0).max()
    nodes, point = (nodes - nodes[0]) / size, (point[None] - nodes[0]) / size
    cmap, cell = coordinate_map(mesh), mesh.basix_cell()
    try:
        reference = pull_back(cmap, point, nodes)
    except RuntimeError:  # Newton's method may fail outside a curved cell
        return np.inf, point
    corners = basix.geometry(cell)[[facet[0] for facet in basix.topology(cell)[-2]]]
    normals = basix.cell.facet_outward_normals(cell) if corners.shape[1] > 1 else 2 * corners - 1
    outside = np.sum((reference - corners) * normals, axis=1).max()
    off_surface = np.linalg.norm(cmap.push_forward(reference, nodes) - point)
    return float(max(outside, off_surface)), reference
