"""The basis of a call with ``prove=False``: a Krylov space, and an earlier stage of it.

It grows for the terms of the bound, as a proven basis does. It only stops much sooner.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..._dense.model.coarser import Coarser
from ..._dense.time.piecewise import Piecewise
from ..basis.reduction import ModelOnMesh, Reduction, reduce
from ..basis.snapshots import TrainingInput
from ..basis.targets import ErrorWeights
from .refiners import BasisRefiner, D, X

# The whole space has between these shares of the coarser one's bound. With a larger share their
# errors could be alike, and the difference would hide both. A smaller one extrapolates too far.
_NEAREST, _FURTHEST = 1 / 10, 1 / 100


@dataclass
class NestedBasisRefiner(BasisRefiner[D, X]):
    """Its discretisations stay rough: they use the whole space, and certify nothing. Collective.

    Attributes:
        slopes: Gives those of the bound, at any scale.
    """

    slopes: Callable[[], ErrorWeights] = field(kw_only=True)

    def first(self, training: TrainingInput) -> Reduction:
        """The first few vectors are never enough, and are not worth a comparison."""
        return self._grown(training, _NEAREST, _NEAREST / 3)

    def refine(self, discretisation: D, result: X, factor: float) -> D:
        coarser = discretisation.reduction.coarser
        assert coarser is not None
        # The present space becomes the coarser one, and its error is likely to be this share of its
        # estimate. The new estimate will be about that error, times the new space's own weight.
        likely = coarser.ratio / coarser.weight if coarser.ratio else 1.0
        needed = factor / likely
        ratio = float(np.clip(Coarser.ratio_for(needed), _FURTHEST, _NEAREST))
        ahead = max(needed / Coarser(coarser.rows, ratio).weight, _FURTHEST)
        reduction = self._grown(self.demand(result, None).training, ahead, ratio)
        return replace(discretisation, reduction=reduction, snapshot_grid=discretisation.grid)

    def rebuilt(self, discretisation: D, result: X) -> D:
        coarser = discretisation.reduction.coarser
        assert coarser is not None
        return replace(discretisation, reduction=self._nested(len(coarser.rows), coarser.ratio))

    def model(self, found: D, state: Piecewise, grid: np.ndarray, guess: Piecewise) -> ModelOnMesh:
        model = super().model(found, state, grid, guess)
        return replace(model, record=replace(model.record, coarser=found.reduction.coarser))

    def _grown(self, training: TrainingInput, ahead: float, ratio: float) -> Reduction:
        """Lower the bound by ``ahead`` for the coarser space, and by ``ratio`` beyond it."""
        growth = self.builder.growth
        with self.space.operators.work.report.stage("snapshots"):
            if ahead < 0.5:
                growth.lower(training, self.slopes(), ahead)
            size = len(self.space)
            ratio = growth.lower(training, self.slopes(), ratio)
            if ratio > 0.5 and len(self.space) < self.space.operators.size:
                # Growth has stalled, and two equal spaces would pass for an exact result.
                size = min(size, 3 * len(self.space) // 4)
            return self._nested(size, ratio)

    def _nested(self, size: int, ratio: float) -> Reduction:
        reduction = reduce(self.builder.growth, proven=False)
        rows = self.space.basis[:size] @ reduction.basis.T
        return replace(reduction, coarser=Coarser(rows, float(ratio)))
