"""The exchange method: solve a programme, check its table at every instant, add cuts, repeat."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..._util.checkpoints import checkpoint
from ..._util.report import Report, logger
from ..specification.conditions import Condition
from ..specification.constraints import Constraint
from ..specification.holds import bounds_by_hold, check_held_bounds, held
from ..specification.probes import Probes
from ..specification.record import COST, ENERGY, PEAK, TIME, Objective, Yardstick
from ..time.piecewise import Piecewise, containing
from .dynamics import Dynamics, Linearisation
from .iterate import OBJECTIVE, PROBE, Aim, Iterate, Proposal
from .proposal import Proposer
from .requirement import LIMIT, UNTIL, Requirement, requirement_of
from .scales import control_scales

# Ten rounds are usual. After this many, the last table is handed on with whatever it violates.
_MOST_ROUNDS = 40
# A cut is dropped after this many programmes in which it was idle. The number grows with the
# rounds, which rules out a cycle.
_PATIENCE = 2
# Without bounds, the first programmes have too few cuts to have a least value. So each control
# stays within this many of its scales, and the scales grow while they hold the table back.
_RADIUS, _GROWTH, _MOST_GROWTH = 10.0, 30.0, 900.0


class Exchange:
    """Finds the best table for an `Aim`. The cuts stay from one aim to the next.

    Args:
        dynamics, probes: The reduced model, and the values that limits may refer to.
        holds, objective, constraints: The specification, with the problem's own limits.
        yardstick: The accuracy and the scales.
        guess: A first table, or None.
        report: Counts the solver's iterations.

    Attributes:
        constraints: Those that were given, and then the objective's.
        rest, first: The table nearest to zero, and the first one, both within the bounds.
    """

    def __init__(
        self,
        dynamics: Dynamics,
        probes: Probes,
        *,
        holds: np.ndarray,
        objective: Objective,
        constraints: Sequence[Constraint],
        yardstick: Yardstick,
        guess: np.ndarray | None,
        report: Report,
    ) -> None:
        self.dynamics, self.probes, self.holds = dynamics, probes, holds
        self.objective, self.yardstick, self._report = objective, yardstick, report
        lower, upper = bounds_by_hold(probes.task.bounds, holds)
        check_held_bounds(lower, upper, holds, probes.names.controls)
        self.rest = np.clip(0.0, lower, upper)
        table = self.rest if guess is None else np.clip(guess, lower, upper)
        state = dynamics.respond(table)

        roles = [(each, LIMIT) for each in constraints]
        roles += [
            (each, UNTIL if objective.kind == TIME else PEAK) for each in objective.constraints
        ]
        self.constraints = [each for each, _ in roles]
        conditions = [
            (constraint, role, Condition(inequality, probes, holds))
            for constraint, role in roles
            for inequality in constraint.inequalities
        ]
        linearisation = dynamics.linearise(table, state, objective.kind == COST)
        scales = control_scales(
            linearisation, [c[2] for c in conditions], yardstick, (lower, upper)
        )
        self.requirements = [requirement_of(*each, yardstick, scales) for each in conditions]
        self.proposer = Proposer(
            requirements=self.requirements,
            objective=objective,
            holds=holds,
            yardstick=yardstick,
            lower=lower,
            upper=upper,
            scales=scales,
            alphas=probes.task.alphas,
        )
        self.first = self.evaluate(table, state, len(holds) - 1)

    def signal(self, state: Piecewise, table: np.ndarray) -> Piecewise:
        return self.probes.signal(state, held(self.holds, table))

    def evaluate(self, table: np.ndarray, state: Piecewise, deadline: int) -> Iterate:
        """Check a table and its response against every requirement."""
        signal, kind = self.signal(state, table), self.objective.kind
        excesses = [each.check(signal, deadline) for each in self.requirements]
        if kind == COST:
            value = self.dynamics.cost(table, state)
        elif kind == ENERGY:
            value = float(np.vdot(self.objective.prices(self.holds), table))
        elif kind == PEAK:
            peaks = [
                x.attained for x, each in zip(excesses, self.requirements) if each.role == PEAK
            ]
            if not np.isfinite(value := float(np.max(peaks))):
                raise ValueError("The Peak of a rate needs at least two holds.")
        else:
            value = float(self.holds[deadline])
        return Iterate(
            table=table,
            state=state,
            signal=signal,
            deadline=deadline,
            excesses=excesses,
            value=value,
        )

    def converge(self, aim: Aim, start: Iterate) -> Iterate | None:
        """The best table for an aim, or None if a programme has no solution.

        Raises:
            ValueError: The objective has no least value.
        """
        current, last_mismatch = start, np.inf
        if start.deadline != aim.deadline:
            current = self.evaluate(start.table, start.state, aim.deadline)
        level = current.value if aim.mode == OBJECTIVE else 0.0
        allowed = [self.proposer.allowed(each, aim, level) for each in self.requirements]
        for number in range(_MOST_ROUNDS):
            checkpoint()
            for each, excess, most in zip(self.requirements, current.excesses, allowed):
                each.add_cuts(current.signal, excess, aim.deadline, most)
            if (following := self.step(current, aim)) is None:
                return None
            current, proposal = following, following.answer
            if proposal.is_confined and not self._may_widen(current, aim):
                current = replace(
                    current, proposal=(proposal := replace(proposal, is_confined=False))
                )
            allowed, mismatch = proposal.allowed, self.mismatch(current, aim)
            violation = self.violation(current, aim)
            logger.debug(
                "%s, round %d: level %.8g, %d cuts, violation %.2g, mismatch %.2g",
                *(aim, number, proposal.level, sum(map(len, proposal.cuts)), violation, mismatch),
            )
            self._retire_cuts(proposal, aim, _PATIENCE + number // 3)
            if self._is_settled(current, aim, violation, mismatch):
                if not proposal.is_confined:
                    break
                self._widen(current)
            elif 1 < mismatch > last_mismatch / 4:
                self.dynamics.sharpen()
            last_mismatch = mismatch
        return current

    def step(self, current: Iterate, aim: Aim) -> Iterate | None:
        """Solve one programme about a table, and evaluate the table that it proposes."""
        with_cost = aim.mode == OBJECTIVE and self.objective.kind == COST
        linearisation = self.dynamics.linearise(current.table, current.state, with_cost)
        proposal = self.propose(current, aim, linearisation, self.region())
        if proposal is None:
            return None
        state = self.dynamics.respond(proposal.table)
        return replace(self.evaluate(proposal.table, state, aim.deadline), proposal=proposal)

    def propose(
        self,
        current: Iterate,
        aim: Aim,
        linearisation: Linearisation,
        region: tuple[np.ndarray, np.ndarray],
    ) -> Proposal | None:
        """`Proposer.propose`, with its iterations counted."""
        proposal, iterations = self.proposer.propose(current, aim, linearisation, region)
        self._report.counts["iterations"] += iterations
        return proposal

    def region(self) -> tuple[np.ndarray, np.ndarray]:
        """The finite box that stands in for absent bounds."""
        reach = _RADIUS * self.proposer.sizes
        return self.rest - reach, self.rest + reach

    def worst(self, current: Iterate, aim: Aim) -> float:
        """The greatest excess of an elastic requirement over its target, in units."""
        pairs = zip(self.requirements, current.excesses)
        found = [
            np.max(excess.upper / each.unit) - each.target
            for each, excess in pairs
            if self.proposer.is_elastic(each, aim)
        ]
        return float(max(found, default=-np.inf))

    def violation(self, current: Iterate, aim: Aim) -> float:
        """How far a table is beyond what its programme allowed, as a multiple of the tolerance."""
        triples = zip(self.requirements, current.excesses, current.answer.allowed)
        found = [
            np.max((excess.upper - allowed) / self._tolerance(each, current, aim))
            for each, excess, allowed in triples
        ]
        return float(max(found, default=0.0))

    def mismatch(self, current: Iterate, aim: Aim) -> float:
        """How far the programme mispredicted its cost and its tight cuts. Up to 1 is harmless."""
        proposal, found = current.answer, [0.0]
        if aim.mode == OBJECTIVE and self.objective.kind == COST:
            found.append(abs(current.value - proposal.level) / proposal.allowance)
        parts = zip(self.requirements, proposal.cuts, proposal.predicted, proposal.allowed)
        for each, cuts, predicted, allowed in parts:
            hold = containing(self.holds, cuts.times)
            tolerance = self._tolerance(each, current, aim)[hold]
            tight = predicted > allowed[hold] - tolerance
            actual = each.condition.excess(current.signal, cuts.times[tight], cuts.dofs[tight])
            found.append(
                np.max(2 * np.abs(actual - predicted[tight]) / tolerance[tight], initial=0)
            )
        return float(max(found))

    def _retire_cuts(self, proposal: Proposal, aim: Aim, patience: int) -> None:
        parts = zip(self.requirements, proposal.cuts, proposal.predicted, proposal.allowed)
        for each, cuts, predicted, allowed in parts:
            if len(cuts):
                slacks = allowed[containing(self.holds, cuts.times)] - predicted
                each.retire(aim.deadline, slacks, patience)

    def _tolerance(self, requirement: Requirement, current: Iterate, aim: Aim) -> np.ndarray:
        """By hold, the excess beyond the programme's that is accepted."""
        tolerance, proposal = requirement.tolerance * requirement.unit, current.answer
        if proposal.is_confined:  # Only the direction matters, since the region is about to grow.
            return tolerance + 1e-2 * self.proposer.growth * requirement.large
        if requirement.role == PEAK:
            return np.minimum(tolerance, 10 * proposal.allowance)
        if self.proposer.is_elastic(requirement, aim):  # A large violation is wanted to 1 %.
            return tolerance + 0.01 * max(proposal.level - 1, 0) * requirement.unit
        return tolerance

    def _is_settled(self, current: Iterate, aim: Aim, violation: float, mismatch: float) -> bool:
        proposal = current.answer
        # More cuts can only raise a least violation. A mismatch of 1 is less than the accuracy.
        if aim.mode == PROBE or proposal.level > aim.hopeless:
            return mismatch <= max(1, 2 * abs(proposal.level))
        if aim.mode != OBJECTIVE and self.worst(current, aim) < 0:
            return True
        is_sharp = proposal.allowance <= 3 * self.proposer.allowance(aim, current.value)
        return violation <= 1 and (proposal.is_confined or (mismatch <= 1 and is_sharp))

    def _may_widen(self, current: Iterate, aim: Aim) -> bool:
        """Whether larger scales may free a table that is held back, or show it to be unbounded."""
        proposer = self.proposer
        if aim.mode != OBJECTIVE and current.answer.level < 0:
            return False
        is_large = np.abs(current.table - self.rest) > proposer.sizes / 2
        if not np.any(is_large & (self._grown().sizes > proposer.sizes)):
            return False
        is_linear = aim.mode == OBJECTIVE and self.objective.kind in (ENERGY, PEAK)
        return is_linear or proposer.growth < _MOST_GROWTH or not self._runaways(current).any()

    def _grown(self) -> Proposer:
        return replace(self.proposer, growth=_GROWTH * self.proposer.growth)

    def _runaways(self, current: Iterate) -> np.ndarray:
        """Which entries of a table are large, on a side on which they have no bound."""
        change, proposer = current.table - self.rest, self.proposer
        is_free = np.isinf(np.where(change > 0, proposer.upper, proposer.lower))
        return is_free & (np.abs(change) > proposer.sizes / 2)

    def _widen(self, current: Iterate) -> None:
        if self.proposer.growth >= _MOST_GROWTH and (runaways := self._runaways(current)).any():
            hold, control = np.argwhere(runaways)[0]
            way = "rises" if current.table[hold, control] > 0 else "falls"
            raise ValueError(
                f"The objective has no least value: it keeps falling as the control "
                f"{self.probes.names.controls[control]!r} {way} without end, from "
                f"t = {self.holds[hold]:g}. Give the problem bounds, or add a limit."
            )
        self.proposer = self._grown()
