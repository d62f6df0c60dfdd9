"""Who draws, and on what. Matplotlib is imported only when it is needed."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import AbstractContextManager, nullcontext
from importlib import import_module
from types import ModuleType
from typing import TYPE_CHECKING, TypeVar

from .._api.objects.fields import fields_of
from .._api.objects.solution import Simulation, Solution, readout_of, run_of

if TYPE_CHECKING:
    from matplotlib.axes import Axes

T = TypeVar("T")
MOST_LABELS = 10  # Matplotlib's colours repeat after that


def matplotlib(module: str) -> ModuleType:
    try:
        return import_module(f"matplotlib.{module}")
    except ImportError as error:
        raise ImportError("Plots need Matplotlib: pip install matplotlib.") from error


def check_solution(solution: Solution) -> Solution:
    run_of(solution)
    return solution


def literal(name: str) -> str:
    """A user's name, as a label that Matplotlib neither parses nor hides."""
    return (" " if name.startswith("_") else "") + name.replace("$", r"\$")


def control_labels(solution: Simulation) -> list[str]:
    task = readout_of(solution).task
    numbered = [f"$u_{{{number}}}$" for number in range(1, task.bounds.size + 1)]
    return [literal(name) for name in task.layout.controls] or numbered


def all_ranks(solution: Simulation) -> AbstractContextManager[None]:
    """Raise on all of the solution's ranks what any of them raises inside."""
    readout_of(solution)  # refuses what is no result
    fields = fields_of(solution)
    return nullcontext() if fields is None else fields.raise_on_all_ranks()


def on_first_rank(solution: Simulation, act: Callable[[], T]) -> T | None:
    with all_ranks(solution):
        first = (fields := fields_of(solution)) is None or fields.rank == 0
        result = act() if first else None
    return result


def draw(
    solution: Simulation,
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
