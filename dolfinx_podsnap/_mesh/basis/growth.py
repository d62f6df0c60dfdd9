"""Growing the Krylov space until its residuals are as small as they are wanted.

Each step measures the residuals, takes their main directions in each band of frequency, and adds
their solutions with that band's shift. docs/theory/method.md describes it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._util.report import logger
from ..parallel.ranks import on_root
from .certify import Certifier
from .directions import Candidate, candidates, most_urgent
from .krylov import STEP, krylov_sequences
from .meter import Meter
from .residual_terms import ResidualTerms
from .shifts import ShiftSet, krylov_depth
from .snapshots import TrainingInput
from .space import KrylovSpace
from .targets import ErrorWeights, Measurement

# Growth ends once the excess has not fallen to _GAIN times its best for _PATIENCE steps. With a
# flow, the residual stagnates until the basis can represent the delay of the transport. So the
# space must also have grown by the factor _PLATEAU, or have stopped growing.
_PATIENCE, _GAIN, _PLATEAU = 3, 0.7, 1.5
# A direction that is new by less than this many times the solver's tolerance is mostly its error.
_NOISE = 100
# A target that is missed by less than this factor is not worth another step.
_NEAR_ENOUGH = 1.2


class Growth:
    """Grows a `KrylovSpace`. Every method is collective, unless it says otherwise."""

    def __init__(self, space: KrylovSpace, rtol: float) -> None:
        """``rtol`` is for iterative solves of new directions."""
        self.space, self._rtol, self._report = space, rtol, space.operators.work.report
        if space.resolvent.is_direct:
            # A solver's error raises the residual's rank. Beside exact solves, avoid that.
            self._rtol = min(rtol, 1e-11)
        with self._report.stage("certify"):
            self.certifier = Certifier(space)
        self.meter = Meter(space, self.certifier)
        slowest = space.diagonalised()[0].rates.min(initial=self.meter.fastest)
        self._shifts = ShiftSet(space.resolvent, space.shift, slowest, self.meter.fastest)
        # The digits that each vector last gained, for residuals of the state and of the adjoint.
        self._rates = {False: 0.0, True: 0.0}

    def grow(
        self, training: TrainingInput, wanted: Callable[[int], ErrorWeights]
    ) -> tuple[float, Measurement]:
        """Grow until the estimated residuals meet ``wanted(len(space))``, or stop falling.

        Returns:
            The factor by which the worst target is still missed, which is at least one; and on the
            first rank, the last measurement.
        """
        space, last = self.space, None
        served: tuple[Candidate, float] | None = None
        best, size_at_best, idle, last_size = np.inf, 0, 0, -1
        while True:
            size = len(space)
            terms, measured = self.meter.measure(training, wanted(size), last)
            excesses = on_root(space.comm, lambda: measured.excesses)  # noqa: B023
            logger.debug("%d of %d vectors: excess %s", size, len(space.pool), excesses)
            digits = {name: np.log10(x) for name, x in excesses.items() if x > 1}
            if served and size > last_size:
                left = np.log10(max(excesses[served[0].target], 1e-300))
                self._rates[served[0].backward] = (served[1] - left) / (size - last_size)
            idle += 1
            if sum(digits.values()) < best + np.log10(_GAIN):
                best, size_at_best, idle = sum(digits.values()), size, 0
            is_stuck = size == last_size or size > _PLATEAU * size_at_best + STEP
            excess = max([1.0, *excesses.values()])
            if excess <= _NEAR_ENOUGH or space.is_full or (idle >= _PATIENCE and is_stuck):
                return excess, measured

            # Serving only some targets is quicker, as long as it gains.
            offer = partial(candidates, measured, terms.coefficients, self._shifts.edges)
            offered = on_root(space.comm, partial(offer, primal_first=idle < 2 or not is_stuck))
            if offered:
                worst = max(offered, key=lambda each: each.digits)
                self._extend(terms, offered, worst.digits, self._rates[worst.backward])
                served = worst, digits[worst.target]
            last, last_size = measured, size

    def lower(self, training: TrainingInput, shape: ErrorWeights, factor: float) -> float:
        """Grow until the worst target of ``shape``, whose scale is ignored, falls by ``factor``.

        Under limits, the state's error at any time falls too, by the root of that factor.

        Returns:
            The factor by which the worst target fell.
        """
        comm, has_limits = self.space.comm, bool(training.task.limits)
        probe = replace(shape, final_state=shape.final_state or float(has_limits))
        _, first = self.meter.measure(training, probe, None)
        before = on_root(comm, lambda: first.excesses)
        names = [name for name in before if name != "final_state" or shape.final_state]
        if not (worst := max((before[name] for name in names), default=0.0)):
            return 0.0
        wanted = shape.scaled(1 / (factor * worst))
        if has_limits and before["final_state"]:
            for_limits = probe.final_state / (np.sqrt(factor) * before["final_state"])
            wanted = replace(wanted, final_state=max(wanted.final_state, for_limits))
        last = self.grow(training, lambda _: wanted)[1]
        return factor * on_root(comm, lambda: max(last.excesses[name] for name in names))

    def _extend(
        self, terms: ResidualTerms, offered: list[Candidate], digits: float, rate: float
    ) -> None:
        """Solve for the offered directions. If they are few, follow their Krylov sequences."""
        space, pool, certifier = self.space, self.space.pool, self.certifier
        symmetric, mass = space.operators.matrices.symmetric, pool.products["mass"]
        self._shifts.open_for(offered, digits, len(pool), self._rtol)
        groups: dict[tuple[int | None, bool], list[Candidate]] = defaultdict(list)
        for each in offered:
            band = None if each.band is None else self._shifts.nearest_open(each.band)
            groups[band, each.backward and not symmetric].append(each)
        chosen = on_root(space.comm, lambda: most_urgent(groups))
        counts = {key: len(rows) for key, rows in chosen.items()}
        depth = krylov_depth(digits, rate, sum(counts.values()), space.operators.size)
        logger.debug("directions by band and transposition: %s, %d deep", counts, depth)

        chains, on_mesh = [], terms.formed(np.concatenate(list(chosen.values())))
        parts = np.split(on_mesh, np.cumsum(list(counts.values()))[:-1])
        for ((band, transposed), rows), loads in zip(chosen.items(), parts):
            solver = None if band is None else space.resolvent(float(self._shifts.shifts[band]))
            if solver is None:
                space.promote(rows @ certifier.norms["mass"].representers(terms))
            elif solver is certifier.solver and solver.is_factorised and depth == 1:
                # The estimates have already solved for these loads, with the same matrix.
                space.promote(rows @ certifier.norms["energy"].representers(terms))
            else:
                chains.append((partial(solver, rtol=self._rtol, transposed=transposed), loads))
        if chains:
            fields = krylov_sequences(space.comm, chains, mass, space.project_out, depth)
            space.add(fields, _NOISE * self._rtol)
