"""A limited quantity against its limits."""

from __future__ import annotations

from typing import TYPE_CHECKING

import numpy as np

from .._api.objects.solution import Simulation, Solution, readout_of, run_of
from .._dense.constraints.limits import BUDGET, STATE
from ._canvas import literal

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_TITLES = {BUDGET: "budget: the sum of the controls", STATE: "state_bounds: the nearest dof"}


def limit_panel(ax: Axes, solution: Simulation, name: str, times: np.ndarray) -> None:
    """Of the dofs that the model holds, the one nearest to the limit at each time is drawn."""
    run = readout_of(solution)
    control, span = run.control.function, run.task.breaks
    readings, every = run.task.readings(run.seen, control), np.arange(len(times))
    for limit in run.task.limits:
        if limit.name == name and limit.size:
            values, levels = limit.quantity(readings, control)(times), limit.levels(span)(times)
            nearest = np.argmax(limit.sign * (values - levels), axis=1)
            ax.plot(times, values[every, nearest], "C0")
            ax.plot(times, levels[every, nearest], "C3--", linewidth=1)
    for each in run_of(solution).optimum.limits if isinstance(solution, Solution) else ():
        for start, end in each.binding if each.limit.name == name else ():
            ax.axvspan(start, end, color="C3", alpha=0.12, linewidth=0)
    ax.set(xlabel="$t$", title=f"{_TITLES.get(name, literal(name))}; limits dashed")
