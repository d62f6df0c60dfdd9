"""Values on a lattice as curves, as a map, or on the surface of a solid."""

from __future__ import annotations

from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from ._canvas import MOST_LABELS, legend_beside, matplotlib

if TYPE_CHECKING:
    from ._lattice import Lattice

_STRONG = 0.6  # of a control's peak: its label lies where it is at least this strong
_LETTER = np.array([0.022, 0.07])  # about the room that one takes, in shares of the part's picture


def projection_for(lattice: Lattice) -> str | None:
    return "3d" if len(lattice.shown) == 3 else None


def over_space(ax: Any, lattice: Lattice, rows: np.ndarray, title: str, label: str) -> None:
    """Draw a curve for each row in 1D, and else their sum. ``label`` names the values."""
    points = lattice.points[lattice.shown]
    if len(points) == 1:
        ax.plot(points[0], rows.T)
        ax.set(xlabel="$x$", ylabel=label, title=title)
        return
    if len(points) == 2:
        tiles = matplotlib("tri").Triangulation(*points, lattice.triangles)
        # With nothing to colour, the part itself is still shown.
        style = {} if len(rows) else {"cmap": "Greys", "vmin": -1, "vmax": 7}
        colours = ax.tripcolor(tiles, rows.sum(axis=0), shading="gouraud", **style)
        ax.set(aspect="equal")
        ax.margins(0)
    else:
        colours = _solid(ax, lattice, rows.sum(axis=0))
    colours.set_rasterized(True)
    if len(rows):
        bar = ax.figure.colorbar(
            colours, ax=ax, label=label, pad=0.12 if len(points) == 3 else 0.04
        )
        bar.formatter.set_useOffset(False)  # 402.2, and not 0.2 + 4.02e2
    ax.set(xlabel=f"$x_{lattice.shown[0]}$", ylabel=f"$x_{lattice.shown[1]}$", title=title)


def paint_shapes(
    ax: Any, lattice: Lattice, rows: np.ndarray, spots: list[np.ndarray | None], labels: list[str]
) -> None:
    """Draw a row of values for each control, which in 3D has been scaled to a peak of one.

    ``spots`` has the nodes of each control that acts on facets or points alone.
    """
    dimension, names = len(lattice.points), np.array(labels)
    if dimension == 3:
        over_space(ax, lattice, rows, "control shapes", "share of the peak")
        _name_shapes(ax, lattice, rows, names)
        return
    earlier, is_wide = len(ax.lines), [each is None for each in spots]
    over_space(ax, lattice, rows[is_wide], "control shapes", "shape")
    for line, label in zip(ax.lines[earlier:], names[is_wide]):
        line.set_label(label)
    if dimension == 2:
        peaks = np.abs(rows[is_wide]).max(axis=1, keepdims=True)
        _name_shapes(ax, lattice, rows[is_wide] / np.where(peaks > 0, peaks, 1), names[is_wide])
    for nodes, label in zip(spots, labels):
        if nodes is not None:
            ax.plot(*nodes.T[:2], "o", markersize=6 / dimension, clip_on=False, label=label)
    legend_beside(ax, below=dimension == 2)


def _name_shapes(ax: Any, lattice: Lattice, rows: np.ndarray, labels: np.ndarray) -> None:
    """Put each label on its own shape, near its middle and clear of the labels before it.

    A ring's middle is not on the ring, so the label goes to a point where the shape is strong.
    """
    if len(labels) > MOST_LABELS:
        return
    points = screen = lattice.points[lattice.shown]
    in_front = np.zeros(points.shape[1], dtype=bool)
    if len(points) == 3:
        up, around = np.radians([ax.elev, ax.azim])
        eye = [np.cos(up) * np.cos(around), np.cos(up) * np.sin(around), np.sin(up)]
        in_front[lattice.triangles[lattice.normals() @ eye > 0]] = True
        project = import_module("mpl_toolkits.mplot3d.proj3d").proj_transform
        screen = np.array(project(*points, ax.get_proj())[:2])
    screen = screen.T / np.ptp(screen, axis=1).max()
    room = _LETTER * [max(map(len, labels), default=0) + 2, 1]
    taken = np.zeros((0, 2))
    # The narrowest shapes have the least choice, and so choose first.
    for index in np.argsort(np.sum(np.abs(rows) >= _STRONG, axis=1), kind="stable"):
        if not len(strong := np.flatnonzero(np.abs(rows[index]) >= _STRONG)):
            continue
        strong = strong[in_front[strong]] if in_front[strong].any() else strong
        spots = screen[strong]
        clearance = (np.abs(spots[:, None] - taken) / room).max(axis=2).min(axis=1, initial=1)
        off_centre = np.linalg.norm(spots - spots.mean(axis=0), axis=1)
        best, lines = np.lexsort([off_centre, -clearance])[0], 0
        while np.all(
            np.abs(spots[best] + [0, lines * room[1]] - taken) < 0.999 * room, axis=1
        ).any():
            lines += 1
        taken = np.vstack([taken, spots[best] + [0, lines * room[1]]])
        raised = matplotlib("transforms").offset_copy(
            ax.transData, ax.figure, y=18 * lines, units="points"
        )
        style = {"ha": "center", "va": "center", "bbox": {"color": "w", "alpha": 0.7, "pad": 2}}
        ax.text(*points[:, strong[best]], labels[index], transform=raised, zorder=1e3, **style)


def _solid(ax: Any, lattice: Lattice, values: np.ndarray) -> Any:
    art = import_module("mpl_toolkits.mplot3d.art3d")
    faces = art.Poly3DCollection(lattice.points.T[lattice.triangles], antialiased=False)
    faces.set_array(values[lattice.triangles].mean(axis=1))
    ax.add_collection3d(faces)
    extents = np.ptp(lattice.points, axis=1)
    ax.auto_scale_xyz(*lattice.points, had_data=False)
    ax.set_box_aspect(np.maximum(extents, extents.max() / 50), zoom=0.9)  # a sheet may be flat
    for axis, extent in zip("xyz", extents):  # a thin side has no room for many ticks
        ax.locator_params(axis, nbins=4 if extent > extents.max() / 4 else 1, min_n_ticks=1)
    ax.xaxis.labelpad = ax.yaxis.labelpad = 10
    ax.set_zlabel("$x_2$")
    return faces
