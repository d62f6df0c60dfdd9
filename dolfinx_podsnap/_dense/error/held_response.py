"""The reduced response to held controls, and the gradient of its cost."""

from __future__ import annotations

import numpy as np

from ..model.dense import DenseSystem
from ..model.task import Task
from ..time.grids import JUMP
from ..time.piecewise import Piecewise, merge

# Each piece after a jump is this many times as long as the one before.
_GRADING = 4


def graded_offsets(system: DenseSystem, length: float, ratio: float = _GRADING) -> np.ndarray:
    """Times below ``length`` that fall by ``ratio``, until they resolve the fastest mode."""
    fastest = np.abs(system.stiffness).sum(axis=1).max(initial=0)
    count = np.log(max(fastest * length / 2, 1)) / np.log(ratio)
    return length / ratio ** np.arange(1.0, min(np.ceil(count), 36 / np.log2(ratio)) + 1)


def graded_pieces(system: DenseSystem, task: Task, holds: np.ndarray) -> np.ndarray:
    """Pieces on which the data are polynomials, graded into the layer after each jump."""
    jumps = task.source.function.jumps(JUMP)
    # The jumps of a long measured series are left to the error bound, which refines where needed.
    starts = holds if len(jumps) > len(holds) else merge(holds, jumps)
    widths = np.diff(starts)
    offsets = graded_offsets(system, widths.max())
    return task.partition(starts, (starts[:-1, None] + offsets)[offsets < widths[:, None] / 2])


def respond_on(
    system: DenseSystem, task: Task, control: Piecewise, pieces: np.ndarray, degree: int
) -> Piecewise:
    """The continuous state, by dG of this degree or that of the source, if that is higher."""
    signals = Piecewise.stack([task.source.function, control]).on(pieces, degree)
    load = signals @ np.vstack([system.loads.source, system.loads.actuators])
    return system.march(load, system.initial).continuous()


def cost_derivatives(
    system: DenseSystem, task: Task, control: Piecewise, state: Piecewise
) -> tuple[Piecewise, Piecewise, np.ndarray]:
    """The running cost's derivatives in the state and in the control; and the terminal cost's."""
    loads, outputs = system.loads, task.outputs
    load = system.observe(state) - task.target.function @ loads.target
    direct = control * task.alphas
    if outputs is not None:
        readings = task.readings(state @ loads.outputs.T, control)
        load += outputs.output_load(readings, control) @ loads.outputs
        direct += outputs.direct(readings)
    return load, direct, system.weigh_final(state.ends[-1]) - loads.terminal_target[0]


def by_hold(function: Piecewise, holds: np.ndarray) -> np.ndarray:
    """The integral of each component over each hold."""
    return function.project(holds, 0).coefficients[:, 0] * np.diff(holds)[:, None]


def cost_gradient(
    system: DenseSystem, task: Task, control: Piecewise, state: Piecewise
) -> tuple[np.ndarray, Piecewise]:
    """The reduced cost's gradient in a table, of shape (N, m), and the defect of its adjoint."""
    load, direct, last = cost_derivatives(system, task, control, state)
    # The adjoint has a layer before T, and before each jump of a target.
    jumps = [function.jumps(JUMP) for function in task.data[1:]]
    ends = np.concatenate([state.breaks[-1:], *jumps])[: len(control.widths)]
    layers = ends[:, None] - graded_offsets(system, task.duration, 2)
    load = load.on(merge(load.breaks, layers.ravel()))
    adjoint = system.march(load, last, backward=True).continuous()
    gradient = by_hold(adjoint @ system.loads.actuators.T + direct, control.breaks)
    return gradient, load + adjoint.derivative() - adjoint @ system.stiffness
