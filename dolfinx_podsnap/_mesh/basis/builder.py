"""Steps 5 and 6 to a tolerance: grow the space, and keep the fewest POD modes that will do."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field

import numpy as np

from ..._dense.error.residuals import Residuals
from ..parallel.blocks import EPS
from ..parallel.ranks import on_root
from .growth import Growth
from .pod import Truncation
from .reduction import Decomposition, Reduction, pod_of, reduce
from .snapshots import TrainingInput
from .targets import ErrorWeights, MeasuredResidual, excesses
from .weighting import weighted_snapshots

_TRUNCATION = 1.5  # by how much the modes may miss the needs that the whole space met
_START = 0.25  # of the error allowed at any one time, for that of the initial value
# A trial costs more with more modes and points. The share to which the least number of modes is
# sought is that number over the first of these, or the number of points over the second.
_NEAR_ENOUGH, _LONG_GRID = 700, 5000


@dataclass
class BasisBuilder:
    """Fits bases to one drive after another. Collective."""

    growth: Growth
    _earlier: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def fit(
        self, drive: TrainingInput, wanted: Callable[[int], ErrorWeights]
    ) -> tuple[Reduction, Decomposition]:
        """The model, and its POD in L². ``wanted`` is as for `Growth.grow`."""
        space, report = self.growth.space, self.growth.space.operators.work.report
        with report.stage("snapshots"):
            excess = self.growth.grow(drive, wanted)
        with report.stage("pod"):
            importance, rotation = wanted(len(space)), space.diagonalised()[1]
            earlier = np.pad(self._earlier, [(0, 0), (0, len(space) - self._earlier.shape[1])])
            # Earlier snapshots stay, or the optimiser could return to what they ruled out.
            rows = on_root(
                space.comm,
                lambda: weighted_snapshots(*self.growth.survey, earlier @ rotation.T) @ rotation,
            )
            self._earlier = rows
            pod = pod_of(space, rows, Truncation(), "L2", EPS / 10)
            allowed = _TRUNCATION * max(excess, 1.0)
            reduction = on_root(space.comm, lambda: self._fewest(pod, drive, importance, allowed))
        return reduction, pod.leading(reduction.reduced.size)

    def _fewest(
        self, pod: Decomposition, drive: TrainingInput, wanted: ErrorWeights, allowed: float
    ) -> Reduction:
        """Bisect on the number of modes."""
        enough, too_few, best = len(pod.modes), -1, None
        slack = min(max(enough / _NEAR_ENOUGH, len(drive.grid) / _LONG_GRID), 0.4)
        while enough - too_few > max(1, slack * enough):
            count = min((2 * enough) // 3 if too_few < 0 else (too_few + enough) // 2, enough - 1)
            trial = reduce(self.growth, pod.modes[:count])
            system = trial.reduced.system
            residuals = Residuals(system, trial.reduced.certificate, drive.task.duration)
            needs = self.growth.needs(system, drive.snapshots(system), wanted)
            # Limits hold from the first instant on, before the equation has smoothed anything.
            start = np.linalg.norm(residuals.outside("strong", "initial")) * bool(drive.task.limits)
            if (
                count
                and start * wanted.final_state <= _START
                and excesses([MeasuredResidual(need, residuals) for need in needs]).max(initial=0)
                <= allowed
            ):
                enough, best = count, trial
            else:
                too_few = count
        return best or reduce(self.growth, pod.modes)
