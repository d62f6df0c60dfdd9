"""A basis to a tolerance: grow the space, keep the fewest POD modes that will do, and certify."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..._dense.error.residuals import Residuals
from ..._dense.linear.problem import ReducedProblem
from ..._dense.model.dense import DenseSystem
from ..parallel.blocks import EPS
from ..parallel.ranks import on_root
from .growth import Growth
from .pod import Truncation
from .reduction import Decomposition, Reduction, pod_of, project
from .residual_terms import ResidualTerms
from .snapshots import TrainingInput
from .targets import ErrorWeights, Measurement
from .weighting import weighted_snapshots

# The modes may miss, by this factor, the targets that the whole space has met.
_TRUNCATION = 1.5
# Each trial of the bisection solves a reduced model, which costs more with more modes and time
# points. So it stops at a bracket narrower than max(modes/700, points/5000) of its upper end.
_MANY_MODES, _MANY_POINTS = 700, 5000


@dataclass
class BasisBuilder:
    """Fits bases to one training input after another. Collective."""

    growth: Growth
    _earlier: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def fit(
        self, training: TrainingInput, wanted: Callable[[int], ErrorWeights]
    ) -> tuple[Reduction, Decomposition]:
        """A certified model, and its POD in L². ``wanted`` is as for `Growth.grow`."""
        growth, space = self.growth, self.growth.space
        report, comm = space.operators.work.report, space.comm
        with report.stage("snapshots"):
            excess, whole = growth.grow(training, wanted)
        with report.stage("pod"):
            rotation = space.diagonalised()[1]
            # Earlier snapshots stay, or the optimiser could return to what they ruled out.
            earlier = np.pad(self._earlier, [(0, 0), (0, len(space) - self._earlier.shape[1])])
            self._earlier = on_root(
                comm, lambda: weighted_snapshots(whole, earlier @ rotation.T) @ rotation
            )
            pod = pod_of(space, self._earlier, Truncation(), "L2", EPS / 10)
            allowed = _TRUNCATION * excess
            count = on_root(comm, lambda: self._fewest(pod, training, whole, allowed))
        pod = pod.leading(count)
        return certified(growth, training, whole, pod.modes, wanted(len(space))), pod

    def _fewest(
        self, pod: Decomposition, training: TrainingInput, whole: Measurement, allowed: float
    ) -> int:
        """The least number of modes that miss no target by more than ``allowed``, by bisection."""
        enough, too_few = len(pod.modes), -1
        slack = min(max(enough / _MANY_MODES, len(training.grid) / _MANY_POINTS), 0.4)
        while enough - too_few > max(1, slack * enough):
            count = min((2 * enough) // 3 if too_few < 0 else (too_few + enough) // 2, enough - 1)
            system, basis = project(self.growth.space, pod.modes[:count])
            found = _restricted(self.growth, training, whole, system, basis, whole.survey.wanted)
            if count and max(found.excesses.values(), default=0) <= allowed:
                enough = count
            else:
                too_few = count
        return enough


def certified(
    growth: Growth,
    training: TrainingInput,
    whole: Measurement,
    modes: np.ndarray,
    wanted: ErrorWeights,
) -> Reduction:
    """The problem on the span of some modes, with a certificate that is sharp for the targets.

    Collective. ``whole`` is the measurement of the whole space, which only the first rank has.
    """
    space = growth.space
    with space.operators.work.report.stage("certify"):
        system, basis = on_root(space.comm, lambda: project(space, modes))
        terms = ResidualTerms(space, basis @ space.basis)
        measured = growth.meter.on_first_rank(
            lambda: _restricted(growth, training, whole, system, basis, wanted)
        )
        growth.meter.sharpen(system, terms, measured)
        certificate = growth.certifier.certificate(terms, proven=True)
    return Reduction(ReducedProblem(system, certificate, space.operators.task), terms.basis)


def _restricted(
    growth: Growth,
    training: TrainingInput,
    whole: Measurement,
    system: DenseSystem,
    basis: np.ndarray,
    wanted: ErrorWeights,
) -> Measurement:
    """The residuals of the system on a subspace, whose basis is in the space's coordinates."""
    rows, certificate = basis @ growth.space.diagonalised()[1].T, whole.residuals.certificate
    on_basis = ("mass", "stiffness", "transposed", "observation", "terminal")
    coordinates = {
        norm: {name: rows @ part if name in on_basis else part for name, part in terms.items()}
        for norm, terms in certificate.riesz_coordinates.items()
    }
    survey = growth.meter.survey(system, training, wanted)
    certificate = replace(certificate, riesz_coordinates=coordinates)
    return Measurement(survey, Residuals(system, certificate, survey.duration))
