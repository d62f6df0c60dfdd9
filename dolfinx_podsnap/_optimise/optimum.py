"""What an optimisation found."""

from __future__ import annotations

from dataclasses import dataclass, replace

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
        task, state = problem.task, problem.state(iterate.moments)
        law = replace(iterate.law, bounds=task.bounds)
        control = Bounded(law.proposal(problem.lifted(iterate.sensitivity, state)), task.bounds)
        discrete = Bounded(iterate.proposal, problem.bounds)
        counted = problem.counted(control, discrete)
        tracking = problem.tracking(state, counted)
        return cls(
            problem.grid,
            problem.scheme,
            control,
            discrete,
            state.continuous(),
            problem.adjoint(state, iterate.moments).continuous(),
            tracking,
            tracking + task.control_cost(counted),
        )

    @property
    def bound(self) -> float:
        return np.inf if self.shares is None else sum(self.shares.values())
