"""The refiners of the basis and of the data, which all linear calls on a mesh share."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any, Generic, TypeVar

import numpy as np

from ..._dense.model.task import Task
from ..._dense.time.piecewise import Piecewise
from ..._dense.time.schemes import Galerkin
from ..basis.builder import BasisBuilder
from ..basis.reduction import (
    Decomposition,
    ModelOnMesh,
    Reduction,
    model_of,
    pod_of_span,
    reduce,
    with_proof,
)
from ..basis.snapshots import TrainingInput
from ..basis.space import KrylovSpace
from ..basis.targets import ErrorWeights
from .data_accuracy import DataAccuracy

# One refinement asks for at least twice the accuracy, or it would gain too little to count, and for
# at most a hundred times, since the weights of a far-off result are not to be trusted.
_FACTORS = 0.01, 0.5
# Snapshots take a higher degree in time than any scheme, so that they see what the bound will.
_SNAPSHOT_DEGREE = 4


@dataclass(frozen=True, kw_only=True)
class Discretisation:
    """A time grid and a reduced problem.

    Attributes:
        pod: Of the reduction's basis. It is None for a rough basis, which is the whole Krylov space
            at an early stage: enough to find the control and its grid, but not to bound its error.
        snapshot_grid: The times at which the basis took its snapshots.
        margin: The factor on the errors that the basis is asked to keep. It falls below 1 when
            the bound shows that they were not enough.
    """

    grid: np.ndarray
    reduction: Reduction
    pod: Decomposition | None
    snapshot_grid: np.ndarray
    margin: float = 1.0

    @property
    def is_rough(self) -> bool:
        return self.pod is None


@dataclass(frozen=True)
class Demand:
    """What a basis is built for.

    Attributes:
        training: The control and the times of its snapshots.
        weights: The weight of each error, given the size of the space so far.
    """

    training: TrainingInput
    weights: Callable[[int], ErrorWeights]


D = TypeVar("D", bound=Discretisation)
X = TypeVar("X")


def training_input(
    task: Task,
    grid: np.ndarray,
    control: Piecewise,
    output_load: Piecewise | None = None,
    degree: int = 0,
) -> TrainingInput:
    """Snapshots of a control, by dG of at least ``degree`` on ``grid``, graded into the layers.

    ``output_load`` is what the multipliers of limits add to the adjoint's load on the readings.
    """
    degree = max(_SNAPSHOT_DEGREE, degree, *(function.degree for function in task.data))
    return TrainingInput(
        task, Galerkin(degree), grid, control, graded=True, multiplier_load=output_load
    )


def rough_reduction(builder: BasisBuilder, demand: Demand, *, proven: bool = True) -> Reduction:
    """Grow the Krylov space for ``demand``, and `reduce` to all of it. Collective."""
    space = builder.growth.space
    with space.operators.work.report.stage("snapshots"):
        builder.growth.grow(demand.training, demand.weights)
        return reduce(builder.growth, proven=proven)


@dataclass
class BasisRefiner(Generic[D, X]):
    """Takes new snapshots for the latest result, and builds a basis from them. Collective.

    Attributes:
        demand: Gives what a result asks of the basis, for a margin, or of a rough basis for None.
    """

    builder: BasisBuilder
    demand: Callable[[X, float | None], Demand]
    cause: str = "basis"

    @property
    def space(self) -> KrylovSpace:
        return self.builder.growth.space

    def refine(self, discretisation: D, result: X, factor: float) -> D:
        if discretisation.is_rough:
            return self._built(discretisation, result, 1.0)
        # The first basis was built for an earlier control, so new snapshots mend most of it.
        least = _FACTORS[1] if discretisation.margin == 1 else _FACTORS[0]
        margin = discretisation.margin * float(np.clip(factor, least, _FACTORS[1]))
        return self._built(discretisation, result, margin)

    def rebuilt(self, discretisation: D, result: X) -> D:
        """As accurate as it was, for operators that have changed."""
        if not discretisation.is_rough:
            return self._built(discretisation, result, discretisation.margin)
        proven = discretisation.reduction.unproven is None
        reduction = rough_reduction(self.builder, self.demand(result, None), proven=proven)
        return replace(discretisation, reduction=reduction, snapshot_grid=discretisation.grid)

    def model(self, found: D, state: Piecewise, grid: np.ndarray, guess: Piecewise) -> ModelOnMesh:
        """The model that the user gets. Its first solve starts from ``grid`` and ``guess``.

        A loop that was stopped early ends on a rough basis, which takes the POD of ``state``.
        """
        with self.space.operators.work.report.stage("pod"):
            pod = found.pod or pod_of_span(self.space, found.reduction, state)
            reduction = with_proof(self.builder.growth, found.reduction)
            return model_of(self.space, reduction, pod, grid, guess)

    def _built(self, discretisation: D, result: X, margin: float) -> D:
        demand = self.demand(result, margin)
        reduction, pod = self.builder.fit(demand.training, demand.weights)
        grid = discretisation.grid
        return replace(
            discretisation, reduction=reduction, pod=pod, snapshot_grid=grid, margin=margin
        )


@dataclass
class DataRefiner:
    """Samples in time, more finely, the loads that are no sum of products. Collective."""

    accuracy: DataAccuracy
    basis: BasisRefiner
    cause: str = "data"

    def refine(self, discretisation: D, result: Any, factor: float) -> D | None:
        space = self.basis.space
        operators = self.accuracy.tightened(space.operators, float(np.clip(factor, *_FACTORS)))
        if operators is None:
            return None
        space.take_operators(operators)
        return self.basis.rebuilt(discretisation, result)
