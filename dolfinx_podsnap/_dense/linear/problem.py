"""A reduced linear problem: it optimises on a grid, and bounds the error."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._util.checkpoints import checkpoint
from ..._util.report import Report
from ..adapt.budget import SHARES
from ..adapt.goal import Goal
from ..constraints.budget import fixed_where_spent
from ..error.bound import ErrorBound
from ..error.certificate import Certificate
from ..error.indicators import TimeError
from ..error.optimality_gap import optimality_gap
from ..error.residuals import Residuals, inside_parts
from ..model.dense import DenseSystem
from ..model.task import Task
from ..optimise import limited
from ..optimise.discrete import DiscreteProblem
from ..optimise.newton import EXACT
from ..optimise.optimum import Optimum
from ..optimise.penalised import Guess
from ..optimise.riccati import Riccati
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin, Path
from .limit_reports import CheckedLimits, check_limits

# Newton first stops at this share of tol, which saves its last steps. It goes on to round-off only
# if what it left shows in the bound.
_NEWTON_SHARE = 1e-3
_BOUND_WORK = 0.4  # for each time point and mode, in the units of `riccati.sweep_work`


@dataclass(frozen=True, kw_only=True)
class Assessed:
    """An optimum with its bounds, and the parts of those that guide refinement in time."""

    optimum: Optimum
    time_error: TimeError
    limits: CheckedLimits | None


@dataclass(frozen=True)
class ReducedProblem:
    """A control problem on a reduced basis, with the certificate that bounds its error."""

    system: DenseSystem
    certificate: Certificate
    task: Task

    @property
    def size(self) -> int:
        return self.system.size

    def without_outside_residual(self) -> ReducedProblem:
        """The problem as if the basis were exact. Its bound is only an estimate for the mesh."""
        inside = inside_parts(self.system)
        images = {
            norm: {name: rows @ terms["mass"] for name, rows in inside.items()}
            for norm, terms in self.certificate.riesz_coordinates.items()
        }
        # The rows L keep their true M⁻¹ norms, which turn a limit's tolerance into the state's.
        images["strong"]["outputs"] = self.certificate.riesz_coordinates["strong"]["outputs"]
        return replace(self, certificate=replace(self.certificate, riesz_coordinates=images))

    def presolved(self) -> ReducedProblem:
        """The same problem, with the controls fixed wherever the budget leaves them no choice."""
        task = self.task
        for budget in (limit for limit in task.limits if limit.is_budget):
            task = replace(task, bounds=fixed_where_spent(task.bounds, budget, task.breaks))
        return replace(self, task=task)

    def optimise(
        self, goal: Goal, grid: np.ndarray, guess: Guess | None, report: Report, rtol: float = 0.0
    ) -> Optimum:
        """The optimum of the time-discrete problem, to about ``rtol`` of the control's norm."""
        system, task, scheme = self.system, self.task, goal.scheme
        with report.stage("optimise"):
            gain = system.gain(task)
            found, steps = limited.optimum(
                DiscreteProblem(system, task, scheme, grid),
                Riccati.of(system, task.outputs, scheme, grid),
                gain=gain,
                guess=guess,
                tol=goal.limit_tol,
                rtol=max(rtol / np.sqrt(1 + gain**2 / task.alpha), EXACT),
            )
        report.counts["iterations"] += steps
        return found

    def bound(self, found: Optimum) -> ErrorBound:
        """The proven distance of a control from the optimum on the mesh."""
        return ErrorBound(
            self.system,
            self.certificate,
            self.task,
            control=found.control.clipped,
            state=found.state,
            adjoint=found.adjoint,
            gap=found.gap,
            multiplier_terms=found.multiplier_terms(self.task),
        )

    def assess(self, found: Optimum, limit_tol: float) -> Assessed:
        """Add the bounds to an optimum, and replace its state by the accurate reduced response."""
        checkpoint(_BOUND_WORK * len(found.grid) * self.size)
        task, control, bound, checked = self.task, found.control.function, self.bound(found), None
        tracking = self.tracking(bound.state, control)
        assessed = replace(
            found,
            shares=bound.shares,
            routes=bound.routes,
            state=bound.state,
            state_bound=bound.state_bound,
            tracking=tracking,
            cost=tracking + task.control_cost(control),
        )
        residuals = Residuals(self.system, self.certificate, task.duration)
        if task.limits:
            checked = check_limits(residuals, task, found, bound.state, limit_tol)
            assessed = replace(
                assessed,
                limits=checked.reports,
                at_any_time=checked.response.at_any_time,
                state=checked.response.state,
                state_bound=checked.response.state_bound,
            )
        from_limits = checked.complementarity if checked else 0.0
        gap = optimality_gap(residuals, task, bound, control, tracking, from_limits)
        assessed = replace(assessed, cost_gap=gap)
        return Assessed(optimum=assessed, time_error=bound.time_error, limits=checked)

    def solve(self, goal: Goal, grid: np.ndarray, guess: Guess | None, report: Report) -> Assessed:
        """`optimise` as closely as the bound needs, and `assess`."""
        for rtol in (0.0,) if self.task.limits else (_NEWTON_SHARE * goal.tol, 0.0):
            found = self.optimise(goal, grid, guess, report, rtol)
            with report.stage("bound"):
                assessed = self.assess(found, goal.limit_tol)
            shares, guess = assessed.optimum.shares or {}, found.guess_for_own_grid
            if shares["optimiser"] <= SHARES["optimiser"] * assessed.optimum.bound or not rtol:
                break
        return assessed

    def tracking(self, state: Piecewise, control: Piecewise) -> float:
        """The cost of a continuous state, less the term in α."""
        problem = DiscreteProblem(self.system, self.task, Galerkin(state.degree), state.breaks)
        return problem.tracking(Path(state, self.system.initial), control)

    def normal_size(self, found: Optimum) -> float:
        """A typical norm ``s g / (α + g²)`` of the control, which is optimal for ``y = g u``.

        s is the size of the targets and the state in the cost's norm, and g is `DenseSystem.gain`.
        """
        system, task, state, last = self.system, self.task, found.state, found.state.ends[-1]
        terms = task.target.function * np.sqrt(np.abs(np.diag(task.target_gram)))
        square = max(terms.norm() ** 2, task.total_energy()) + task.terminal_energy
        square += state.dot(system.observe(state)) + last @ system.weigh_final(last)
        if task.outputs is not None:
            seen = state @ system.loads.outputs.T, task.outputs.targets.function - task.offsets()
            square += sum((part * task.sensor_scales).norm() ** 2 for part in seen)
        gain = system.gain(task)
        return float(np.sqrt(max(square, 0))) * gain / (task.alpha + gain**2)
