"""The results that users get."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from .._basics import checks
from .._basics.report import Report
from .._files.atomic import FilePath
from .._files.table import write_control
from .._optimise.optimum import Optimum
from .._reduced.model import ModelRecord
from .._reduced.response import Trajectory
from .._refine.refinement import Round
from .._time.grids import read_times
from .._time.piecewise import Piecewise
from .control import Control
from .fields import Fields, OnMesh, required_fields


@dataclass(frozen=True)
class Run:
    """What one call found.

    Attributes:
        model: None after `solve_full`.
        as_stated: False if a model solved it, since its data may then differ from the problem's.
    """

    optimum: Optimum
    report: Report
    model: ModelRecord | None = None
    rounds: Sequence[Round] = ()
    snapshot_grid: np.ndarray | None = None
    as_stated: bool = False


class Simulation(OnMesh):
    """A state in time, and what it costs.

    Attributes:
        cost: The value of J.
        tracking_cost: J less its control term.
        model: The reduced model, or None after `solve_full`.
    """

    def __init__(
        self, path: Trajectory, record: ModelRecord | None, fields: Fields | None, model: Any
    ) -> None:
        self.tracking_cost, self.cost, self.model = path.tracking, path.cost, model
        self._state, self._fields = path.state, fields
        self._to_modes = None if record is None else record.to_modes

    @property
    def basis(self) -> Any:
        """The POD basis, if there is one."""
        return None if self.model is None else self.model.basis

    def state(self, t: float) -> Any:
        """The state at time ``t``, as a new ``Function`` with current ghosts. Collective."""
        return self._field("state", self._state, t)

    def reduced_state(self, t: Any) -> np.ndarray:
        """The coefficients of the modes at a time, or a row of them for each of many times."""
        if self._to_modes is None:
            raise ValueError("A solution from solve_full has no reduced state.")
        return self._state(read_times(t, self._state.breaks)) @ self._to_modes

    def _field(self, name: str, path: Piecewise, t: float) -> Any:
        values = path(read_times(checks.number("t", t), path.breaks))
        coefficients = values if self._to_modes is None else values @ self._to_modes
        return required_fields(self).function(coefficients, name)


class Solution(Simulation):
    """An optimal control, with its state, its adjoint and the bound on its error.

    Attributes:
        control: Call it with a time or an array of times. It is the same on every rank.
        error_bound: At least the L²(0, T) distance from ``control`` to the optimum on the
            finite element space, exact in time. It does not cover the mesh. None after
            `solve_full`.
        error_by_cause: Shares that add up to ``error_bound``: time, basis, optimiser, data
            and rounding.
        grid: The times on which the problem was solved.
        snapshot_grid: The times of the last snapshots, or None if none were taken.
        location: The result of step 1, or None if it did not run.
        rounds: The ``points``, ``modes``, ``error_bound`` and ``error_by_cause`` of each pass.
            Where a pass is not ``certified``, these are estimates.
        timings: Seconds by stage, on this rank.
        counts: Of solver ``setups``, ``solves`` and ``assemblies`` on the mesh, and of the
            optimiser's ``iterations``.
    """

    def __init__(
        self, run: Run, fields: Fields | None, model: Any = None, location: Any = None
    ) -> None:
        optimum, self._run = run.optimum, run
        path = Trajectory(optimum.state, optimum.tracking, optimum.cost)
        super().__init__(path, run.model, fields, model)
        self.control, self.grid = Control(optimum.control), optimum.grid.copy()
        self.scheme = optimum.scheme.name
        self.error_bound = None if optimum.shares is None else optimum.bound
        self.error_by_cause = optimum.shares
        self.snapshot_grid, self.location = run.snapshot_grid, location
        self.rounds = list(run.rounds)
        self.timings, self.counts = run.report.timings, run.report.counts

    def adjoint(self, t: float) -> Any:
        """The adjoint at time ``t``, as a new ``Function`` with current ghosts. Collective."""
        return self._field("adjoint", self._run.optimum.adjoint, t)

    def write_csv(self, path: FilePath, times: Any = None) -> None:
        """Write the control as CSV, by default on the grid, its kinks and points between.

        Not collective: every rank that calls it writes the whole file, atomically. Missing
        folders are created.
        """
        write_control(self._run.optimum.control, self.grid, path, times)

    def write_fields(self, path: FilePath, times: Any = None) -> None:
        """Write state, adjoint, target and modes for ParaView. Collective.

        Args:
            path: ``NAME.pvd``, which gets state, adjoint and target in time. The modes go to
                ``NAME_modes.pvtu``, and the data of both to the folder ``NAME_data``. A model
                from `load_model` writes no target.
            times: Increasing times; by default those of the grid, thinned to at most 101.
        """
        model = self._run.model
        target = None if model is None else model.reduced.task.target.function
        required_fields(self).write(
            path, times, self.grid, lambda t: [self.state(t), self.adjoint(t)], target
        )

    def __str__(self) -> str:
        size = self.control.norm
        rows = {"cost": f"{self.cost:.8g} (tracking {self.tracking_cost:.4g}, |u| = {size:.4g})"}
        if self.error_bound is not None and self.error_by_cause is not None:
            relative = f" ({self.error_bound / size:.1e} of |u|)" if size else ""
            rows["error bound"] = f"{self.error_bound:.2e}{relative}"
            rows["  by cause"] = ", ".join(f"{c} {s:.1e}" for c, s in self.error_by_cause.items())
        rows["points"] = f"{len(self.grid)} ({self.scheme})"
        rows["modes"] = "no reduction" if self.model is None else str(self.model.size)
        lower, upper = self.control.active.mean(axis=0)
        rows["active bounds"] = f"lower {lower:.0%}, upper {upper:.0%} of the time"
        stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in self.timings.items())
        rows["time"] = f"{sum(self.timings.values()):.2f} s: {stages}"
        rows["work"] = ", ".join(f"{number} {kind}" for kind, number in self.counts.items())
        return "\n".join(f"{label:<15}{text}" for label, text in rows.items())


def run_of(solution: Any) -> Run:
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}.")
    return solution._run  # noqa: SLF001  the one way from this face to its record
