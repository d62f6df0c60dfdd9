"""Least squares within the parameters' ranges, and what the log can tell about each of them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property

import numpy as np
from scipy import optimize

from ..._util.report import Report
from ..parametric.ranges import Ranges
from .noise import Stamps, fit_covariance
from .runs import Run

Predict = Callable[[np.ndarray], list[np.ndarray]]
"""From the values of all parameters to each run's readings, shaped like `Run.readings`."""

_MOST_TURNS, _STEPS_PER_TURN = 8, 12  # A flat valley would otherwise be followed to its end.
_SCOUTS = 16  # This many random points are tried as a second start.
_AT_AN_END = 1e-4  # A position this near to 0 or 1 has been stopped by its range.
# A direction is unseen if it moves the readings less than the best one times the step of the
# difference quotients. Above this ratio it is always left to its standard error.
_NEVER_UNSEEN = 2e-3
_SHARE_OF_UNSEEN = 0.01  # A smaller component of an unseen direction is the quotients' error.


@dataclass(frozen=True, eq=False)
class Misfit:
    """The model's readings less the measured ones, as a function of the free parameters' positions.

    Attributes:
        start: The values of all parameters. Those that are not ``free`` keep them.
        free: The indices of the parameters that are fitted.
        precision: The relative error of ``predict`` that is not smooth in the parameters.
    """

    predict: Predict
    runs: list[Run]
    ranges: Ranges
    start: np.ndarray
    free: np.ndarray
    precision: float
    report: Report

    def values(self, positions: np.ndarray) -> np.ndarray:
        values = self.start.copy()
        values[self.free] = self.ranges.part(self.free).values(positions)
        return values

    def __call__(self, positions: np.ndarray) -> np.ndarray:
        predicted = np.concatenate(self.predict(self.values(positions)))
        return predicted[self._taken] - self._measured[self._taken]

    def jacobian(
        self, positions: np.ndarray, residuals: np.ndarray, outward: bool = False
    ) -> np.ndarray:
        """Difference quotients towards the middle of each range, or ``outward`` if they fit."""
        turns = outward & (np.minimum(positions, 1 - positions) > self.step)
        steps = np.diag(np.where((positions > 0.5) != turns, -self.step, self.step))
        return np.column_stack([(self(positions + x) - residuals) / x.sum() for x in steps])

    def by_run(self, residuals: np.ndarray) -> list[np.ndarray]:
        """The residuals in the shape of each run's readings."""
        whole = np.full(self._taken.shape, np.nan)
        whole[self._taken] = residuals
        return np.split(whole, np.cumsum([len(run.times) for run in self.runs])[:-1])

    @property
    def step(self) -> float:
        """The step in position that balances a quotient's truncation against ``precision``."""
        return float(np.sqrt(self.precision))

    @property
    def stamps(self) -> Stamps:
        rows, sensors = np.nonzero(self._taken)
        runs = np.repeat(np.arange(len(self.runs)), [len(run.times) for run in self.runs])
        return Stamps(runs[rows], np.concatenate([run.times for run in self.runs])[rows], sensors)

    @cached_property
    def _measured(self) -> np.ndarray:
        return np.concatenate([run.readings for run in self.runs])

    @cached_property
    def _taken(self) -> np.ndarray:
        return ~np.isnan(self._measured)


@dataclass(frozen=True, eq=False)
class Optimum:
    """Where least squares ended, with the residuals and their Jacobian by position there."""

    positions: np.ndarray
    residuals: np.ndarray
    jacobian: np.ndarray
    converged: bool

    @property
    def rms(self) -> float:
        return float(np.sqrt(np.mean(self.residuals**2)))


def least_squares(misfit: Misfit, positions: np.ndarray) -> Optimum:
    """Minimise from ``positions``, by turns in the parameters' logarithms and in their values.

    A valley along which a product of parameters is fixed is straight in the first, and one along
    which a sum is fixed in the second. A trust region only creeps along a curved one.
    """
    for turn in range(_MOST_TURNS):
        found = _descend(misfit, positions, by_value=turn % 2 == 1)
        if found.converged:
            break
        positions = found.positions
    return found


def _descend(misfit: Misfit, start: np.ndarray, by_value: bool) -> Optimum:
    """Take a few steps of SciPy's trust region, which reflects at the ends of the ranges."""
    ranges, positions, last = misfit.ranges.part(misfit.free), start, misfit(start)
    scale, units, said = float(np.linalg.norm(last)) or 1.0, np.ones(len(start)), np.inf
    # SciPy sizes its first step and its last by the unknowns, so those are kept away from zero.
    first, bounds = 1 + start, (units, 1 + units)
    if by_value:
        units = np.abs(ranges.slopes(origin := ranges.values(start)))
        first, bounds = (
            1 + 0 * start,
            tuple(1 + (x - origin) / units for x in (ranges.low, ranges.high)),
        )

    def to_positions(unknowns: np.ndarray) -> np.ndarray:
        return ranges.positions(origin + units * (unknowns - 1)) if by_value else unknowns - 1

    def residuals(unknowns: np.ndarray) -> np.ndarray:
        nonlocal positions, last
        if np.abs((wanted := to_positions(unknowns)) - positions).max() > 1e-12:
            positions, last = wanted, misfit(wanted)
        return last / scale

    def rates(at: np.ndarray) -> np.ndarray:
        """The derivative of each position by its unknown."""
        return units / ranges.slopes(ranges.values(at)) if by_value else units

    def jacobian(unknowns: np.ndarray) -> np.ndarray:
        nonlocal said
        misfit.report.counts["iterations"] += 1
        if (rms := scale * np.sqrt(np.mean(residuals(unknowns) ** 2))) < said / 2:
            said, values = rms, ranges.describe(ranges.values(positions))
            misfit.report.say(f"fit: rms {rms:.4g} at {values}")
        return misfit.jacobian(positions, last) * rates(positions) / scale

    found = optimize.least_squares(
        residuals,
        first,
        jacobian,
        bounds=bounds,
        ftol=misfit.step / 100,
        xtol=misfit.step / 100,
        gtol=1e-14,
        max_nfev=_STEPS_PER_TURN,
    )
    end = to_positions(found.x)
    return Optimum(end, scale * found.fun, scale * found.jac / rates(end), found.status > 0)


def best_of_two_starts(misfit: Misfit, positions: np.ndarray) -> Optimum:
    """Guard against a start on a plateau or in a wrong valley, by a second one at a good point."""
    random = np.random.default_rng(0)
    scouts = misfit.ranges.positions(misfit.ranges.samples(_SCOUTS, random))[:, misfit.free]
    second = min(scouts, key=lambda scout: float(np.linalg.norm(misfit(scout))))
    given, other = (least_squares(misfit, start) for start in (positions, second))
    # What the log cannot determine should stay near the user's value, so a tie goes to that.
    return other if other.rms < 0.99 * given.rms else given


@dataclass(frozen=True, eq=False, kw_only=True)
class Fitted:
    """The outcome of a fit. ``errors`` and all after it have one entry for each free parameter.

    Attributes:
        values: Those of all parameters, of which ``free`` are the indices of the fitted ones.
        residuals: For each run, the measured readings less the model's.
        errors: Standard errors. One is infinite if the readings do not tell its parameter at all.
        undetermined: Whether two standard errors exceed a factor of two, or half of the range.
        at_an_end: Whether the value lies on an end of its range.
    """

    ranges: Ranges
    values: np.ndarray
    free: np.ndarray
    runs: list[Run]
    residuals: list[np.ndarray]
    converged: bool
    errors: np.ndarray
    correlation: np.ndarray
    undetermined: np.ndarray
    at_an_end: np.ndarray

    @classmethod
    def of(cls, misfit: Misfit, optimum: Optimum) -> Fitted:
        """Linearise about the optimum. The Jacobian's singular values show what is unseen."""
        ranges, free, positions = misfit.ranges, misfit.free, optimum.positions
        jacobian = (optimum.jacobian + misfit.jacobian(positions, optimum.residuals, True)) / 2
        left, singular, right = np.linalg.svd(jacobian, full_matrices=False)
        seen = singular > min(misfit.step, _NEVER_UNSEEN) * singular[0]
        influence = left[:, seen] / singular[seen] @ right[seen]
        covariance = fit_covariance(misfit.stamps, optimum.residuals, jacobian, influence)
        at_an_end = np.minimum(positions, 1 - positions) < _AT_AN_END
        if not at_an_end.any():  # The step that was not taken counts, for a log with no noise.
            covariance = covariance + np.outer(*[optimum.residuals @ influence] * 2)
        # The truth could lie anywhere along an unseen direction, which outweighs all the others.
        unseen = right[~seen].T @ right[~seen]
        is_unseen = np.diag(unseen) > _SHARE_OF_UNSEEN**2
        covariance += unseen * np.outer(is_unseen, is_unseen) / _SHARE_OF_UNSEEN**4
        deviations = np.sqrt(np.diag(covariance))
        correlation = covariance / np.outer(*[np.where(deviations > 0, deviations, 1)] * 2)
        np.fill_diagonal(correlation, 1)

        values = misfit.values(positions)
        errors = np.where(is_unseen, np.inf, deviations * np.abs(ranges.slopes(values)[free]))
        by_factor = ranges.is_logarithmic[free] & (2 * errors > np.log(2) * np.abs(values[free]))
        return cls(
            ranges=ranges,
            values=values,
            free=free,
            runs=misfit.runs,
            residuals=misfit.by_run(-optimum.residuals),
            converged=optimum.converged,
            errors=errors,
            correlation=np.clip(correlation, -1, 1),
            undetermined=by_factor | (4 * errors > (ranges.high - ranges.low)[free]),
            at_an_end=at_an_end,
        )
