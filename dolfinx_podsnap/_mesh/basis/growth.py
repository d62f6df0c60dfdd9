"""Growing the Krylov space until its residuals are as small as they are wanted.

Each step measures the residuals, takes their main directions in each band of frequency, and adds
their solutions with that band's shift. docs/method.md describes it.
"""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from dataclasses import replace
from functools import partial

import numpy as np

from ..._dense.error.certificate import Certificate
from ..._dense.error.residuals import Residuals, outside
from ..._dense.model.dense import DenseSystem
from ..._util.checkpoints import checkpoint
from ..._util.report import logger
from ..parallel.ranks import on_root, raise_on_all_ranks
from .certify import Certifier, Sampler
from .directions import Candidate, candidates, most_urgent
from .krylov import STEP, krylov_sequences
from .residual_terms import ResidualTerms
from .shifts import ShiftSet, krylov_depth
from .snapshots import TrainingInput
from .space import KrylovSpace
from .targets import ErrorWeights, Factor, Measurement, Survey

# Growth ends once the excess has not fallen to _GAIN times its best for _PATIENCE steps. With a
# flow, the residual stagnates until the basis can represent the delay of the transport. So the
# space must also have grown by the factor _PLATEAU, or have stopped growing.
_PATIENCE, _GAIN, _PLATEAU = 3, 0.7, 1.5
# A direction that is new by less than this many times the solver's tolerance is mostly its error.
_NOISE = 100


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
        self._fastest = space.operators.matrices.definiteness.diagonal_ratio("stiffness")
        slowest = space.diagonalised()[0].rates.min(initial=self._fastest)
        self._shifts = ShiftSet(space.resolvent, space.shift, slowest, self._fastest)
        # The digits that each vector last gained, for residuals of the state and of the adjoint.
        self._rates = {False: 0.0, True: 0.0}
        self._random = np.random.default_rng(0)

    def grow(
        self, training: TrainingInput, wanted: Callable[[int], ErrorWeights]
    ) -> tuple[float, Measurement | None]:
        """Grow until the estimated residuals meet ``wanted(len(space))``, or stop falling.

        Returns:
            The factor by which the worst target is still missed, which is at least one; and on the
            first rank, the last measurement.
        """
        space, measured = self.space, None
        served: tuple[Candidate, float] | None = None
        best, size_at_best, idle, last_size = np.inf, 0, 0, -1
        while True:
            size = len(space)
            terms, measured = self._measure(training, wanted(size), measured)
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
            if not digits or space.is_full or (idle >= _PATIENCE and is_stuck):
                return max([1.0, *excesses.values()]), measured

            # Serving only some targets is quicker, as long as it gains.
            offer = partial(candidates, measured, terms.coefficients, self._shifts.edges)
            if offered := on_root(
                space.comm, partial(offer, primal_first=idle < 2 or not is_stuck)
            ):
                worst = max(offered, key=lambda each: each.digits)
                self._extend(terms, offered, worst.digits, self._rates[worst.backward])
                served = worst, digits[worst.target]
            last_size = size

    def lower(self, training: TrainingInput, shape: ErrorWeights, factor: float) -> float:
        """Grow until the worst target of ``shape``, whose scale is ignored, falls by ``factor``.

        Under limits, the state's error at any time falls too, by the root of that factor.

        Returns:
            The factor by which the worst target fell.
        """
        comm, has_limits = self.space.comm, bool(training.task.limits)
        probe = replace(shape, final_state=shape.final_state or float(has_limits))
        _, first = self._measure(training, probe, None)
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

    def survey(self, system: DenseSystem, training: TrainingInput, wanted: ErrorWeights) -> Survey:
        """Take snapshots in a reduced system. Not collective."""
        checkpoint(0.08 * len(training.grid) * system.size)  # in the units of `riccati.sweep_work`
        return Survey(
            system=system,
            snapshots=training.snapshots(system),
            wanted=wanted,
            gauge=Certificate({}, self.certifier.constants, system.symmetric),
            duration=training.task.duration,
            fastest=self._fastest,
        )

    def sharpen(self, terms: ResidualTerms, measured: Measurement | None) -> None:
        """Solve for the defects that would spoil the bound of a basis that has been ``measured``.

        A defect may be as large as its residual is, or as its target allows that to be.
        """
        scales: dict[Factor, float] = {}
        with raise_on_all_ranks(self.space.comm):
            for factor in measured.survey.factors if measured else []:
                slope, size = measured.slope(factor), measured.size(factor)
                if factor[1] != "strong":
                    scales[factor] = (
                        self.certifier.per_defect(factor[1]) * slope / max(slope * size, 1)
                    )
        self.certifier.sharpen(terms, self._sampler(measured, terms, scales))

    def _sampler(
        self, measured: Measurement | None, terms: ResidualTerms, scales: dict[Factor, float]
    ) -> Sampler:
        """Mixes the survey's residuals, each times its scale. Not collective."""

        def sample(count: int) -> np.ndarray:
            assert measured is not None
            rows = np.zeros((count, terms.size))
            for (signal, _), scale in scales.items():
                generators = outside(terms.coefficients, measured.survey.system, signal.names)
                rows += scale * signal.samples(count, self._random) @ generators
            return rows

        return sample

    def _measure(
        self, training: TrainingInput, wanted: ErrorWeights, last: Measurement | None
    ) -> tuple[ResidualTerms, Measurement | None]:
        """Estimate the residuals of the whole space. Only the first rank gets the measurement."""
        space, certifier, is_root = self.space, self.certifier, self.space.comm.rank == 0
        system, rotation = space.diagonalised()
        terms = ResidualTerms(space, rotation @ space.basis)
        with raise_on_all_ranks(space.comm):
            survey = self.survey(system, training, wanted) if is_root else None

        def measured() -> Measurement | None:
            certificate = certifier.certificate(terms, proven=False)
            return survey and Measurement(survey, Residuals(system, certificate, survey.duration))

        with self._report.stage("certify"):
            stale = measured()
            for matrix in certifier.norms:
                with raise_on_all_ranks(space.comm):
                    scales = _scales(stale, last, matrix) if stale else {}
                certifier.look_ahead(matrix, terms, self._sampler(stale, terms, scales))
            return terms, measured()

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
        depth = krylov_depth(digits, rate, sum(counts.values()), len(space), space.operators.size)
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


def _scales(stale: Measurement, last: Measurement | None, matrix: str) -> dict[Factor, float]:
    """Factors that bring the residuals that matter to a size of about one, in a dual norm.

    Their sizes are not known yet, so those of the ``last`` step stand in for them. Residuals at
    one instant are measured with M, and all others with K.
    """
    scales, factors = {}, stale.survey.factors
    is_comparable = last is not None and len(last.survey.factors) == len(factors)
    for index, factor in enumerate(factors):
        if (factor[1] == "strong") != (matrix == "mass"):
            continue
        norm = "strong" if matrix == "mass" else "energy"
        size, part = 0.0, 1.0
        if last and is_comparable:
            old = last.survey.factors[index]
            size, part = last.size((old[0], norm)), last.slope(old) * last.size(old)
        if not size:
            size, part = 1e-2 * stale.without_cancellation((factor[0], norm)), 1.0
        if size:
            scales[factor] = min(part, 1.0) / size
    return scales
