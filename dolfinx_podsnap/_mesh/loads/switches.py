"""The times at which a travelling sharp edge crosses a quadrature point.

The assembled load jumps, or has a kink, at each of these switch times, and is smooth between them.
"""

from __future__ import annotations

import basix
import numpy as np
import ufl

from ..forms.enclosure import Enclosure
from ..forms.separation import moving_edges
from .moving import MovingForm, Region

RESOLUTION = 2.0**-44
"""A switch is located to this share of T, which is more than round-off in a condition moves it."""

# The search gives up if this many pairs of a point and a span are undecided, to bound its cost.
_MAX_OPEN = 300_000


def switch_times(form: MovingForm, end: float, most: int) -> np.ndarray:
    """Return all switch times in (0, end), or none if there are more than ``most``. Collective.

    The result is also empty if interval arithmetic cannot isolate them.
    """
    found: list[np.ndarray | None] = [np.zeros(0)]
    for region in form.regions:
        for integral in region.integrals:
            edges = moving_edges(integral.integrand(), form.datum.clock)
            if edges and (points := _quadrature_points(form, region, integral)) is not None:
                sides = (Enclosure(edge, form.datum.clock) for edge in edges)
                found += [_crossings(side, points, end) for side in sides]
    parts = [part for of_rank in form.assembler.comm.allgather(found) for part in of_rank]
    if any(part is None for part in parts):
        return np.zeros(0)
    times, gap = np.unique(np.concatenate(parts)), 8 * RESOLUTION * end
    times = times[(np.diff(times, prepend=0.0) > gap) & (times < end - gap)]
    return times if len(times) <= most else np.zeros(0)


def _crossings(side: Enclosure, points: np.ndarray, end: float) -> np.ndarray | None:
    """Bisect each span of time in which a point may change sides. Return None if too many do."""
    # A straight front meets a whole line of points at once.
    rounded = np.round(points[side.axes] / np.abs(points).max(initial=1e-300), 15)
    if len(side.axes) < len(points):
        points = points[:, np.unique(rounded, axis=1, return_index=True)[1]]
    which, starts, width = np.arange(points.shape[1]), np.zeros(points.shape[1]), end
    while len(which) <= _MAX_OPEN:
        here = points[:, which]
        low, high = side((here, here), (starts, starts + width))
        which, starts = which[low < high], starts[low < high]
        if width <= RESOLUTION * end:
            return starts + width / 2
        width /= 2
        which, starts = np.tile(which, 2), np.append(starts, starts + width)
    return None


def _quadrature_points(
    form: MovingForm, region: Region, integral: ufl.Integral
) -> np.ndarray | None:
    """Return the points, of shape (coordinates, points), or None if the rule is not the default."""
    mesh, metadata = form.assembler.mesh, integral.metadata()
    cell, degree = mesh.basix_cell(), metadata.get("quadrature_degree")
    if metadata.get("quadrature_rule", "default") != "default" or degree is None:
        return None
    geometry = mesh.ufl_domain().ufl_coordinate_element().basix_element
    nodes = mesh.geometry.x[form.nodes(region), : mesh.geometry.dim]
    if region.codimension == 0:
        references = [(basix.make_quadrature(cell, degree)[0], nodes)]
    else:
        facets = range(len(basix.topology(cell)[-2]))
        references = [
            (_on_facet(cell, facet, degree), nodes[region.entities[:, 1] == facet])
            for facet in facets
        ]
    points = [geometry.tabulate(0, at)[0, :, :, 0] @ corners for at, corners in references]
    return np.concatenate([part.reshape(-1, mesh.geometry.dim) for part in points]).T


def _on_facet(cell: basix.CellType, facet: int, degree: int) -> np.ndarray:
    corners = basix.geometry(cell)[basix.topology(cell)[-2][facet]]
    if len(corners) == 1:
        return corners
    points = basix.make_quadrature(basix.cell.subentity_types(cell)[-2][facet], degree)[0]
    return corners[0] + points @ (corners[1 : points.shape[1] + 1] - corners[0])
