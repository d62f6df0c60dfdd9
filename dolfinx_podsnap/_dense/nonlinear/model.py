"""A reduced nonlinear model: its equations, its cost and its data, with no mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..model.dense import DenseSystem
from ..model.task import Task
from ..time.piecewise import Piecewise
from .equations import Forcing, ReducedEquations


@dataclass(frozen=True, eq=False, kw_only=True)
class ReducedModel:
    """All four act on the same n coordinates: the Dirichlet values that vary, and then the modes.

    Attributes:
        system: Only its cost and its readings count. Its stiffness is zero.
    """

    equations: ReducedEquations
    forcing: Forcing
    system: DenseSystem
    task: Task

    def with_load(self, load: Piecewise) -> ReducedModel:
        """Add ``load(t)``, which has a component for each equation, to the right-hand side."""
        equations, forcing = self.equations, self.forcing
        loads = np.vstack([equations.loads, np.eye(equations.size)])
        owners = np.append(forcing.owners, np.full(equations.size, -1))
        forcing = replace(forcing, profiles=[*forcing.profiles, load], owners=owners)
        return replace(self, equations=replace(equations, loads=loads), forcing=forcing)

    def rotated(self, rotation: np.ndarray) -> ReducedModel:
        """In the coordinates ``x @ rotation``, for a rotation that keeps the Dirichlet values."""
        old, system = self.equations, self.system

        def turned(matrix: np.ndarray) -> np.ndarray:
            return rotation.T @ matrix @ rotation

        equations = replace(
            old,
            mass=turned(old.mass),
            stiffness=turned(old.stiffness),
            loads=old.loads @ rotation,
            terms=[
                replace(t, basis=t.basis @ rotation, tests=t.tests @ rotation) for t in old.terms
            ],
            initial=old.initial @ rotation,
        )
        system = replace(
            system,
            observation=turned(system.observation),
            terminal=turned(system.terminal),
            loads=system.loads.tested_with(rotation.T),
            initial=equations.initial,
        )
        return replace(self, equations=equations, system=system)
