"""A plan on one nonlinear reduced model, and the estimates of its errors.

As in `estimate`, an error is a multiple of the distance to a better response to the same table.
Here it is measured in the state's units and at every instant.
"""

from __future__ import annotations

from contextlib import suppress
from dataclasses import dataclass, replace

import numpy as np

from ..._util.report import Report
from ..adapt.budget import SHARES
from ..adapt.error_report import ErrorReport, QuantityError
from ..plan.iterate import Iterate
from ..plan.report import Plan, as_plan
from ..plan.requirement import Requirement
from ..plan.search import Outcome, best_table
from ..plan.start import Start
from ..plan.step import MODEL_SHARE
from ..specification.constraints import Constraint
from ..specification.holds import bounds_by_hold, held
from ..specification.probes import Probes
from ..specification.record import PEAK, Specification, Yardstick
from ..time.extremes import greatest
from ..time.grids import refine_towards
from ..time.piecewise import Piecewise, containing, merge
from .estimate import SAFETY, halved
from .first_grid import resolving_terms, starting_grid
from .held import HeldDynamics, Response
from .marching import Breakdown
from .model import ReducedModel
from .problem import padded
from .sqp import SequentialExchange

# Each step's equations are solved to this share of the accuracy, since their errors add up.
_STEP_SHARE = 3e-4
# A limit's cuts keep this share of the accuracy clear of it. That is more than a linear plan keeps,
# since here each digit of the model's error costs a round on the mesh.
_BACK_OFF = 0.7
# An excess that stays this many accuracies below its limit does not shape the plan.
_HARMLESS = 2.5
# No plan gets more time steps than this.
_MOST_POINTS = 20_000


def first_grid(model: ReducedModel, holds: np.ndarray) -> np.ndarray:
    """The holds, cut where the data jump or bend."""
    task, forcing = model.task, model.forcing
    grid = starting_grid(task, forcing, [], holds)
    return resolving_terms(grid, task, forcing, _STEP_SHARE, _MOST_POINTS)


def dynamics_for(
    model: ReducedModel,
    holds: np.ndarray,
    grid: np.ndarray,
    yardstick: Yardstick,
    guess: Piecewise | None = None,
) -> HeldDynamics:
    """``guess`` is a state near the first response, in this basis or a smaller one."""
    rtol = _STEP_SHARE * min(yardstick.accuracy / yardstick.sweep, 1e-2)
    guess = None if guess is None else padded(guess, model.equations.size)
    return HeldDynamics(model, holds, grid, rtol, guess)


def first_response(dynamics: HeldDynamics) -> tuple[np.ndarray, Response]:
    """The table nearest to zero or, if the state runs away under that, one on the bounds."""
    lower, upper = bounds_by_hold(dynamics.model.task.bounds, dynamics.holds)
    rest = np.clip(0.0, lower, upper)
    try:
        return rest, dynamics.respond(rest)
    except Breakdown:
        for side in (upper, lower):
            with suppress(Breakdown):
                return (table := np.where(np.isfinite(side), side, rest)), dynamics.respond(table)
        raise


@dataclass(frozen=True, kw_only=True)
class Distance:
    """How far a better response is from the plan's.

    Attributes:
        sizes: For the readings and the state: in the state's units, at the worst instant.
        by_hold: For each requirement, the change of its excess where that is near the limit.
    """

    sizes: dict[str, float]
    by_hold: list[np.ndarray]

    def scaled(self, factor: float) -> Distance:
        sizes = {name: factor * size for name, size in self.sizes.items()}
        return Distance(sizes=sizes, by_hold=[factor * each for each in self.by_hold])


@dataclass(frozen=True, kw_only=True)
class HeldPlanner:
    """Finds the best table of one model, and measures its errors. Not collective.

    Attributes:
        volume: The measure of the domain.
    """

    exchange: SequentialExchange
    outcome: Outcome
    volume: float

    @classmethod
    def run(
        cls,
        dynamics: HeldDynamics,
        probes: Probes,
        own_limits: tuple[Constraint, ...],
        specification: Specification,
        *,
        yardstick: Yardstick,
        start: Start,
        volume: float,
        progress: Report,
    ) -> HeldPlanner:
        exchange = SequentialExchange(
            dynamics,
            probes,
            holds=specification.holds,
            objective=specification.objective,
            constraints=(*specification.constraints, *own_limits),
            yardstick=yardstick,
            guess=first_response(dynamics)[0] if start.table is None else start.table,
            report=progress,
        )
        for each, cuts in zip(exchange.requirements, start.cuts):
            each.take([cuts])
        for each in exchange.requirements:
            each.target = -_BACK_OFF * each.has_state
        return cls(exchange=exchange, outcome=best_table(exchange, start.deadline), volume=volume)

    @property
    def found(self) -> Iterate:
        return self.outcome.iterate

    @property
    def following(self) -> Start:
        cuts = [each.cuts for each in self.exchange.requirements]
        return Start(table=self.found.table, deadline=self.found.deadline, cuts=cuts)

    @property
    def tracking(self) -> float:
        """The problem's own cost, less its term in α."""
        control = held(self.exchange.holds, self.found.table)
        return self.exchange.dynamics.tracking(self.found.state, control)

    @property
    def _needed(self) -> float:
        """The error that a limit may have, in accuracies: more for a violation that is large."""
        return max(MODEL_SHARE, 0 if self.outcome.is_feasible else 0.1 * self.found.answer.level)

    def respond(self, model: ReducedModel, grid: np.ndarray) -> Response:
        """The response of another discretisation to the table."""
        exchange, found = self.exchange, self.found
        dynamics = dynamics_for(model, exchange.holds, grid, exchange.yardstick, found.state)
        return dynamics.respond(found.table)

    def distance(self, better: Piecewise, probes: Probes) -> Distance:
        """To a response whose rows are ``probes``."""
        exchange, found = self.exchange, self.found
        gap = padded(found.state, better.size) - better
        readings = probes.readings.matrix[:, : better.size] / probes.readings.units[:, None]
        modes = gap.part(slice(exchange.dynamics.model.equations.walls, None))
        sizes = {"the state": float(_norms(modes).max()) / np.sqrt(self.volume)}
        if len(readings):
            sizes["the readings"] = max(greatest(gap @ (sign * readings.T)) for sign in (1, -1))
        signal, by_hold = probes.signal(better, held(exchange.holds, found.table)), []
        for each, own in zip(exchange.requirements, found.excesses):
            other = replace(each, condition=replace(each.condition, probes=probes))
            pair = np.array([own.upper, other.check(signal, found.deadline).upper])
            top = own.upper.max()
            floor = (top if each.role == PEAK else min(top, 0)) - _HARMLESS * each.unit
            floor = np.where(np.isfinite(floor), floor, 0.0)
            by_hold.append(np.ptp(np.maximum(pair, floor), axis=0))
        return Distance(sizes=sizes, by_hold=by_hold).scaled(SAFETY)

    def report(self, distances: dict[str, Distance], pending: frozenset[str]) -> ErrorReport:
        """``distances`` are by cause. The cost is right if the state and the readings are."""
        exchange, first = self.exchange, next(iter(distances.values()))
        allowed = exchange.yardstick.accuracy * self._needed / MODEL_SHARE
        errors = [
            _error(name, {cause: each.sizes[name] for cause, each in distances.items()}, allowed)
            for name in first.sizes
        ]
        for index, each in enumerate(exchange.requirements):
            parts = {cause: distance.by_hold[index] for cause, distance in distances.items()}
            room, parts["optimiser"] = self._room(index)
            worst = np.argmax(sum(parts.values()) / room)
            by_cause = {cause: float(sizes[worst]) for cause, sizes in parts.items()}
            errors.append(_error(f"the limit {each.constraint.name}", by_cause, room[worst]))
        model = exchange.dynamics.model
        return ErrorReport(
            errors=tuple(errors),
            proven=False,
            points=len(self.found.state.breaks),
            modes=model.equations.size - model.equations.walls,
            pending=pending,
        )

    def _room(self, index: int) -> tuple[np.ndarray, np.ndarray]:
        """By hold, the error that a requirement may have, and what the exchange has left of it."""
        each, upper = self.exchange.requirements[index], self.found.excesses[index].upper
        if each.role == PEAK or not self.outcome.is_feasible:
            return (1 + (each.role == PEAK)) * self._needed * each.unit, 0 * each.unit
        accepted = (each.target + each.tolerance) * each.unit
        level = each.unit * (each.is_raised or not each.has_state)
        # A margin has the estimate taken off, and the true error may be half as much again.
        room = np.minimum(level - np.minimum(upper, accepted), each.unit / (1 + 1 / SAFETY))
        return room, np.maximum(upper - accepted, 0)

    def plan(self, distances: dict[str, Distance]) -> Plan:
        errors = [np.sum(x, axis=0) for x in zip(*(each.by_hold for each in distances.values()))]
        return as_plan(self.exchange, self.outcome, self.found, errors)

    def in_time(self) -> tuple[Distance, np.ndarray]:
        """The distance to the response with every step halved, and the grid that it calls for."""
        grid = self.found.state.breaks
        finer = self.respond(self.exchange.dynamics.model, halved(grid))
        distance = self.distance(finer, self.exchange.probes)
        if self.report({"time": distance}, frozenset()).ratio("time") <= SHARES["time"]:
            return distance, grid
        refined = self._refined(self.found.state - finer)
        return distance, refined if len(refined) <= _MOST_POINTS else grid

    def _refined(self, gap: Piecewise) -> np.ndarray:
        """Split the steps in which the gap arises, and grade into the layer after a jump."""
        exchange, grid = self.exchange, self.found.state.breaks
        widths, hold = np.diff(grid), containing(exchange.holds, grid[:-1])
        shares = np.linspace(0, 1 - 1e-9, 9)
        values = gap(grid[:-1, None] + widths[:, None] * shares)
        local, ends = values - values[:, :1], values[:, -1]
        allowed = exchange.yardstick.accuracy * self._needed / MODEL_SHARE
        readings = exchange.probes.readings
        tolerances = [
            (readings.matrix[:, : gap.size] / readings.units[:, None], allowed + 0 * widths)
        ]
        for index, each in enumerate(exchange.requirements):
            upper = self.found.excesses[index].upper
            is_near = (
                upper > min(upper.max(), 0 if each.role != PEAK else np.inf) - _HARMLESS * each.unit
            )
            room = np.where(is_near, self._room(index)[0], np.inf)
            tolerances.append((_cut_rows(each, gap.size), room[hold]))

        def ratios(samples: np.ndarray) -> np.ndarray:
            """By step, the worst error over what time may cause."""
            found = [
                np.abs(samples @ rows.T).max(axis=(1, 2), initial=0) / x for rows, x in tolerances
            ]
            found.append(np.linalg.norm(samples, axis=2).max(axis=1) / allowed / self.volume**0.5)
            return SAFETY * np.max(found, axis=0) / (0.7 * SHARES["time"])

        inside, carried = ratios(local), ratios(ends[:, None]).max()
        points = [grid, (grid[:-1] + widths / 2)[inside > 1]]
        is_first = grid[:-1] == exchange.holds[hold]
        for level in (1, 2, 3):  # The error in a layer falls like the root of the step.
            points.append((grid[:-1] + widths / 2 / 4**level)[is_first & (inside > 3**level)])
        if carried > 0.5 or not (inside > 1).any():
            squares = np.sum(local[:, -1] ** 2, axis=1)
            points.append(refine_towards(grid, squares, min(0.5 / carried, 0.5), 3, _MOST_POINTS))
        return merge(*points)


def _cut_rows(requirement: Requirement, size: int) -> np.ndarray:
    """The distinct functionals of the state in a requirement's cuts."""
    condition, dofs = requirement.condition, np.unique(requirement.cuts.dofs, axis=0)
    rows = np.tile(condition.row, (max(len(dofs), 1), 1))
    for column, (region, weight) in enumerate(condition.extremes if len(dofs) else ()):
        rows += weight * region.matrix[dofs[:, column]]
    return rows[:, :size]


def _norms(function: Piecewise) -> np.ndarray:
    """The Euclidean norm at five times of each piece."""
    shares = np.linspace(0, 1 - 1e-9, 5)
    times = function.breaks[:-1, None] + function.widths[:, None] * shares
    return np.linalg.norm(function(times), axis=2)


def _error(name: str, by_cause: dict[str, float], allowed: float) -> QuantityError:
    return QuantityError(name=name, by_cause=by_cause, allowed=float(allowed), tolerance="accuracy")
