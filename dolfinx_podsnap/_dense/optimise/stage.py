"""The solution for one set of Moreau-Yosida penalties, and how far it violates the limits."""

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

# The penalty may use this fraction of a limit's tolerance. The rest is for time grid and basis.
SOFT_SHARE = 0.5
# A limit may hold its quantity constant, and a tolerance relative to the range would then be zero.
# So the range counts as at least this fraction of the unconstrained one.
_PINNED = 0.01
# A violation below this many jumps of the discrete readings is the grid's error, which a smaller ε
# does not reduce.
_COARSE = 2.0
# If the violation stagnates while ``∫ μ c dt`` exceeds this many times the cost, the limits are
# taken as infeasible. Otherwise ε would fall until Newton's method fails.
_HOPELESS = 1e4


def constraint_tol(limit: Limit, quantity: Piecewise, penalty: Penalty | None, tol: float) -> float:
    """The absolute tolerance of a limit: ``tol`` times its quantity's range, plus round-off."""
    value_range = max(sweep(quantity), limit.sweep, _PINNED * penalty.reach if penalty else 0.0)
    return tol * value_range + 1e-13 * float(np.abs(quantity.coefficients).max(initial=0))


@dataclass(frozen=True)
class PenaltySolution:
    """A converged iterate for fixed penalties.

    Attributes:
        penalised: The regularised problem, or None if no limit has a penalty yet.
        tol: The relative tolerance of the limits.
        is_exact: Whether Newton's method ran to its final tolerance, and not to a rough one.
    """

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
        """The readings' part ``L y``, the control and the cost of this solution."""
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
        """The `constraint_tol` of each limit."""
        return {
            key(limit): constraint_tol(limit, quantity, self.penalties.get(key(limit)), self.tol)
            for limit, quantity in self.quantities.items()
        }

    @cached_property
    def units(self) -> dict[Key, float]:
        """The violation to aim at for each limit: its tolerance, or the grid's error if larger.

        A penalty that is stiffer than the grid warrants only gives the multipliers spikes, which
        are slow to find and a poor start for a finer grid. Nor is the aim below an initial
        violation.
        """
        units, seen = dict(self.allowed), self._response[0]
        if self.penalised is not None:
            jumps = np.abs((seen.incoming() - seen.steps.starts) @ self.penalised.pick)
            means = self.iterate.moments.coefficients[:, 0] + self.iterate.gap.coefficients[:, 0]
            jumps = np.pad(jumps, [(0, 0), (self.penalised.controls, 0)]) * (means > 0)
            for name, at in self.penalised.columns.items():
                coarse = _COARSE * jumps[:, at].max()
                penalty = self.penalties[name]
                inherited = 1.02 * (penalty.start - penalty.moved) / SOFT_SHARE
                units[name] = max(units[name], coarse, inherited, SURE * penalty.least_violation)
        return units

    @cached_property
    def peaks(self) -> dict[Key, np.ndarray]:
        """The greatest excess of each penalised limit, of shape (steps, rows)."""
        return {name: x.peaks(self.problem.grid) for name, x in self.guess.multipliers.items()}

    @cached_property
    def violation_ratios(self) -> dict[Key, float]:
        """The greatest excess over each relaxed limit, divided by its entry in `units`."""
        found = {key(x): greatest(x.excess(quantity)) for x, quantity in self.quantities.items()}
        for name, values in self.peaks.items():
            # Only the excess that the penalty acts on counts. The rest is the grid's error.
            found[name] = float(values.max())
        # A quantity that is still zero throughout has no unit, and its ratio is infinite.
        with np.errstate(over="ignore"):
            tiny = np.finfo(float).tiny
            return {name: x / max(self.units[name], tiny) for name, x in found.items()}

    def excess(self, name: Key) -> float:
        """The greatest excess over the limit as the user gave it."""
        moved = self.penalties[name].moved if name in self.penalties else 0.0
        return self.violation_ratios[name] * self.units[name] + moved

    @property
    def worst_ratio(self) -> float:
        return max(self.violation_ratios.values(), default=0.0)

    def multiplier_terms(self) -> dict[Key, tuple[float, float]]:
        """For each penalised limit, ``∫ μ dt`` and ``∫ μ c dt``, both summed over its rows."""
        assert self.penalised is not None
        found = {}
        for name, at in self.penalised.columns.items():
            part = self.iterate.clipped.function.part(at)
            total = float(part.widths @ part.coefficients[:, 0].sum(axis=1))
            excess = self.guess.multipliers[name].excess.on(part.breaks, part.degree)
            found[name] = total, part.dot(excess)
        return found

    @property
    def seems_infeasible(self) -> bool:
        """Whether the limits seem infeasible.

        By weak duality, any feasible control costs at least this solution's cost plus ``∫ μ c dt``.
        """
        return (
            sum(product for _, product in self.multiplier_terms().values())
            > _HOPELESS * self._response[2]
        )

    def optimum(self) -> Optimum:
        if self.penalised is None:
            return Optimum.of(self.problem, self.iterate)
        return Optimum.under_limits(self.penalised, self.iterate)
