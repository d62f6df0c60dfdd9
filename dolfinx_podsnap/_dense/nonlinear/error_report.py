"""A nonlinear solution with the estimates of its error, as the adaptive loop is told of it."""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..adapt.budget import wanted_factor
from ..adapt.error_report import ErrorReport, QuantityError
from ..adapt.goal import Goal
from ..constraints.report import SURE, ConstraintReport
from ..optimise.optimum import Optimum
from ..time.grids import LEAST_REDUCTION, refine_towards
from .estimate import (
    CONTROL,
    COST,
    LEAST_VIOLATION,
    SAFETY,
    STATE,
    Estimate,
    TimeEstimate,
    halved,
    tolerances,
)
from .limits import with_constraint_reports
from .problem import NonlinearProblem, NonlinearSolution

_CAUSES = "time", "basis", "quadrature", "optimiser"
# An optimiser that stalls further from the optimum than this share of the control has failed.
_MOST_NOISE = 0.02
# As a rule, an enrichment leaves about this share of a basis' error.
_GAIN = 0.1


class OptimiserRefiner:
    """Changes nothing, so that the optimiser goes on from where it stopped."""

    cause = "optimiser"

    def refine(self, discretisation: Any, result: Any, factor: float) -> Any:
        return discretisation


@dataclass(frozen=True, kw_only=True)
class AssessedSolution:
    """A reduced solution, and what is known of its error.

    Attributes:
        shown: Its optimum, with the limits' reports and the best response known to its control.
        allowed: The tolerance of each quantity.
        estimates: By cause. Those of the causes in ``pending`` are from an earlier round.
        time: The estimate on this grid, if it has been made.
    """

    goal: Goal
    found: NonlinearSolution
    shown: Optimum
    modes: int
    allowed: dict[str, float]
    estimates: dict[str, Estimate] = field(default_factory=dict)
    pending: frozenset[str] = frozenset({"time", "basis", "quadrature"})
    time: TimeEstimate | None = None

    @classmethod
    def of(
        cls, problem: NonlinearProblem, found: NonlinearSolution, earlier: dict[str, Estimate]
    ) -> AssessedSolution:
        noise = max(problem.noise(found), problem.floor)
        optimiser = Estimate({CONTROL: SAFETY * found.remainder}, noise)
        return cls(
            goal=problem.goal,
            found=found,
            shown=with_constraint_reports(problem, found.optimum),
            modes=problem.equations.size - problem.equations.walls,
            allowed=tolerances(problem, found),
            estimates=earlier | {"optimiser": optimiser},
        )

    def with_estimates(self, estimates: dict[str, Estimate]) -> AssessedSolution:
        pending = self.pending.difference(estimates)
        return replace(self, estimates=self.estimates | estimates, pending=pending)

    @property
    def floor(self) -> float:
        """The distance to which the control is determined, if that is above its tolerance, or 0.

        Each kink of a table makes the gradient jump whenever a quadrature point crosses it. With a
        small α these jumps move the optimal control, though hardly its state or its cost.
        """
        noise = max(each.noise for each in self.estimates.values())
        most = _MOST_NOISE * self.found.optimum.control.norm
        return noise if self.allowed.get(CONTROL, np.inf) < noise <= most else 0.0

    @property
    def report(self) -> ErrorReport:
        """The control's error comes first or, in a simulation, the state's."""
        if self.shown.seems_infeasible:
            least = self.found.least_violation
            errors = [self._error(LEAST_VIOLATION, 3 * SURE * least, "limit_tol")]
        else:
            allowed = dict(self.allowed)
            if self.floor:  # The control is judged by its cost, and the state need be no sharper.
                looser = self.floor / allowed[CONTROL]
                allowed |= {name: looser * allowed[name] for name in allowed if name != COST}
                allowed[CONTROL] = np.inf
            errors = [self._error(*pair, self.goal.tolerance) for pair in allowed.items()]
            errors += [self._limit_error(each) for each in self.shown.limits]
        return ErrorReport(
            errors=tuple(errors),
            proven=False,
            points=len(self.found.optimum.grid),
            modes=self.modes,
            pending=self.pending,
        )

    def doubts(self) -> list[str]:
        """Warnings on the ways in which the solution is less sharp than its tolerance suggests."""
        found, messages = self.found, []
        if self.floor:
            error, norm = sum(self.by_cause(CONTROL).values()), found.optimum.control.norm
            messages.append(
                f"The cost meets tol, but the control is determined only to {error / norm:.1e} of "
                f"its norm, and the state to {self.floor / norm:.1e}: with this alpha, the kinks "
                "in the forms move the optimum by more than tol. Raise alpha, or call plan."
            )
        if self.time is not None and self.time.drift > self.allowed[STATE]:
            messages.append(
                f"The part is unstable: it magnifies a disturbance {found.growth:.1e} times. The "
                "state and the cost are the optimum's, which the control keeps only with feedback."
            )
        return messages

    def by_cause(self, name: str) -> dict[str, float]:
        return {
            cause: self.estimates.get(cause, Estimate()).sizes.get(name, 0.0) for cause in _CAUSES
        }

    def _error(self, name: str, allowed: float, tolerance: str) -> QuantityError:
        return QuantityError(
            name=name, by_cause=self.by_cause(name), allowed=allowed, tolerance=tolerance
        )

    def _limit_error(self, limit: ConstraintReport) -> QuantityError:
        """The part of time is the violation itself, since the response is on the finer grid."""
        error = self._error(limit.limit.label, limit.allowed, "limit_tol")
        return replace(error, by_cause={**error.by_cause, "time": limit.bound})

    def is_over_budget(self, *causes: str) -> bool:
        return any(wanted_factor(self.report, cause) < 1 for cause in causes)

    def is_time_next(self, has_grown: bool) -> bool:
        """Whether to see to the grid before the mesh is asked about the basis.

        A basis that is over budget gets one refinement in time, and more only while time's part is
        far the larger. A poor basis makes the control rough, and the grid would follow in vain.
        """
        report = self.report
        earlier = report.ratio("basis") + report.ratio("quadrature")
        if not has_grown:
            return earlier < 1 or _GAIN * report.ratio("time") > earlier
        return "time" not in self.estimates or report.ratio("time") > max(_GAIN * earlier, 1)

    @property
    def finer_grid(self) -> np.ndarray:
        """The next time grid, for `TimeGridRefiner`. It is the present one if that suffices."""
        grid, goal = self.found.optimum.grid, self.goal
        if self.time is None or (factor := wanted_factor(self.report, "time")) >= 1:
            return grid
        if self.shown.seems_infeasible:
            return halved(grid) if 2 * len(grid) <= goal.max_points else grid
        # Kinks in the controls and in tables keep the order in time at 3 or below.
        order, factor = min(goal.scheme.order, 3), max(factor, LEAST_REDUCTION)
        squares = self.time.indicators({error.name: error for error in self.report.errors})
        return refine_towards(grid, squares, factor, order, goal.max_points)
