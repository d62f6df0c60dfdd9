"""Step 5: snapshots of the state, the adjoint and the adjoint's derivative."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..._dense.error.bound import fine_pieces
from ..._dense.error.residuals import Residual, adjoint_residual, state_residual
from ..._dense.model.dense import DenseSystem
from ..._dense.model.task import Task
from ..._dense.optimise.discrete import DiscreteProblem
from ..._dense.time import legendre
from ..._dense.time.piecewise import Piecewise
from ..._dense.time.schemes import Galerkin, Path


@dataclass(frozen=True)
class Snapshots:
    """State and adjoint in a system's coordinates, and the terms of their residuals."""

    state: Path
    adjoint: Path
    forward: Residual
    backward: Residual

    def weighted(self, state: float, adjoint: float, derivative: float) -> np.ndarray:
        """The snapshots as rows, each scaled by the root of its weight in time.

        Paths that are linear between nodes give their nodal values with trapezoid weights,
        and the difference quotients with the step as weight.
        """
        paths = self.state.continuous(), self.adjoint.continuous()
        nodes, weights = legendre.lobatto(paths[0].degree)
        at_nodes = np.sqrt(weights)[:, None] * legendre.values(nodes, paths[0].degree)
        rows = [path.like(at_nodes @ path.coefficients).rows() for path in paths]
        slopes = paths[1].derivative().rows()
        return np.concatenate([state * rows[0], adjoint * rows[1], derivative * slopes])


@dataclass(frozen=True)
class TrainingInput:
    """A problem, a control and a time grid, whose state and adjoint give the snapshots.

    Attributes:
        graded: Whether to grade the grid into the layers in time, as the error bound does.
        multiplier_load: What the limits' multipliers add to the adjoint's load on the readings.
    """

    task: Task
    scheme: Galerkin
    grid: np.ndarray
    control: Piecewise
    graded: bool = False
    multiplier_load: Piecewise | None = None

    def snapshots(self, system: DenseSystem) -> Snapshots:
        """Solve for state and adjoint in a reduced system."""
        grid = self.grid
        if self.graded:
            grid = fine_pieces(system, self.task, grid, self.control.breaks)
        problem = DiscreteProblem(system, self.task, self.scheme, grid)
        moments = problem.moments(self.control)
        state = problem.state(moments)
        extra = self.multiplier_load and problem.moments(self.multiplier_load)
        adjoint = problem.adjoint(state, moments, extra)
        output_load = problem.output_load(state, moments)
        output_load = output_load if extra is None else output_load + extra
        forward = state_residual(problem.source, moments, state.steps)
        backward = adjoint_residual(
            problem.target, output_load, self.scheme.coupling(state), adjoint.steps
        )
        return Snapshots(state=state, adjoint=adjoint, forward=forward, backward=backward)
