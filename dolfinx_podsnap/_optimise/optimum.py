"""What an optimisation found."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._constraints.bounds import Bounded
from .._time.piecewise import Piecewise
from .._time.schemes import Galerkin
from .discrete import DiscreteProblem
from .iterate import Iterate


@dataclass(frozen=True)
class Optimum:
    """The solution of a time-discrete problem, with the jumps in time lifted.

    Attributes:
        discrete_control: The exact optimum of the time-discrete problem, before lifting.
        tracking: The cost less its control term.
        shares: The error bound by cause, where there is one.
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

    @classmethod
    def of(cls, problem: DiscreteProblem, iterate: Iterate) -> Optimum:
        proposal = iterate.proposal
        state = problem.state(iterate.moments)
        tracking = problem.tracking(state)
        return cls(
            problem.grid,
            problem.scheme,
            Bounded(proposal.continuous(), problem.task.bounds),
            Bounded(problem.scheme.coupling(proposal), problem.bounds),
            state.continuous(),
            problem.adjoint(state).continuous(),
            tracking,
            tracking + iterate.alpha / 2 * problem.effort(proposal),
        )

    @property
    def bound(self) -> float:
        return np.inf if self.shares is None else sum(self.shares.values())
