"""What an optimisation found."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from .._constraints.bounds import Bounded
from .._time.piecewise import Piecewise
from .._time.schemes import Galerkin, Path
from .discrete import DiscreteProblem
from .iterate import Iterate
from .penalised import Guess, Key, Multiplier, Penalised


@dataclass(frozen=True)
class Optimum:
    """The solution of a time-discrete problem, with the jumps in time lifted.

    Attributes:
        discrete_control: The exact optimum of the time-discrete problem, before lifting.
        tracking: The cost less its control term.
        shares: The error bound by cause, where there is one.
        multipliers: Those of the limits that had to be held.
        state_bound: On the distance in L²(0, T; L²) from ``state`` to the control's true response.
        routes: Which of the bound's competing terms were used.
    """

    grid: np.ndarray
    scheme: Galerkin
    control: Bounded
    discrete_control: Bounded
    state: Piecewise
    adjoint: Piecewise
    tracking: float
    cost: float
    shares: dict[str, float] | None = None
    multipliers: dict[Key, Multiplier] = field(default_factory=dict)
    state_bound: float | None = None
    routes: frozenset[str] = frozenset()

    @classmethod
    def of(cls, problem: DiscreteProblem, iterate: Iterate) -> Optimum:
        state = problem.state(iterate.moments)
        law = replace(iterate.law, bounds=problem.task.bounds)
        lifted = law.proposal(problem.lifted(iterate.sensitivity, state))
        adjoint = problem.adjoint(state, iterate.moments)
        return cls._with_cost(problem, lifted, iterate.proposal, state, adjoint)

    @classmethod
    def under_limits(cls, penalised: Penalised, iterate: Iterate) -> Optimum:
        """The excesses are not lifted: their multipliers would magnify that by the stiffness."""
        problem, both, size = penalised.problem, iterate.sensitivity, penalised.controls
        controls, (moments, push) = slice(size), penalised.split(iterate.moments)
        state = problem.state(moments)
        gradient = problem.lifted(Path(both.steps.part(controls), both.start[:size], True), state)
        lifted = iterate.law.proposal(
            Piecewise.stack([gradient, both.steps.part(slice(size, None))])
        )
        paths = state, problem.adjoint(state, moments, push)
        found = cls._with_cost(
            problem, lifted.part(controls), iterate.proposal.part(controls), *paths
        )
        return replace(found, multipliers=penalised.multipliers(lifted))

    @classmethod
    def _with_cost(
        cls,
        problem: DiscreteProblem,
        lifted: Piecewise,
        steps: Piecewise,
        state: Path,
        adjoint: Path,
    ) -> Optimum:
        control, discrete = Bounded(lifted, problem.task.bounds), Bounded(steps, problem.bounds)
        counted = problem.counted(control, discrete)
        tracking = problem.tracking(state, counted)
        cost = tracking + problem.task.control_cost(counted)
        paths = state.continuous(), adjoint.continuous()
        return cls(problem.grid, problem.scheme, control, discrete, *paths, tracking, cost)

    @property
    def guess(self) -> Guess:
        return Guess(self.control.proposal, self.multipliers)

    @property
    def bound(self) -> float:
        return np.inf if self.shares is None else sum(self.shares.values())
