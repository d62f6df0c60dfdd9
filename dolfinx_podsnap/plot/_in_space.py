"""Pictures of fields: over space and time in 1D, and over space in any dimension."""

from __future__ import annotations

from collections.abc import Callable
from functools import partial
from importlib import import_module
from typing import TYPE_CHECKING, Any

import numpy as np

from .._api.objects.fields import fields_of, required_fields
from .._api.objects.plan import plan_of
from .._api.objects.solution import Simulation, Solution, readout_of, run_of
from .._dense.time.grids import read_times
from .._util import checks
from ._canvas import all_ranks, check_solution, control_labels, draw, matplotlib, sample_times
from ._painting import over_space, paint_shapes, projection_for

if TYPE_CHECKING:
    from matplotlib.axes import Axes

    from .._mesh.forms.embedding import Embedding
    from ._lattice import Lattice

Quantity = str | Callable[[np.ndarray, float], Any]

_NAMED = ("state", "adjoint", "target")
_MOST_TIMES = 300  # more cannot be told apart in a picture


def surface(solution: Simulation, of: Quantity = "state", ax: Axes | None = None) -> Axes | None:
    """A field of a 1D problem as a surface over space and time.

    Args:
        solution: Gives the mesh and the times, too.
        of: ``"state"``, ``"adjoint"``, ``"target"``, or a function of an array x and a time t.
        ax: Axes made with ``projection="3d"``.
    """
    x, t, values = _history(solution, of)

    def paint(ax: Any) -> None:
        ax.plot_surface(*np.meshgrid(x, t), values, rcount=len(t), ccount=25, cmap="viridis")
        ax.set(xlabel="$x$", ylabel="$t$", zlabel=_title(of), title=_title(of))

    return draw(solution, ax, paint, projection="3d")


def contours(solution: Simulation, of: Quantity = "state", ax: Axes | None = None) -> Axes | None:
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
    embedding = _embedding(check_solution(solution), only_1d=True)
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
    solution: Simulation,
    t: float,
    of: Quantity = "state",
    ax: Axes | None = None,
    *,
    face: Any = None,
) -> Axes | None:
    """A field at the time ``t``: a curve in 1D, a map in 2D, the part's surface in 3D.

    Args:
        solution, t: What to draw, and at which time.
        of: As for `surface`. In 2D and 3D a function gets x with a row for each coordinate.
        ax: For a 3D part with no ``face``, it must be made with ``projection="3d"``.
        face: Draws one face of a 3D part as a map, with a colour scale of its own. It is a
            measure such as ``ds(TOP)``, or the side to look from, such as ``"+x"`` or ``"-z"``.
    """
    lattice = _lattice_of(solution, face=face)
    with all_ranks(solution):
        time = read_times(checks.number("t", t), solution.grid)
    values = _sample(solution, lattice, of, time[None])
    return _show(solution, ax, lattice, values, f"{_title(of)} at $t = {t:g}$", _title(of))


def mode(
    solution: Simulation, index: int = 0, ax: Axes | None = None, *, face: Any = None
) -> Axes | None:
    """``solution.basis.modes[index]``, drawn as by `field`."""
    lattice, basis = _lattice_of(solution, face=face), solution.basis
    with all_ranks(solution):
        if basis is None or len(basis) == 0:
            raise ValueError("solution has no modes.")
        index = checks.count("index", index, 0, len(basis) - 1)
    values = lattice.sampler(basis.modes[index])()[None]
    return _show(solution, ax, lattice, values, f"mode {index + 1}", "mode")


def shapes(solution: Solution, ax: Axes | None = None, *, face: Any = None) -> Axes | None:
    """Where the controls act: a curve for each in 1D, and else a map of their sum.

    A linear form is drawn by its density. Walls, and forms over facets or points, are marked by
    dots. In 3D each control is scaled to a peak of one, and only the surface is seen, or a
    ``face`` as in `field`. A control that varies with the state or with time is drawn as at T/2.
    """
    lattice, problem = _lattice_of(solution, face=face), _problem(solution, "shapes")
    problem = _on_mesh("footprints").halfway(problem, solution.state)
    prints = _on_mesh("footprints").footprints(problem, fields_of(solution).embedding)
    values = np.array([lattice.sampler(each.shape)() for each in prints])
    if len(lattice.points) == 3:
        whole = lattice if face is None else _lattice_of(solution)
        peaks = np.array([np.abs(whole.sampler(each.shape)()).max(initial=0) for each in prints])
        values = values / np.where(peaks > 0, peaks, 1)[:, None]
    spots, labels = [each.spots for each in prints], control_labels(solution)
    paint = partial(paint_shapes, lattice=lattice, rows=values, spots=spots, labels=labels)
    return draw(solution, ax, paint, projection_for(lattice))


def _show(
    solution: Simulation,
    ax: Axes | None,
    lattice: Lattice,
    rows: np.ndarray,
    title: str,
    label: str,
) -> Axes | None:
    paint = partial(over_space, lattice=lattice, rows=rows, title=title, label=label)
    return draw(solution, ax, paint, projection_for(lattice))


def _embedding(solution: Simulation, only_1d: bool) -> Embedding:
    readout_of(solution)  # refuses what is no result
    embedding = required_fields(solution).embedding
    domain = embedding.space.mesh
    if domain.topology.dim == 1 < domain.geometry.dim:
        raise ValueError("A mesh of curves cannot be drawn; use solution.write_fields.")
    if only_1d and (dimension := domain.geometry.dim) > 1:
        raise ValueError(f"This plot needs a 1D mesh, not one in {dimension}D; use plot.field.")
    return embedding


def _lattice_of(solution: Simulation, only_1d: bool = False, face: Any = None) -> Lattice:
    return _on_mesh().Lattice(_embedding(solution, only_1d), face)


def _on_mesh(module: str = "lattice") -> Any:
    """A module that needs DOLFINx, which is optional for the other plots."""
    return import_module(f"._{module}", __package__)


def _problem(solution: Simulation, wanted: str) -> Any:
    if not isinstance(solution, Solution) or plan_of(solution) or not run_of(solution).as_stated:
        raise ValueError(f"A simulation, or a solution from a model, does not know its {wanted}.")
    return fields_of(solution).problem


def _title(of: Quantity) -> str:
    return of if isinstance(of, str) else "exact"


def _history(solution: Simulation, of: Quantity) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    lattice, grid = _lattice_of(solution, only_1d=True), solution.grid
    kept = np.union1d(grid[:: 1 + len(grid) // _MOST_TIMES], grid[-1:])
    times = sample_times(kept, 1, 61)
    return lattice.points[0], times, _sample(solution, lattice, of, times)


def _sample(solution: Simulation, lattice: Lattice, of: Quantity, times: np.ndarray) -> np.ndarray:
    """A row of values on the lattice for each time. Only the first rank's rows have entries."""
    with all_ranks(solution):
        if callable(of):
            x = lattice.points[0] if len(lattice.points) == 1 else lattice.points
            rows = [checks.real_array("of", of(x, t)) for t in times.tolist()] if x.size else []
            return np.array([np.broadcast_to(row, x.shape[-1]) for row in rows])
        checks.choice("of", of, _NAMED if isinstance(solution, Solution) else _NAMED[:1])

    if of == "target":
        problem = _problem(solution, "target")
        target = _on_mesh().clocked(problem, problem.target)
        shown, move = target.item, target.set_time
    else:
        at = getattr(solution, of)
        shown = at(times[0])

        def move(t: float) -> None:
            shown.x.array[:] = at(t).x.array

    sample, rows = lattice.sampler(shown), []
    for t in times.tolist():
        move(t)
        rows.append(sample())
    return np.array(rows)
