"""Step 5: snapshots of the state, the adjoint and the adjoint's derivative on the fine mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

from .._optimise.discrete import DiscreteProblem
from .._time import legendre
from .._time.piecewise import Piecewise
from .._time.schemes import Galerkin
from .growth import Growth, Importance
from .krylov import KrylovSpace


@dataclass(frozen=True)
class Snapshots:
    """State and adjoint, in the coordinates of the `KrylovSpace`."""

    state: Piecewise
    adjoint: Piecewise

    def weighted(self, state: float, adjoint: float, derivative: float) -> np.ndarray:
        """The snapshots as rows, each scaled by the root of its weight in time.

        Paths that are linear between nodes give their nodal values with trapezoid weights,
        and the difference quotients with the step as weight.
        """
        nodes, weights = legendre.lobatto(self.state.degree)
        at_nodes = np.sqrt(weights)[:, None] * legendre.values(nodes, self.state.degree)
        rows = [
            path.like(at_nodes @ path.coefficients).rows() for path in (self.state, self.adjoint)
        ]
        slopes = self.adjoint.derivative().rows()
        return np.concatenate([state * rows[0], adjoint * rows[1], derivative * slopes])


def take_snapshots(
    space: KrylovSpace,
    scheme: Galerkin,
    grid: np.ndarray,
    control: Piecewise,
    importance: Callable[[Piecewise, Piecewise], Importance],
) -> Snapshots:
    """Solve for state and adjoint, growing the space until their residuals are small.

    Args:
        space: Where to solve. Collective on its ranks.
        scheme, grid: How to solve.
        control: What drives the state.
        importance: Says, given state and adjoint, which errors are small enough. Growth also
            ends where round-off stops it from helping.
    """
    growth = Growth(space)
    while True:
        system, rotation = space.diagonalised()
        problem = DiscreteProblem(system, space.operators.task, scheme, grid)
        moments = problem.moments(control)
        state = problem.state(moments)
        adjoint = problem.adjoint(state)
        if space.is_full:
            break
        wanted = importance(state.steps, adjoint.steps)
        if not growth.step(problem, moments, state @ rotation, adjoint @ rotation, wanted):
            break
    rotation = np.pad(rotation, [(0, 0), (0, len(space) - len(rotation))])
    return Snapshots(state.continuous() @ rotation, adjoint.continuous() @ rotation)
