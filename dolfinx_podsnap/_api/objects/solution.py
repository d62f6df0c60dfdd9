"""The results that users get."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any

import numpy as np

from ..._dense.adapt.error_report import Round
from ..._dense.constraints import report as compliance
from ..._dense.linear.model import ModelRecord
from ..._dense.linear.response import Trajectory
from ..._dense.model.readout import Readout
from ..._dense.nonlinear.record import NonlinearRecord
from ..._dense.optimise.optimum import Optimum
from ..._dense.time.grids import read_times
from ..._dense.time.piecewise import Piecewise
from ..._io.atomic import FilePath
from ..._io.table import write_table
from ..._util import checks
from ..._util.report import Report
from .control import Control
from .fields import Fields, OnMesh, required_fields
from .reading import read_quantity
from .summary import as_table, by_limit, by_name, percent

if TYPE_CHECKING:
    from .basis import Basis
    from .location import Location
    from .model import Model


@dataclass(frozen=True)
class Run:
    """What one call found.

    Attributes:
        model: None after `solve_full`.
        as_stated: False if a model solved it, since its data may then differ from the problem's.
        readout: The control and the readings. If it is None, the model forms them.
        proven: False if the optimum's shares are estimates.
    """

    optimum: Optimum
    report: Report
    model: ModelRecord | NonlinearRecord | None = None
    rounds: Sequence[Round] = ()
    snapshot_grid: np.ndarray | None = None
    as_stated: bool = False
    readout: Readout | None = None
    proven: bool = True


class Simulation(OnMesh):
    """A state in time, and what it costs.

    Attributes:
        control: Call it with a time or an array of times. It is the same on every rank.
        cost: The value of J.
        tracking_cost: J less its control term.
        state_error_bound: At least the distance, in L²(0, T; L²), from ``state`` to the true
            response to ``control`` on the mesh. None where there is no proof.
        error_estimate: That bound or, for a nonlinear problem, an estimate of the same distance.
        grid: The times on which the problem was solved.
        model: The reduced model, or None after `solve_full`.
        timings: Seconds by stage, on this rank.
        counts: Of solver ``setups``, ``solves`` and ``assemblies`` on the mesh, and of the
            optimiser's ``iterations``.
    """

    model: Model

    def __init__(
        self,
        path: Trajectory,
        readout: Readout,
        record: ModelRecord | NonlinearRecord | None,
        fields: Fields | None,
        model: Any,
        report: Report,
        estimate: float | None = None,
    ) -> None:
        self.tracking_cost, self.cost, self.model = path.tracking, path.cost, model
        self.timings, self.counts = report.timings, report.counts
        self.state_error_bound = path.bound
        self.error_estimate = path.bound if estimate is None else estimate
        self.control = Control(readout.control, readout.task.layout.controls)
        self.grid = path.state.breaks.copy()
        self._state, self._readout, self._fields = path.state, readout, fields
        self._to_modes = None if record is None else record.to_modes
        self._kept = None if record is None else record.plan
        self._holds: np.ndarray | None = None

    @property
    def basis(self) -> Basis | None:
        """The POD basis, if there is one."""
        return None if self.model is None else self.model.basis

    def state(self, t: float) -> Any:
        """The state at time ``t``, as a new ``Function`` with current ghosts. Collective."""
        walls = self._readout.wall_factors(read_times(checks.number("t", t), self.grid))
        return self._field("state", self._state, t, walls)

    def readings(self, t: Any) -> np.ndarray:
        """Every sensor's value at a time, or a row of them for each of an array of times."""
        return self._readout.sensors(read_times(t, self.grid))

    def read(self, quantity: Any, t: Any) -> Any:
        """The value of a quantity at a time, or its values at an array of times.

        Args:
            quantity: Such as ``core - skin`` or ``wafer.spread``; or the name of a sensor, of a
                control, or of a part of a plan's region, such as ``"wafer.max"``. A sensor or a
                region that the model does not hold is looked up in the mesh, which is collective.
            t: The time or times.
        """
        return read_quantity(
            quantity,
            read_times(t, self.grid),
            readout=self._readout,
            reduced_state=self.reduced_state,
            kept=self._kept,
            fields=self._fields,
            holds=self._holds,
        )

    def reduced_state(self, t: Any) -> np.ndarray:
        """The coefficients of the modes at a time, or a row of them for each of many times."""
        if self.model is None:
            raise ValueError("A solution from solve_full has no reduced state.")
        values = self._state(read_times(t, self._state.breaks))
        return values if self._to_modes is None else values @ self._to_modes

    def write_csv(self, path: FilePath, times: Any = None, *, readings: bool = False) -> None:
        """Write the control as CSV, by default on the grid, its kinks and points between.

        Not collective: every rank that calls it writes the whole file, atomically. Missing
        folders are created. With ``readings``, a column for each sensor follows.
        """
        write_table(self._readout, self.grid, path, times, readings)

    def write_fields(self, path: FilePath, times: Any = None) -> None:
        """Write state, adjoint, target and modes for ParaView. Collective.

        Args:
            path: ``NAME.pvd``, which gets state, adjoint and target in time. The modes go to
                ``NAME_modes.pvtu``, and the data of both to the folder ``NAME_data``. A model
                from `load_model` writes no target, and a simulation no adjoint.
            times: Increasing times; by default those of the grid, thinned to at most 101.
        """
        target = None if self.model is None else self._readout.task.target.function
        required_fields(self).write(path, times, self.grid, self._frame, target)

    def __str__(self) -> str:
        rows = [("cost", f"{self.cost:.8g} (tracking {self.tracking_cost:.4g})")]
        if self.state_error_bound is not None:
            rows.append(("state bound", f"{self.state_error_bound:.2e}"))
        elif self.error_estimate is not None:
            rows.append(("error estimate", f"{self.error_estimate:.2e}"))
        rows += [("modes", str(self.model.size)), *self._work(), *by_name(self._readout)]
        return as_table(rows)

    def _work(self) -> list[tuple[str, str]]:
        stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in self.timings.items())
        counts = ", ".join(f"{number} {kind}" for kind, number in self.counts.items())
        return [("time", f"{sum(self.timings.values()):.2f} s: {stages}"), ("work", counts)]

    def _frame(self, t: float) -> list[Any]:
        return [self.state(t)]

    def _field(self, name: str, path: Piecewise, t: float, walls: np.ndarray | None = None) -> Any:
        values = path(read_times(checks.number("t", t), path.breaks))
        coefficients = values if self._to_modes is None else values @ self._to_modes
        return required_fields(self).function(coefficients, name, walls)


class Solution(Simulation):
    """An optimal control, with its state, its adjoint and the bound on its error.

    Attributes:
        error_bound: At least the L²(0, T) distance from ``control`` to the optimum on the
            finite element space, exact in time. It does not cover the mesh. None after
            `solve_full`, and for a nonlinear problem. Where a limit binds, it is the distance to
            the optimum for limits that are moved by up to ``limit_error_bound``. The optimum for
            your own limits can be hundreds of times as far away.
        cost_gap: At least ``cost`` less the least cost that any control has within your own
            limits. None where there is no proof.
        error_estimate: What ``tol`` was held against: ``error_bound``, where there is a proof.
        error_by_cause: Shares that add up to ``error_estimate``: time, basis and optimiser, and
            in a proof also data and rounding.
        limit_error_bound: A δ for each limit, by the sensor's name, ``"state_bounds"`` or
            ``"budget"``. The true response violates the limit by at most δ, and ``error_bound`` is
            for limits that differ from it by at most δ. None where there is no proof.
        snapshot_grid: The times of the last snapshots, or None if none were taken.
        location: The result of step 1, or None if it did not run.
        rounds: The ``points``, ``modes``, ``error_bound`` and ``error_by_cause`` of each pass.
            Where a pass is not ``certified``, these are estimates.
    """

    location: Location | None

    def __init__(
        self, run: Run, fields: Fields | None, model: Any = None, location: Any = None
    ) -> None:
        optimum, self._run = run.optimum, run
        path = Trajectory(optimum.state, optimum.tracking, optimum.cost, optimum.state_bound)
        readout = run.readout or run.model.readout(optimum.state, optimum.control)  # type: ignore[union-attr]
        super().__init__(path, readout, run.model, fields, model, run.report)
        self.grid, self.scheme = optimum.grid.copy(), optimum.scheme.name
        self.error_estimate = None if optimum.shares is None else optimum.bound
        self.error_bound = self.error_estimate if run.proven else None
        self.error_by_cause, self.cost_gap = optimum.shares, optimum.cost_gap
        self.limit_error_bound = (
            None if self.error_bound is None else compliance.by_name(optimum.limits)
        )
        self.snapshot_grid, self.location = run.snapshot_grid, location
        self.rounds = list(run.rounds)

    def adjoint(self, t: float) -> Any:
        """The adjoint at time ``t``, as a new ``Function`` with current ghosts. Collective."""
        return self._field("adjoint", self._run.optimum.adjoint, t)

    def _frame(self, t: float) -> list[Any]:
        return [self.state(t), self.adjoint(t)]

    def __str__(self) -> str:
        size = self.control.norm
        rows = {"cost": f"{self.cost:.8g} (tracking {self.tracking_cost:.4g}, |u| = {size:.4g})"}
        if self.error_estimate is not None and self.error_by_cause is not None:
            relative = f" ({self.error_estimate / size:.1e} of |u|)" if size else ""
            kind = "error estimate" if self.error_bound is None else "error bound"
            rows[kind] = f"{self.error_estimate:.2e}{relative}"
            rows["  by cause"] = ", ".join(f"{c} {s:.1e}" for c, s in self.error_by_cause.items())
            if self.error_bound is not None and self._run.optimum.multipliers:
                rows["  holds for"] = "the limits moved by their δ; the cost gap is for your own"
            advice = "; ps.mesh_error(solution) estimates it" if self._run.as_stated else ""
            rows["  leaves out"] = f"the mesh's error{advice}"
        if self.state_error_bound is not None:
            rows["state bound"] = f"{self.state_error_bound:.2e}"
        if self.cost_gap is not None:
            rows["cost gap"] = f"{self.cost_gap:.2e}"
        rows["points"] = f"{len(self.grid)} ({self.scheme})"
        rows["modes"] = "no reduction" if self.model is None else str(self.model.size)
        lower, upper = self.control.active.mean(axis=0)
        rows["active bounds"] = f"lower {percent(lower)}, upper {percent(upper)} of the time"
        named = *by_name(self._readout), *by_limit(self._run.optimum)
        return as_table([*rows.items(), *self._work(), *named])


def run_of(solution: Any) -> Run:
    if not isinstance(solution, Solution):
        raise TypeError(f"solution must be a Solution, not {type(solution).__name__}.")
    if not hasattr(solution, "_run"):
        raise ValueError("solution is a plan, but this call needs the optimum that solve gives.")
    return solution._run  # noqa: SLF001  the one way from the public object to its record


def readout_of(result: Any) -> Readout:
    if not isinstance(result, Simulation):
        raise TypeError(f"solution must be a Solution, not {type(result).__name__}.")
    return result._readout  # noqa: SLF001  the one way from the public object to its record
