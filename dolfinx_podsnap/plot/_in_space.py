"""Pictures of fields: over space and time in 1D, and over space in 1D and 2D."""

from __future__ import annotations

from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import numpy as np

from .._basics import checks
from .._objects.fields import fields_of, required_fields
from .._objects.solution import Solution, run_of
from .._time.grids import read_times
from ._canvas import all_ranks, check_solution, draw, matplotlib
from ._in_time import sample_times

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._assembly.embedding import Embedding
    from ._lattice import Lattice

Quantity = str | Callable[[np.ndarray, float], Any]

_NAMED = ("state", "adjoint", "target")
_MOST_TIMES = 300  # more cannot be told apart in a picture


def surface(solution: Solution, of: Quantity = "state", ax: Axes | None = None) -> Axes | None:
    """A field of a 1D problem as a surface over space and time.

    Args:
        solution: Gives the mesh and the times, too.
        of: ``"state"``, ``"adjoint"``, ``"target"``, or a function of an array x and a time t.
        ax: Axes made with ``projection="3d"``.
    """
    x, t, values = _history(solution, of)

    def paint(ax: Any) -> None:
        ax.plot_surface(*np.meshgrid(x, t), values, rcount=len(t), ccount=25, cmap="viridis")
        ax.set(xlabel="$x$", ylabel="$t$", title=_title(of))

    return draw(solution, ax, paint, projection="3d")


def contours(solution: Solution, of: Quantity = "state", ax: Axes | None = None) -> Axes | None:
    """Like `surface`, as contour lines on plain axes."""
    x, t, values = _history(solution, of)

    def paint(ax: Axes) -> None:
        levels = matplotlib("ticker").MaxNLocator(12).tick_values(values.min(), values.max())
        # The level zero would trace the round-off along walls that are held at zero.
        levels = levels[np.abs(levels) > 1e-9 * np.abs(levels).max()]
        ax.clabel(ax.contour(x, t, values, levels=levels, linewidths=1), fontsize="x-small")
        ax.set(xlabel="$x$", ylabel="$t$", title=_title(of))

    return draw(solution, ax, paint)


def space_time_grid(solution: Solution, ax: Axes | None = None) -> Axes | None:
    """The time grid of a 1D problem, over the mesh on which it was located.

    That is the ``coarse`` problem's mesh if there was one, and else the solution's own.
    """
    embedding = _embedding(solution, most_dimensions=1)
    if (coarse := fields_of(solution.location)) is not None:
        embedding = coarse.embedding
    x, t = _on_mesh().vertices(embedding), solution.grid

    def paint(ax: Axes) -> None:
        ax.vlines(x, t[0], t[-1], color="0.6", linewidth=0.4)
        ax.hlines(t, x[0], x[-1], color="k", linewidth=0.6)
        ax.set(xlabel="$x$", ylabel="$t$", title=f"{len(t)} times, {len(x) - 1} cells")
        ax.margins(0.02)

    return draw(solution, ax, paint)


def field(
    solution: Solution, t: float, of: Quantity = "state", ax: Axes | None = None
) -> Axes | None:
    """A field at the time ``t``: a curve in 1D, a map in 2D.

    ``of`` is as for `surface`. In 2D a function gets x with a row for each coordinate.
    """
    lattice = _lattice_of(solution)
    with all_ranks(solution):
        time = read_times(checks.number("t", t), solution.grid)
    values = _sample(solution, lattice, of, time[None])
    title = f"{_title(of)} at $t = {t:g}$"
    return draw(solution, ax, lambda ax: _over_space(ax, lattice, values, title))


def mode(solution: Solution, index: int = 0, ax: Axes | None = None) -> Axes | None:
    """``solution.basis.modes[index]``: a curve in 1D, a map in 2D."""
    lattice, basis = _lattice_of(solution), solution.basis
    with all_ranks(solution):
        if basis is None or len(basis) == 0:
            raise ValueError("solution has no modes.")
        index = checks.count("index", index, 0, len(basis) - 1)
    values = lattice.sampler(basis.modes[index])()[None]
    return draw(solution, ax, lambda ax: _over_space(ax, lattice, values, f"mode {index + 1}"))


def shapes(solution: Solution, ax: Axes | None = None) -> Axes | None:
    """The shapes of the controls: a curve for each in 1D, a map of their sum in 2D."""
    lattice, given = _lattice_of(solution), _problem(solution, "shapes").controls
    if forms := [i for i, shape in enumerate(given) if hasattr(shape, "integrals")]:
        raise ValueError(f"controls[{forms[0]}] is a linear form, which has no values to draw.")
    values = np.array([lattice.sampler(shape)() for shape in given])
    return draw(solution, ax, lambda ax: _over_space(ax, lattice, values, "control shapes"))


def _embedding(solution: Solution, most_dimensions: int) -> Embedding:
    embedding = required_fields(check_solution(solution)).embedding
    domain = embedding.space.mesh
    if (dimension := domain.geometry.dim) > most_dimensions or dimension != domain.topology.dim:
        meshes = "1D" if most_dimensions == 1 else "flat 1D or 2D"
        advice = "plot.field" if dimension == 2 == domain.topology.dim else "solution.write_fields"
        raise ValueError(f"This plot needs a {meshes} mesh, not one in {dimension}D; use {advice}.")
    return embedding


def _lattice_of(solution: Solution, most_dimensions: int = 2) -> Lattice:
    embedding = _embedding(solution, most_dimensions)
    return _on_mesh().Lattice(embedding)


def _on_mesh() -> Any:
    from . import _lattice  # noqa: PLC0415  DOLFINx is optional for the other plots

    return _lattice


def _problem(solution: Solution, wanted: str) -> Any:
    if not run_of(solution).as_stated:
        raise ValueError(f"A solution from a model does not know its {wanted}.")
    return fields_of(solution).problem


def _title(of: Quantity) -> str:
    return of if isinstance(of, str) else "exact"


def _history(solution: Solution, of: Quantity) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lattice, grid = _lattice_of(solution, most_dimensions=1), solution.grid
    kept = np.union1d(grid[:: 1 + len(grid) // _MOST_TIMES], grid[-1:])
    times = sample_times(kept, 1, 61)
    return lattice.points[0], times, _sample(solution, lattice, of, times)


def _sample(solution: Solution, lattice: Lattice, of: Quantity, times: np.ndarray) -> np.ndarray:
    """A row of values on the lattice for each time. Only the first rank's rows have entries."""
    with all_ranks(solution):
        if callable(of):
            x = lattice.points[0] if len(lattice.points) == 1 else lattice.points
            rows = [checks.real_array("of", of(x, t)) for t in times.tolist()] if x.size else []
            return np.array([np.broadcast_to(row, x.shape[-1]) for row in rows])
        checks.choice("of", of, _NAMED)

    if of == "target":
        problem = _problem(solution, "target")
        target = _on_mesh().clocked(problem, problem.target)
        shown, move = target.item, target.set_time
    else:
        at = solution.state if of == "state" else solution.adjoint
        shown = at(times[0])

        def move(t: float) -> None:
            shown.x.array[:] = at(t).x.array

    sample, rows = lattice.sampler(shown), []
    for t in times.tolist():
        move(t)
        rows.append(sample())
    return np.array(rows)


def _over_space(ax: Axes, lattice: Lattice, rows: np.ndarray, title: str) -> None:
    if len(lattice.points) == 1:
        ax.plot(lattice.points[0], rows.T)
        ax.set(xlabel="$x$", title=title)
        return
    tiles = matplotlib("tri").Triangulation(*lattice.points, lattice.triangles)
    colours = ax.tripcolor(tiles, rows.sum(axis=0), shading="gouraud")
    colours.set_rasterized(True)
    ax.figure.colorbar(colours, ax=ax)
    ax.set(xlabel="$x_0$", ylabel="$x_1$", aspect="equal", title=title)
    ax.margins(0)
