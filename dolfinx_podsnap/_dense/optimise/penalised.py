"""The Moreau-Yosida regularisation of a discrete problem's limits.

A limit ``c <= 0`` is replaced by the penalty ``∫ max(c, 0)² / (2 ε) dt``, so that its multiplier is
``μ = max(c, 0) / ε``. The multipliers join the controls as unknowns with the lower bound zero, and
the same semismooth Newton method solves for both. The value of c is called the excess.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..constraints.bounds import Bounds, Clipped
from ..constraints.limits import Limit
from ..constraints.projection import PointwiseProjection, scaled
from ..time.extremes import peaks
from ..time.piecewise import Piecewise, merge, sum_by_step
from ..time.schemes import Path
from .discrete import DiscreteProblem

# An initial violation below this fraction of the tolerance does not count as infeasible, since a
# later start inherits one of that size from the earlier solution.
_SLIGHT = 0.85
# A Dirichlet lift decays geometrically away from its boundary. Feedthrough below this is dropped,
# or it would couple every multiplier to the controls.
_NEGLIGIBLE = 1e-13


@dataclass(frozen=True)
class Penalty:
    """The parameters of one limit's penalty. All but ε and the factors are in the limit's units.

    Attributes:
        penalty_eps: The regularisation parameter ε, which is the excess per unit of multiplier.
        reach: The range of the constrained quantity before the limit was imposed.
        least_violation: If the limit seems infeasible, an estimate of the least violation that any
            control achieves. Otherwise it is zero.
        moved: The amount by which an infeasible limit has been relaxed.
        start, allowed: The excess at the first time, and the tolerance with which it was compared.
        local_factors: Factors of at least one, by step and row. They divide ε where μ
            has a spike.
    """

    penalty_eps: float
    reach: float
    least_violation: float = 0.0
    moved: float = 0.0
    start: float = 0.0
    allowed: float = 0.0
    local_factors: Piecewise | None = None

    def starting(self, excess: float, allowed: float) -> Penalty:
        """Record the excess at the first time, and relax the limit by it unless it is tolerable."""
        least_violation = excess if excess > _SLIGHT * allowed else 0.0
        return replace(
            self,
            least_violation=least_violation,
            moved=least_violation,
            start=excess,
            allowed=allowed,
        )

    def local_factors_on(self, grid: np.ndarray, rows: int) -> Piecewise:
        """The local factors at the midpoints of ``grid``. Rows that are new get the factor one."""
        factors = np.ones((len(grid) - 1, 1, rows))
        if self.local_factors is not None:
            factors[:, 0, : self.local_factors.size] = self.local_factors(
                (grid[1:] + grid[:-1]) / 2
            )
        return Piecewise(grid, factors)


@dataclass(frozen=True)
class Multiplier:
    """A limit's penalty and the function c/ε for each of its rows, whose positive part is μ."""

    penalty: Penalty
    unprojected: Piecewise

    @property
    def excess(self) -> Piecewise:
        """The time-discrete solution's excess c over the relaxed limit."""
        excess, local_factors = (
            self.unprojected * self.penalty.penalty_eps,
            self.penalty.local_factors,
        )
        return (
            excess
            if local_factors is None
            else scaled(excess, local_factors.like(1 / local_factors.coefficients))
        )

    def peaks(self, grid: np.ndarray) -> np.ndarray:
        """The maximum of `excess` on each step of ``grid``, of shape (steps, rows)."""
        excess = self.excess
        excess = excess.on(merge(grid, excess.breaks))
        return sum_by_step(grid, excess.breaks, peaks(excess)[0], np.maximum)

    @cached_property
    def clipped(self) -> Clipped:
        every = np.ones((1, self.unprojected.size), dtype=bool)
        return Bounds.cone(self.unprojected.breaks[[0, -1]], every, ~every).clip(self.unprojected)


Key = tuple[str, int]
"""A limit's name and sign."""


@dataclass(frozen=True)
class Guess:
    """A warm start: an unprojected control, and the multipliers that go with it."""

    control: Piecewise
    multipliers: dict[Key, Multiplier]


def key(limit: Limit) -> Key:
    return limit.name, limit.sign


class Penalised:
    """The `Optimality` system for the controls and the multipliers of the penalised limits.

    Its projection has the matrix ``[[Q, Wᵀ], [-W, ε]]``, where Q is that of the controls and W is
    their feedthrough to the constraint rows.

    Attributes:
        columns: The positions of each limit's multipliers among the unknowns.
        pick: The matrix P of `Task.limited_rows`, so that ``Pᵀ L y`` is the state's part of c.
    """

    def __init__(self, problem: DiscreteProblem, penalties: dict[Key, Penalty]) -> None:
        self.problem = problem
        self.grid, self.scheme, task = problem.grid, problem.scheme, problem.task
        self.controls = size = task.bounds.size
        limits = [limit for limit in task.limits if key(limit) in penalties]
        penalties = self.penalties = {
            key(x): replace(
                old := penalties[key(x)], local_factors=old.local_factors_on(self.grid, x.size)
            )
            for x in limits
        }
        ends = size + np.cumsum([0, *(limit.size for limit in limits)])
        self.columns = {key(x): slice(*ends[i : i + 2]) for i, x in enumerate(limits)}
        self.pick, feedthrough = task.limited_rows(limits)
        feedthrough[np.abs(feedthrough) < _NEGLIGIBLE * (self.pick.any(axis=0))[:, None]] = 0

        zero = Piecewise.constant(self.grid, np.zeros(size))
        offsets, parts = task.offsets(), [problem.law.offset or zero]
        has_state = problem.system.total(np.abs(problem.system.loads.outputs).sum(axis=1)) > 0
        for limit in limits:
            relaxation = Piecewise.constant(self.grid, [penalties[key(limit)].moved] * limit.size)
            slack = (relaxation - limit.excess(limit.quantity(offsets, zero))).simplified()
            # The discrete state is a polynomial on each step, so its limit is projected likewise. A
            # row that involves only controls keeps its exact limit.
            involves_state = np.zeros(1, bool) if limit.is_budget else has_state[limit.rows]
            moments = problem.moments(slack * involves_state)
            parts.append(moments if involves_state.all() else moments + slack * ~involves_state)
        penalty_eps = np.repeat(
            [penalties[key(limit)].penalty_eps for limit in limits], np.diff(ends)
        )
        matrix = np.block(
            [[problem.law.matrix, feedthrough.T], [-feedthrough, np.diag(penalty_eps)]]
        )
        local_factors = [
            penalty.local_factors for penalty in penalties.values() if penalty.local_factors
        ]
        factors = Piecewise.stack([Piecewise.constant(self.grid, np.ones(size)), *local_factors])
        bounds = problem.bounds.with_multipliers(len(feedthrough))
        self.law = PointwiseProjection(bounds, matrix, Piecewise.stack(parts), factors)

    def split(self, moments: Piecewise) -> tuple[Piecewise, Piecewise]:
        """Split the moments into those of the controls and the multipliers' term ``P μ`` in ν."""
        multipliers = moments.part(slice(self.controls, None))
        return moments.part(slice(self.controls)), multipliers @ self.pick.T

    def sensitivity(self, moments: Piecewise, *, data: bool = True) -> Path:
        problem, (control, multiplier_load) = self.problem, self.split(moments)
        state = problem.state(control, data=data)
        gradient = problem.gradient(state, control, multiplier_load, data=data)
        slack = problem.seen(state) @ -self.pick
        steps = Piecewise.stack([gradient.steps, slack.steps])
        return Path(steps, np.concatenate([gradient.start, slack.final]), backward=True)

    def with_raised_weights(self, on_controls: float, on_multipliers: float) -> PointwiseProjection:
        """The projection with the diagonal of its matrix, α and ε, multiplied by these factors."""
        weights = self.law.weights
        factors = np.where(np.arange(len(weights)) < self.controls, on_controls, on_multipliers)
        return replace(self.law, matrix=self.law.matrix + np.diag(weights * (factors - 1)))

    def multipliers(self, unprojected: Piecewise) -> dict[Key, Multiplier]:
        return {
            k: Multiplier(self.penalties[k], unprojected.part(at)) for k, at in self.columns.items()
        }

    def near(self, guess: Guess) -> Clipped:
        """The unknowns and active sets of a warm start. Rows that it lacks start inactive."""
        parts = [guess.control.on(merge(self.grid, guess.control.breaks))]
        for name, at in self.columns.items():
            known = [guess.multipliers[name].unprojected] if name in guess.multipliers else []
            missing = at.stop - at.start - sum(part.size for part in known)
            parts += [*known, Piecewise.constant(self.grid, -np.ones(missing))]
        return self.law.bounds.clip(Piecewise.stack(parts))
