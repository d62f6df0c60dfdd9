"""Each limited quantity against its limits."""

from __future__ import annotations

from dataclasses import dataclass
from typing import TYPE_CHECKING

import numpy as np

from .._api.objects.plan import plan_of
from .._api.objects.solution import Simulation, Solution, readout_of, run_of
from .._dense.constraints.limits import BUDGET, STATE
from .._dense.plan.report import Plan
from ._canvas import FINE_DETAIL, literal, sample_times, strip_below

if TYPE_CHECKING:
    from matplotlib.axes import Axes

_MOST_PANELS = 8  # limits that never bind are drawn only until there are this many
_NEAR = 0.01  # of a panel's range: a margin below this would be lost in the width of the lines
_TITLES = {BUDGET: "budget: the sum of the controls", STATE: "state_bounds: the nearest dof"}
_AXES = {BUDGET: "control", STATE: "state"}


@dataclass(frozen=True)
class Side:
    """Samples in time of one limit, ``sign * (values - levels) <= 0``."""

    sign: int
    values: np.ndarray
    levels: np.ndarray

    @property
    def margins(self) -> np.ndarray:
        """They are infinite where the limit is not in force, and its level is NaN."""
        return np.where(np.isnan(self.levels), np.inf, self.sign * (self.levels - self.values))


@dataclass(frozen=True)
class LimitTrace:
    """What one panel shows. ``binding`` has a row for each interval on which a side binds."""

    title: str
    quantity: str
    times: np.ndarray
    sides: list[Side]
    binding: np.ndarray

    @property
    def extent(self) -> float:
        """The range of all that is drawn."""
        drawn = np.array([(side.values, side.levels) for side in self.sides])
        return float(np.nanmax(drawn) - np.nanmin(drawn)) or 1.0

    @property
    def least_margin(self) -> float:
        """Relative to `extent`. It is not positive if the limit binds or is violated."""
        margin = min(side.margins.min() for side in self.sides) / self.extent
        return min(margin, 0.0) if len(self.binding) else margin


def limit_traces(solution: Simulation) -> list[LimitTrace]:
    """One for each named limit. Of the dofs that the model holds, it follows the nearest."""
    if (plan := plan_of(solution)) is not None:
        return _of_a_plan(plan)
    run = readout_of(solution)
    control, task, times = run.control.function, run.task, sample_times(run.seen.breaks, 2, 400)
    readings, every = task.readings(run.seen, control), np.arange(len(times))
    reports = run_of(solution).optimum.limits if isinstance(solution, Solution) else ()
    sides: dict[str, list[Side]] = {}
    for limit in (limit for limit in task.limits if limit.size):
        values, levels = limit.quantity(readings, control)(times), limit.levels(task.breaks)(times)
        nearest = every, np.argmax(limit.sign * (values - levels), axis=1)
        sides.setdefault(limit.name, []).append(Side(limit.sign, values[nearest], levels[nearest]))
    return [
        LimitTrace(
            title=_TITLES.get(name, literal(name)),
            quantity=_AXES.get(name, "reading"),
            times=times,
            sides=own,
            binding=np.vstack(
                [np.zeros((0, 2)), *(each.binding for each in reports if each.limit.name == name)]
            ),
        )
        for name, own in sides.items()
    ]


def _of_a_plan(plan: Plan) -> list[LimitTrace]:
    """One for each limit that is ever in force, and one for the quantity of a peak."""
    bindings = [*(each.binding for each in plan.limits), np.zeros((0, 2))]
    titles = [
        *(each.name for each in plan.limits),
        *(f"peak of {x.name}" for x in plan.traces[-1:]),
    ]
    return [
        LimitTrace(
            title=literal(title),
            quantity="",
            times=trace.times,
            sides=[Side(trace.sign, trace.values, trace.levels)],
            binding=binding,
        )
        for trace, title, binding in zip(plan.traces, titles, bindings)
        if np.isfinite(trace.levels).any()
    ]


def worth_a_panel(traces: list[LimitTrace]) -> list[LimitTrace]:
    """All that bind or are violated, and then the nearest others while there is room."""
    margins = np.array([trace.least_margin for trace in traces])
    count = max(_MOST_PANELS, int(np.count_nonzero(margins <= 0)))
    return [traces[index] for index in np.sort(np.argsort(margins, kind="stable")[:count])]


def limit_panel(ax: Axes, trace: LimitTrace) -> None:
    """If two limits lie close together, or one is reached, a strip below magnifies that."""
    for side in trace.sides:
        ax.plot(trace.times, side.values, "C0")
        ax.plot(trace.times, side.levels, "C3--", linewidth=1)
    for start, end in trace.binding:
        ax.axvspan(start, end, color="C3", alpha=0.12, linewidth=0)
    ax.set(xlabel="$t$", ylabel=trace.quantity, title=f"{trace.title}; limits dashed")
    for side in trace.sides:
        if np.isfinite(side.levels).sum() == 1:  # A line would not show a limit at one instant.
            ax.plot(trace.times, side.levels, "C3_", markersize=12)

    first, last = trace.sides[0], trace.sides[-1]
    if 0 < (band := np.abs(last.levels - first.levels).min()) < FINE_DETAIL * trace.extent:
        strip, origin, height = (
            strip_below(ax, "off centre"),
            (first.levels + last.levels) / 2,
            band,
        )
    elif trace.least_margin < _NEAR:
        first = min(trace.sides, key=lambda side: side.margins.min())
        strip, origin, height = strip_below(ax, "off limit"), first.levels, _NEAR * trace.extent
    else:
        return
    for side in trace.sides:
        strip.plot(trace.times, side.values - origin, "C0")
        strip.plot(trace.times, side.levels - origin, "C3--", linewidth=1)
    # The strip reaches to a violation, or to the margin by which a plan keeps a binding limit.
    nearest = min(side.margins.min() for side in trace.sides)
    height = max(height, height / 2 - 1.1 * nearest, 3 * nearest * bool(len(trace.binding)))
    strip.set_ylim(-height, height)
