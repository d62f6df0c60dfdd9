"""Sequential quadratic programming: the exchange method on a model that is nonlinear.

Each programme sees the linearised equations. What they miss of the Lagrangian is of second order in
the state's change δy, and is modelled by the term ``ρ/2 ‖δy‖²`` in L²(0, T; L²). Its weight ρ is
the curvature that the last step met. This is the trust region of Levenberg and Marquardt. Unlike
a box around the table, it cannot make a programme infeasible.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..plan.exchange import Exchange
from ..plan.iterate import OBJECTIVE, Aim, Iterate, Proposal
from ..specification.record import COST, ENERGY, PEAK
from .held import HeldDynamics
from .marching import Breakdown

# A programme is solved again, with more damping or a shorter step, at most this often.
_MOST_TRIALS = 8
# From one step to the next, the damping falls by at most this factor.
_RELAXATION = 4
# The steps end once the second-order terms are below this share of the accuracy, or of an energy.
_OF_ACCURACY, _OF_ENERGY = 0.05, 3e-5


@dataclass(frozen=True, kw_only=True)
class _Step:
    """What a step showed, in the units of the aim's objective.

    Attributes:
        gain: The fall of the Lagrangian that the programme predicted.
        error: How much higher the Lagrangian turned out.
        half_square: ``‖δy‖² / 2``, in the state's units.
    """

    gain: float
    error: float
    half_square: float


class SequentialExchange(Exchange):
    """An `Exchange` whose steps are damped until the linearisation predicts them well enough."""

    dynamics: HeldDynamics
    _damping = 0.0
    _mode = OBJECTIVE
    _second_order = 0.0

    def step(self, current: Iterate, aim: Aim) -> Iterate | None:
        if (aim.mode == OBJECTIVE) != (self._mode == OBJECTIVE):  # The units of ρ differ.
            self._damping = 0.0
        self._mode, with_cost = aim.mode, aim.mode == OBJECTIVE and self.objective.kind == COST
        linear = self.dynamics.linearise(current.table, current.state, with_cost)
        tangent = self.dynamics.tangent(current.table, current.state)
        for _ in range(_MOST_TRIALS):
            damping = self._damping
            if damping:
                linear = replace(linear, damping=damping * tangent.state_gram)
            if (proposal := self.propose(current, aim, linear, self.region())) is None:
                return None
            following = self._reached(current, proposal, aim)
            change = tangent.change(following.table) * self.dynamics.model.equations.lengths
            squares = np.vdot(tangent.motion.steps.weights, np.sum(change**2, axis=2))
            step = self._compared(current, following, aim, float(squares) / 2)
            if following.table is not proposal.table:
                break
            slack = self._slack(following, aim)
            curvature = step.error / step.half_square if step.error > slack / 10 else 0.0
            self._damping = max(curvature, damping / _RELAXATION)
            self._second_order = max(abs(step.error), damping * step.half_square) / slack
            if step.error <= max(step.gain, 0) + slack:
                break
            self._damping = max(self._damping, 2 * damping)
        return following

    def mismatch(self, current: Iterate, aim: Aim) -> float:
        """The cost's misprediction counts as a part of the Lagrangian's."""
        as_predicted = replace(current, value=current.answer.level)
        return max(super().mismatch(as_predicted, aim), self._second_order)

    def _reached(self, current: Iterate, proposal: Proposal, aim: Aim) -> Iterate:
        """The proposal's table or, if the equations break down for it, one on the way there."""
        table = proposal.table
        for trials_left in reversed(range(_MOST_TRIALS)):
            try:
                state = self.dynamics.respond(table)
                break
            except Breakdown:
                if not trials_left:
                    raise
                table, self._second_order = (table + current.table) / 2, np.inf
        return replace(self.evaluate(table, state, aim.deadline), proposal=proposal)

    def _compared(
        self, current: Iterate, following: Iterate, aim: Aim, half_square: float
    ) -> _Step:
        """The Lagrangian is the objective plus the cuts' excesses times their multipliers.

        A peak or a least violation has no objective apart from its cuts, since its multipliers add
        up to one.
        """
        proposal, gain, error = following.answer, 0.0, 0.0
        if aim.mode == OBJECTIVE and self.objective.kind in (COST, ENERGY):
            gain, error = current.value - proposal.level, following.value - proposal.level
        parts = zip(self.requirements, proposal.cuts, proposal.predicted, proposal.multipliers)
        for each, cuts, predicted, multipliers in parts:
            before, after = (
                each.condition.excess(iterate.signal, cuts.times, cuts.dofs)
                for iterate in (current, following)
            )
            gain += float(multipliers @ (before - predicted))
            error += float(multipliers @ (after - predicted))
        return _Step(gain=gain, error=error, half_square=half_square or np.inf)

    def _slack(self, current: Iterate, aim: Aim) -> float:
        """A change of the aim's objective that does not matter."""
        proposal, yardstick, kind = current.answer, self.yardstick, self.objective.kind
        if aim.mode != OBJECTIVE:  # The level is in units of the accuracy.
            return max(_OF_ACCURACY, 0.01 * abs(proposal.level), proposal.allowance)
        # A limit is only kept to a share of the accuracy, and the objective is no surer than that.
        pairs = zip(self.requirements, proposal.multipliers)
        of_limits = sum(_OF_ACCURACY * each.unit.mean() * values.sum() for each, values in pairs)
        own = _OF_ENERGY * abs(current.value) if kind in (ENERGY, PEAK) else 0.0
        if kind == COST:
            least = yardstick.weight * (_OF_ACCURACY * yardstick.accuracy) ** 2 / 2
            own = least + 2 * np.sqrt(least * current.value)
        return float(max(own, of_limits, proposal.allowance))
