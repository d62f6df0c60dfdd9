"""From the cuts and the objective at one table to a programme, and from its answer to a table."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..specification.conditions import Cuts
from ..specification.record import COST, ENERGY, PEAK, TIME, Objective, Yardstick
from ..time.piecewise import containing
from .dynamics import Linearisation
from .iterate import ACTUATORS, OBJECTIVE, Aim, Iterate, Proposal
from .programme import Programme, StageRows, solve
from .requirement import Requirement

# Among equally good tables a calm one is wanted, so the squares of the jumps get a small weight.
# That may cost this share of an objective, or this share of the accuracy of a temperature.
_CALM_SHARE, _CALM_ACCURACY = 1e-5, 0.02
# A least violation stops gaining once every limit has this share of the state's range to spare.
_AMPLE = 0.02
# A control this close to its bound, relative to its scale, is an interior point's remainder.
_ON_THE_BOUND = 1e-8


@dataclass(frozen=True, kw_only=True)
class Proposer:
    """Sets up and solves the programmes of one plan.

    Attributes:
        lower, upper: The bounds on each hold, of shape (N, m).
        scales: The size of a large change of each control.
        alphas: The weight of each control in the problem's own cost.
        growth: The factor by which the scales have proved too small.
    """

    requirements: list[Requirement]
    objective: Objective
    holds: np.ndarray
    yardstick: Yardstick
    lower: np.ndarray
    upper: np.ndarray
    scales: np.ndarray
    alphas: np.ndarray
    growth: float = 1.0

    @property
    def sizes(self) -> np.ndarray:
        """The scales times their growth, as far as the bounds allow."""
        ranges = self.upper.max(axis=0) - self.lower.min(axis=0)
        return np.clip(ranges, self.scales, self.growth * self.scales)

    def size(self, aim: Aim) -> float:
        """A large change of what is minimised."""
        yardstick, kind = self.yardstick, self.objective.kind
        if aim.mode != OBJECTIVE:
            return self._slack_unit(aim)
        if kind == COST:
            effort = (self.holds[-1] - self.holds[0]) * self.alphas @ self.scales**2
            return float(yardstick.weight * yardstick.sweep**2 + effort) / 2 or 1.0
        if kind == ENERGY:
            return float(np.sum(np.abs(self.objective.prices(self.holds)) @ self.sizes)) or 1.0
        return self._slack_unit(aim)

    def allowance(self, aim: Aim, value: float) -> float:
        """What a calm table may cost, if the objective has about this value."""
        yardstick, kind, size = self.yardstick, self.objective.kind, self.size(aim)
        if aim.mode != OBJECTIVE:
            return _CALM_SHARE * size if aim.mode == ACTUATORS else _CALM_ACCURACY
        if kind == COST:
            # This is the J of a miss of that share of the accuracy.
            least = (_CALM_ACCURACY * yardstick.in_cost_norm(value)) ** 2 / 2 or 1e-12 * size
            return least + min(_CALM_SHARE * value, 2 * np.sqrt(least * value))
        peaks = [each for each in self.requirements if each.role == PEAK]
        if peaks and all(each.condition.varies_in_a_hold for each in peaks):
            return _CALM_ACCURACY * min(each.unit.min() for each in peaks)
        return _CALM_SHARE * max(abs(value), 1e-3 * size)

    def _tolerated(self, aim: Aim, value: float, allowance: float) -> float:
        """The loss in the objective for which larger controls are not worth trying."""
        if aim.mode == OBJECTIVE and self.objective.kind == COST:
            miss = self.yardstick.in_cost_norm(value) * np.sqrt(abs(value))
            return 5 * allowance + 5 * _CALM_ACCURACY * miss
        # Before a refusal, even a faint effect is worth following: the scales may grow 900-fold.
        return allowance * (5 if aim.mode == OBJECTIVE else 5e-3)

    def is_elastic(self, requirement: Requirement, aim: Aim) -> bool:
        """Whether the programme's one further unknown raises this requirement's level."""
        if aim.mode == OBJECTIVE or requirement.role == PEAK:
            return aim.mode == OBJECTIVE and requirement.role == PEAK
        return requirement.has_state != (aim.mode == ACTUATORS)

    def counts(self, requirement: Requirement, aim: Aim) -> bool:
        if requirement.role == PEAK:
            return aim.mode == OBJECTIVE
        return not (aim.mode == ACTUATORS and requirement.has_state)

    def allowed(self, requirement: Requirement, aim: Aim, level: float) -> np.ndarray:
        """By hold, the excess that a requirement is allowed at this `Proposal.level`."""
        if not self.counts(requirement, aim):
            return np.full(len(requirement.unit), np.inf)
        if requirement.role == PEAK:
            return np.full(len(requirement.unit), level)
        return (requirement.target + level * self.is_elastic(requirement, aim)) * requirement.unit

    def _slack_unit(self, aim: Aim) -> float:
        """The change of `Proposal.level` for which the programme's further unknown is 1."""
        elastic = [each for each in self.requirements if self.is_elastic(each, aim)]
        sizes = [each.large / (1 if each.role == PEAK else each.unit) for each in elastic]
        return float(np.mean(sizes)) if sizes else 1.0

    def propose(
        self,
        current: Iterate,
        aim: Aim,
        linearisation: Linearisation,
        region: tuple[np.ndarray, np.ndarray],
    ) -> tuple[Proposal | None, int]:
        """Solve one programme. Returns None if it has no solution, and the number of iterations.

        Args:
            current, aim, linearisation: The table about which it is set up, and what for.
            region: The trust region's lower and upper bounds on the new table.
        """
        table, unit, size = current.table, self._slack_unit(aim), self.size(aim)
        is_objective, entries = aim.mode == OBJECTIVE, table.size
        start = current.value if is_objective else 0.0
        allowance = self.allowance(aim, current.value)
        if is_objective and current.proposal is None and not current.value:
            allowance = _CALM_SHARE * size  # A table of zeros tells nothing of the optimum's size.
        # Jumps of the size `sizes` on all holds cost the allowance. The factor makes their weight
        # large enough for the solver to resolve, unless the rest of the cost would then be huge.
        factor = entries * min(_CALM_SHARE / allowance, 1e3 / size)
        jump_weights = allowance * factor / entries / self.sizes**2
        gradient, hessians = np.zeros_like(table), None
        has_slack = any(self.is_elastic(each, aim) for each in self.requirements)
        if is_objective and self.objective.kind == COST:
            assert linearisation.gradient is not None and linearisation.hessians is not None
            gradient, hessians = linearisation.gradient, linearisation.hessians
        elif is_objective and self.objective.kind == ENERGY:
            gradient = self.objective.prices(self.holds)
        elif not has_slack:  # At a given deadline, calmness is all that is left to want.
            jump_weights = 1 / self.sizes**2
        # The controls' sizes weigh less than their slowest wave, and only settle a constant.
        level_weights = jump_weights / len(table) ** 2 + 0 * table
        jumps = np.diff(table, axis=0, prepend=table[:1], append=table[-1:])
        calming = level_weights * table - jump_weights * np.diff(jumps, axis=0)

        chosen = []
        for each in self.requirements:
            cuts = each.cuts[each.in_force(aim.deadline) & self.counts(each, aim)]
            chosen.append((cuts, each.condition.excess(current.signal, cuts.times, cuts.dofs)))
        rows, larges = self._rows(aim, linearisation, chosen, start, unit)
        lower, upper = np.maximum(self.lower, region[0]), np.minimum(self.upper, region[1])
        curvatures = [each for each in (hessians, linearisation.damping) if each is not None]
        answer = solve(
            Programme(
                transitions=linearisation.transitions,
                hessians=factor * np.sum(curvatures, axis=0) if curvatures else None,
                gradient=factor * gradient + calming,
                level_weights=level_weights,
                jump_weights=jump_weights,
                lower=lower - table,
                upper=upper - table,
                scales=self.sizes,
                rows=rows,
                slack_cost=factor * unit * has_slack,
                least_slack=-np.inf if is_objective else -_AMPLE,
            )
        )
        if not answer.is_solved:
            return None, answer.iterations

        stages = np.hstack([answer.states, answer.controls])
        level = start + answer.slack * unit + float(np.vdot(gradient, answer.controls))
        if not (is_objective or has_slack):  # With no limit to violate, there is room to spare.
            level = -1.0
        if hessians is not None:
            level += float(np.vdot(stages, hessians @ stages[..., None])) / 2
        earlier = np.roll(answer.controls, 1, axis=0)
        changes = np.vecdot(rows.coefficients, np.hstack([earlier, stages])[rows.holds]) * larges
        ends = np.cumsum([len(cuts) for cuts, _ in chosen])[:-1]
        prices = answer.bound_multipliers / factor
        is_own = np.where(prices > 0, upper == self.upper, lower == self.lower)
        # A table is held back by the artificial bounds, or by jumps far larger than were weighed.
        new = self._on_bounds(table + answer.controls)
        calmness = np.sum(jump_weights * np.diff(new, axis=0) ** 2) + np.sum(level_weights * new**2)
        restraint = np.sum(np.abs(prices * (upper - lower))[~is_own]) + calmness / factor
        has_objective = has_slack or self.objective.kind != TIME
        return Proposal(
            table=new,
            level=level,
            allowance=allowance,
            allowed=[self.allowed(each, aim, level) for each in self.requirements],
            cuts=[cuts for cuts, _ in chosen],
            predicted=[was + change for (_, was), change in zip(chosen, np.split(changes, ends))],
            multipliers=np.split(answer.multipliers / larges / factor, ends)[: len(chosen)],
            bound_multipliers=prices * is_own,
            is_confined=bool(has_objective and restraint > self._tolerated(aim, level, allowance)),
        ), answer.iterations

    def _rows(
        self,
        aim: Aim,
        linearisation: Linearisation,
        chosen: list[tuple[Cuts, np.ndarray]],
        level: float,
        slack_unit: float,
    ) -> tuple[StageRows, np.ndarray]:
        """The cuts as rows about this level, and the excess that each row was divided by."""
        width = linearisation.transitions.shape[2] + len(self.scales)
        holds, coefficients = [np.zeros(0, dtype=int)], [np.zeros((0, width))]
        elastic, right, larges = ([np.zeros(0)] for _ in range(3))
        for each, (cuts, values) in zip(self.requirements, chosen):
            if len(cuts):
                hold = containing(self.holds, cuts.times)
                allowed, large = self.allowed(each, aim, level)[hold], each.large[hold]
                rise = slack_unit * (1 if each.role == PEAK else each.unit[hold])
                holds.append(hold)
                larges.append(large)
                coefficients.append(each.condition.derivatives(linearisation.rows, cuts))
                elastic.append(self.is_elastic(each, aim) * rise / large)
                right.append((allowed - values) / large)
        rows = StageRows(
            holds=np.concatenate(holds),
            coefficients=np.concatenate(coefficients) / np.concatenate(larges)[:, None],
            elastic=np.concatenate(elastic),
            right=np.concatenate(right),
        )
        return rows, np.concatenate(larges)

    def _on_bounds(self, table: np.ndarray) -> np.ndarray:
        """The table within its bounds, and exactly on those that it nearly touches."""
        near = _ON_THE_BOUND * self.scales
        table = np.where(table > self.upper - near, self.upper, table)
        return np.where(table < self.lower + near, self.lower, table)
