"""A reduced linear problem: it optimises on a grid, and bounds the error."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import partial

import numpy as np

from ..._util.report import Report
from ..adapt.goal import Goal
from ..adapt.refinement import Attempt
from ..error.bound import ErrorBound
from ..error.certificate import Certificate
from ..error.indicators import indicators
from ..error.limit_error import LimitErrors
from ..error.residuals import Residuals, inside_parts
from ..model.dense import DenseSystem
from ..model.task import Task
from ..optimise import limited
from ..optimise.discrete import DiscreteProblem
from ..optimise.gradient import projected_gradient
from ..optimise.newton import EXACT
from ..optimise.optimum import Optimum
from ..optimise.penalised import Guess
from ..optimise.riccati import Riccati
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin, Path

OPTIMIZERS = ("newton", "gradient")
# Newton aims at this share of the tolerance, and goes on to round-off if it shows in the bound.
_NEWTON_SHARE, _MOST_NEWTON_SHARE = 1e-3, 0.1


@dataclass(frozen=True)
class ReducedProblem:
    """A `Refinable` whose error is proven."""

    system: DenseSystem
    certificate: Certificate
    task: Task

    @property
    def size(self) -> int:
        return self.system.size

    def without_outside_residual(self) -> ReducedProblem:
        """With nothing outside the basis. Its bound is only an estimate for the mesh."""
        inside = inside_parts(self.system)
        images = {
            norm: {name: rows @ terms["mass"] for name, rows in inside.items()}
            for norm, terms in self.certificate.riesz_coordinates.items()
        }
        # The readings keep their true norms, by which limits say what they need of a basis.
        images["strong"]["outputs"] = self.certificate.riesz_coordinates["strong"]["outputs"]
        return replace(self, certificate=replace(self.certificate, riesz_coordinates=images))

    def optimise(
        self,
        goal: Goal,
        grid: np.ndarray,
        guess: Guess | None,
        report: Report,
        optimizer: str = "newton",
        accuracy: float = 0.0,
    ) -> tuple[Optimum, ErrorBound]:
        """The scheme's own optimum, to about this relative ``accuracy``, and its bound."""
        system, task, scheme = self.system, self.task, goal.scheme
        with report.stage("optimise"):
            problem = DiscreteProblem(system, task, scheme, grid)
            if optimizer == "gradient":
                iterate, steps = projected_gradient(problem)
                found = Optimum.of(problem, iterate)
            else:
                sweep, gain = Riccati.of(system, task.outputs, scheme, grid), system.gain(task)
                rtol = max(accuracy / np.sqrt(1 + gain**2 / task.alpha), EXACT)
                found, steps = limited.optimum(
                    problem, sweep, gain=gain, guess=guess, tol=goal.limit_tol, rtol=rtol
                )
            report.counts["iterations"] += steps
        with report.stage("bound"):
            paths = found.control.clipped, found.state, found.adjoint, found.gap
            bound = ErrorBound(system, self.certificate, task, *paths, found.multiplier_terms(task))
        found = replace(found, shares=bound.shares, routes=bound.routes)
        return replace(found, state_bound=bound.scheme_state_bound), bound

    def attempt(self, goal: Goal, grid: np.ndarray, guess: Guess | None, report: Report) -> Attempt:
        """The optimum, with the accurate response to its control in place of the scheme's."""
        system, task = self.system, self.task
        accuracy = 0.0 if task.limits else _NEWTON_SHARE * goal.tol
        found, bound = self.optimise(goal, grid, guess, report, accuracy=accuracy)
        if accuracy and bound.shares["optimiser"] > _MOST_NEWTON_SHARE * found.bound:
            found, bound = self.optimise(goal, grid, found.guess_for_own_grid, report)
        state, state_bound, for_limits = bound.state, bound.state_bound, None
        if task.limits:
            with report.stage("bound"):
                residuals = Residuals(system, self.certificate, task.duration)
                errors = LimitErrors(residuals, task, found, state, goal.limit_tol)
            found = replace(found, limits=errors.found, at_any_time=errors.at_any_time)
            state, state_bound, for_limits = errors.state, errors.state_bound, errors.finer
        tracking = self.tracking(state, found.control.function)
        cost = tracking + task.control_cost(found.control.function)
        found = replace(found, state=state, state_bound=state_bound, tracking=tracking, cost=cost)
        return Attempt(found, partial(indicators, system, task, grid, bound.time_error), for_limits)

    def tracking(self, state: Piecewise, control: Piecewise) -> float:
        """The cost of a continuous state, less the term in α."""
        problem = DiscreteProblem(self.system, self.task, Galerkin(state.degree), state.breaks)
        return problem.tracking(Path(state, self.system.initial), control)

    def normal_size(self, found: Optimum) -> float:
        system, task, state, last = self.system, self.task, found.state, found.state.ends[-1]
        terms = task.target.function * np.sqrt(np.abs(np.diag(task.target_gram)))
        square = max(terms.norm() ** 2, task.total_energy()) + task.terminal_energy
        square += state.dot(system.observe(state)) + last @ system.weigh_final(last)
        if task.outputs is not None:
            seen = state @ system.loads.outputs.T, task.outputs.targets.function - task.offsets()
            square += sum((part * task.sensor_scales).norm() ** 2 for part in seen)
        gain = system.gain(task)
        return float(np.sqrt(max(square, 0))) * gain / (task.alpha + gain**2)
