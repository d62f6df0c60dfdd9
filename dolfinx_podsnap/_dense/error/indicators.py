"""Which steps cause the bound's share of time. These are estimates, used only to refine."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..model.dense import DenseSystem
from ..model.task import Task
from ..time.piecewise import Piecewise, containing, sum_by_step


@dataclass(frozen=True)
class TimeError:
    """The parts of the bound that the time grid causes, on the pieces of the error equations.

    Attributes:
        state_correction: The state's error, if the adjoint was driven with it removed.
        perturbation: ``ζ / α``, for the least change ζ in the gradient that makes u optimal.
        computed: The size of the part that the error equations gave.
        defects: For each part that the error equations left, its size, and numbers in proportion
            to each piece's share of its square.
    """

    state_residual: Piecewise
    state_correction: Piecewise | None
    adjoint_residual: Piecewise
    perturbation: Piecewise
    computed: float
    defects: list[tuple[float, np.ndarray]]


def indicators(system: DenseSystem, task: Task, grid: np.ndarray, error: TimeError) -> np.ndarray:
    """The squared error that each step causes, locally or further on."""
    pieces = error.state_residual.breaks
    parts = [(size, sum_by_step(grid, pieces, squares)) for size, squares in error.defects]
    parts.append((error.computed, _local_errors(system, task, grid, error)))
    # Each part's size is known, so only its spread over the steps is estimated.
    return sum((size**2 * x / x.sum() for size, x in parts if x.any()), np.zeros(len(grid) - 1))


def _local_errors(
    system: DenseSystem, task: Task, grid: np.ndarray, error: TimeError
) -> np.ndarray:
    """Restarting the error equations at each node separates a step's own error from the rest."""
    pieces, zeta = error.state_residual.breaks, error.perturbation
    zero, rates = np.zeros(system.size), system.rates
    observed = system.observed(task.sensor_scales)
    actuators = task.scales[:, None] * system.loads.actuators

    def lasting(time: np.ndarray) -> np.ndarray:
        """About ``∫ exp(-2 rate t) dt`` over each time, for each mode."""
        return time[:, None] / (1 + 2 * rates * time[:, None])

    # An error in the adjoint counts only where the control is free to follow it.
    free = zeta.coefficients.any(axis=1)
    freedom = zeta.widths @ free / task.duration

    local = system.march(error.state_residual, zero, restarts=grid).steps
    carried, remaining = local.ends[np.searchsorted(pieces, grid[1:]) - 1], grid[-1] - grid[1:]
    weights = np.diag(observed) * lasting(remaining)
    weights += np.diag(system.terminal) * np.exp(-2 * rates * remaining[:, None])
    state, residual = np.sum(weights * carried**2, axis=1), error.adjoint_residual
    if error.state_correction is None:
        seen = np.sum(local.coefficients * (local @ observed).coefficients, axis=(1, 2))
        state = (state + sum_by_step(grid, pieces, local.widths * np.abs(seen))) * task.alpha / 4
    else:
        state *= freedom.max() * system.gain(task) ** 2
        residual = residual - (error.state_correction - local) @ observed

    local = system.march(residual, zero, backward=True, restarts=grid).steps
    in_gradient = (local @ actuators.T).on(zeta.breaks) * free[:, None]
    carried = local.starts[containing(pieces, grid[:-1])]
    to_gradient = freedom @ actuators**2 * lasting(grid[:-1] - grid[0])
    adjoint = sum_by_step(grid, in_gradient.breaks, in_gradient.squares()) + np.sum(
        to_gradient * carried**2, axis=1
    )

    # A small multiple of ‖ζ/α‖² on each step marks it even where the estimates above give zero.
    return (state + adjoint) / task.alpha**2 + 1e-4 * sum_by_step(grid, zeta.breaks, zeta.squares())
