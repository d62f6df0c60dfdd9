"""Values on a lattice as curves, as a map, or on the surface of a solid."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from ._canvas import MOST_LABELS, matplotlib

if TYPE_CHECKING:
    from ._lattice import Lattice


def projection_for(lattice: Lattice) -> str | None:
    return "3d" if len(lattice.points) == 3 else None


def over_space(ax: Any, lattice: Lattice, rows: np.ndarray, title: str) -> None:
    """A curve for each row in 1D, and else their sum."""
    if len(lattice.points) == 1:
        ax.plot(lattice.points[0], rows.T)
        ax.set(xlabel="$x$", title=title)
        return
    if len(lattice.points) == 2:
        tiles = matplotlib("tri").Triangulation(*lattice.points, lattice.triangles)
        # With nothing to colour, the part itself is still shown.
        style = {} if len(rows) else {"cmap": "Greys", "vmin": -1, "vmax": 7}
        colours = ax.tripcolor(tiles, rows.sum(axis=0), shading="gouraud", **style)
        ax.set(aspect="equal")
        ax.margins(0)
    else:
        colours = _solid(ax, lattice, rows.sum(axis=0))
    colours.set_rasterized(True)
    if len(rows):
        ax.figure.colorbar(colours, ax=ax)
    ax.set(xlabel="$x_0$", ylabel="$x_1$", title=title)


def paint_shapes(
    ax: Any, lattice: Lattice, rows: np.ndarray, spots: list[np.ndarray | None], labels: list[str]
) -> None:
    """``spots`` has the nodes of each control that acts on facets or points alone."""
    dimension, is_wide = len(lattice.points), [each is None for each in spots]
    if dimension == 3:
        peaks = np.abs(rows).max(axis=1, keepdims=True)
        over_space(ax, lattice, rows / np.where(peaks > 0, peaks, 1), "control shapes")
        for row, label in zip(np.abs(rows), labels if len(labels) <= MOST_LABELS else []):
            if row.any():
                middle, paper = lattice.points @ row / row.sum(), {"color": "w", "alpha": 0.7}
                ax.text(*middle, label, ha="center", zorder=1e3, bbox=paper)
        return
    earlier = len(ax.lines)
    over_space(ax, lattice, rows[is_wide], "control shapes")
    for line, label in zip(ax.lines[earlier:], np.array(labels)[is_wide]):
        line.set_label(label)
    for nodes, label in zip(spots, labels):
        if nodes is not None:
            ax.plot(*nodes.T[:2], "o", markersize=6 / dimension, clip_on=False, label=label)
    if 0 < len(ax.get_legend_handles_labels()[0]) <= MOST_LABELS:
        ax.legend(fontsize="small")


def _solid(ax: Any, lattice: Lattice, values: np.ndarray) -> Any:
    art = import_module("mpl_toolkits.mplot3d.art3d")
    faces = art.Poly3DCollection(lattice.points.T[lattice.triangles], antialiased=False)
    faces.set_array(values[lattice.triangles].mean(axis=1))
    ax.add_collection3d(faces)
    extents = np.ptp(lattice.points, axis=1)
    ax.auto_scale_xyz(*lattice.points, had_data=False)
    ax.set_box_aspect(np.maximum(extents, extents.max() / 50), zoom=0.9)  # a sheet may be flat
    ax.locator_params(nbins=4)
    ax.set_zlabel("$x_2$")
    return faces
