"""The refiners of a nonlinear problem that need the mesh. `solve` and `plan` share them."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Protocol, TypeVar

import numpy as np

from ..._dense.nonlinear.marching import Breakdown
from ..loads.operators import Operators
from .reduction import Enrichment, ReducedOnMesh

T = TypeVar("T")

# A poor basis can itself make the steps break down, so this many richer ones are tried.
_RETRIES = 3


@dataclass(frozen=True)
class GridAndModel:
    """A time grid, and a basis with its quadrature."""

    grid: np.ndarray
    reduction: ReducedOnMesh


class Result(Protocol):
    """What the refiners need of a step's result."""

    @property
    def discretisation(self) -> GridAndModel:
        """The one that it solves, which is finer than the one asked for if that broke down."""

    @property
    def enrichment(self) -> Enrichment | None:
        """The richer model against which it was measured, if the mesh has been asked."""


@dataclass
class ReductionRefiner:
    """Moves to the step's richer model, if that was made richer mainly for this ``cause``."""

    cause: str

    def refine(self, _: GridAndModel, result: Result, factor: float) -> GridAndModel | None:
        current, enrichment = result.discretisation, result.enrichment
        if enrichment is None or enrichment.cause != self.cause or not current.reduction.can_grow:
            return None
        return replace(current, reduction=enrichment.richer)


@dataclass
class WorkingSetRefiner:
    """Gives the reduced model a reading for each dof that ``extended`` adds to the operators."""

    extended: Callable[[Operators], Operators]
    cause: str = "working set"

    def refine(self, _: GridAndModel, result: Result, factor: float) -> GridAndModel:
        model = result.discretisation.reduction
        model = model.with_operators(self.extended(model.space.operators))
        return replace(result.discretisation, reduction=model)


def despite_breakdowns(attempt: Callable[[ReducedOnMesh], T], model: ReducedOnMesh) -> T:
    """If the steps break down, enrich the model along the steps before, and try again."""
    for retries_left in reversed(range(_RETRIES + 1)):
        try:
            return attempt(model)
        except Breakdown as breakdown:
            is_exact = model.modes == model.space.operators.size
            error, motion = breakdown.error, breakdown.motion
        if not retries_left or not len(motion.stages) or (is_exact and model.generation):
            break
        model = model.enriched(motion).richer
    model.warn_of_fourth_powers(motion)
    raise error
