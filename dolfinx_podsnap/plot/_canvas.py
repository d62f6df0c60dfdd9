"""Which rank draws, and what all figures share. Matplotlib is imported only when it is needed."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, Any, TypeVar

import numpy as np

from .._api.objects.calibration import Calibration
from .._api.objects.fields import fields_of
from .._api.objects.solution import Simulation, Solution, readout_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")
MOST_LABELS = 10  # Matplotlib's colours repeat after that
FINE_DETAIL = 0.1  # of an axis' range: a smaller difference is magnified in a strip below


def matplotlib(module: str) -> ModuleType:
    try:
        return import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib.") from error


def check_solution(solution: Solution) -> Solution:
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}.")
    return solution


def literal(name: str) -> str:
    """A user's name, as a label that Matplotlib neither parses nor hides."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def control_labels(solution: Simulation) -> list[str]:
    task = readout_of(solution).task
    numbered = [f"$u_{{{number}}}$" for number in range(1, task.bounds.size + 1)]
    return [literal(name) for name in task.layout.controls] or numbered


def sample_times(breaks: np.ndarray, per_piece: int, evenly: int) -> np.ndarray:
    """Times that resolve each piece between ``breaks``, and the interval as a whole."""
    inside = np.linspace(breaks[:-1], breaks[1:], per_piece + 1)
    return np.union1d(inside, np.linspace(breaks[0], breaks[-1], evenly))


def legend_beside(ax: Axes, *, below: bool = False) -> None:
    """Put the legend outside the axes, where it covers no curve, if the figure will make room."""
    if (
        not 0 < (entries := len(ax.get_legend_handles_labels()[0])) <= MOST_LABELS + 1
    ):  # and "exact"
        return
    if ax.figure.get_layout_engine() is None:  # type: ignore[union-attr]
        ax.legend(fontsize="small", loc="best")
    elif below:
        place: dict[str, Any] = {
            "loc": "upper center",
            "bbox_to_anchor": (0.5, 0),
            "borderaxespad": 4.5,
        }
        ax.legend(fontsize="small", frameon=False, ncols=min(entries, 4), **place)
    else:
        ax.legend(fontsize="small", frameon=False, loc="upper left", bbox_to_anchor=(1, 1))


def strip_below(ax: Axes, label: str) -> Axes:
    """Low axes under ``ax``, which take over its time axis."""
    strip = ax.inset_axes((0, -0.45, 1, 0.38), sharex=ax)
    strip.set(xlabel=ax.get_xlabel(), ylabel=label)
    ax.xaxis.label.set_visible(False)
    ax.tick_params(labelbottom=False)
    return strip


def all_ranks(solution: Simulation | Calibration) -> AbstractContextManager[None]:
    """Raise on all of the solution's ranks what any of them raises inside."""
    if not isinstance(solution, Calibration):
        readout_of(solution)  # refuses what is no result
    fields = fields_of(solution)
    return nullcontext() if fields is None else fields.raise_on_all_ranks()


def on_first_rank(solution: Simulation | Calibration, act: Callable[[], T]) -> T | None:
    with all_ranks(solution):
        first = (fields := fields_of(solution)) is None or fields.rank == 0
        result = act() if first else None
    return result


def draw(
    solution: Simulation | Calibration,
    ax: Axes | None,
    paint: Callable[[Axes], object],
    projection: str | None = None,
) -> Axes | None:
    """Paint on the first rank, on the user's axes or on those of a new figure."""

    def act() -> Axes:
        axes = ax
        if axes is None:
            axes = (
                matplotlib("pyplot").figure(layout="constrained").add_subplot(projection=projection)
            )
        elif not isinstance(axes, matplotlib("axes").Axes):
            raise TypeError(f"ax must be Matplotlib axes, not {type(axes).__name__}.")
        elif (axes.name == "3d") != (projection == "3d"):
            raise ValueError(f"ax must be made with projection={projection!r}.")
        paint(axes)
        return axes

    return on_first_rank(solution, act)
