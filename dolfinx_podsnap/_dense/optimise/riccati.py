"""The Newton system of a dense control problem, solved by one Riccati sweep.

The work is linear in the number of steps, and does not depend on α.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from ..constraints.projection import Jacobian
from ..model.dense import DenseSystem
from ..model.outputs import Outputs
from ..time import legendre
from ..time.grids import step_classes
from ..time.piecewise import Piecewise
from ..time.schemes import Galerkin

_FEW_CONTROLS = 12  # with more, it pays to leave out of each step those that are on their bounds
_FEW_MODES = 48  # with more, it pays to use that a symmetric system's modes decay each by itself


class Step(NamedTuple):
    """One step of length h, acting on ``s = (y_in, 1, x)``, with x by control and then moment.

    The state's moments are ``response s``, and ``(y_out, 1) = advance s``. The adjoint obeys
    ``(p_out, h g) = retreat p_in + local s``, where g is the moments of the sensitivity.
    """

    advance: np.ndarray
    retreat: np.ndarray
    local: np.ndarray
    response: np.ndarray


@dataclass(frozen=True)
class Riccati:
    """Solves ``(I + N H) x = r``: H takes moments to the sensitivity, N is the law's derivative.

    Attributes:
        steps: Any matrices will do, so they may vary in time.
        terminal: Takes the last state to the last adjoint.
        outputs: The rows L.
        limited: The combinations of them whose multipliers follow the controls in x.
        diagonal: Whether to rely on each step's taking y_in to y_out by a diagonal matrix.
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
        sizes, index = step_classes(np.diff(grid))
        response = _response(system, scheme.degree, sizes)
        diagonal = system.symmetric and system.size > _FEW_MODES
        steps = steps_of(response, sizes, system, outputs, scheme.exact_adjoint, diagonal)
        return cls([steps[i] for i in index], system.terminal, system.loads.outputs, None, diagonal)

    def watching(self, pick: np.ndarray) -> Riccati:
        """The sweep with a multiplier for each column of ``L y @ pick``."""
        return replace(self, limited=pick.T @ self.outputs)

    def __call__(self, jacobian: Jacobian, right: Piecewise) -> Piecewise:
        size, terms, widths = len(self.terminal), right.degree + 1, right.widths
        limited = self.outputs[:0] if self.limited is None else self.limited
        controls, solution = right.size - len(limited), right.coefficients.mT.copy()
        moments, responsive = controls * terms, jacobian.responsive.copy()
        idle = ~responsive.any(axis=1)
        # With many controls, most are often on their bounds, and so are known too.
        if not (many := controls > _FEW_CONTROLS):
            responsive[:, :controls] = True
        # The multipliers that N leaves alone are known, and only load the adjoint.
        loads = (right.coefficients * ~responsive[:, None])[..., controls:] @ limited
        is_bordered = responsive[:, controls:].any(axis=1) | loads.any(axis=(1, 2))

        # Backward: p_in = value (y_out, 1) and x = feedback (y_in, 1). The 1 sits between y and x.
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
                seen = (limited[responsive[j, controls:]] @ response).swapaxes(0, 1)
                response = response.reshape(terms * size, -1)
                seen = np.vstack([*seen, loads[j].ravel() @ response]) * widths[j]
                joint = _bordered(joint, free.columns(seen) if many else seen, size)
            unknowns = len(joint) - size
            feedback = np.zeros((unknowns, size + 1))
            feedback[:, size] = solution[j, which].ravel()
            if not idle[j]:
                rows = joint[size:].reshape(-1, terms, joint.shape[1]) / widths[j]
                rows = jacobian.on_step(j, which, rows).reshape(unknowns, -1)
                rows.flat[size + 1 :: rows.shape[1] + 1] += 1
                feedback = lapack.dgesv(rows[:, size + 1 :], feedback - rows[:, : size + 1])[2]
            value = joint[:size, size + 1 :] @ feedback
            value += joint[:size, : size + 1]
            feedbacks.append((which, feedback))

        both = np.zeros(size + 1 + moments)
        both[size] = 1
        for j, (which, feedback) in enumerate(reversed(feedbacks)):
            found = feedback @ both[: size + 1]
            solution[j, which] = found.reshape(-1, terms)
            both[size + 1 :] = solution[j, :controls].ravel()
            both[: size + 1] = self.steps[j].advance @ both
        return right.like(solution.mT)


class _Free:
    """Cuts a step's matrices down to the controls that are free, with the rest at ``values``."""

    def __init__(self, size: int, is_free: np.ndarray, values: np.ndarray) -> None:
        self._size, self._known = size, (values * ~is_free[:, None]).ravel()
        self._moments = np.repeat(is_free, values.shape[1]).nonzero()[0]
        self.rows = np.concatenate([np.arange(size), size + self._moments])

    def columns(self, matrix: np.ndarray) -> np.ndarray:
        state, controls = matrix[:, : self._size + 1], matrix[:, self._size + 1 :]
        kept = np.hstack([state, controls[:, self._moments]])
        kept[:, self._size] += controls @ self._known
        return kept


def _sandwich(
    left: np.ndarray, middle: np.ndarray, right: np.ndarray, diagonal: bool
) -> np.ndarray:
    """``left @ middle @ right``. If ``diagonal``, both sides start with one diagonal block."""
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


def _bordered(joint: np.ndarray, seen: np.ndarray, size: int) -> np.ndarray:
    """With a column for each multiplier's load on the adjoint, and a row for minus its reading.

    The last row of ``seen`` is the reading that the known multipliers load the adjoint with.
    """
    (height, width), count = joint.shape, len(seen) - 1
    loaded = np.concatenate([seen[:, :size], seen[:, size + 1 :]], axis=1).T
    result = np.zeros((height + count, width + count))
    result[:height, :width], result[height:, :width] = joint, -seen[:-1]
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
    """A `Step` for each width, with the cost of ``system`` and ``outputs``.

    ``response`` is by step, moment and mode. Its column of the 1 is zero.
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
    return [Step(*matrices) for matrices in zip(advance, retreat, local, response)]


def _response(system: DenseSystem, degree: int, widths: np.ndarray) -> np.ndarray:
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
