"""Optimisation under limits, by path following on their Moreau-Yosida regularisation.

The problem is first solved without penalties, or with those of a warm start. Each violated limit
then gets a penalty (see `penalised`), and its ε falls from stage to stage until the violation is
small enough. If the violation stagnates, the limits are relaxed by as little as possible.
"""

from __future__ import annotations

from dataclasses import replace
from typing import Protocol

import numpy as np

from ..._util.report import logger
from ..constraints.limits import Limit
from ..constraints.projection import Jacobian, PointwiseProjection
from ..time.extremes import greatest, sweep
from ..time.piecewise import Piecewise
from .discrete import DiscreteProblem
from .iterate import Iterate
from .newton import EXACT, ROUGH, WARM_STEPS, converge, semismooth_newton, step_from
from .optimum import Optimum
from .penalised import Guess, Key, Multiplier, Penalised, Penalty, key
from .stage import SOFT_SHARE, PenaltySolution

# A decrease of ε aims at this fraction of the tolerance, well below `SOFT_SHARE`, so that a finer
# grid seldom needs another stage.
_AIM = 0.3
# One stage multiplies ε by no less than this, or the last solution would be a poor start.
_LEAST_EPS_FACTOR = 0.05
# A stage is abandoned after this many Newton steps, as a smaller change of ε is then cheaper.
_NEWTON_STEPS = 80
# A warm start counts as poor unless this many steps reach this relative residual.
_FIRST_STEPS, _FIRST_RTOL = 8, 0.03
# A poor start is followed by continuation, with these factors on α and this residual for each.
_ALPHA_FACTORS, _CONTINUATION_RTOL = 4.0 ** np.arange(5, 0, -1), 0.12
# This ends a path on which the violation neither meets its tolerance nor clearly stagnates.
_MAX_STAGES = 40
# The whole penalty is stiffened by `_SPIKE` times the factor that suffices for the fraction `_BULK`
# of the time in which the limit is violated. Steps that need more get a local factor.
_BULK, _SPIKE = 0.7, 2.0
# A violation stagnates if a stage leaves more than this fraction of it.
_STAGNATION = 0.97
# The budget gets this ε, relative to Σ 1/α_i, and so holds to round-off at once. Rows at a
# Dirichlet control cannot: they may be nearly parallel, and round-off would decide which is active.
_BUDGET_EPS = 1e-12
# Infeasible limits are relaxed at most this often. Each time gains about two thirds of the rest.
_MAX_RELAXATIONS = 5


class Sweep(Protocol):
    """A `NewtonSystem` that can be extended by multipliers, as `Riccati` can."""

    def __call__(self, jacobian: Jacobian, right: Piecewise) -> Piecewise: ...

    def with_multipliers(self, pick: np.ndarray) -> Sweep: ...


def optimum(
    problem: DiscreteProblem,
    solve: Sweep,
    *,
    gain: float,
    guess: Guess | None,
    tol: float,
    rtol: float = EXACT,
) -> tuple[Optimum, int]:
    """The optimum of ``problem`` under its task's limits, and the number of Newton steps.

    Each limit is violated by at most `SOFT_SHARE` of its `constraint_tol`, if that is possible.
    Infeasible limits are relaxed as little as possible, which their penalties record.

    Args:
        problem: The time-discrete problem.
        solve: Solves one Newton system.
        gain: An estimate of the norm of the control-to-state map.
        guess: A warm start, or None.
        tol: The relative tolerance of the limits.
        rtol: The relative residual to reach while no limit is active.
    """
    if problem.task.limits and not problem.scheme.exact_adjoint:
        raise ValueError('Limits need an exact adjoint: use the scheme "dg0" in place of "euler".')
    search = _PenaltyPath(problem, solve, gain, tol)
    stage = search.stiffened(search.first(guess, rtol))
    return search.found(stage), search.steps


def _stiffened(stage: PenaltySolution, name: Key, stride: float) -> Penalty:
    """The next penalty of one limit: a smaller ε, and local factors where μ has spikes.

    A limit that is active for an instant has a multiplier like a Dirac measure. An ε that suits it
    would be far too small at all other times. The wanted factors are raised to the power
    ``stride``.
    """
    assert stage.penalised is not None
    old, violation = stage.penalties[name], stage.peaks[name] / stage.units[name]
    # The violation falls only like ε^(1/1.4), since a spike of μ grows as it narrows.
    factors = np.clip((np.maximum(violation, 0) / _AIM) ** 1.4, 1, 1 / _LEAST_EPS_FACTOR) ** stride
    local_factors = old.local_factors_on(stage.problem.grid, violation.shape[1])
    at = stage.penalised.columns[name]
    if np.isin(np.arange(at.start, at.stop), stage.penalised.law.coupled).any():
        return replace(old, penalty_eps=old.penalty_eps / factors.max())
    wanted = local_factors.coefficients[:, 0] * factors
    steps, rows = np.nonzero(violation > 0)
    order = np.argsort(wanted[steps, rows])
    time = np.cumsum(local_factors.widths[steps[order]])
    bulk = wanted[steps, rows][order[np.searchsorted(time, _BULK * time[-1])]]
    bulk = min(_SPIKE * bulk, factors.max()) if bulk > 1 else 1.0
    # A spike that is suppressed on one step moves to its neighbours, so they are stiffened too.
    neighbours = np.pad(np.where(factors > bulk, wanted / _SPIKE, 1), [(1, 1), (0, 0)])
    wanted = np.maximum.reduce([wanted, neighbours[2:], neighbours[:-2]])
    local_factors = local_factors.like(np.maximum(wanted / bulk, 1)[:, None])
    return replace(old, penalty_eps=old.penalty_eps / bulk, local_factors=local_factors)


def _refined_factors(known: Multiplier, grid: np.ndarray) -> Piecewise:
    """Carry the local factors to a finer grid, and lower them on steps that the spike misses."""
    peaks = np.maximum(known.peaks(grid), 0)[:, None]
    local_factors = known.penalty.local_factors_on(grid, known.unprojected.size)
    share = np.minimum(_SPIKE**2 * peaks / (peaks.max() or 1), 1)
    return local_factors.like(np.maximum(local_factors.coefficients * share, 1))


class _PenaltyPath:
    """Follows the path of penalties on one grid, and counts the Newton steps in ``steps``."""

    def __init__(self, problem: DiscreteProblem, solve: Sweep, gain: float, tol: float) -> None:
        self._problem, self._solve, self._gain, self._tol = problem, solve, gain, tol
        self.steps = 0
        self._least_violations: dict[Key, float] = {}

    def first(self, guess: Guess | None, rtol: float) -> PenaltySolution:
        """Solve with the guess's penalties. If that fails, try a larger ε, and then none."""
        known, penalties = {} if guess is None else guess.multipliers, {}
        for limit in self._problem.task.limits:
            if key(limit) in known:
                old = known[key(limit)].penalty
                new = old.starting(self._at_start(limit), old.allowed)
                if old.least_violation > 2 * new.least_violation:
                    guess = None  # The old evidence of infeasibility may not hold on this grid.
                local_factors = _refined_factors(known[key(limit)], self._problem.grid)
                penalties[key(limit)] = replace(new, local_factors=local_factors)
        for factor in (1, _LEAST_EPS_FACTOR**-2) if guess and penalties else ():
            softer = {
                k: replace(p, penalty_eps=factor * p.penalty_eps) for k, p in penalties.items()
            }
            if guess and (stage := self._solved(softer, guess, EXACT if factor == 1 else ROUGH)):
                return stage
        control = guess.control if guess and not penalties else None
        iterate, steps = semismooth_newton(
            self._problem, self._solve, gain=self._gain, guess=control, rtol=rtol
        )
        self.steps += steps
        return PenaltySolution(self._problem, None, iterate, self._tol, is_exact=True)

    def stiffened(self, stage: PenaltySolution) -> PenaltySolution:
        """Decrease the ε until all violations are small enough, or stagnate."""
        # The change of ε is raised to the power `stride`, which is halved when Newton fails.
        # `softest` is the stage with the largest ε that had about the present violation.
        stride, softest = 1.0, stage
        for _ in range(_MAX_STAGES):
            if stage.worst_ratio <= SOFT_SHARE and stage.is_exact:
                break
            rtol = ROUGH if stage.worst_ratio > 3 * SOFT_SHARE else EXACT
            if (found := self._solved(self._stiffer(stage, stride), stage.guess, rtol)) is None:
                if (stride := stride / 2) < 0.2 or stage.worst_ratio <= SOFT_SHARE:
                    break
                continue
            same_limits = found.penalties.keys() == softest.penalties.keys()
            needed = max(_STAGNATION * softest.worst_ratio, SOFT_SHARE)
            stagnates = same_limits and found.worst_ratio > needed
            stage, stride = found, min(1.0, 1.5 * stride)
            if not stagnates:
                softest = stage
            elif stage.seems_infeasible:
                return self._least_violating(softest)
        return stage

    def found(self, stage: PenaltySolution) -> Optimum:
        """The stage's optimum, with the least violation of each limit that was found infeasible."""
        optimum, least = stage.optimum(), self._least_violations
        multipliers = {
            name: replace(old, penalty=replace(old.penalty, least_violation=least[name]))
            for name, old in optimum.multipliers.items()
            if name in least
        }
        return replace(optimum, multipliers=optimum.multipliers | multipliers)

    def _solved(
        self, penalties: dict[Key, Penalty], guess: Guess, rtol: float
    ) -> PenaltySolution | None:
        """Solve for these penalties by Newton's method from the guess, or return None on failure.

        Large multipliers drive the controls from bound to bound in an instant, and Newton's method
        then crawls. If its first steps are slow, it restarts with continuation from larger α and ε.
        """
        penalised, before = Penalised(self._problem, penalties), self.steps
        solve, near = self._solve.with_multipliers(penalised.pick), penalised.near(guess)

        def run(
            start: Iterate | PointwiseProjection, rtol: float, most: int
        ) -> tuple[Iterate, bool]:
            if isinstance(start, PointwiseProjection):
                start, self.steps = step_from(penalised, solve, start, near), self.steps + 1
            iterate, steps, done = converge(start, solve, rtol, most)
            self.steps += steps
            return iterate, done

        start: Iterate | PointwiseProjection
        start, done = run(penalised.law, _FIRST_RTOL, _FIRST_STEPS)
        if not done and self._problem.bounds.present.any():
            for factor in _ALPHA_FACTORS:
                law = penalised.with_raised_weights(factor, factor**0.25)
                near = run(law, _CONTINUATION_RTOL, WARM_STEPS)[0].clipped
            start = penalised.law
        iterate, done = run(start, rtol, _NEWTON_STEPS)
        logger.debug("%s: %d steps%s", penalties, self.steps - before, "" if done else ", in vain")
        if not done:
            return None
        return PenaltySolution(self._problem, penalised, iterate, self._tol, is_exact=rtol == EXACT)

    def _stiffer(self, stage: PenaltySolution, stride: float) -> dict[Key, Penalty]:
        """The next stage's penalties. Only those of limits that are violated too much change."""
        penalties = dict(stage.penalties)
        for limit, quantity in stage.quantities.items():
            if stage.violation_ratios[name := key(limit)] <= SOFT_SHARE:
                continue
            if name in penalties:
                penalties[name] = _stiffened(stage, name, stride)
            else:
                new = self._first_penalty(limit, quantity, stage.allowed[name])
                penalties[name] = replace(new, penalty_eps=new.penalty_eps / stride**8)
        return penalties

    def _first_penalty(self, limit: Limit, quantity: Piecewise, allowed: float) -> Penalty:
        """A limit's first penalty, which removes a good part of the violation if bounds allow.

        Its ε estimates by how much the excess falls per unit of multiplier, as a Rayleigh quotient
        for a multiplier that has the shape of the violation.
        """
        problem, task = self._problem, self._problem.task
        excess = limit.excess(quantity)
        value_range = max(sweep(quantity), greatest(excess))
        pick, feedthrough = task.limited_rows([limit])
        if limit.is_budget:
            return Penalty(_BUDGET_EPS * float(np.sum(1 / problem.law.weights)), value_range)

        shape = problem.moments(Multiplier(Penalty(1.0, value_range), excess).clipped.function)
        zero = problem.moments(Piecewise.constant(problem.grid, np.zeros(task.bounds.size)))
        at_rest = problem.state(zero, data=False)
        gradient = problem.gradient(at_rest, zero, shape @ pick.T, data=False).steps
        curvatures = problem.law.weights + self._gain**2
        scaled_gradient = (gradient + shape @ feedthrough) * curvatures**-0.5
        penalty_eps = (scaled_gradient.norm() / shape.norm()) ** 2 or 1.0
        return Penalty(penalty_eps, value_range).starting(self._at_start(limit), allowed)

    def _at_start(self, limit: Limit) -> float:
        """The violation at the first time, in the rows that no control can change at once."""
        system, task, grid = self._problem.system, self._problem.task, self._problem.grid
        zero = Piecewise.constant(grid, np.zeros(task.bounds.size))
        seen = Piecewise.constant(grid, system.total(system.initial @ system.loads.outputs.T))
        excess = limit.excess(limit.quantity(task.readings(seen, zero), zero)).starts[0]
        is_reached = np.abs(task.limited_rows([limit])[1]).max(axis=1) > 1e-9
        return float(excess[~is_reached].max(initial=0))

    def _least_violating(self, stage: PenaltySolution) -> PenaltySolution:
        """Minimise the greatest violation of infeasible limits, relative to their tolerances.

        A quadratic penalty minimises the violation in L², not its maximum. But every control
        violates the limits by at least the μ-weighted mean ``∫ μ c dt / ∫ μ dt``. So they can be
        relaxed by that much, after which the penalty acts on the peaks alone.
        """
        names = [name for name in stage.penalties if stage.violation_ratios[name] > SOFT_SHARE]
        units, best = {name: stage.allowed[name] for name in names}, stage

        def highest(stage: PenaltySolution) -> float:
            return max(stage.excess(name) / unit for name, unit in units.items())

        for _ in range(_MAX_RELAXATIONS):
            multiplier_terms, penalties = stage.multiplier_terms(), dict(stage.penalties)
            total, weighted = np.sum(
                [np.multiply(multiplier_terms[k], [units[k], 1]) for k in names], axis=0
            )
            remaining = max(
                stage.violation_ratios[name] * stage.units[name] / units[name] for name in names
            )
            if total == 0 or remaining - weighted / total <= (1 - _STAGNATION) * highest(stage):
                break
            for name, unit in units.items():
                old = penalties[name]
                relaxation = old.moved + unit * weighted / total
                penalties[name] = replace(old, penalty_eps=old.penalty_eps / 5, moved=relaxation)
            if (found := self._solved(penalties, stage.guess, ROUGH)) is None:
                break
            stage, best = found, min(best, found, key=highest)
        self._least_violations = {name: best.excess(name) for name in names}
        return best
