"""A solution for some penalties, and how it keeps the limits."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..constraints.limits import Limit
from ..constraints.report import SURE
from ..time.extremes import greatest, sweep
from ..time.piecewise import Piecewise
from ..time.schemes import Path
from .discrete import DiscreteProblem
from .iterate import Iterate
from .optimum import Optimum
from .penalised import Guess, Key, Penalised, Penalty, key

SOFT_SHARE = 0.5  # of a limit's tolerance, for its penalty; the rest is for time and basis
_PINNED = 0.01  # a quantity that its limit holds still counts this share of its free range
_COARSE = 2.0  # the allowance on a coarse grid, in jumps of the scheme's readings
_HOPELESS = 1e4  # a penalty this many times the cost, if the excess stays, cannot be paid off


def constraint_tol(limit: Limit, quantity: Piecewise, penalty: Penalty | None, tol: float) -> float:
    """By how much the limit may be moved."""
    reach = max(sweep(quantity), limit.sweep, _PINNED * penalty.reach if penalty else 0.0)
    return tol * reach + 1e-13 * float(np.abs(quantity.coefficients).max(initial=0))


@dataclass(frozen=True)
class PenaltySolution:
    """Without ``penalised`` it ignores the limits. ``tol`` is theirs."""

    problem: DiscreteProblem
    penalised: Penalised | None
    iterate: Iterate
    tol: float
    is_exact: bool

    @property
    def penalties(self) -> dict[Key, Penalty]:
        return self.penalised.penalties if self.penalised else {}

    @cached_property
    def guess(self) -> Guess:
        unprojected, controls = self.iterate.unprojected, slice(self.problem.bounds.size)
        multipliers = self.penalised.multipliers(unprojected) if self.penalised else {}
        return Guess(unprojected.part(controls), multipliers)

    @cached_property
    def _response(self) -> tuple[Path, Piecewise, float]:
        problem, controls = self.problem, slice(self.problem.bounds.size)
        state = problem.state(self.iterate.moments.part(controls))
        control = self.iterate.clipped.function.part(controls)
        cost = problem.tracking(state, control) + problem.task.control_cost(control)
        return problem.seen(state), control, cost

    @cached_property
    def quantities(self) -> dict[Limit, Piecewise]:
        task, (seen, control, _) = self.problem.task, self._response
        readings = task.readings(seen.steps, control)
        return {limit: limit.quantity(readings, control) for limit in task.limits if limit.size}

    @cached_property
    def allowed(self) -> dict[Key, float]:
        return {
            key(limit): constraint_tol(limit, quantity, self.penalties.get(key(limit)), self.tol)
            for limit, quantity in self.quantities.items()
        }

    @cached_property
    def units(self) -> dict[Key, float]:
        """The allowances or, on a grid that is too coarse for them, its own error.

        A penalty that is stiffer than that only makes spikes of the multipliers, which are hard
        to find and no guess for a finer grid.
        """
        units, seen = dict(self.allowed), self._response[0]
        if self.penalised is not None:
            jumps = np.abs((seen.incoming() - seen.steps.starts) @ self.penalised.pick)
            held = self.iterate.moments.coefficients[:, 0] + self.iterate.gap.coefficients[:, 0]
            jumps = np.pad(jumps, [(0, 0), (self.penalised.controls, 0)]) * (held > 0)
            for name, at in self.penalised.columns.items():
                coarse = _COARSE * jumps[:, at].max()
                penalty = self.penalties[name]
                inherited = 1.02 * (penalty.start - penalty.moved) / SOFT_SHARE
                units[name] = max(units[name], coarse, inherited, SURE * penalty.least_violation)
        return units

    @cached_property
    def peaks(self) -> dict[Key, np.ndarray]:
        """The greatest excess that each penalty sees, by step and row."""
        return {name: x.peaks(self.problem.grid) for name, x in self.guess.multipliers.items()}

    @cached_property
    def passed(self) -> dict[Key, float]:
        """Each limit's greatest excess beyond where it was moved to, in `units`."""
        found = {key(x): greatest(x.excess(quantity)) for x, quantity in self.quantities.items()}
        for name, values in self.peaks.items():
            # The rest of the excess is the grid's, and no penalty mends that.
            found[name] = float(values.max())
        return {name: x / max(self.units[name], np.finfo(float).tiny) for name, x in found.items()}

    def excess(self, name: Key) -> float:
        """The greatest excess over the limit as the user gave it."""
        moved = self.penalties[name].moved if name in self.penalties else 0.0
        return self.passed[name] * self.units[name] + moved

    @property
    def worst(self) -> float:
        return max(self.passed.values(), default=0.0)

    def multiplier_terms(self) -> dict[Key, tuple[float, float]]:
        """For each multiplier, its integral and twice its penalty."""
        assert self.penalised is not None
        found = {}
        for name, at in self.penalised.columns.items():
            part = self.iterate.clipped.function.part(at)
            total = float(part.widths @ part.coefficients[:, 0].sum(axis=1))
            excess = self.guess.multipliers[name].excess.on(part.breaks, part.degree)
            found[name] = total, part.dot(excess)
        return found

    @property
    def is_hopeless(self) -> bool:
        """By duality, a control that keeps the limits costs at least twice the penalty."""
        return (
            sum(paid for _, paid in self.multiplier_terms().values())
            > _HOPELESS * self._response[2]
        )

    def optimum(self) -> Optimum:
        if self.penalised is None:
            return Optimum.of(self.problem, self.iterate)
        return Optimum.under_limits(self.penalised, self.iterate)
