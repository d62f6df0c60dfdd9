"""Measuring the residuals of a space: the dense work on the first rank, and the solves on all."""

from __future__ import annotations

from collections.abc import Callable
from typing import TypeVar, cast

import numpy as np

from ..._dense.error.certificate import Certificate
from ..._dense.error.residuals import Residuals, outside
from ..._dense.model.dense import DenseSystem
from ..._util.checkpoints import checkpoint
from ..parallel.ranks import raise_on_all_ranks
from .certify import Certifier, Sampler
from .residual_terms import ResidualTerms
from .snapshots import TrainingInput
from .space import KrylovSpace
from .targets import ErrorWeights, Factor, Measurement, Survey

T = TypeVar("T")


class Meter:
    """Every method is collective, unless it says otherwise.

    A `Measurement` is large, so only the first rank has it. The others hold None in its place.

    Attributes:
        fastest: About the highest rate of decay on the mesh, in 1/time.
    """

    def __init__(self, space: KrylovSpace, certifier: Certifier) -> None:
        self._space, self._certifier = space, certifier
        self.fastest = space.operators.matrices.definiteness.diagonal_ratio("stiffness")
        self._random = np.random.default_rng(0)

    def on_first_rank(self, compute: Callable[[], T]) -> T:
        """Like `on_root`, but the result is not shared."""
        with raise_on_all_ranks(self._space.comm):
            return cast("T", compute() if self._space.comm.rank == 0 else None)

    def survey(self, system: DenseSystem, training: TrainingInput, wanted: ErrorWeights) -> Survey:
        """Take snapshots in a reduced system. Not collective."""
        checkpoint(0.08 * len(training.grid) * system.size)  # in the units of `riccati.sweep_work`
        return Survey(
            system=system,
            snapshots=training.snapshots(system),
            wanted=wanted,
            gauge=Certificate({}, self._certifier.constants, system.symmetric),
            duration=training.task.duration,
            fastest=self.fastest,
        )

    def measure(
        self, training: TrainingInput, wanted: ErrorWeights, last: Measurement | None
    ) -> tuple[ResidualTerms, Measurement]:
        """Estimate the residuals of the whole space. The ``last`` ones give their scale."""
        space, certifier = self._space, self._certifier
        system, rotation = space.diagonalised()
        terms = ResidualTerms(space, rotation @ space.basis)
        survey = self.on_first_rank(lambda: self.survey(system, training, wanted))

        def measured() -> Measurement:
            certificate = certifier.certificate(terms, proven=False)
            residuals = Residuals(system, certificate, training.task.duration)
            return self.on_first_rank(lambda: Measurement(survey, residuals))

        with space.operators.work.report.stage("certify"):
            stale, size = measured(), len(space.pool)
            for matrix in certifier.norms:
                scales = self.on_first_rank(lambda: _scales(stale, last, matrix))  # noqa: B023
                certifier.look_ahead(matrix, terms, self._sampler(system, terms, scales))
            return terms, stale if len(space.pool) == size else measured()

    def sharpen(self, system: DenseSystem, terms: ResidualTerms, measured: Measurement) -> None:
        """Solve for the defects that would spoil the bound of a basis that has been ``measured``.

        A defect may be as large as its residual is, or as its target allows that to be.
        """

        def scale(factor: Factor) -> float:
            slope, per_defect = measured.slope(factor), self._certifier.per_defect(factor[1])
            return per_defect * slope / max(slope * measured.size(factor), 1)

        scales = self.on_first_rank(
            lambda: {each: scale(each) for each in measured.survey.factors if each[1] != "strong"}
        )
        self._certifier.sharpen(terms, self._sampler(system, terms, scales))

    def _sampler(
        self, system: DenseSystem, terms: ResidualTerms, scales: dict[Factor, float]
    ) -> Sampler:
        """Mixes residuals of the system, each times its scale. Not collective."""

        def sample(count: int) -> np.ndarray:
            rows = np.zeros((count, terms.size))
            for (signal, _), scale in scales.items():
                generators = outside(terms.coefficients, system, signal.names)
                rows += scale * signal.samples(count, self._random) @ generators
            return rows

        return sample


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
