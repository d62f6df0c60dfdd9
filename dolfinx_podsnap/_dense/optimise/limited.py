"""The optimum under limits: their penalties are stiffened until each excess is small enough."""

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

_AIM = 0.3  # the share that a stiffening aims at, so that a finer grid seldom calls for another
_STRIDE = 0.05  # the least factor on a softness from one stage to the next
_NEWTON_STEPS = 80  # for one stage, after which a shorter stride is the cheaper way
_FIRST_STEPS, _NEAR = 8, 0.03  # a guess must reach this residual in so many steps
_RUNGS, _ON_RUNG = 4.0 ** np.arange(5, 0, -1), 0.12  # else: factors on the weights, and residuals
_MAX_STAGES = 40
_BULK, _SPIKE = 0.7, 2.0  # a spike is this many times what a multiplier keeps below for that share
_STAYS = 0.97  # an excess that stiffening leaves this much of has stopped falling
# The budget's softness, relative to the controls'. Rows on a controlled wall cannot be held so
# stiffly: they may be nearly alike, and round-off would then decide which of them binds.
_EXACTLY = 1e-12
_MOVES = 5  # of limits that cannot be kept; each takes about two thirds of what is left


class Sweep(Protocol):
    """A `NewtonSystem` that can take multipliers too."""

    def __call__(self, jacobian: Jacobian, right: Piecewise) -> Piecewise: ...

    def watching(self, pick: np.ndarray) -> Sweep: ...


def optimum(
    problem: DiscreteProblem,
    solve: Sweep,
    *,
    gain: float,
    guess: Guess | None,
    tol: float,
    rtol: float = EXACT,
) -> tuple[Optimum, int]:
    """The optimum of ``problem`` with its task's limits, and the number of Newton steps.

    Each limit is passed by at most `SOFT_SHARE` of its `constraint_tol`, if that can be done.
    Limits that cannot be kept are moved as little as possible, which their penalties record.
    ``rtol`` is the residual to reach while no limit binds.
    """
    if problem.task.limits and not problem.scheme.exact_adjoint:
        raise ValueError('Limits need an exact adjoint: use the scheme "dg0" in place of "euler".')
    search = _Search(problem, solve, gain, tol)
    stage = search.stiffened(search.first(guess, rtol))
    return search.found(stage), search.steps


def _stiffened(stage: PenaltySolution, name: Key, stride: float) -> Penalty:
    """As a whole for the bulk of the time, and further only where the multiplier has spikes.

    A limit that is met for an instant has a multiplier like Dirac's, and a penalty that suits it
    would be far too stiff for the rest.
    """
    assert stage.penalised is not None
    old, passed = stage.penalties[name], stage.peaks[name] / stage.units[name]
    # The excess falls more slowly than the softness, since a spike grows as it narrows.
    factors = np.clip((np.maximum(passed, 0) / _AIM) ** 1.4, 1, 1 / _STRIDE) ** stride
    at, spots = stage.penalised.columns[name], old.spots_on(stage.problem.grid, passed.shape[1])
    if np.isin(np.arange(at.start, at.stop), stage.penalised.law.coupled).any():
        return replace(old, penalty_eps=old.penalty_eps / factors.max())
    wanted = spots.coefficients[:, 0] * factors
    steps, rows = np.nonzero(passed > 0)
    order = np.argsort(wanted[steps, rows])
    time = np.cumsum(spots.widths[steps[order]])
    bulk = wanted[steps, rows][order[np.searchsorted(time, _BULK * time[-1])]]
    bulk = min(_SPIKE * bulk, factors.max()) if bulk > 1 else 1.0
    # A spike that is held in one step moves to the next.
    beside = np.pad(np.where(factors > bulk, wanted / _SPIKE, 1), [(1, 1), (0, 0)])
    wanted = np.maximum.reduce([wanted, beside[2:], beside[:-2]])
    spots = spots.like(np.maximum(wanted / bulk, 1)[:, None])
    return replace(old, penalty_eps=old.penalty_eps / bulk, spots=spots)


def _needed_spots(known: Multiplier, grid: np.ndarray) -> Piecewise:
    """On a finer grid, a spike needs only some of the steps that it had."""
    peaks = np.maximum(known.peaks(grid), 0)[:, None]
    spots = known.penalty.spots_on(grid, known.unprojected.size)
    share = np.minimum(_SPIKE**2 * peaks / (peaks.max() or 1), 1)
    return spots.like(np.maximum(spots.coefficients * share, 1))


class _Search:
    def __init__(self, problem: DiscreteProblem, solve: Sweep, gain: float, tol: float) -> None:
        self._problem, self._solve, self._gain, self._tol = problem, solve, gain, tol
        self.steps = 0
        self._reliefs: dict[Key, float] = {}

    def first(self, guess: Guess | None, rtol: float) -> PenaltySolution:
        """The solution for the guess's penalties, for softer ones, or for none."""
        known, penalties = {} if guess is None else guess.multipliers, {}
        for limit in self._problem.task.limits:
            if key(limit) in known:
                old = known[key(limit)].penalty
                new = old.starting(self._at_start(limit), old.allowed)
                if old.least_violation > 2 * new.least_violation:
                    guess = None  # that the limit cannot be kept has to be shown afresh
                spots = _needed_spots(known[key(limit)], self._problem.grid)
                penalties[key(limit)] = replace(new, spots=spots)
        for factor in (1, _STRIDE**-2) if guess and penalties else ():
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
        return PenaltySolution(self._problem, None, iterate, self._tol, True)

    def stiffened(self, stage: PenaltySolution) -> PenaltySolution:
        stride, softest = 1.0, stage  # a power of the wanted change; the first with this excess
        for _ in range(_MAX_STAGES):
            if stage.worst <= SOFT_SHARE and stage.is_exact:
                break
            rtol = ROUGH if stage.worst > 3 * SOFT_SHARE else EXACT
            if (found := self._solved(self._stiffer(stage, stride), stage.guess, rtol)) is None:
                if (stride := stride / 2) < 0.2 or stage.worst <= SOFT_SHARE:
                    break
                continue
            stays = found.penalties.keys() == softest.penalties.keys()
            stays = stays and found.worst > max(_STAYS * softest.worst, SOFT_SHARE)
            stage, stride = found, min(1.0, 1.5 * stride)
            if not stays:
                softest = stage
            elif stage.is_hopeless:
                return self._least(softest)
        return stage

    def found(self, stage: PenaltySolution) -> Optimum:
        optimum = stage.optimum()
        multipliers = {
            name: replace(old, penalty=replace(old.penalty, least_violation=self._reliefs[name]))
            for name, old in optimum.multipliers.items()
            if name in self._reliefs
        }
        return replace(optimum, multipliers=optimum.multipliers | multipliers)

    def _solved(
        self, penalties: dict[Key, Penalty], guess: Guess, rtol: float
    ) -> PenaltySolution | None:
        """Newton from the guess or, if that is slow, down a ladder of larger weights.

        Multipliers can dwarf α, and then controls leave and meet their bounds in an instant.
        """
        penalised, before = Penalised(self._problem, penalties), self.steps
        solve, near = self._solve.watching(penalised.pick), penalised.near(guess)

        def run(
            start: Iterate | PointwiseProjection, rtol: float, most: int
        ) -> tuple[Iterate, bool]:
            if isinstance(start, PointwiseProjection):
                start, self.steps = step_from(penalised, solve, start, near), self.steps + 1
            iterate, steps, done = converge(start, solve, rtol, most)
            self.steps += steps
            return iterate, done

        start: Iterate | PointwiseProjection
        start, done = run(penalised.law, _NEAR, _FIRST_STEPS)
        if not done and self._problem.bounds.present.any():
            for factor in _RUNGS:
                near = run(penalised.eased(factor, factor**0.25), _ON_RUNG, WARM_STEPS)[0].clipped
            start = penalised.law
        iterate, done = run(start, rtol, _NEWTON_STEPS)
        logger.debug("%s: %d steps%s", penalties, self.steps - before, "" if done else ", in vain")
        return (
            PenaltySolution(self._problem, penalised, iterate, self._tol, rtol == EXACT)
            if done
            else None
        )

    def _stiffer(self, stage: PenaltySolution, stride: float) -> dict[Key, Penalty]:
        penalties = dict(stage.penalties)
        for limit, quantity in stage.quantities.items():
            if stage.passed[name := key(limit)] <= SOFT_SHARE:
                continue
            if name in penalties:
                penalties[name] = _stiffened(stage, name, stride)
            else:
                new = self._natural(limit, quantity, stage.allowed[name])
                penalties[name] = replace(new, penalty_eps=new.penalty_eps / stride**8)
        return penalties

    def _natural(self, limit: Limit, quantity: Piecewise, allowed: float) -> Penalty:
        """A penalty that removes a good part of the excess, unless bounds stand in the way."""
        problem, task = self._problem, self._problem.task
        excess = limit.excess(quantity)
        reach = max(sweep(quantity), greatest(excess))
        pick, direct = task.limited_rows([limit])
        if limit.is_budget:
            return Penalty(_EXACTLY * float(np.sum(1 / problem.law.weights)), reach)

        shape = problem.moments(Multiplier(Penalty(1.0, reach), excess).clipped.function)
        zero = problem.moments(Piecewise.constant(problem.grid, np.zeros(task.bounds.size)))
        felt = problem.gradient(problem.state(zero, data=False), zero, shape @ pick.T, data=False)
        push = (felt.steps + shape @ direct) * (problem.law.weights + self._gain**2) ** -0.5
        penalty_eps = (push.norm() / shape.norm()) ** 2 or 1.0
        return Penalty(penalty_eps, reach).starting(self._at_start(limit), allowed)

    def _at_start(self, limit: Limit) -> float:
        """The excess at the first instant of the rows that no control reaches directly."""
        system, task, grid = self._problem.system, self._problem.task, self._problem.grid
        zero = Piecewise.constant(grid, np.zeros(task.bounds.size))
        seen = Piecewise.constant(grid, system.total(system.initial @ system.loads.outputs.T))
        excess = limit.excess(limit.quantity(task.readings(seen, zero), zero)).starts[0]
        is_reached = np.abs(task.limited_rows([limit])[1]).max(axis=1) > 1e-9
        return float(excess[~is_reached].max(initial=0))

    def _least(self, stage: PenaltySolution) -> PenaltySolution:
        """Lower the greatest excess of the limits in conflict, in proportion to their allowances.

        A penalty spreads the excess. Any control has at least its mean under the multipliers, so
        the limits can be moved by that much, after which the penalty is on the peaks alone.
        """
        names = [name for name in stage.penalties if stage.passed[name] > SOFT_SHARE]
        units, best = {name: stage.allowed[name] for name in names}, stage

        def highest(stage: PenaltySolution) -> float:
            return max(stage.excess(name) / unit for name, unit in units.items())

        for _ in range(_MOVES):
            multiplier_terms, penalties = stage.multiplier_terms(), dict(stage.penalties)
            total, paid = np.sum(
                [np.multiply(multiplier_terms[k], [units[k], 1]) for k in names], axis=0
            )
            left = max(stage.passed[name] * stage.units[name] / units[name] for name in names)
            if total == 0 or left - paid / total <= (1 - _STAYS) * highest(stage):
                break
            for name, unit in units.items():
                old = penalties[name]
                moved = old.moved + unit * paid / total
                penalties[name] = replace(old, penalty_eps=old.penalty_eps / 5, moved=moved)
            if (found := self._solved(penalties, stage.guess, ROUGH)) is None:
                break
            stage, best = found, min(best, found, key=highest)
        self._reliefs = {name: best.excess(name) for name in names}
        return best
