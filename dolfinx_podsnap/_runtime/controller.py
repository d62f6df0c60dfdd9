"""Model predictive control of a plant, from the few sensors that are measured."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._io.atomic import FilePath
from .._util import checks
from .._util.threads import one_thread
from .arguments import HUGE, read_values
from .export import export
from .export.unit import controller_unit
from .kalman import KalmanFilter
from .plant import Plant, check_plant
from .preview import Preview
from .programme import MOST_UNKNOWNS, ROOM, condense
from .solver import Solver, Status
from .tuning import tune


class Controller:
    """A predictive controller with a Kalman filter, which leaves no steady offset.

    Targets, weights, bounds, limits and the budget are those of the model's problem. It follows
    them on its own clock, and past T they keep their last values. It needs no DOLFINx, and is not
    collective.

    Args:
        plant: The `Plant`, which is not changed.
        measured, noise, drift: As for `Estimator`.
        horizon: The number of steps that it looks ahead. A longer one gives a calmer control.
        limits: Further limits, such as ``core <= 403``. Those on actuators alone are hard, like
            the bounds and the budget. The others are soft, so that there is always an answer.

    Attributes:
        status: How the last step went: ``"optimal"``; ``"reading skipped"``; ``"limit violated"``,
            if a soft limit cannot be kept over the horizon; ``"infeasible"``, if the hard limits
            conflict within it; or ``"iteration limit"``. It is None before the first step.
    """

    def __init__(
        self,
        plant: Plant,
        *,
        measured: Any,
        horizon: int,
        noise: Any,
        limits: Any = (),
        drift: Any = None,
    ) -> None:
        sampled = check_plant(plant).sampled
        self._horizon = checks.count("horizon", horizon, 1, MOST_UNKNOWNS)
        if not sampled.inputs.controls:
            raise ValueError("A Controller needs controls, but the model's problem has none.")
        with one_thread():
            self._preview = preview = Preview(sampled, plant.accuracy, limits)
            self._filter = KalmanFilter(
                preview.system, sampled, measured=measured, noise=noise, drift=drift
            )
        self._own_targets = preview.weights > 0
        self._solvers: dict[bytes, Solver] = {}
        self._track(self._own_targets)
        self.reset()

    def __repr__(self) -> str:
        return (
            f"<Controller of {list(self._filter.stepper.inputs.controls)} that reads "
            f"{self._filter.measured_names}, with a horizon of {self._horizon} steps>"
        )

    def reset(self) -> None:
        """Go back to the initial state and the first time."""
        stepper = self._filter.stepper
        self._filter.reset()
        for solver in self._solvers.values():
            solver.reset()
        self._last = stepper.initial[stepper.controls]
        self._last_data: np.ndarray | None = None
        self.status: str | None = None

    def step(self, readings: Any, targets: Any = None, data: Any = None) -> np.ndarray:
        """Return the controls for the next step, which keep the hard limits, and set `status`.

        Args:
            readings: The measured sensors now, in a list or by name. NaN is skipped.
            targets: Sensors' targets by name, in place of the problem's for this call.
            data: Measured sources or Dirichlet values by name, as for `Plant.step`. They are taken
                to last over the horizon.
        """
        kalman, preview, stepper = self._filter, self._preview, self._filter.stepper
        values, given, wanted = kalman.read(readings), stepper.read_data(data), self._read(targets)
        if self.status is not None:  # At the first call no step has ended yet.
            kalman.update(self._last, self._last_data, values)
        ahead = preview.schedule.rows(stepper.count, self._horizon).copy()
        stepper.replace_data(ahead[:, preview.data], given)
        if wanted is not None:
            np.copyto(ahead[:, preview.targets], wanted, where=np.abs(wanted) < HUGE)

        levels = ahead[:, preview.hard_levels]
        parameters = np.concatenate([stepper.vector, kalman.recent, ahead.ravel()])
        wish, status = self._optimise(parameters, levels)
        if status is Status.OPTIMAL and not (np.abs(values) < HUGE).all():
            status = Status.SKIPPED
        self._last = preview.hard.admissible(wish, self._last, levels[0])
        self._last_data, self.status = given, status.value
        return self._last.copy()

    def _optimise(
        self, parameters: np.ndarray, hard_levels: np.ndarray
    ) -> tuple[np.ndarray, Status]:
        """The first control of the optimum. ``templates/controller.c`` does the same in C.

        Hard limits that conflict are relaxed until they admit a retreat to the tightest limits
        ahead. That retreat is also the answer if the solver does not finish.
        """
        solver, programme, count = self._solver, self._solver.programme, len(self._last)
        vectors = programme.affine @ parameters
        gradient, levels = vectors[: programme.size], vectors[programme.size :]
        unknowns, status = solver.solve(gradient, levels)
        if status not in (Status.INFEASIBLE, Status.UNFINISHED):
            return programme.scales[:count] * unknowns[:count], status
        retreat = self._preview.hard.retreat(self._last, hard_levels)
        if status is Status.INFEASIBLE:
            stages = np.minimum(np.arange(programme.size // count), self._horizon - 1)
            needed = programme.rows @ (retreat[stages].ravel() / programme.scales) + ROOM
            relaxed = np.where(programme.softness > 0, levels, np.maximum(levels, needed))
            unknowns, second = solver.solve(gradient, relaxed)
            if second not in (Status.INFEASIBLE, Status.UNFINISHED):
                return programme.scales[:count] * unknowns[:count], status
        return retreat[0], status

    def _read(self, targets: Any) -> np.ndarray | None:
        """A target or NaN for each sensor. The programme changes if one had no target before."""
        names, own, wanted = self._filter.sensors, self._own_targets, None
        if checks.is_number(targets) or (np.ndim(targets) == 1 and len(targets) != len(names)):
            chosen = np.flatnonzero(own) if own.any() else self._filter.measured
            targets = [targets] * len(chosen) if checks.is_number(targets) else targets
            wanted = np.full(len(names), np.nan)
            wanted[chosen] = read_values("targets", targets, [names[index] for index in chosen])
        elif targets is not None:
            wanted = read_values("targets", targets, names)
        self._track(own if wanted is None else own | (np.abs(wanted) < HUGE))
        return wanted

    def _track(self, tracked: np.ndarray) -> None:
        if (key := tracked.tobytes()) not in self._solvers:
            with one_thread():
                tuning = tune(self._preview, self._horizon, tuple(tracked))
                programme = condense(self._preview, self._filter, tuning, self._horizon)
                self._solvers[key] = Solver(programme)
        self._solver, self._tracked = self._solvers[key], tracked

    @property
    def iterations(self) -> int:
        """The solver's iterations in the last step."""
        return self._solver.iterations

    @property
    def estimates(self) -> dict[str, float]:
        """Every sensor's estimate at the last readings."""
        return self._filter.estimates()

    @property
    def deviations(self) -> dict[str, float]:
        """As `Estimator.deviations`."""
        return self._filter.deviations()

    @property
    def offsets(self) -> dict[str, float]:
        """As `Estimator.offsets`."""
        return self._filter.estimated_offsets()

    def export(self, path: FilePath) -> None:
        """Write C99 to a ``.c`` file and its header, or an FMI 2.0 unit to a ``.fmu`` file.

        The export starts from the initial state. It tracks the sensors that the last step tracked,
        or before any step those that have targets in the problem.
        """
        programme = self._solver.programme
        unit = controller_unit(self._filter, self._preview, programme, self._horizon, self._tracked)
        export(path, unit)
