"""The optimum under limits: their penalties are stiffened until each excess is small enough."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property
from typing import Protocol

import numpy as np

from .._basics.report import logger
from .._constraints.law import Jacobian
from .._constraints.limits import Limit
from .._time.extremes import greatest, sweep
from .._time.piecewise import Piecewise
from .._time.schemes import Path
from .discrete import DiscreteProblem
from .iterate import Iterate
from .newton import EXACT, ROUGH, converge, semismooth_newton, step_from
from .optimum import Optimum
from .penalised import Guess, Key, Multiplier, Penalised, Penalty, key

SOFT_SHARE = 0.5  # of a limit's tolerance, for its penalty; the rest is for time and basis
_AIM = 0.3  # the share that a stiffening aims at, so that a finer grid seldom calls for another
_STRIDE = 0.05  # the least factor on a softness from one stage to the next
_NEWTON_STEPS = 60  # for one stage, after which a shorter stride is the cheaper way
_MAX_STAGES = 60
_COARSE = 2.0  # the allowance on a coarse grid, in jumps of the scheme's readings
_PINNED = 0.01  # a quantity that its limit holds still counts this share of its free range
_EXACTLY = 1e-9  # the softness, relative to the controls', of a limit on them alone
_HOPELESS = 1e4  # a penalty this many times the cost, if the excess stays, cannot be paid off
_NEARLY_LEAST = 1.02


class Sweep(Protocol):
    """A `NewtonSystem` that can take multipliers too."""

    def __call__(self, jacobian: Jacobian, right: Piecewise) -> Piecewise: ...

    def watching(self, pick: np.ndarray) -> Sweep: ...


def allowance(limit: Limit, quantity: Piecewise, penalty: Penalty | None, tol: float) -> float:
    """By how much the limit may be moved."""
    reach = max(sweep(quantity), limit.sweep, _PINNED * penalty.reach if penalty else 0.0)
    return tol * reach + 1e-13 * float(np.abs(quantity.coefficients).max(initial=0))


def optimum(
    problem: DiscreteProblem, solve: Sweep, *, gain: float, guess: Guess | None, tol: float
) -> tuple[Optimum, int]:
    """The optimum of ``problem`` with its task's limits, and the number of Newton steps.

    Each limit is passed by at most `SOFT_SHARE` of its `allowance`, unless that cannot be done.
    Limits that cannot be kept are moved as little as possible, which their penalties record.
    """
    if problem.task.limits and not problem.scheme.exact_adjoint:
        raise ValueError('Limits need an exact adjoint: use the scheme "dg0" in place of "euler".')
    search = _Search(problem, solve, gain, tol)
    stage = search.stiffened(search.first(guess))
    return stage.optimum(), search.steps


@dataclass(frozen=True)
class _Stage:
    """A solution for some penalties, or for none, and how it keeps the limits."""

    problem: DiscreteProblem
    penalised: Penalised | None
    iterate: Iterate
    tol: float
    is_exact: bool

    @property
    def penalties(self) -> dict[Key, Penalty]:
        return self.penalised.penalties if self.penalised else {}

    @cached_property
    def guess(self) -> Guess:
        proposal, controls = self.iterate.proposal, slice(self.problem.bounds.size)
        multipliers = self.penalised.multipliers(proposal) if self.penalised else {}
        return Guess(proposal.part(controls), multipliers)

    @cached_property
    def _response(self) -> tuple[Path, Piecewise, float]:
        problem, controls = self.problem, slice(self.problem.bounds.size)
        state = problem.state(self.iterate.moments.part(controls))
        control = self.iterate.clipped.function.part(controls)
        cost = problem.tracking(state, control) + problem.task.control_cost(control)
        return problem.seen(state), control, cost

    @cached_property
    def quantities(self) -> dict[Limit, Piecewise]:
        task, (seen, control, _) = self.problem.task, self._response
        readings = task.readings(seen.steps, control)
        return {limit: limit.quantity(readings, control) for limit in task.limits if limit.size}

    @cached_property
    def allowed(self) -> dict[Key, float]:
        return {
            key(limit): allowance(limit, quantity, self.penalties.get(key(limit)), self.tol)
            for limit, quantity in self.quantities.items()
        }

    @cached_property
    def units(self) -> dict[Key, float]:
        """The allowances or, on a grid that is too coarse for them, its own error.

        A penalty that is stiffer than that only makes spikes of the multipliers, which are hard
        to find and no guess for a finer grid.
        """
        units, seen = dict(self.allowed), self._response[0]
        if self.penalised is not None:
            jumps = np.abs((seen.incoming() - seen.steps.starts) @ self.penalised.pick)
            held = self.iterate.moments.coefficients[:, 0] + self.iterate.gap.coefficients[:, 0]
            jumps = np.pad(jumps, [(0, 0), (self.penalised.controls, 0)]) * (held > 0)
            for name, at in self.penalised.columns.items():
                units[name] = max(units[name], _COARSE * jumps[:, at].max())
        return units

    @cached_property
    def passed(self) -> dict[Key, float]:
        """Each limit's greatest excess beyond its relief, in allowances."""
        found = {key(x): greatest(x.excess(quantity)) for x, quantity in self.quantities.items()}
        for name, multiplier in self.guess.multipliers.items():
            # The rest of the excess is the grid's, and no penalty mends that.
            found[name] = greatest(multiplier.proposal) * multiplier.penalty.softness
        return {name: x / max(self.units[name], np.finfo(float).tiny) for name, x in found.items()}

    @property
    def worst(self) -> float:
        return max(self.passed.values(), default=0.0)

    def forces(self) -> dict[Key, tuple[float, float]]:
        """For each multiplier, its integral and twice its penalty."""
        assert self.penalised is not None
        found = {}
        for name, at in self.penalised.columns.items():
            part = self.iterate.clipped.function.part(at)
            total = float(part.widths @ part.coefficients[:, 0].sum(axis=1))
            found[name] = total, self.penalties[name].softness * part.norm() ** 2
        return found

    @property
    def is_hopeless(self) -> bool:
        """By duality, a control that keeps the limits costs at least twice the penalty."""
        return sum(paid for _, paid in self.forces().values()) > _HOPELESS * self._response[2]

    def optimum(self) -> Optimum:
        if self.penalised is None:
            return Optimum.of(self.problem, self.iterate)
        return Optimum.under_limits(self.penalised, self.iterate)


class _Search:
    def __init__(self, problem: DiscreteProblem, solve: Sweep, gain: float, tol: float) -> None:
        self._problem, self._solve, self._gain, self._tol = problem, solve, gain, tol
        self.steps = 0

    def first(self, guess: Guess | None) -> _Stage:
        """The solution for the guess's penalties, for softer ones, or for none."""
        known = {} if guess is None else guess.multipliers
        known = {key(x): known[key(x)] for x in self._problem.task.limits if key(x) in known}
        penalties = {name: multiplier.penalty for name, multiplier in known.items()}
        if guess and penalties and not any(penalty.relief for penalty in penalties.values()):
            for factor in (1, _STRIDE**-1, _STRIDE**-3):
                softer = {k: replace(p, softness=factor * p.softness) for k, p in penalties.items()}
                if stage := self._solved(softer, guess, EXACT if factor == 1 else ROUGH):
                    return stage
        start = guess.control if guess and not penalties else None
        iterate, steps = semismooth_newton(self._problem, self._solve, gain=self._gain, guess=start)
        self.steps += steps
        return _Stage(self._problem, None, iterate, self._tol, True)

    def stiffened(self, stage: _Stage) -> _Stage:
        stride, fallback = 1.0, stage  # as a power of the wanted change
        for _ in range(_MAX_STAGES if self._problem.task.limits else 0):
            fallback = stage if stage.is_exact else fallback
            if stage.worst <= SOFT_SHARE and stage.is_exact:
                return stage
            rtol = ROUGH if stage.worst > 3 * SOFT_SHARE else EXACT
            found = self._solved(self._stiffer(stage, stride), stage.guess, rtol)
            if found is None:
                if (stride := stride / 2) < 0.05:
                    break
                continue
            stays = stage.penalties and found.worst > max(0.95 * stage.worst, SOFT_SHARE)
            stage, stride = found, min(1.0, 1.5 * stride)
            if stays and stage.is_hopeless:
                return self._relieved(stage)
        return stage if self._problem.task.limits else fallback

    def _solved(self, penalties: dict[Key, Penalty], guess: Guess, rtol: float) -> _Stage | None:
        penalised = Penalised(self._problem, penalties)
        solve = self._solve.watching(penalised.pick)
        start = step_from(penalised, solve, penalised.law, penalised.near(guess))
        iterate, steps, done = converge(start, solve, rtol, _NEWTON_STEPS)
        self.steps += steps + 1
        stage = _Stage(self._problem, penalised, iterate, self._tol, rtol == EXACT)
        logger.debug("%s: %d steps%s", penalties, steps + 1, "" if done else ", in vain")
        return stage if done else None

    def _stiffer(self, stage: _Stage, stride: float) -> dict[Key, Penalty]:
        penalties = dict(stage.penalties)
        for limit, quantity in stage.quantities.items():
            if (passed := stage.passed[name := key(limit)]) <= SOFT_SHARE:
                continue
            if name in penalties:
                # The excess falls more slowly than the softness, since multipliers have spikes.
                factor = max((_AIM / passed) ** 1.4, _STRIDE) ** stride
                penalties[name] = replace(old := penalties[name], softness=factor * old.softness)
            else:
                new = self._natural(limit, quantity, stage.allowed[name])
                penalties[name] = replace(new, softness=new.softness / stride**8)
        return penalties

    def _natural(self, limit: Limit, quantity: Piecewise, allowed: float) -> Penalty:
        """A penalty that removes a good part of the excess, unless bounds stand in the way."""
        problem, task = self._problem, self._problem.task
        excess = limit.excess(quantity)
        reach = max(sweep(quantity), greatest(excess))
        pick, direct = task.limited_rows([limit])
        if not (pick.T @ problem.system.total(np.abs(problem.system.loads.outputs).sum(1))).any():
            leverage = float(np.max(direct**2 @ (1 / problem.law.weights)))
            return Penalty(_EXACTLY * leverage or 1.0, reach)

        shape = problem.moments(Multiplier(Penalty(1.0, reach), excess).clipped.function)
        zero = problem.moments(Piecewise.constant(problem.grid, np.zeros(task.bounds.size)))
        felt = problem.gradient(problem.state(zero, data=False), zero, shape @ pick.T, data=False)
        push = (felt.steps + shape @ direct) * (problem.law.weights + self._gain**2) ** -0.5
        softness = (push.norm() / shape.norm()) ** 2 or 1.0

        # No control changes the start, but for the readings that it reaches directly.
        first = problem.system.total(problem.system.initial @ problem.system.loads.outputs.T)
        at_start = task.readings(Piecewise.constant(problem.grid, first), zero)
        start = limit.excess(limit.quantity(at_start, zero)).starts[0]
        start = float(start[np.abs(direct).max(axis=1) < 1e-9].max(initial=0))
        return Penalty(softness, reach, start if start > _AIM * allowed else 0.0)

    def _relieved(self, stage: _Stage) -> _Stage:
        """Move the limits in conflict, in proportion to their allowances, until they can be kept.

        Every control has an excess of at least the mean of the present one under the multipliers,
        so each move falls short of the least that is needed.
        """
        units = {k: stage.allowed[k] for k, x in stage.passed.items() if x > SOFT_SHARE}
        units, moved = {k: unit for k, unit in units.items() if k in stage.penalties}, 0.0
        for _ in range(_MAX_STAGES // 4):
            forces = stage.forces()
            step = sum(forces[k][1] for k in units) / sum(forces[k][0] * units[k] for k in units)
            moved, penalties = moved + step, dict(stage.penalties)
            for name, unit in units.items():
                penalties[name] = replace(old := penalties[name], relief=old.relief + step * unit)
            left = max(stage.passed[k] * stage.units[k] / units[k] for k in units) - step
            if (found := self._solved(penalties, stage.guess, ROUGH)) is None:
                # The last solution still passes the limits little, and the moves are still needed.
                assert stage.penalised is not None
                stage.penalised.penalties = penalties
                return stage
            stage = found
            if left <= (_NEARLY_LEAST - 1) * moved or not stage.is_hopeless:
                break
        return stage
