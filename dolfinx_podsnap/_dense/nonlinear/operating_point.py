"""The linear model that is nearest to a nonlinear one at one instant of its solution.

There the equations ``F(x, x', u, θ, t) = 0`` become ``C x' + A x = B u + G θ + c``, with the
derivatives of F and the constant c that makes the two agree. Coefficients that vary in time, such
as the shape of a moving torch, keep their values of that instant.
"""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._util import checks
from ..model.dense import DenseSystem
from ..model.profiles import Profiles
from ..model.system import Loads
from ..model.task import Task
from ..time.grids import read_times
from ..time.piecewise import Piecewise
from .equations import ReducedEquations
from .record import NonlinearRecord
from .terms import StageData

# The capacity's rate of change is a central difference over this share of the horizon.
_DIFFERENCE = 1e-6


@dataclass(frozen=True, kw_only=True)
class OperatingPoint:
    """A linear problem that starts at the instant, in the coefficients of the modes.

    Attributes:
        system: Its ``initial`` is the solution's state at that instant.
        task: Its source has the user's pairs, the Dirichlet values, the other profiles, and 1.
        control: The solution's control at that instant.
        shift: The K in the system's state ``x + K w``, for the modes x and the Dirichlet values w.
    """

    system: DenseSystem
    task: Task
    control: np.ndarray
    shift: np.ndarray


def linearised_at(record: NonlinearRecord, at: float) -> OperatingPoint:
    model, forcing, equations = record.model, record.model.forcing, record.model.equations
    t = float(read_times(checks.number("at", at), model.task.breaks))
    task, layout = model.task, model.task.layout
    state, control, walls = record.state(t), record.control(t), equations.walls
    profiles = np.concatenate([each(t) for each in forcing.profiles])
    data = StageData(
        times=np.array([t]),
        drives=np.append(control, forcing.drives(t))[None],
        amounts=(profiles * np.append(control, 1)[forcing.owners])[None],
        fields=np.array([[state], [0 * state]]),
    )
    capacity, stiffness, by_drive, rate = _derivatives(equations, data, _DIFFERENCE * task.duration)
    own, count = slice(walls, None), len(control)

    # Each input has a row of loads on the modes. A Dirichlet value w also loads them by -C w'. The
    # shifted state z = x + K w takes that up, with K = C⁻¹ times those columns of the capacity.
    shift = np.linalg.solve(capacity[own, own], capacity[own, :walls])
    of_walls = (stiffness[own, own] @ shift - stiffness[own, :walls]).T
    actuators = -by_drive[own, :count].T
    for index in range(count):
        is_its = forcing.owners == index
        actuators[index] += profiles[is_its] @ equations.loads[is_its, own]
    actuators[list(layout.controlled)] += of_walls[layout.moving :]
    given, pairs = forcing.profiles[1], task.source.pairs
    of_given = equations.loads[1 : 1 + given.size, own].copy()
    of_given[list(forcing.driving_pairs)] -= by_drive[own, count:].T
    unused = np.zeros((task.source.function.size - pairs - layout.moving, record.size))
    source = np.vstack([of_given[:pairs], of_walls[: layout.moving], unused, of_given[pairs:]])
    theta = Piecewise.stack([task.source.function, given.part(slice(pairs, None))])
    initial = state[own] + shift @ state[:walls]
    constant = capacity[own, own] @ rate[own] + stiffness[own, own] @ initial
    source = np.vstack([source, constant - control @ actuators - theta(t) @ source])
    theta = Piecewise.stack([theta, Piecewise.constant(task.breaks, 1.0)])

    inverse, loads = np.linalg.inv(capacity[own, own]), model.system.loads
    system = DenseSystem(
        stiffness=inverse @ stiffness[own, own],
        observation=model.system.observation[own, own],
        terminal=model.system.terminal[own, own],
        loads=Loads(
            actuators=actuators @ inverse.T,
            source=source @ inverse.T,
            target=loads.target[:, own],
            terminal_target=loads.terminal_target[:, own],
            outputs=loads.outputs[:, own],
        ),
        initial=initial,
        symmetric=False,
    )
    task = _with_source(task, theta, loads.outputs[:, own] @ shift)
    later = task.starting_at(t) if t < task.breaks[-1] else task
    return OperatingPoint(system=system, task=later, control=control, shift=shift)


def _derivatives(
    equations: ReducedEquations, data: StageData, lapse: float
) -> tuple[np.ndarray, np.ndarray, np.ndarray, np.ndarray]:
    """Those of F by the rate, the state and the drives; and the rate that makes F vanish."""
    own, rate = slice(equations.walls, None), np.zeros(equations.size)

    def jacobians(change: np.ndarray | float = 0.0) -> list[np.ndarray]:
        """By the state, the rate and the drives, and then the capacity that has an enthalpy."""
        size, moved = equations.size, replace(data, fields=data.fields + 0.0)
        moved.fields[:, 0] += [change + 0 * rate, rate]
        parts = [np.zeros((1, size, n)) for n in (size, size, data.drives.shape[1], size)]
        for term in equations.terms:
            term.add_jacobians(moved, [parts[3]] * 2 if term.integrand.gain else parts[:3])
        return [part[0] for part in parts]

    _, by_rate, _, stored = jacobians()
    capacity = equations.mass + by_rate + stored
    rate[own] = np.linalg.solve(capacity[own, own], -equations.residual(data)[0, own])
    by_state, _, by_drive, _ = jacobians()
    # An enthalpy's term C(x) x' has the derivative dC/dt by the state.
    by_state += (jacobians(lapse * rate)[3] - jacobians(-lapse * rate)[3]) / (2 * lapse)
    return capacity, equations.stiffness + by_state, by_drive, rate


def _with_source(task: Task, theta: Piecewise, seen_shift: np.ndarray) -> Task:
    """With more profiles after the source's own, and readings of the shifted state."""
    more, layout = theta.size - task.source.function.size, task.layout
    errors = np.pad(task.source.errors, [(0, 0), (0, more)])
    task = replace(task, source=Profiles(theta, errors, task.source.dropped, task.source.pairs))
    if (outputs := task.outputs) is None:
        return task
    by_source, feedthrough = np.pad(outputs.by_source, [(0, more), (0, 0)]), outputs.feedthrough + 0
    by_source[task.dirichlet_block(task.source)] -= seen_shift[:, : layout.moving].T
    feedthrough[:, list(layout.controlled)] -= seen_shift[:, layout.moving :]
    return replace(task, outputs=replace(outputs, by_source=by_source, feedthrough=feedthrough))
