"""How finely to sample the data that are no sum of products."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..loads.operators import Operators

_FIRST = 1e-2  # of the tolerance; the bound says later if that is not enough
_FINEST, _COARSEST = 1e-14, 1e-5
_OUT_OF_PIECES = 1e3  # a fit that missed its tolerance by this much would miss a tighter one too


@dataclass
class DataAccuracy:
    """The relative accuracy ``tol`` to which loads are fitted in time."""

    tol: float

    @classmethod
    def for_tolerance(cls, tol: float) -> DataAccuracy:
        return cls(float(np.clip(_FIRST * (tol or 1e-6), _FINEST, _COARSEST)))

    def tightened(self, operators: Operators, factor: float) -> Operators | None:
        """With the data sampled more finely, or None if that does not help. Collective."""
        before, achieved = _misfit(operators)
        while self.tol > _FINEST and 0 < achieved < _OUT_OF_PIECES * self.tol:
            self.tol = max(min(self.tol, achieved) * factor**2, _FINEST)
            operators = operators.resampled(self.tol)
            after, achieved = _misfit(operators)
            if after < before / 2:
                return operators
        return None


def _misfit(operators: Operators) -> tuple[float, float]:
    """What the fits of the loads miss: in all, and relative to the load that is worst off."""
    task = operators.task
    loads = [load for load in (task.source, task.target) if load.dropped]
    sizes = [load.function.norm() * np.sqrt(task.duration) for load in loads]
    worst = max((load.dropped / size for load, size in zip(loads, sizes) if size), default=0)
    return sum(load.dropped for load in loads), worst
