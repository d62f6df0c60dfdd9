"""The `Dynamics` of a linear reduced problem."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from ..error.held_response import (
    by_hold,
    cost_derivatives,
    graded_offsets,
    graded_pieces,
    respond_on,
)
from ..linear.problem import ReducedProblem
from ..model.dense import DenseSystem
from ..model.exponential import Exponential
from ..model.task import Task
from ..specification.holds import held
from ..time import legendre
from ..time.grids import step_classes
from ..time.piecewise import Piecewise, containing, merge
from .dynamics import Linearisation
from .truncation import Balancing

# The first truncation leaves out this share of the controls' effects, a tenth of the default
# accuracy. Each call of `sharpen` divides it by 30, until the Gramians' round-off is reached.
_FIRST_TRUNCATION, _SHARPER, _LAST_TRUNCATION = 1e-4, 30, 1e-8
# dG of this degree on the graded pieces is right to about 1e-6 of a jump's effect.
_DEGREE = 5


class LinearDynamics:
    """Responds with the whole reduced model, and linearises with a truncated one.

    Args:
        reduced, holds: The problem, and the N + 1 ends of its holds.
        functionals: For each limit, the (k, n) rows on the state that it depends on.
        finer: Further times at which the response is to have breaks.
    """

    def __init__(
        self,
        reduced: ReducedProblem,
        holds: np.ndarray,
        functionals: Sequence[np.ndarray],
        finer: np.ndarray,
    ) -> None:
        self._reduced, self._holds = reduced, holds
        self._pieces = merge(graded_pieces(reduced.system, reduced.task, holds), finer)
        self._exponential = Exponential(reduced.system)
        self._outputs = [rows.T @ rows for rows in functionals]
        self._tolerance = _FIRST_TRUNCATION
        self._truncated: dict[bool, tuple[Linearisation, np.ndarray]] = {}

    def respond(self, table: np.ndarray) -> Piecewise:
        system, task = self._reduced.system, self._reduced.task
        return respond_on(system, task, held(self._holds, table), self._pieces, _DEGREE)

    def cost(self, table: np.ndarray, state: Piecewise) -> float:
        control = held(self._holds, table)
        return self._reduced.tracking(state, control) + self._reduced.task.control_cost(control)

    def linearise(self, table: np.ndarray, state: Piecewise, with_cost: bool) -> Linearisation:
        if with_cost not in self._truncated:
            self._truncated[with_cost] = self._truncate(with_cost)
        linearisation, expand = self._truncated[with_cost]
        if not with_cost:
            return linearisation
        gradient = self._gradient(table, state, linearisation.transitions, expand)
        return replace(linearisation, gradient=gradient)

    def _gradient(
        self, table: np.ndarray, state: Piecewise, transitions: np.ndarray, expand: np.ndarray
    ) -> np.ndarray:
        """The cost's gradient, with the whole model's misfit and the truncated one's derivative.

        The programme is then a least-squares problem itself. With the whole model's gradient, it
        would run off along directions in which the truncated Hessian has no curvature.
        """
        system, task, holds = self._reduced.system, self._reduced.task, self._holds
        load, direct, last = cost_derivatives(system, task, held(holds, table), state)
        # An adjoint that starts afresh on each hold gives the derivatives of that hold's cost.
        local = system.march(load, last, backward=True, restarts=holds[1:-1]).steps
        of_states = local.starts[local.breaks.searchsorted(holds[:-1])] @ expand.T
        stages = np.hstack([of_states, by_hold(local @ system.loads.actuators.T + direct, holds)])
        for hold in reversed(range(len(table) - 1)):
            stages[hold] += stages[hold + 1, : len(expand)] @ transitions[hold]
        return stages[:, len(expand) :]

    def sharpen(self) -> bool:
        if self._tolerance <= _LAST_TRUNCATION:
            return False
        self._tolerance, self._truncated = self._tolerance / _SHARPER, {}
        return True

    def _truncate(self, with_cost: bool) -> tuple[Linearisation, np.ndarray]:
        """The linearisation without its gradient, and the state that each coordinate stands for."""
        system, task, holds = self._reduced.system, self._reduced.task, self._holds
        size, controls, outputs = system.size, task.bounds.size, self._outputs
        if with_cost:
            outputs = [*outputs, system.observed(task.sensor_scales), system.terminal]
        # A model that is balanced for the shortest holds is stable on the longer ones too.
        length = float(np.diff(holds)[: max(len(holds) - 2, 1)].min())
        count = round(task.duration / length)
        balancing = Balancing(self._exponential, (size, controls), length, count, outputs)
        expand, project = balancing.truncated(self._tolerance)
        # Row j of `starts` is the (x, u) that entry j of w stands for.
        starts = np.zeros((len(expand) + controls, size + controls))
        starts[: len(expand), :size], starts[len(expand) :, size:] = expand, np.eye(controls)

        def rows(functionals: np.ndarray, times: np.ndarray) -> np.ndarray:
            offsets = times - holds[containing(holds, times)]
            return self._exponential.rows(functionals, offsets) @ starts.T

        lengths, index = step_classes(np.diff(holds))
        ends = self._states(starts, lengths)
        hessians = None
        if with_cost:
            hessians = self._running_hessians(starts, lengths)[index]
            hessians[-1] += ends[index[-1]] @ system.terminal @ ends[index[-1]].T
        transitions = (project @ ends.mT)[index]
        return Linearisation(transitions=transitions, rows=rows, hessians=hessians), expand

    def _states(self, starts: np.ndarray, offsets: np.ndarray) -> np.ndarray:
        """The state that each row of ``starts`` reaches after each offset, as (offsets, w, n)."""
        many = np.tile(starts, (len(offsets), 1)), np.repeat(offsets, len(starts))
        return self._exponential.states(*many).reshape(len(offsets), len(starts), -1)

    def _running_hessians(self, starts: np.ndarray, lengths: np.ndarray) -> np.ndarray:
        """The running cost's Hessian in w, for holds of each length, by graded Gauss quadrature."""
        system = self._reduced.system
        form = running_form(system, self._reduced.task)
        breaks = np.unique([0, *lengths, *graded_offsets(system, lengths[-1], 2)])
        (nodes, fit), parts = legendre.gauss(4), []
        both = np.tile(starts, (len(nodes), 1, 1))
        for left, width in zip(breaks, np.diff(breaks)):
            both[..., : system.size] = self._states(starts, left + width * nodes)
            parts.append(np.tensordot(width * fit[0], both @ form @ both.mT, 1))
        return np.cumsum(parts, axis=0)[breaks.searchsorted(lengths) - 1]


def running_form(system: DenseSystem, task: Task) -> np.ndarray:
    """The matrix of the running cost's quadratic part in (x, u)."""
    cross, direct = np.zeros((system.size, task.bounds.size)), np.diag(task.alphas)
    if task.outputs is not None:
        cross, direct = system.loads.outputs.T @ task.outputs.cross, direct + task.outputs.gram
    return np.block([[system.observed(task.sensor_scales), cross], [cross.T, direct]])
