"""The response of a nonlinear model to a table of held controls, and its derivatives."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from ..optimise.discrete import DiscreteProblem
from ..plan.dynamics import Linearisation
from ..plan.linear import running_form
from ..specification.holds import held
from ..time import legendre
from ..time.piecewise import Piecewise, containing, sum_by_step
from ..time.schemes import Galerkin
from .collocation import StageTrajectory, Steps
from .linearised import actuators, step_matrices
from .marching import Breakdown, carried_on, march
from .model import ReducedModel

SCHEME = Galerkin(2)
"""Radau IIA with three stages, which has order 5 at the steps' ends and damps every stiff mode."""


@dataclass(frozen=True, eq=False)
class Response(Piecewise):
    """A state in time that remembers the stages from which it was made."""

    motion: StageTrajectory

    @classmethod
    def of(cls, motion: StageTrajectory) -> Response:
        return cls(motion.state.breaks, motion.state.coefficients, motion)


class HeldDynamics:
    """The `Dynamics` of a nonlinear model. Its methods raise a `Breakdown` if the steps fail.

    Args:
        model, holds: The equations, and the N + 1 ends of the holds.
        grid: The time steps, which include the holds' ends. Steps that fail are split for good.
        rtol: The accuracy of each step.
        guess: A state in time from which Newton's method starts, in this basis.
    """

    def __init__(
        self,
        model: ReducedModel,
        holds: np.ndarray,
        grid: np.ndarray,
        rtol: float,
        guess: Piecewise | None = None,
    ) -> None:
        self.model, self.holds, self._rtol, self._guess = model, holds, rtol, guess
        self.steps = Steps(model.forcing, SCHEME, grid)
        self._tangent: HeldTangent | None = None

    def respond(self, table: np.ndarray) -> Response:
        """Newton's method starts from the last linearisation's prediction, with its matrices."""
        equations, control, tangent = self.model.equations, held(self.holds, table), self._tangent
        guess = None if self._guess is None else self._guess(self.steps.times)
        matrices = None
        if tangent is not None and tangent.motion.steps is self.steps:
            guess, matrices = tangent.motion.stages + tangent.change(table), tangent.matrices
        try:
            motion = march(
                equations, self.steps, control, self._rtol, guess=guess, matrices=matrices
            )
        except Breakdown as breakdown:
            motion = carried_on(equations, breakdown, self._rtol)
        self.steps = motion.steps
        return Response.of(motion)

    def tracking(self, state: Piecewise, control: Piecewise) -> float:
        """The cost less its term in α, by Radau's quadrature."""
        assert isinstance(state, Response)
        problem = DiscreteProblem(self.model.system, self.model.task, SCHEME, state.breaks)
        return problem.tracking(state.motion.path, control)

    def cost(self, table: np.ndarray, state: Piecewise) -> float:
        control = held(self.holds, table)
        return self.tracking(state, control) + self.model.task.control_cost(control)

    def tangent(self, table: np.ndarray, state: Piecewise) -> HeldTangent:
        assert isinstance(state, Response)
        if self._tangent is None or self._tangent.motion is not state.motion:
            self._tangent = HeldTangent(self.model, self.holds, table, state.motion)
        return self._tangent

    def linearise(self, table: np.ndarray, state: Piecewise, with_cost: bool) -> Linearisation:
        tangent = self.tangent(table, state)
        linear = Linearisation(transitions=tangent.transitions, rows=tangent.rows)
        if not with_cost:
            return linear
        return replace(linear, gradient=tangent.gradient, hessians=tangent.hessians)

    def sharpen(self) -> bool:
        """The derivatives are exact already."""
        return False


class HeldTangent:
    """The derivatives of a response with respect to ``w_k = (x_k, u_k)``, in each hold k.

    Here x_k is the state at the hold's start, and u_k its controls.

    Attributes:
        matrices: The factorised Jacobian of each step.
        maps: Of shape (steps, 1 + stages, n, n + m): the derivatives of the state that enters each
            step, and of its stages.
    """

    def __init__(
        self, model: ReducedModel, holds: np.ndarray, table: np.ndarray, motion: StageTrajectory
    ) -> None:
        self.model, self.holds, self.table, self.motion = model, holds, table, motion
        self.matrices = step_matrices(model.equations, motion)
        (count, stages, size), grid = motion.stages.shape, motion.steps.grid
        by_control = actuators(model.equations, motion.steps, self.matrices, table.shape[1])
        self._hold = containing(holds, grid[:-1])
        self.maps = np.empty((count, 1 + stages, size, size + table.shape[1]))
        for j, matrix in enumerate(self.matrices):
            is_first = grid[j] == holds[self._hold[j]]
            self.maps[j, 0] = np.eye(*self.maps.shape[2:]) if is_first else self.maps[j - 1, -1]
            load = matrix.entered(self.maps[j, 0])
            load[..., size:] += by_control[j]
            self.maps[j, 1:] = matrix.solve(load)
        self.transitions = self.maps[grid.searchsorted(holds[1:]) - 1, -1]

    def rows(self, functionals: np.ndarray, times: np.ndarray) -> np.ndarray:
        """See `Linearisation.rows`. It interpolates as `StageTrajectory.state` does."""
        steps, first = self.motion.steps, int(self.motion.walls > 0)
        nodes = np.append(0, steps.rule.nodes)[first:]
        step = containing(steps.grid, times)
        local = (times - steps.grid[step]) / steps.widths[step]
        degree = len(nodes) - 1
        shares = legendre.values(local, degree) @ np.linalg.inv(legendre.values(nodes, degree))
        rows = np.empty((len(times), self.maps.shape[3]))
        for j in np.unique(step):
            own = step == j
            rows[own] = np.einsum(
                "ks,skw->kw", shares[own], functionals[own] @ self.maps[j, first:]
            )
        return rows

    def change(self, table: np.ndarray) -> np.ndarray:
        """The change of the stages, to first order, if the table becomes this one."""
        size = self.transitions.shape[1]
        starts = np.hstack([np.zeros((len(table), size)), table - self.table])
        for hold, transition in enumerate(self.transitions[:-1]):
            starts[hold + 1, :size] = transition @ starts[hold]
        return (self.maps[:, 1:] @ starts[self._hold, None, :, None])[..., 0]

    def _integrated(self, form: np.ndarray) -> np.ndarray:
        """By hold, the Hessian in w_k of ``½ ∫ (x, u)ᵀ form (x, u) dt``."""
        steps, (count, _, size, width) = self.motion.steps, self.maps.shape
        both = np.tile(np.eye(width), (len(steps.rule.nodes), 1, 1))
        hessians = np.zeros((len(self.table), width, width))
        for j in range(count):
            both[:, :size] = self.maps[j, 1:]
            weighted = (steps.weights[j, :, None, None] * form) @ both
            hessians[self._hold[j]] += both.reshape(-1, width).T @ weighted.reshape(-1, width)
        return hessians

    @cached_property
    def state_gram(self) -> np.ndarray:
        """By hold, the Hessian in w_k of half the state's squared norm in L²(0, T; L²)."""
        lengths = np.pad(self.model.equations.lengths, (0, self.table.shape[1]))
        return self._integrated(np.diag(lengths**2))

    @cached_property
    def hessians(self) -> np.ndarray:
        """Those of Gauss and Newton, which leave out the curvature of the equations."""
        system, last = self.model.system, self.transitions[-1]
        hessians = self._integrated(running_form(system, self.model.task))
        hessians[-1] += last.T @ system.terminal @ last
        return hessians

    @cached_property
    def gradient(self) -> np.ndarray:
        """The exact gradient of `HeldDynamics.cost`, by the discrete adjoint."""
        system, task, steps = self.model.system, self.model.task, self.motion.steps
        state, control = self.motion.path.steps, self.motion.control
        load = system.observe(state) - task.target.function @ system.loads.target
        direct = control * task.alphas
        if task.outputs is not None:
            readings = task.readings(state @ system.loads.outputs.T, control)
            load += task.outputs.output_load(readings, control) @ system.loads.outputs
            direct += task.outputs.direct(readings)
        weighted = steps.weights[..., None] * steps.seen(load)
        by_step = np.einsum("jsn,jsnw->jw", weighted, self.maps[:, 1:])
        by_hold, size = sum_by_step(self.holds, steps.grid, by_step), state.size
        adjoint = system.weigh_final(state.ends[-1]) - system.loads.terminal_target[0]
        for hold in reversed(range(len(by_hold))):
            by_hold[hold] += adjoint @ self.transitions[hold]
            adjoint = by_hold[hold, :size]
        means = direct.project(self.holds, 0).coefficients[:, 0]
        return by_hold[:, size:] + means * np.diff(self.holds)[:, None]
