"""The record of a time-discrete optimum, and of the bounds that are later found for it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..constraints.bounds import ProjectedControl
from ..constraints.limits import Limit
from ..constraints.report import ConstraintReport
from ..model.task import Task
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin, Path
from .discrete import DiscreteProblem
from .iterate import Iterate
from .penalised import Guess, Key, Multiplier, Penalised, Penalty, key


@dataclass(frozen=True)
class Optimum:
    """The solution of a time-discrete problem, reconstructed as continuous functions of time.

    "Lifting" is the Radau reconstruction, which removes the jumps of dG between the steps.

    Attributes:
        discrete_control: The exact optimum of the time-discrete problem, before lifting.
        tracking: The cost less its control term.
        shares: The control's error by cause, in the control's norm, where it is known.
        multipliers: For each limit that binds, its multiplier and its penalty.
        cost_gap: At least ``cost`` less the least cost within the user's own limits.
        state_bound: At least the distance in L²(0, T; L²) from ``state`` to the true response.
        limits: A report on each limit, with the δ by which it may be violated.
        at_any_time: By cause, bounds on the state's error in the M norm, if there are limits.
        gap: Newton's last residual: the control less the moments that drove ``state``.
        routes: Where the bound is the least of several estimates, the names of those it took.
    """

    grid: np.ndarray
    scheme: Galerkin
    control: ProjectedControl
    discrete_control: ProjectedControl
    state: Piecewise
    adjoint: Piecewise
    tracking: float
    cost: float
    shares: dict[str, float] | None = None
    multipliers: dict[Key, Multiplier] = field(default_factory=dict)
    state_bound: float | None = None
    cost_gap: float | None = None
    routes: frozenset[str] = frozenset()
    limits: tuple[ConstraintReport, ...] = ()
    at_any_time: dict[str, float] = field(default_factory=dict)
    gap: Piecewise | None = None

    @classmethod
    def of(cls, problem: DiscreteProblem, iterate: Iterate) -> Optimum:
        state = problem.state(iterate.moments)
        law = replace(iterate.law, bounds=problem.task.bounds)
        lifted = law.unprojected(problem.lifted(iterate.sensitivity, state))
        adjoint = problem.adjoint(state, iterate.moments)
        found = cls._with_cost(problem, lifted, iterate.unprojected, state, adjoint)
        return replace(found, gap=iterate.gap)

    @classmethod
    def under_limits(cls, penalised: Penalised, iterate: Iterate) -> Optimum:
        """The optimum of a penalised problem, with its multipliers.

        Only the controls' gradient is lifted. A multiplier is a limit's excess over a small penalty
        parameter, which would magnify the change that lifting makes.
        """
        problem, both, size = penalised.problem, iterate.sensitivity, penalised.controls
        controls, (moments, multiplier_load) = slice(size), penalised.split(iterate.moments)
        state = problem.state(moments)
        gradient = problem.lifted(Path(both.steps.part(controls), both.start[:size], True), state)
        lifted = iterate.law.unprojected(
            Piecewise.stack([gradient, both.steps.part(slice(size, None))])
        )
        adjoint = problem.adjoint(state, moments, multiplier_load)
        found = cls._with_cost(
            problem, lifted.part(controls), iterate.unprojected.part(controls), state, adjoint
        )
        return replace(
            found, multipliers=penalised.multipliers(lifted), gap=iterate.gap.part(controls)
        )

    @classmethod
    def _with_cost(
        cls,
        problem: DiscreteProblem,
        lifted: Piecewise,
        steps: Piecewise,
        state: Path,
        adjoint: Path,
    ) -> Optimum:
        control, discrete = (
            ProjectedControl(lifted, problem.task.bounds),
            ProjectedControl(steps, problem.bounds),
        )
        counted = problem.counted(control, discrete)
        tracking = problem.tracking(state, counted)
        cost = tracking + problem.task.control_cost(counted)
        return cls(
            grid=problem.grid,
            scheme=problem.scheme,
            control=control,
            discrete_control=discrete,
            state=state.continuous(),
            adjoint=adjoint.continuous(),
            tracking=tracking,
            cost=cost,
        )

    def penalty(self, limit: Limit) -> Penalty | None:
        return self.multipliers[key(limit)].penalty if key(limit) in self.multipliers else None

    def multiplier_terms(self, task: Task) -> tuple[Piecewise, Piecewise] | None:
        """The multipliers' terms in the ν of the adjoint's load ``Lᵀν``, and in the gradient.

        They are ``P μ`` and ``Wᵀμ``, with P and W from `Task.limited_rows`; or None without any μ.
        """
        if not (held := [limit for limit in task.limits if key(limit) in self.multipliers]):
            return None
        parts = []
        for limit in held:  # the task may have gained rows since
            values = self.multipliers[key(limit)].clipped.function
            parts += [values, Piecewise.constant(self.grid, np.zeros(limit.size - values.size))]
        values, (pick, direct) = Piecewise.stack(parts), task.limited_rows(held)
        return values @ pick.T, values @ direct

    @property
    def seems_infeasible(self) -> bool:
        """Whether some limit misses its tolerance, and every control seems to violate it."""
        return any(each.least_violation and each.ratio > 1 for each in self.limits)

    @property
    def guess(self) -> Guess:
        return Guess(self.control.unprojected, self.multipliers)

    @property
    def guess_for_own_grid(self) -> Guess:
        """A guess for another solve on this grid, where the unlifted optimum is the nearer one.

        With multipliers, which are only kept lifted, or an inexact adjoint, it is `guess`.
        """
        if self.multipliers or not self.scheme.exact_adjoint:
            return self.guess
        return Guess(self.discrete_control.unprojected, {})

    @property
    def bound(self) -> float:
        return np.inf if self.shares is None else sum(self.shares.values())
