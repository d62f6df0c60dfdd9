"""A discrete problem with limits, each held by a multiplier ``μ = max(excess, 0) / softness``."""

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

_SLIGHT = 0.85  # of the allowance: a later start may inherit this excess from an earlier solution
_NEGLIGIBLE = 1e-13  # a wall's field decays geometrically, and couples nothing below this


@dataclass(frozen=True)
class Penalty:
    """How one limit is held.

    Attributes:
        penalty_eps: The excess for each unit of multiplier.
        reach: The range that the limited quantity swept before it was held.
        least_violation: If the limit cannot be kept, about the least excess of any control.
        moved: By how much of that it is moved.
        start, allowed: The excess at the first instant, and the allowance that judged it.
        spots: By step and row, how much stiffer it is where the multiplier has a spike.
    """

    penalty_eps: float
    reach: float
    least_violation: float = 0.0
    moved: float = 0.0
    start: float = 0.0
    allowed: float = 0.0
    spots: Piecewise | None = None

    def starting(self, excess: float, allowed: float) -> Penalty:
        """For a start with this excess. The limit is moved onto it, unless δ has room for it."""
        least_violation = excess if excess > _SLIGHT * allowed else 0.0
        return replace(
            self,
            least_violation=least_violation,
            moved=least_violation,
            start=excess,
            allowed=allowed,
        )

    def spots_on(self, grid: np.ndarray, rows: int) -> Piecewise:
        """On another grid, and with ones for new rows."""
        factors = np.ones((len(grid) - 1, 1, rows))
        if self.spots is not None:
            factors[:, 0, : self.spots.size] = self.spots((grid[1:] + grid[:-1]) / 2)
        return Piecewise(grid, factors)


@dataclass(frozen=True)
class Multiplier:
    """A limit's penalty, and for each of its rows a function whose positive part is μ."""

    penalty: Penalty
    unprojected: Piecewise

    @property
    def excess(self) -> Piecewise:
        """The scheme's excess over the limit as it was moved."""
        excess, spots = self.unprojected * self.penalty.penalty_eps, self.penalty.spots
        return excess if spots is None else scaled(excess, spots.like(1 / spots.coefficients))

    def peaks(self, grid: np.ndarray) -> np.ndarray:
        """Its greatest value, by step and row."""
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
    """Where an optimisation starts: an unclipped control, and the multipliers that go with it."""

    control: Piecewise
    multipliers: dict[Key, Multiplier]


def key(limit: Limit) -> Key:
    return limit.name, limit.sign


class Penalised:
    """An `Optimality` in the controls and the multipliers of the limits that have a penalty.

    Attributes:
        columns: Where each limit's multipliers are among the unknowns.
        pick: Takes ``L y`` to the state's share of each excess.
    """

    def __init__(self, problem: DiscreteProblem, penalties: dict[Key, Penalty]) -> None:
        self.problem = problem
        self.grid, self.scheme, task = problem.grid, problem.scheme, problem.task
        self.controls = size = task.bounds.size
        limits = [limit for limit in task.limits if key(limit) in penalties]
        penalties = self.penalties = {
            key(x): replace(old := penalties[key(x)], spots=old.spots_on(self.grid, x.size))
            for x in limits
        }
        ends = size + np.cumsum([0, *(limit.size for limit in limits)])
        self.columns = {key(x): slice(*ends[i : i + 2]) for i, x in enumerate(limits)}
        self.pick, direct = task.limited_rows(limits)
        direct[np.abs(direct) < _NEGLIGIBLE * (self.pick.any(axis=0))[:, None]] = 0

        zero = Piecewise.constant(self.grid, np.zeros(size))
        offsets, parts = task.offsets(), [problem.law.offset or zero]
        has_state = problem.system.total(np.abs(problem.system.loads.outputs).sum(axis=1)) > 0
        for limit in limits:
            moved = Piecewise.constant(self.grid, [penalties[key(limit)].moved] * limit.size)
            slack = (moved - limit.excess(limit.quantity(offsets, zero))).simplified()
            # A state can follow only the moments of its limit, but a control all of it.
            follows = np.zeros(1, bool) if limit.is_budget else has_state[limit.rows]
            moments = problem.moments(slack * follows)
            parts.append(moments if follows.all() else moments + slack * ~follows)
        penalty_eps = np.repeat(
            [penalties[key(limit)].penalty_eps for limit in limits], np.diff(ends)
        )
        matrix = np.block([[problem.law.matrix, direct.T], [-direct, np.diag(penalty_eps)]])
        spots = [penalty.spots for penalty in penalties.values() if penalty.spots]
        factors = Piecewise.stack([Piecewise.constant(self.grid, np.ones(size)), *spots])
        bounds = problem.bounds.with_multipliers(len(direct))
        self.law = PointwiseProjection(bounds, matrix, Piecewise.stack(parts), factors)

    def split(self, moments: Piecewise) -> tuple[Piecewise, Piecewise]:
        """The controls' moments, and what those of the multipliers add to ν."""
        multipliers = moments.part(slice(self.controls, None))
        return moments.part(slice(self.controls)), multipliers @ self.pick.T

    def sensitivity(self, moments: Piecewise, *, data: bool = True) -> Path:
        problem, (control, push) = self.problem, self.split(moments)
        state = problem.state(control, data=data)
        gradient = problem.gradient(state, control, push, data=data)
        slack = problem.seen(state) @ -self.pick
        steps = Piecewise.stack([gradient.steps, slack.steps])
        return Path(steps, np.concatenate([gradient.start, slack.final]), backward=True)

    def eased(self, on_controls: float, on_multipliers: float) -> PointwiseProjection:
        """The law with its weights raised by these factors."""
        weights = self.law.weights
        factors = np.where(np.arange(len(weights)) < self.controls, on_controls, on_multipliers)
        return replace(self.law, matrix=self.law.matrix + np.diag(weights * (factors - 1)))

    def multipliers(self, unprojected: Piecewise) -> dict[Key, Multiplier]:
        return {
            k: Multiplier(self.penalties[k], unprojected.part(at)) for k, at in self.columns.items()
        }

    def near(self, guess: Guess) -> Clipped:
        """The unknowns of a guess. Rows that it does not know start slack."""
        parts = [guess.control.on(merge(self.grid, guess.control.breaks))]
        for name, at in self.columns.items():
            known = [guess.multipliers[name].unprojected] if name in guess.multipliers else []
            missing = at.stop - at.start - sum(part.size for part in known)
            parts += [*known, Piecewise.constant(self.grid, -np.ones(missing))]
        return self.law.bounds.clip(Piecewise.stack(parts))
