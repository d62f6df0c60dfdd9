"""How closely the data are followed in time: sampled loads, and long series of measurements."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._dense.adapt.budget import SHARES
from ..._dense.model.long_series import coarsened
from ..._dense.model.profiles import L2, Profiles
from ..._dense.time.piecewise import Piecewise
from ..loads.operators import Operators, assemble
from ..parallel.workspace import Workspace
from ..statement.statement import Statement

# Finer fits are round-off. Coarser ones save little, and a small α would soon call for a finer one.
_FINEST, _COARSEST = 1e-14, 1e-5
# A fit that missed its tolerance by this factor ran out of pieces, and would miss any other.
_OUT_OF_PIECES = 1e3


@dataclass
class DataAccuracy:
    """The relative accuracy to which data are fitted in time.

    Attributes:
        tol: That accuracy.
        sensor_targets: As they were before any coarsening, once `assemble` has run.
    """

    tol: float
    sensor_targets: Profiles | None = None

    @classmethod
    def for_tolerance(cls, tol: float) -> DataAccuracy:
        """A first guess. The bound says later if it is not enough."""
        return cls(float(np.clip(SHARES["data"] * (tol or 1e-6), _FINEST, _COARSEST)))

    def assemble(self, problem: Statement, work: Workspace) -> Operators:
        """The problem's operators, with data of this accuracy. Collective."""
        operators = assemble(problem, work, self.tol)
        if operators.task.outputs is not None:
            self.sensor_targets = operators.task.outputs.targets
        return self._with_long_series_coarsened(operators)

    def tightened(self, operators: Operators, factor: float) -> Operators | None:
        """With the data followed more closely, or None if that does not help. Collective."""
        before = achieved = _misfit(operators)
        while self.tol > _FINEST and 0 < achieved < _OUT_OF_PIECES * self.tol:
            self.tol = max(min(self.tol, achieved) * factor**2, _FINEST)
            operators = self._with_long_series_coarsened(operators.resampled(self.tol))
            if (achieved := _misfit(operators)) < before / 2:
                return operators
        return None

    def _with_long_series_coarsened(self, operators: Operators) -> Operators:
        task = operators.task
        # A Dirichlet value is part of the state itself, and both loads must hold the same one.
        if not task.layout.moving:
            source, target = coarsened(task.source, self.tol), coarsened(task.target, self.tol)
            task = replace(task, source=source, target=target)
        if task.outputs is not None and self.sensor_targets is not None:
            targets = _padded(coarsened(self.sensor_targets, self.tol), len(task.outputs.weights))
            task = replace(task, outputs=replace(task.outputs, targets=targets))
        return replace(operators, task=task)


def _padded(profiles: Profiles, size: int) -> Profiles:
    """With zero targets for the readings that the working set has added."""
    extra = size - profiles.function.size
    zeros = Piecewise.constant(profiles.function.breaks, np.zeros(extra))
    errors = np.pad(profiles.errors, [(0, 0), (0, extra)])
    return replace(profiles, function=Piecewise.stack([profiles.function, zeros]), errors=errors)


def _misfit(operators: Operators) -> float:
    """The largest relative error of a datum: by sampling and compression, or by coarsening."""
    task, ratios = operators.task, [0.0]
    for load in (task.source, task.target, *([task.outputs.targets] if task.outputs else [])):
        if size := load.function.norm():
            ratios.append(load.dropped / (size * np.sqrt(task.duration)))
            ratios.append(float(np.linalg.norm(load.errors[L2])) / size)
    return max(ratios)
