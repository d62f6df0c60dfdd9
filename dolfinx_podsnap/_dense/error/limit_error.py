"""The δ by which each limit must be moved for the guarantee. See docs/method.md."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..constraints.limits import Limit
from ..constraints.report import BASIS_SHARE, SURE, ConstraintReport, conflict, tolerable
from ..model.profiles import LINF
from ..model.task import Task
from ..optimise.optimum import Optimum
from ..optimise.penalised import key
from ..optimise.stage import constraint_tol
from ..time.extremes import peaks, stretches
from ..time.grids import divisible, refine_towards
from ..time.piecewise import Piecewise, containing, merge, sum_by_step
from .residuals import Residuals
from .state_error import EPS, state_error

_LAYER_PASSES = 8  # each cuts the pieces with a layer to a sixteenth
_TIME_SHARE = 0.15  # of an allowance, for the distance from the scheme's excess to the response's
_CARRIED = 0.5  # of that, for what earlier steps hand on
_REDUCTION = 0.02  # of the error at one refinement, at most


@dataclass(frozen=True)
class _Margin:
    """One limit along the reduced response. The arrays are by piece of ``excess`` and row."""

    limit: Limit
    excess: Piecewise
    allowed: float
    least_violation: float
    held: np.ndarray
    above: np.ndarray
    times: np.ndarray
    discrete: Piecewise | None  # the excess that the optimiser saw

    @cached_property
    def moves(self) -> np.ndarray:
        """By row: how far the limit must move to the response, where it is passed or held."""
        slack = peaks(self.excess * -self.held[:, None].astype(float))[0]
        return np.maximum(self.above, np.where(self.held, slack, -np.inf)).max(axis=0)

    @cached_property
    def errors(self) -> np.ndarray:
        """By piece and row: the response's distance from the scheme's, where that matters."""
        if self.discrete is None:
            return np.maximum(self.above, 0)
        matters = self.held | (self.above > self.least_violation)
        off = (self.excess - self.discrete) * matters[:, None]
        size = np.maximum(peaks(off)[0], peaks(off * -1.0)[0])
        return np.where(
            self.held, size, np.minimum(size, np.maximum(self.above - self.least_violation, 0))
        )

    @property
    def unit(self) -> float:
        return max(_TIME_SHARE * self.allowed, SURE * self.least_violation, np.finfo(float).tiny)


class LimitErrors:
    """How the true response to an optimum's control keeps the limits.

    Attributes:
        state: The reduced response, resolved in its layers.
        state_bound, at_any_time: On its error in L²(0, T; L²), and by cause in the M norm.
        found: For each limit of the task.
    """

    def __init__(
        self, residuals: Residuals, task: Task, optimum: Optimum, state: Piecewise, tol: float
    ) -> None:
        """``state`` is a continuous response on pieces where control and data are polynomials."""
        self._residuals, self._task, self._optimum, self._tol = residuals, task, optimum, tol
        self._radii = np.linalg.norm(
            residuals.certificate.riesz_coordinates["strong"]["outputs"], axis=1
        )
        self._take(state)
        room = min(self._room(margin) for margin in self._margins)
        self._resolve_layers(room / 4)
        self.found = tuple(self._compliance(margin) for margin in self._margins)

    def _take(self, state: Piecewise) -> None:
        task, control = self._task, self._optimum.control.function
        readings = task.readings(state @ self._residuals.system.loads.outputs.T, control)
        self.state = state
        self._margins = [self._margin(x, x.quantity(readings, control)) for x in task.limits]

    def _margin(self, limit: Limit, quantity: Piecewise) -> _Margin:
        excess, multiplier = limit.excess(quantity), self._optimum.multipliers.get(key(limit))
        penalty = self._optimum.penalty(limit)
        held, discrete = np.zeros((len(excess.widths), limit.size), dtype=bool), None
        if multiplier and penalty:
            clipped = multiplier.clipped
            excess = excess.on(merge(excess.breaks, clipped.function.breaks))
            held = (clipped.side == 0) & clipped.function.coefficients.any(axis=1)
            held = held[containing(clipped.function.breaks, excess.breaks[:-1])]
            moved = Piecewise.constant(excess.breaks, np.full(limit.size, penalty.moved))
            discrete = multiplier.excess + moved
        allowed = constraint_tol(limit, quantity, penalty, self._tol)
        least_violation = penalty.least_violation if penalty else 0.0
        return _Margin(limit, excess, allowed, least_violation, held, *peaks(excess), discrete)

    def _of_rows(self, limit: Limit, values: np.ndarray) -> np.ndarray:
        return np.zeros(1) if limit.is_budget else values[limit.rows]

    def _room(self, margin: _Margin) -> float:
        radii = self._of_rows(margin.limit, self._radii)
        own = tolerable(margin.allowed, margin.least_violation, margin.above.max(axis=0), radii)
        return min(own, margin.limit.room)

    def _resolve_layers(self, wanted: float) -> None:
        """A point's value feels the fastest modes, which each kink of the load stirs."""
        system, task, state = self._residuals.system, self._task, self.state
        control, degree = self._optimum.control.function, state.degree - 1
        load = task.source.function @ system.loads.source + control @ system.loads.actuators
        for passes_left in reversed(range(_LAYER_PASSES)):
            defect = load - state.derivative() - state @ system.stiffness.T
            squares = self._residuals.final_squares(defect)
            rough = (squares > wanted**2 / 2 / len(squares)) & divisible(state.breaks)
            rough &= squares > 1e-4 * squares.max()
            if squares.sum() <= wanted**2 or not rough.any() or not passes_left:
                break
            cuts = state.breaks[:-1][rough] + np.outer([1 / 16, 1 / 4], state.widths[rough])
            pieces = merge(state.breaks, cuts.ravel())
            state = system.march(load.on(pieces, degree), system.initial).continuous()
        if state is not self.state:
            self._take(state)
        error = state_error(self._residuals, task, control, state, defect, final=True, always=True)
        moved, plain = (
            self._residuals.input_to_state_gain() * task.bounds.error,
            self._residuals.certificate.constants.plain,
        )
        self.state_bound = float(np.sqrt(plain)) * (error.running + moved.running) + task.wall_error
        self.at_any_time = {cause: found.final for cause, found in error.by_cause.items()}
        self.at_any_time["data"] += moved.final

    def _compliance(self, margin: _Margin) -> ConstraintReport:
        limit, task = margin.limit, self._task
        radii = self._of_rows(limit, self._radii)
        data = limit.error + self._of_rows(limit, task.offset_errors[LINF]).max(initial=0)
        if limit.is_budget:  # round-off in the sum of the controls, which no state's error hides
            data += 8 * EPS * np.abs(self._optimum.control.function.coefficients).sum((1, 2)).max()
        whole = sum(self.at_any_time.values())
        inside = float(margin.moves.max(initial=0))
        bound = float(np.max(margin.moves + radii * whole + data, initial=0))
        shares = split(bound, inside, data, self.at_any_time)

        excess, time, row = -np.inf, 0.0, 0
        if limit.size:
            # A limit that was moved is met at other times too, but its conflict is where μ peaks.
            most, values, times = float(margin.above.max()), margin.above, margin.times
            if margin.least_violation and margin.held.any():
                values, times = peaks(self._optimum.multipliers[key(limit)].clipped.function)
            excess, time, row = conflict(
                margin.excess, most, values, times, margin.least_violation > 0
            )
        uncertainty = bound - inside + float(margin.errors.max(initial=0))
        binding = stretches(margin.excess.breaks, margin.held.any(axis=1))
        parts = (
            margin.allowed,
            inside,
            excess,
            time,
            row,
            uncertainty,
            self._room(margin),
            margin.least_violation,
        )
        return ConstraintReport(limit, shares, *parts, binding)

    def finer(self) -> np.ndarray:
        """The optimum's grid, refined where it stands in the way of a limit."""
        finer = self._optimum.grid
        for margin, found in zip(self._margins, self.found):
            if found.shares["time"] > (1 - 1.25 * BASIS_SHARE) * margin.allowed:
                finer = merge(finer, self._finer_for(margin))
        return finer

    def _finer_for(self, margin: _Margin) -> np.ndarray:
        grid, limit = self._optimum.grid, margin.limit
        errors = sum_by_step(grid, margin.excess.breaks, margin.errors, np.maximum)
        unit = max(margin.unit, _REDUCTION * errors.max())
        carried, upstream = np.zeros_like(errors), grid
        if not limit.is_budget:
            rows = self._residuals.system.loads.outputs[limit.rows]
            nodal = self.state(grid[:-1]) - self._optimum.state(grid[:-1])
            carried = np.minimum(np.abs(nodal @ rows.T), errors)
            if carried.max() > _CARRIED * unit:
                squares = self._handed_on(rows, carried.max(axis=1) > _CARRIED * unit)
                reduction = max(_CARRIED * unit / 2 / carried.max(), _REDUCTION)
                upstream = refine_towards(grid, squares, reduction, self._order, 2 * len(grid))
        own = (errors - carried).max(axis=1) / ((1 - _CARRIED * carried.any()) * unit)
        own, widths = own * divisible(grid), np.diff(grid)
        quarters = grid[:-1] + np.outer([1 / 4, 3 / 4], widths)
        halves = (grid[:-1] + widths / 2)[own > 1]
        return merge(upstream, halves, quarters[:, own > 2 ** (self._order - 1)].ravel())

    @property
    def _order(self) -> int:
        return self._optimum.scheme.order

    def _handed_on(self, rows: np.ndarray, harmed: np.ndarray) -> np.ndarray:
        """The square of what each step's own error adds to the next step that it harms."""
        system, grid, rough = self._residuals.system, self._optimum.grid, self._optimum.state
        load = self._task.source.function @ system.loads.source
        load = load + self._optimum.control.function @ system.loads.actuators
        residual = load - rough.derivative() - rough @ system.stiffness.T
        residual = residual.on(self.state.breaks, self.state.degree)
        local = system.march(residual, np.zeros(system.size), restarts=grid).steps
        passed = local.ends[np.searchsorted(local.breaks, grid[1:]) - 1]
        starts = np.append(grid[:-1][harmed], np.inf)
        wait = starts[np.searchsorted(starts, grid[1:])] - grid[1:]
        left = passed * np.exp(-np.outer(wait, system.rates + 1e-3 / self._task.duration))
        return np.max((left @ rows.T) ** 2, axis=1)


def split(bound: float, inside: float, data: float, state: dict[str, float]) -> dict[str, float]:
    """δ by cause: the reduced response's own, the limit's error, and the state's error."""
    data, whole = min(data, bound - inside), sum(state.values())
    shares = {c: (bound - inside - data) * x / whole if whole else 0.0 for c, x in state.items()}
    return shares | {"time": shares["time"] + inside, "data": shares["data"] + data}
