"""A whole model on the steps of a plant, with the ranges of inputs that it has to serve."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from .._dense.time import legendre
from .discrete import DiscreteSystem, exact_step
from .linear_model import LinearModel
from .schedule import Clock, Column, components
from .truncation import Truncated, truncate

_SHARE = 1e-3  # The default accuracy is this share of the range that the readings sweep.
_COARSE_STEPS = 64  # A run that only has to show the size of a response takes this many steps.
# A control without bounds may go further than it did, and a datum may be measured later. So each
# range is widened until it moves some output by this multiple of the sweep, to either side.
_CONTROL_EFFECT, _DATUM_EFFECT = 2.0, 0.1
_LEAST_DECAY = 1e-3  # A mode that loses less than this share over [0, T] is an integrator.


DOUBLINGS = 5
"""An unstable mode is followed for no more doublings than this, or it would drown the others."""


@dataclass(frozen=True)
class Inputs:
    """What drives a plant. Its vector w holds the controls, and then a number for each column.

    Attributes:
        controls, data: The names of the inputs of ``state_space()``.
        columns: First the mean of each datum over a step, and then the higher Legendre
            coefficients of those that vary within a step.
        owners: For each column, the index of its datum.
        initial: w before the first step.
    """

    controls: tuple[str, ...]
    data: tuple[str, ...]
    columns: tuple[Column, ...]
    owners: np.ndarray
    initial: np.ndarray

    @property
    def names(self) -> tuple[str, ...]:
        return self.controls + self.data

    @property
    def measurable(self) -> tuple[str, ...]:
        """The data that a user may replace: all but the number one, which comes last."""
        return tuple(name for name in self.data if name != "one")


class SampledModel:
    """A `LinearModel`, integrated exactly over steps of length ``dt``.

    Attributes:
        system: Its outputs are the sensors.
        doubling: The steps in which the fastest growing mode doubles, if any mode grows.
        steps: The span over which responses are judged: the problem's interval, or a few doublings.
    """

    def __init__(self, model: LinearModel, dt: float) -> None:
        self.model, self.clock = model, Clock(start=model.start, dt=dt)
        A, B, C, D = model.space
        growth = np.linalg.eigvals(A).real.max(initial=0) * dt
        self.doubling = np.log(2) / growth if growth > 0 else np.inf
        self.steps = max(min(model.duration / dt, DOUBLINGS * self.doubling), 1.0)
        controls, names = model.task.bounds.size, tuple(model.space.inputs)
        fits = [self.clock.polynomials(datum) for datum in components(model.data)]
        terms = sorted((degree, j) for j, fit in enumerate(fits) for degree in range(len(fit)))
        degrees, owners = np.array(terms, dtype=int).reshape(-1, 2).T
        starts = np.where(degrees == 0, model.data(model.start)[owners], 0.0)
        self.inputs = Inputs(
            controls=names[:controls],
            data=names[controls:],
            columns=tuple(fits[j][degree] for degree, j in terms),
            owners=owners,
            initial=np.concatenate([model.resting_control, starts]),
        )
        self._degrees = np.pad(degrees, (controls, 0))
        self._sources = np.concatenate([np.arange(controls), controls + owners])
        transition, changes = exact_step(A, B, dt, int(degrees.max(initial=0)))
        self.system = DiscreteSystem(
            A=transition,
            B=changes[self._degrees, :, self._sources].T,
            C=C,
            D=self.feedthrough(D),
            initial=model.space.initial,
        )

    def feedthrough(self, D: np.ndarray) -> np.ndarray:
        """From a matrix on the inputs of ``state_space()`` to one on w, at the end of a step."""
        ends = legendre.end_values(int(self._degrees.max(initial=0)))
        return D[:, self._sources] * ends[self._degrees]

    def with_outputs(self, rows: np.ndarray) -> DiscreteSystem:
        """The system with further outputs, which are given as the rows of ``[C, D]``."""
        C, D = np.split(rows, [self.system.size], axis=1)
        return self.system.with_outputs(C, self.feedthrough(D))

    def coarse_run(self, change: np.ndarray | float = 0.0) -> tuple[np.ndarray, np.ndarray]:
        """Times over [0, T], and ``[x, w]`` at each, for the model's own control plus ``change``.

        ``change`` has a row for each of a few equal parts of the interval.
        """
        times, transition, loads = self._coarse
        middles = (times[1:] + times[:-1]) / 2
        inputs = np.hstack([self.model.control(middles), self.model.data(middles)])
        change = np.atleast_2d(change)
        parts = np.arange(_COARSE_STEPS) * len(change) // _COARSE_STEPS
        inputs[:, : len(self.inputs.controls)] += change[parts]
        states = [self.system.initial]
        for row in inputs:
            states.append(transition @ states[-1] + loads @ row)
        first = self.inputs.initial[: inputs.shape[1]]
        return times, np.hstack([states, np.vstack([first, inputs])])

    @cached_property
    def _coarse(self) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
        model, (A, B, _, _) = self.model, self.model.space
        transition, changes = exact_step(A, B, model.duration / _COARSE_STEPS, 0)
        times = model.start + np.linspace(0, model.duration, _COARSE_STEPS + 1)
        return times, transition, changes[0]

    @cached_property
    def sweep(self) -> float:
        """The range that the readings sweep, which is the scale of the problem."""
        if self.model.accuracy is not None:
            return self.model.accuracy / _SHARE
        return self.model.sweep or self.sweep_of(np.hstack(self.model.space[2:]), np.inf)

    def sweep_of(self, rows: np.ndarray, norm: float) -> float:
        """How far the outputs ``rows @ [x, w]`` move under the model's own control.

        If that control leaves them at rest, one at the bounds is tried, or one that is 1 larger.
        """
        for change in (0.0, np.nan_to_num(np.ptp(self._bounds, axis=0), posinf=1.0)):
            values = self.coarse_run(change)[1] @ rows.T
            if rows.size and np.ptp(values, axis=0).max() > 1e-9 * np.abs(values).max():
                return float(np.linalg.norm(np.ptp(values, axis=0), norm))
        return 1.0

    @property
    def default_accuracy(self) -> float:
        return _SHARE * self.sweep

    @cached_property
    def _bounds(self) -> np.ndarray:
        """The least lower and the greatest upper bound of each control."""
        bounds = self.model.task.bounds
        lower, upper = bounds(_times_within(bounds.limits.breaks))
        return np.array([lower.min(axis=0), upper.max(axis=0)])

    def ranges(self, system: DiscreteSystem, sweeps: np.ndarray | float) -> np.ndarray:
        """The least and the greatest value of each entry of w, of shape (2, entries).

        Where a control has no bound, twice the range of the model's own control stands in.
        ``sweeps`` is the scale of each output of ``system``.
        """
        own = self.model.control(_times_within(self.model.control.breaks))
        own = np.vstack([own, self.model.resting_control])
        guessed = np.array([own.min(axis=0), own.max(axis=0)])
        guessed += np.outer([-0.5, 0.5], np.ptp(own, axis=0))
        data = [(column.values.min(), column.values.max()) for column in self.inputs.columns]
        ranges = np.hstack([guessed, np.reshape(data, (-1, 2)).T])
        responses = system.step_responses(self.steps)[1] / np.reshape(sweeps, (-1, 1))
        gains = np.abs(responses).max(axis=(0, 1), initial=0)
        effects = [_CONTROL_EFFECT] * len(self.inputs.controls)
        effects += [_DATUM_EFFECT] * len(self.inputs.measurable)
        least = np.pad(effects, (0, len(gains) - len(effects))) / np.where(gains > 0, gains, np.inf)
        ranges += np.outer([-1, 1], np.maximum(least - np.ptp(ranges, axis=0) / 2, 0))
        controls = ranges[:, : len(self.inputs.controls)]
        np.copyto(controls, self._bounds, where=np.isfinite(self._bounds))
        return np.sort(ranges, axis=0)

    def truncated(
        self, system: DiscreteSystem, sweeps: np.ndarray, accuracy: float, joint: slice = slice(0)
    ) -> Truncated:
        """Keep each output to ``accuracy``, in proportion to its scale in ``sweeps``."""
        found = truncate(
            system,
            ranges=self.ranges(system, sweeps),
            tolerances=accuracy * sweeps / self.sweep,
            joint=joint,
            least_decay=_LEAST_DECAY / self.steps,
        )
        return Truncated(system=found.system, error=found.error * accuracy)


def _times_within(breaks: np.ndarray) -> np.ndarray:
    return np.concatenate([breaks, (breaks[1:] + breaks[:-1]) / 2])
