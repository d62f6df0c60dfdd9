"""Pictures that need no mesh: controls, sensors, the time grid, eigenvalues and the error bound."""

from __future__ import annotations

import os
from collections.abc import Callable
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from .._api.objects.control import Control, read_control
from .._api.objects.solution import Simulation, Solution, readout_of
from ._canvas import (
    MOST_LABELS,
    check_solution,
    control_labels,
    draw,
    literal,
    matplotlib,
    on_first_rank,
)
from ._limits import limit_panel

if TYPE_CHECKING:
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

_MOST_LIMITS = 8  # panels in an overview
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
    """One figure of `controls`, the sensors, `time_grid`, `eigenvalues` and `rounds`.

    Each sensor is drawn against its target, and each limit is shaded where it binds.
    A panel with no data is left out.

    Args:
        solution: From any solver or simulation, a loaded model's included.
        path: Where to save the figure; its suffix gives the format. Without it the figure is
            left open in pyplot.
    """

    def act() -> Figure:
        if not isinstance(path, str | os.PathLike | None):
            raise TypeError(f"path must be a file name, not {type(path).__name__}.")
        task, solved = readout_of(solution).task, isinstance(solution, Solution)
        names = dict.fromkeys(limit.name for limit in task.limits)
        limited = sorted(names, key=lambda name: name in task.layout.sensors)[:_MOST_LIMITS]
        has_data: dict[Callable[[Axes, Any], None], Any] = {
            _controls: task.bounds.size,
            _sensors: task.layout.sensors,
            **{partial(_limit, name=name): True for name in limited},
            _time_grid: solved,
            _eigenvalues: solution.basis is not None,
            _rounds: isinstance(solution, Solution) and solution.rounds,
        }
        panels = [paint for paint, present in has_data.items() if present]
        rows = max((len(panels) + 1) // 2, 1)
        new = matplotlib("pyplot").figure if path is None else matplotlib("figure").Figure
        figure = new(figsize=(10, 3.3 * rows), layout="constrained")
        for number, paint in enumerate(panels, start=1):
            paint(figure.add_subplot(rows, 2, number), solution)
        if isinstance(path, str | os.PathLike):
            Path(path).parent.mkdir(parents=True, exist_ok=True)
            figure.savefig(path)
        return figure

    return on_first_rank(solution, act)


def sample_times(breaks: np.ndarray, per_piece: int, evenly: int) -> np.ndarray:
    """Times that resolve each piece between ``breaks``, and the interval as a whole."""
    inside = np.linspace(breaks[:-1], breaks[1:], per_piece + 1)
    return np.union1d(inside, np.linspace(breaks[0], breaks[-1], evenly))


def _controls(
    ax: Axes, solution: Simulation, exact: Any = None, coarse: Control | None = None
) -> None:
    control, title = (solution.control, "control") if coarse is None else (coarse, "coarse control")
    if not (labels := control_labels(solution)):
        raise ValueError("solution has no controls.")
    times = sample_times(control.breaks, 4, 400)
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
    ax.set(xlabel="$t$", title=title)
    if ax.get_legend_handles_labels()[0]:
        ax.legend(fontsize="small", loc="best")


def _sensors(ax: Axes, solution: Simulation) -> None:
    run = readout_of(solution)
    times, layout = sample_times(run.sensors.breaks, 4, 400), run.task.layout
    lines = ax.plot(times, run.sensors(times))
    _label(lines, [literal(name) for name in layout.sensors])
    targets = run.targets(times)[:, list(layout.tracked)]
    shared = targets.shape[1] > 1 and (targets == targets[:, :1]).all()
    colours = [line.get_color() for line, tracked in zip(lines, layout.tracked) if tracked]
    for colour, target in zip(["k"] if shared else colours, targets.T):
        ax.plot(times, target, ":", color=colour, linewidth=1.2)
    ax.set(xlabel="$t$", title="sensors: targets dotted" if colours else "sensors")
    if len(lines) <= MOST_LABELS:
        ax.legend(fontsize="small", loc="best")


def _limit(ax: Axes, solution: Simulation, name: str) -> None:
    limit_panel(ax, solution, name, sample_times(readout_of(solution).seen.breaks, 2, 400))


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
    ax.set(yscale="log" if values.any() else "linear", xlabel="$i$", ylabel=r"$\lambda_i$")
    ax.set_title(f"POD eigenvalues: {used} in use")
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)


def _causes(ax: Axes, shares: dict[str, float], title: str) -> None:
    bars = ax.bar(list(shares), list(shares.values()))
    ax.bar_label(bars, fmt="%.1e", fontsize="small")
    ax.margins(y=0.1)
    ax.set(yscale="log" if any(shares.values()) else "linear")
    ax.set_title(f"{title}: {sum(shares.values()):.1e}, by cause")


def _rounds(ax: Axes, solution: Solution) -> None:
    title = "error estimate" if solution.error_bound is None else "error bound"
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
        shares = np.array([each.error_by_cause[cause] for each in solution.rounds])
        if (matters := shares > floor).any():
            ax.plot(numbers, np.where(matters, shares, np.nan), f"C{index}.--", label=cause)
    ax.set(yscale="log" if bounds.any() else "linear", xlabel="round", title=title)
    ax.locator_params(axis="x", integer=True, min_n_ticks=1)
    ax.legend(fontsize="small")
