"""Lower bounds on the least objective of any table, by weak duality. See docs/theory/method.md.

Any multipliers μ >= 0 on any cuts give a bound. It is taken on the reduced model, and then lowered
by that model's error for the worst table within the bounds.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..model.exponential import Exponential
from ..model.profiles import L2
from ..model.task import Task
from ..specification.conditions import Condition, Cuts
from ..specification.holds import held
from ..time.grids import bisect, divisible
from ..time.piecewise import Piecewise, containing, merge
from .certificate import Response
from .held_response import cost_gradient, graded_offsets
from .residuals import Residuals
from .sensor_error import final_dirichlet_error
from .target_error import split_target_errors

# The step responses are marched to round-off, since their defect counts once for each hold.
_STEP_DEGREE, _STEP_PIECES = 14, 32
# The adjoint's pieces are halved, so many times at most, until its defect takes this share of J.
_ADJOINT_PASSES, _DEFECT_SHARE = 8, 1e-3
# An allowance for floating point, relative to the terms of a sum. The proof does not cover it.
_ROUNDING = 1e-11


@dataclass(frozen=True)
class Multipliers:
    """A weight μ >= 0 for each cut of a condition."""

    condition: Condition
    cuts: Cuts
    values: np.ndarray


@dataclass(frozen=True, kw_only=True)
class DualBounds:
    """Bounds over all tables in a box, from the response to one table in it.

    Attributes:
        table, state, signal: That table, its continuous reduced response, and their signal.
        error: At least the M norm of that response's error, at every time.
        lower, upper: The finite box, of shape (N, m).
    """

    residuals: Residuals
    task: Task
    holds: np.ndarray
    table: np.ndarray
    state: Piecewise
    signal: Piecewise
    error: float
    lower: np.ndarray
    upper: np.ndarray

    def least(
        self, multipliers: Sequence[Multipliers], gradient: np.ndarray | float = 0.0
    ) -> float:
        """At most ``gradient · δ + Σ μ excess`` on the mesh, for any table ``table + δ``.

        For a positive result with no gradient, no table in the box keeps all those cuts.
        """
        return self._least(multipliers, gradient, 0 * self.table)

    def weighted_excess(self, multipliers: Sequence[Multipliers]) -> float:
        """``Σ μ excess`` along the table's reduced response."""
        terms = (
            each.values @ each.condition.excess(self.signal, each.cuts.times, each.cuts.dofs)
            for each in multipliers
        )
        return float(sum(terms))

    def doubt(self, multipliers: Sequence[Multipliers]) -> float:
        """At least the difference of that sum between model and mesh, for any table in the box."""
        error, found = self.error + self._error_of_changes.final, 0.0
        for each in multipliers:
            condition, hold = each.condition, containing(self.holds, each.cuts.times)
            doubts = condition.cut_radii(each.cuts) * error + condition.data_errors()[hold]
            found += each.values @ (
                doubts + _ROUNDING * np.abs(condition.level(each.cuts.times)[:, 0])
            )
        return float(found)

    def least_cost(self, multipliers: Sequence[Multipliers], cost: float, miss: float) -> float:
        """At most the true cost of any table that keeps the cuts, or else at most ``cost``.

        ``cost`` is the reduced cost of the table, and ``miss`` bounds the error of its response in
        the cost's norm.
        """
        residuals, task = self.residuals, self.task
        gradient, defect = self._cost_gradient(_DEFECT_SHARE * cost)
        curvature = np.outer(np.diff(self.holds), task.alphas)
        bound = cost + self._least(multipliers, gradient, curvature) - defect
        # What the fit of a sampled target misses pairs with the whole state.
        missed = residuals.data_size(split_target_errors(task)[0].target, "target")
        moved = residuals.input_to_state_gain("actuators", self._reach).final
        largest = np.abs(self.state.coefficients).sum(axis=1) * np.sqrt(2 * self.state.degree + 1)
        state = np.linalg.norm(largest, axis=1).max() + self.error
        bound -= missed * (state + moved * np.sqrt(self._reach.size * task.duration))

        a = miss + self._miss_of_changes
        sizes = cost + task.total_energy() + task.terminal_energy
        return float(bound - a * np.sqrt(2 * cost) - a**2 / 2 - _ROUNDING * sizes)

    def _cost_gradient(self, wanted: float) -> tuple[np.ndarray, float]:
        """The reduced cost's gradient, and a bound on its error paired with any δ in the box."""
        system, duration = self.residuals.system, self.task.duration
        # The adjoint's defect pairs with the change of the state, which each mode's rate limits.
        loads, pieces = np.abs(system.loads.actuators).T @ self._reach, self.state.breaks
        for _ in range(_ADJOINT_PASSES):
            control = held(self.holds, self.table)
            gradient, defect = cost_gradient(system, self.task, control, self.state.on(pieces))
            sizes = np.sqrt(duration * np.sum(defect.rows() ** 2, axis=0))
            if system.symmetric:
                error = sizes @ (loads / np.maximum(system.rates, 1 / duration))
            else:
                error = np.linalg.norm(sizes) * np.linalg.norm(loads) * duration
            if error <= wanted:
                break
            squares = defect.squares() * divisible(defect.breaks)
            pieces = bisect(defect.breaks, np.flatnonzero(squares > squares.mean() / 10))
        return gradient, float(error)

    def _least(
        self,
        multipliers: Sequence[Multipliers],
        gradient: np.ndarray | float,
        curvature: np.ndarray,
    ) -> float:
        """With the further term ``½ curvature · δ²``."""
        value = self.weighted_excess(multipliers) - self.doubt(multipliers)
        gradient = gradient + self._gradient(multipliers)
        # Each entry's parabola has its least value at an end of its interval, or at its vertex.
        vertex = np.where(gradient > 0, -np.inf, np.inf)
        np.divide(-gradient, curvature, out=vertex, where=curvature > 0)
        step = np.clip(vertex, self.lower - self.table, self.upper - self.table)
        return float(value + np.vdot(step, (1 + _ROUNDING) * gradient + curvature * step / 2))

    def _gradient(self, multipliers: Sequence[Multipliers]) -> np.ndarray:
        """Of ``Σ μ excess`` on the reduced model, by the adjoint of its exact steps."""
        holds, (count, controls) = self.holds, self.table.shape
        exponential, size = Exponential(self.residuals.system), self.residuals.system.size

        def rows_at(functionals: np.ndarray, times: np.ndarray) -> np.ndarray:
            return exponential.rows(functionals, times - holds[containing(holds, times)])

        stages = np.zeros((count, controls + size + controls))
        for each in multipliers:
            rows = each.values[:, None] * each.condition.derivatives(rows_at, each.cuts)
            np.add.at(stages, containing(holds, each.cuts.times), rows)
        own, widths = stages[:, controls:], np.diff(holds)
        for hold in reversed(range(count - 1)):
            own[hold] += exponential.rows(own[hold + 1, None, :size], widths[hold, None])[0]
        own[:-1, size:] += stages[1:, :controls]
        return own[:, size:]

    @cached_property
    def _reach(self) -> np.ndarray:
        """For each control, the greatest change |δ| that the box allows."""
        return np.maximum(self.upper - self.table, self.table - self.lower).max(axis=0)

    @cached_property
    def _residuals_of_changes(self) -> dict[str, float]:
        """Bounds on the residual that any change δ in the box leaves.

        ``"weak"`` and ``"energy"`` are norms in L²(0, T) of what lies outside the basis, and
        ``"defect"`` is the norm in L¹(0, T; M⁻¹) of the rest.
        """
        residuals, system = self.residuals, self.residuals.system
        duration, widths = self.task.duration, np.diff(self.holds)
        length, starts = (1 - 1e-9) * float(np.median(widths)), self.holds[:-1]
        overlaps = starts.searchsorted(starts + length) - starts.searchsorted(
            starts - length, "right"
        )
        pieces = np.linspace(0, duration, _STEP_PIECES + 1)
        pieces = merge(pieces, graded_offsets(system, duration, 2), np.array([length]))
        is_early, found = pieces[:-1] < length, dict.fromkeys(("weak", "energy", "defect"), 0.0)
        above, below = (
            np.pad(side, [(1, 0), (0, 0)])
            for side in (self.upper - self.table, self.table - self.lower)
        )
        jumps = np.maximum(above[1:] + below[:-1], below[1:] + above[:-1])
        early: dict[str, list[np.ndarray]] = {"weak": [], "energy": []}
        for control, unit in enumerate(np.eye(len(self._reach))):
            step = Piecewise.constant(pieces, unit).on(pieces, _STEP_DEGREE)
            load = step @ system.loads.actuators
            state = system.march(load, np.zeros(system.size)).continuous()
            defect = load - state.derivative() - state @ system.stiffness.T
            found["defect"] += (
                jumps[:, control].sum() * np.sqrt(defect.squares() * defect.widths).sum()
            )
            terms = Piecewise.stack([step, state * -1.0])
            for norm, parts in early.items():
                residual = terms @ residuals.outside(norm, "actuators", "stiffness")
                settled = residual(length)
                transient = (residual - Piecewise.constant(pieces, settled)).rows()
                parts.append(transient.reshape(len(is_early), -1)[is_early].ravel())
                variation = np.sqrt(residual.derivative().squares() * residual.widths)[~is_early]
                late = np.linalg.norm(settled) + variation.sum()
                found[norm] += np.sqrt(duration) * self._reach[control] * late
        for norm, parts in early.items():
            gram = np.array(parts) @ np.array(parts).T
            found[norm] += np.sqrt(overlaps @ np.vecdot(jumps @ np.abs(gram), jumps))
        return found

    @cached_property
    def _error_of_changes(self) -> Response:
        """The distance from the true response to any such δ, from rest, to the reduced one."""
        sizes, certificate = self._residuals_of_changes, self.residuals.certificate
        norm, running, to_final = certificate.gains(self.task.duration)
        # The marched response is within its defect's effect of both the true and the reduced one.
        marching = certificate.impulse_response(2 * sizes["defect"], self.task.duration)
        return Response(running * sizes[norm], to_final * sizes["energy"]) + marching

    @cached_property
    def _miss_of_changes(self) -> float:
        """The same distance in the cost's norm."""
        residuals, weights, error = self.residuals, self.task.sensor_scales, self._error_of_changes
        of_sensors = 0.0
        if weights.any():
            direct = residuals.input_norm("strong", "outputs", weights)
            sizes, duration = self._residuals_of_changes, self.task.duration
            marching = residuals.certificate.impulse_response(2 * sizes["defect"], duration)
            paired = residuals.residual_hinf_norm("outputs", weights)[0] * sizes["energy"]
            of_sensors = float(np.fmin(direct * error.running, paired + direct * marching.running))
        return float(np.hypot(residuals.certificate.in_cost_norm(error), of_sensors))


def miss_of_data(task: Task) -> float:
    """The estimated error, in the cost's norm, of the fits of targets and Dirichlet values."""
    offsets = np.linalg.norm(task.sensor_scales * task.offset_errors[L2])
    return float(split_target_errors(task)[1] + offsets + final_dirichlet_error(task))


def implied_box(
    lower: np.ndarray, upper: np.ndarray, holds: np.ndarray, rows: np.ndarray, levels: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """Tighten a box by the inequalities ``rows[j] · u[holds[j]] <= levels[j]``.

    A budget, for one, bounds each control from above if all have lower bounds.
    """
    lower, upper = lower.copy(), upper.copy()
    for _ in range(2):  # The second pass uses the bounds that the first has found.
        least = rows * np.where(rows > 0, lower[holds], np.where(rows < 0, upper[holds], 0))
        for control in range(rows.shape[1]):
            rest = levels - np.delete(least, control, axis=1).sum(axis=1)
            weights = rows[:, control]
            above, below = weights > 0, weights < 0
            np.minimum.at(upper[:, control], holds[above], rest[above] / weights[above])
            np.maximum.at(lower[:, control], holds[below], rest[below] / weights[below])
    return lower, upper
