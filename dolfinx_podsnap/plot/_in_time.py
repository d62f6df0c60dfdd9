"""Pictures that need no mesh: controls, sensors, the time grid, eigenvalues and the error bound."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._api.objects.control import Control, read_control
from .._api.objects.plan import plan_of
from .._api.objects.solution import Simulation, Solution, readout_of
from .._dense.specification.holds import just_before
from ._canvas import (
    FINE_DETAIL,
    MOST_LABELS,
    check_solution,
    control_labels,
    draw,
    legend_beside,
    literal,
    matplotlib,
    on_first_rank,
    sample_times,
    strip_below,
)
from ._limits import LimitTrace, limit_panel, limit_traces, worth_a_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_NEGLIGIBLE_SHARE = 1e-4  # of the smallest bound; a cause below it would only stretch the axis


def controls(solution: Simulation, ax: Axes | None = None, *, exact: Any = None) -> Axes | None:
    """The controls, with their bounds dashed.

    Args:
        solution, ax: What to draw, and where.
        exact: A control to draw dotted beside them: a function of t, a `TimeSeries` or numbers.
    """
    return draw(solution, ax, lambda ax: _controls(ax, solution, exact))


def coarse_control(solution: Solution, ax: Axes | None = None, *, exact: Any = None) -> Axes | None:
    """Like `controls`, for the control that the space-time problem gave on the coarse space."""
    if (location := check_solution(solution).location) is None:
        raise ValueError("solution has no coarse control, since it located no snapshots.")
    return draw(solution, ax, lambda ax: _controls(ax, solution, exact, location.control))


def time_grid(solution: Solution, ax: Axes | None = None) -> Axes | None:
    """The size of each time step, over time."""
    return draw(check_solution(solution), ax, lambda ax: _time_grid(ax, solution))


def eigenvalues(solution: Solution, ax: Axes | None = None) -> Axes | None:
    """The decay of the POD eigenvalues. Those of the modes in use are filled."""
    if check_solution(solution).basis is None:
        raise ValueError("solution has no basis, and so no eigenvalues.")
    return draw(solution, ax, lambda ax: _eigenvalues(ax, solution))


def rounds(solution: Solution, ax: Axes | None = None) -> Axes | None:
    """The error bound in each round, with the causes that matter. One round is shown as bars."""
    if not check_solution(solution).rounds:
        raise ValueError("solution has no error bound, since it comes from solve_full.")
    return draw(solution, ax, lambda ax: _rounds(ax, solution))


def overview(solution: Simulation, path: str | os.PathLike[str] | None = None) -> Figure | None:
    """One figure of `controls`, the sensors, the limits, `time_grid`, `eigenvalues` and `rounds`.

    Each sensor is drawn against its target. Each limit that binds or is violated has a panel,
    which is shaded where it binds. A panel with no data is left out. The figure of a plan shows its
    table and every limit, and leaves the last three panels to `internals`.

    Args:
        solution: From any solver or simulation, a loaded model's included.
        path: Where to save the figure; its suffix gives the format. Without it the figure is
            left open in pyplot.
    """

    def act() -> Figure:
        traces, is_plan = limit_traces(solution), plan_of(solution) is not None
        shown = traces if is_plan else worth_a_panel(traces)
        panels = _panels(solution, shown) + ([] if is_plan else _internal_panels(solution))
        note = (
            f"Not shown: {len(traces) - len(shown)} of the {len(traces)} limits, which never bind."
        )
        return _figure(panels, path, note if len(shown) < len(traces) else "")

    return on_first_rank(solution, act)


def internals(solution: Simulation, path: str | os.PathLike[str] | None = None) -> Figure | None:
    """One figure of `time_grid`, `eigenvalues` and `rounds`, with the arguments of `overview`."""
    return on_first_rank(solution, lambda: _figure(_internal_panels(solution), path))


def _figure(panels: list[Callable[[Axes], None]], path: Any, note: str = "") -> Figure:
    if not isinstance(path, str | os.PathLike | None):
        raise TypeError(f"path must be a file name, not {type(path).__name__}.")
    rows = max((len(panels) + 1) // 2, 1)
    new = matplotlib("pyplot").figure if path is None else matplotlib("figure").Figure
    figure = new(figsize=(11, 3.5 * rows), layout="constrained")
    for number, paint in enumerate(panels, start=1):
        paint(figure.add_subplot(rows, 2, number))
    if note:
        figure.supxlabel(note, fontsize="medium")
    if path is not None:
        Path(path).parent.mkdir(parents=True, exist_ok=True)
        figure.savefig(path)
    return figure


def _panels(solution: Any, traces: list[LimitTrace]) -> list[Callable[[Axes], None]]:
    """A painter for the controls, the sensors and each limit, as far as there are any."""
    task = readout_of(solution).task
    has_data: dict[Callable[[Axes], None], Any] = {
        partial(_controls, solution=solution): task.bounds.size,
        partial(_sensors, solution=solution): task.layout.sensors,
        **{partial(limit_panel, trace=trace): True for trace in traces},
    }
    return [paint for paint, present in has_data.items() if present]


def _internal_panels(solution: Any) -> list[Callable[[Axes], None]]:
    solved = isinstance(solution, Solution)
    has_data: dict[Callable[[Axes], None], Any] = {
        partial(_time_grid, solution=solution): solved,
        partial(_eigenvalues, solution=solution): solution.basis is not None,
        partial(_rounds, solution=solution): solved and solution.rounds,
    }
    return [paint for paint, present in has_data.items() if present]


def _controls(
    ax: Axes, solution: Simulation, exact: Any = None, coarse: Control | None = None
) -> None:
    control, title = (solution.control, "control") if coarse is None else (coarse, "coarse control")
    if not (labels := control_labels(solution)):
        raise ValueError("solution has no controls.")
    # The left limits draw a jump upright.
    times = np.union1d(sample_times(control.breaks, 4, 400), just_before(control.breaks[1:]))
    values = control(times)
    lines = ax.plot(times, values)
    _label(lines, labels)
    if exact is not None:
        names = readout_of(solution).task.layout.controls
        other = read_control("exact", exact, control.breaks[[0, -1]], len(lines), names)
        at = sample_times(other.breaks, 4, 400)
        ax.plot(at, other(at), "k:", linewidth=1)[0].set_label("exact")

    # A bound far from the controls would flatten them, so it stays outside the view.
    reach = np.ptp(values) or np.abs(values).max() or 1.0
    for side in control.bounds(times):
        shared = len(lines) > 1 and (side == side[:, :1]).all()
        for line, bound in zip(lines[:1] if shared else lines, side.T):
            near = (bound > values.min() - reach) & (bound < values.max() + reach)
            if near.any():
                colour = "0.4" if shared else line.get_color()
                ax.plot(times, np.where(near, bound, np.nan), "--", color=colour, linewidth=0.8)
    ax.set(xlabel="$t$", ylabel="$u$", title=title)
    legend_beside(ax)


def _sensors(ax: Axes, solution: Simulation) -> None:
    run = readout_of(solution)
    times, layout = sample_times(run.sensors.breaks, 4, 400), run.task.layout
    readings = run.sensors(times)
    lines = ax.plot(times, readings)
    _label(lines, [literal(name) for name in layout.sensors])
    targets = run.targets(times)[:, list(layout.tracked)]
    shared = targets.shape[1] > 1 and (targets == targets[:, :1]).all()
    colours = [line.get_color() for line, tracked in zip(lines, layout.tracked) if tracked]
    for colour, target in zip(["k"] if shared else colours, targets.T):
        ax.plot(times, target, ":", color=colour, linewidth=1.2)
    ax.set(xlabel="$t$", ylabel="reading", title="sensors" + ": targets dotted" * bool(colours))
    legend_beside(ax)
    misses = readings[:, list(layout.tracked)] - targets
    if colours and 0 < np.sqrt(np.mean(misses**2)) < FINE_DETAIL * np.ptp(readings):
        strip = strip_below(ax, "miss")
        strip.axhline(0, color="k", linestyle=":", linewidth=1.2)
        for colour, miss in zip(colours, misses.T):
            strip.plot(times, miss, color=colour)


def _label(lines: list[Any], labels: list[str]) -> None:
    for line, label in zip(lines if len(lines) <= MOST_LABELS else [], labels):
        line.set_label(label)


def _time_grid(ax: Axes, solution: Solution) -> None:
    grid, steps = solution.grid, np.diff(solution.grid)
    ax.plot(grid, np.append(steps, steps[-1]), drawstyle="steps-post")
    ax.plot(grid, np.full(len(grid), 0.03), "k|", transform=ax.get_xaxis_transform())
    ax.set(yscale="log", ylim=(steps.min() / 3, steps.max() * 3))
    title = f"time grid: {len(grid)} points, {solution.scheme}"
    ax.set(xlabel="$t$", ylabel=r"$\Delta t$", title=title)


def _eigenvalues(ax: Axes, solution: Solution) -> None:
    assert solution.basis is not None
    values, used = solution.basis.eigenvalues, len(solution.basis)
    numbers = np.arange(1, len(values) + 1)
    ax.plot(numbers[:used], values[:used], "C0o", markersize=4)
    ax.plot(numbers[used:], values[used:], "C0o", markersize=4, fillstyle="none")
    ax.set(yscale="log" if values.any() else "linear", xlabel="mode $i$", ylabel=r"$\lambda_i$")
    ax.set_title(f"POD eigenvalues: {used} in use")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def _causes(ax: Axes, shares: dict[str, float], title: str) -> None:
    bars = ax.bar(list(shares), list(shares.values()))
    ax.bar_label(bars, fmt="%.1e", fontsize="small")
    ax.margins(y=0.1)
    ax.set(yscale="log" if any(shares.values()) else "linear", xlabel="cause", ylabel="share")
    ax.set_title(f"{title}: {sum(shares.values()):.1e}, by cause")


def _rounds(ax: Axes, solution: Solution) -> None:
    is_plan = plan_of(solution) is not None
    is_proven = solution.rounds[-1].certified if is_plan else solution.error_bound is not None
    title = "error bound" if is_proven else "error estimate"
    if len(solution.rounds) == 1:
        _causes(ax, solution.rounds[0].error_by_cause, title)
        return
    numbers = np.arange(1, len(solution.rounds) + 1)
    bounds = np.array([each.error_bound for each in solution.rounds])
    certified = np.array([each.certified for each in solution.rounds])
    ax.plot(numbers, bounds, "ko-", mfc="w", label=None if certified.all() else "estimate")
    if certified.any():
        ax.plot(numbers[certified], bounds[certified], "ko", label="bound")
    floor = _NEGLIGIBLE_SHARE * bounds.min()
    for index, cause in enumerate(solution.rounds[-1].error_by_cause):
        shares = np.array([each.error_by_cause.get(cause, 0.0) for each in solution.rounds])
        if (matters := shares > floor).any():
            ax.plot(numbers, np.where(matters, shares, np.nan), f"C{index}.--", label=cause)
    ax.set(yscale="log" if bounds.any() else "linear", xlabel="round", title=title)
    ax.set_ylabel("error in a limit or the miss" if is_plan else "error in the control")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    legend_beside(ax)
