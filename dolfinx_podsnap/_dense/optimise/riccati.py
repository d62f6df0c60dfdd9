"""Solves the Newton system of a dense control problem by a discrete Riccati recursion.

A backward pass writes the adjoint and the unknowns of each step as affine functions of the state
that enters it, and a forward pass evaluates them. The work is linear in the number of steps, and
does not depend on α. Below, there are n modes, m controls and d moments on each step.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..._util.checkpoints import checkpoint
from ..constraints.projection import Jacobian
from ..model.dense import DenseSystem
from ..model.outputs import Outputs
from ..time import legendre
from ..time.grids import step_classes
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin

# With more controls than this, those on their bounds are eliminated from each step's system, whose
# solution would otherwise dominate the work.
_FEW_CONTROLS = 12
# With more modes than this, exploiting a diagonal A saves more than its extra calls cost.
_FEW_MODES = 48


def sweep_work(steps: int, modes: int, unknowns: float) -> float:
    """The work of one recursion, in units of a time step of a tiny system (about 15 µs)."""
    return steps * (1 + (modes + 4 * unknowns) ** 2 / 1500)


class Step(NamedTuple):
    """The matrices of a time step of length h, which act on ``s = (y_in, 1, x)``.

    The m d moments x are ordered by control and then by degree. The 1 carries the affine terms.

    Attributes:
        advance: It gives ``(y_out, 1) = advance @ s``.
        retreat, local: They give ``(p_out, h g) = retreat @ p_in + local @ s``. The adjoint enters
            at the step's end as p_in, and g is the moments of the sensitivity.
        response: It gives the state's moments ``response @ s``, of shape (d, n).
    """

    advance: np.ndarray
    retreat: np.ndarray
    local: np.ndarray
    response: np.ndarray


@dataclass(frozen=True)
class Riccati:
    """Solves ``(I + N H) x = r``, where N is the projection's `Jacobian`.

    H is the linear map from the unknowns' moments to those of the sensitivity.

    Attributes:
        steps: One for each time step. They are independent, so the system may vary in time.
        terminal: The matrix that takes the state at T to the adjoint at T.
        outputs: The matrix L of the readings.
        limited: The state's part of each constraint row, of shape (rows, n). Their multipliers
            follow the controls in x.
        diagonal: Whether every step takes y_in to y_out by a diagonal matrix, which saves work.
    """

    steps: list[Step]
    terminal: np.ndarray
    outputs: np.ndarray
    limited: np.ndarray | None = None
    diagonal: bool = False

    @classmethod
    def of(
        cls, system: DenseSystem, outputs: Outputs | None, scheme: Galerkin, grid: np.ndarray
    ) -> Riccati:
        """The solver for a time-invariant system. Steps of equal length share their matrices."""
        sizes, index = step_classes(np.diff(grid))
        response = _response(system, scheme.degree, sizes)
        diagonal = system.symmetric and system.size > _FEW_MODES
        steps = steps_of(response, sizes, system, outputs, scheme.exact_adjoint, diagonal)
        return cls(
            steps=[steps[i] for i in index],
            terminal=system.terminal,
            outputs=system.loads.outputs,
            diagonal=diagonal,
        )

    def with_multipliers(self, pick: np.ndarray) -> Riccati:
        """The solver with one multiplier for each constraint row in ``pickᵀ L y``."""
        return replace(self, limited=pick.T @ self.outputs)

    def __call__(self, jacobian: Jacobian, right: Piecewise) -> Piecewise:
        size, terms, widths = len(self.terminal), right.degree + 1, right.widths
        limited = self.outputs[:0] if self.limited is None else self.limited
        controls, solution = right.size - len(limited), right.coefficients.mT.copy()
        moments, responsive = controls * terms, jacobian.responsive.copy()
        checkpoint(sweep_work(len(widths), size, controls + responsive[:, controls:].sum(1).mean()))
        all_known = ~responsive.any(axis=1)
        # Where N has no entry for an unknown, x = r is known. Such controls are eliminated only if
        # there are many.
        if not (many := controls > _FEW_CONTROLS):
            responsive[:, :controls] = True
        # Such multipliers are always eliminated, and remain as a load on the adjoint.
        loads = (right.coefficients * ~responsive[:, None])[..., controls:] @ limited
        is_bordered = responsive[:, controls:].any(axis=1) | loads.any(axis=(1, 2))

        # The backward pass finds p_in = value @ (y_out, 1) and x = feedback @ (y_in, 1).
        value = np.hstack([self.terminal, np.zeros((size, 1))])
        which: np.ndarray | slice = slice(None)
        feedbacks = []
        for j in reversed(range(len(widths))):
            advance, retreat, local, response = self.steps[j]
            if many or len(limited):
                which = responsive[j].nonzero()[0]
            if many:
                free = _Free(size, responsive[j, :controls], solution[j, :controls])
                advance, retreat = free.columns(advance), retreat[free.rows]
                local = free.columns(local[free.rows])
            joint = _sandwich(retreat, value, advance, self.diagonal)
            joint += local
            if is_bordered[j]:
                readings = (limited[responsive[j, controls:]] @ response).swapaxes(0, 1)
                response = response.reshape(terms * size, -1)
                readings = np.vstack([*readings, loads[j].ravel() @ response]) * widths[j]
                joint = _bordered(joint, free.columns(readings) if many else readings, size)
            unknowns = len(joint) - size
            feedback = np.zeros((unknowns, size + 1))
            feedback[:, size] = solution[j, which].ravel()
            if not all_known[j]:
                rows = joint[size:].reshape(-1, terms, joint.shape[1]) / widths[j]
                rows = jacobian.on_step(j, which, rows).reshape(unknowns, -1)
                rows.flat[size + 1 :: rows.shape[1] + 1] += 1
                feedback = lapack.dgesv(rows[:, size + 1 :], feedback - rows[:, : size + 1])[2]
            value = joint[:size, size + 1 :] @ feedback
            value += joint[:size, : size + 1]
            feedbacks.append((which, feedback))

        # The forward pass starts from y_in = 0, and keeps s = (y_in, 1, x) in one vector.
        s = np.zeros(size + 1 + moments)
        s[size] = 1
        for j, (which, feedback) in enumerate(reversed(feedbacks)):
            found = feedback @ s[: size + 1]
            solution[j, which] = found.reshape(-1, terms)
            s[size + 1 :] = solution[j, :controls].ravel()
            s[: size + 1] = self.steps[j].advance @ s
        return right.like(solution.mT)


class _Free:
    """Restricts a step's matrices to the free controls, with the others fixed at ``values``."""

    def __init__(self, size: int, is_free: np.ndarray, values: np.ndarray) -> None:
        self._size, self._known = size, (values * ~is_free[:, None]).ravel()
        self._moments = np.repeat(is_free, values.shape[1]).nonzero()[0]
        self.rows = np.concatenate([np.arange(size), size + self._moments])

    def columns(self, matrix: np.ndarray) -> np.ndarray:
        """Keep the free controls' columns, and add the fixed ones to the column of the 1."""
        state, controls = matrix[:, : self._size + 1], matrix[:, self._size + 1 :]
        kept = np.hstack([state, controls[:, self._moments]])
        kept[:, self._size] += controls @ self._known
        return kept


def _sandwich(
    left: np.ndarray, middle: np.ndarray, right: np.ndarray, diagonal: bool
) -> np.ndarray:
    """The product ``left @ middle @ right``.

    If ``diagonal``, the leading (n, n) blocks of ``left`` and ``right`` are one diagonal matrix.
    """
    if not diagonal:
        return left @ (middle @ right)
    size = len(middle)
    decay = right.diagonal(axis1=-2, axis2=-1)[..., :size]
    result = np.empty((*left.shape[:-1], right.shape[-1]))
    top = result[..., :size, :]
    np.multiply(middle[:, :size], decay[..., None, :], out=top[..., :size])
    top[..., size:] = middle @ right[..., size:]
    result[..., size:, :] = left[..., size:, :] @ top
    top *= decay[..., None]
    return result


def _bordered(joint: np.ndarray, readings: np.ndarray, size: int) -> np.ndarray:
    """Border a step's matrix with a row and a column for each moment of an active multiplier.

    The column is its load on the adjoint, and the row is minus its reading. ``readings`` acts on s.
    Its last row stands for all the known multipliers, and goes into the column of the 1.
    """
    (height, width), count = joint.shape, len(readings) - 1
    loaded = np.concatenate([readings[:, :size], readings[:, size + 1 :]], axis=1).T
    result = np.zeros((height + count, width + count))
    result[:height, :width], result[height:, :width] = joint, -readings[:-1]
    result[:height, width:] = loaded[:, :-1]
    result[:height, size] += loaded[:, -1]
    return result


def steps_of(
    response: np.ndarray,
    widths: np.ndarray,
    system: DenseSystem,
    outputs: Outputs | None,
    exact_adjoint: bool = True,
    diagonal: bool = False,
) -> list[Step]:
    """Build a `Step` for each width, with the cost of ``system`` and ``outputs``.

    ``response`` has the shape (steps, d, n, n + 1 + m d), and its column of the 1 is zero.
    """
    (steps, terms, size, columns), h = response.shape, widths[:, None, None]
    advance = np.zeros((steps, size + 1, columns))
    advance[:, :size] = np.tensordot(legendre.end_values(terms - 1), response, axes=(0, 1))
    advance[:, size, size] = 1
    retreat = np.ascontiguousarray(np.delete(advance[:, :size], size, axis=2).mT)

    observation, rows = system.observation, system.loads.outputs
    if outputs is not None:
        observation = observation + rows.T * outputs.weights @ rows
    if exact_adjoint:
        local = np.empty((steps, columns - 1, columns))
        for j, own in enumerate(response):
            parts = _sandwich(np.delete(own, size, 2).mT, widths[j] * observation, own, diagonal)
            parts.sum(axis=0, out=local[j])
    else:
        local = np.zeros((steps, columns - 1, columns))
        local[:, :size, :size] = h * retreat[:, :size] @ observation
        retreat[:, size:] = h * system.loads.actuators
    if outputs is not None and outputs.cross.any():
        direct = (outputs.cross.T @ rows @ response).swapaxes(1, 2)
        direct = h * direct.reshape(steps, -1, columns)
        reach = columns - 1 if exact_adjoint else size
        local[:, size:] += direct
        local[:, :reach, size + 1 :] += np.delete(direct, size, axis=2).mT[:, :reach]
    return [
        Step(advance=advance[j], retreat=retreat[j], local=local[j], response=response[j])
        for j in range(steps)
    ]


def _response(system: DenseSystem, degree: int, widths: np.ndarray) -> np.ndarray:
    """The `Step.response` for each width h, from ``(I + h X ⊗ A) Y = e₀ ⊗ y_in + h (X ⊗ B) x``.

    X is `legendre.radau_integration`.
    """
    size, terms, actuators = system.size, degree + 1, system.loads.actuators
    integration, h = legendre.radau_integration(degree), widths[:, None, None]
    columns = size + 1 + terms * len(actuators)
    inputs = np.zeros((len(widths), terms, size, columns))
    inputs[:, 0, :, :size] = np.eye(size)
    driven = np.einsum("ab,ci->aicb", integration, actuators)
    inputs[..., size + 1 :] = h[..., None] * driven.reshape(terms, size, columns - size - 1)
    if system.symmetric:
        blocks = np.eye(terms) + (h * np.diag(system.stiffness))[:, 0, :, None, None] * integration
        return np.ascontiguousarray((np.linalg.inv(blocks) @ inputs.swapaxes(1, 2)).swapaxes(1, 2))
    blocks = np.eye(terms * size) + h * np.kron(integration, system.stiffness)
    flat = inputs.reshape(len(widths), terms * size, columns)
    return np.linalg.solve(blocks, flat).reshape(inputs.shape)
