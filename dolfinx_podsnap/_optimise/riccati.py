"""The Newton system of a dense control problem, solved by one Riccati sweep.

The work is linear in the number of steps, and does not depend on α.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np
from scipy.linalg import lapack

from .._constraints.law import Jacobian
from .._system.dense import DenseSystem
from .._system.task import Outputs
from .._time import legendre
from .._time.grids import step_classes
from .._time.piecewise import Piecewise
from .._time.schemes import Galerkin

_FEW_CONTROLS = 12  # with more, it pays to leave out of each step those that are on their bounds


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
    """

    steps: list[Step]
    terminal: np.ndarray
    outputs: np.ndarray
    limited: np.ndarray | None = None

    @classmethod
    def of(
        cls, system: DenseSystem, outputs: Outputs | None, scheme: Galerkin, grid: np.ndarray
    ) -> Riccati:
        sizes, index = step_classes(np.diff(grid))
        response = _response(system, scheme.degree, sizes)
        steps = steps_of(response, sizes, system, outputs, scheme.exact_adjoint)
        return cls([steps[i] for i in index], system.terminal, system.loads.outputs)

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
        if not (many := controls > _FEW_CONTROLS and not len(limited)):
            responsive[:, :controls] = True
        # The multipliers that N leaves alone are known, and only load the adjoint.
        loads = (right.coefficients * ~responsive[:, None])[..., controls:] @ limited

        # Backward: p_in = value (y_out, 1) and x = feedback (y_in, 1). The 1 sits between y and x.
        value = np.hstack([self.terminal, np.zeros((size, 1))])
        which: np.ndarray | slice = slice(None)
        feedbacks = []
        for j in reversed(range(len(widths))):
            advance, retreat, local, response = self.steps[j]
            if many:
                which = np.flatnonzero(responsive[j])
                advance, retreat, local = _with_known(self.steps[j], which, solution[j])
            joint = retreat @ (value @ advance) + local
            if len(limited):
                which = np.flatnonzero(responsive[j])
                watched = limited[which[controls:] - controls]
                joint = _bordered(joint, response * widths[j], watched, loads[j])
            unknowns = len(joint) - size
            feedback = np.zeros((unknowns, size + 1))
            feedback[:, size] = solution[j, which].ravel()
            if not idle[j]:
                rows = joint[size:].reshape(-1, terms, joint.shape[1]) / widths[j]
                rows = jacobian.on_step(j, which, rows).reshape(unknowns, -1)
                rows.flat[size + 1 :: rows.shape[1] + 1] += 1
                feedback = lapack.dgesv(rows[:, size + 1 :], feedback - rows[:, : size + 1])[2]
            value = joint[:size, : size + 1] + joint[:size, size + 1 :] @ feedback
            feedbacks.append((which, feedback))

        both = np.zeros(size + 1 + moments)
        both[size] = 1
        for j, (which, feedback) in enumerate(reversed(feedbacks)):
            found = feedback @ both[: size + 1]
            solution[j, which] = found.reshape(-1, terms)
            both[size + 1 :] = solution[j, :controls].ravel()
            both[: size + 1] = self.steps[j].advance @ both
        return right.like(solution.mT)


def _with_known(step: Step, free: np.ndarray, values: np.ndarray) -> tuple[np.ndarray, ...]:
    """A step's first three matrices in the ``free`` controls, with the rest at ``values``."""
    size, terms, known = len(step.advance) - 1, values.shape[1], values.copy()
    known[free] = 0
    own = (terms * free[:, None] + np.arange(terms)).ravel()
    rows, columns = (
        np.append(np.arange(size), size + own),
        np.append(np.arange(size + 1), size + 1 + own),
    )
    kept = []
    for matrix in (step.advance, step.local[rows]):
        kept.append(matrix.take(columns, axis=1))
        kept[-1][:, size] += matrix[:, size + 1 :] @ known.ravel()
    return kept[0], step.retreat[rows], kept[1]


def _bordered(
    joint: np.ndarray, response: np.ndarray, rows: np.ndarray, load: np.ndarray
) -> np.ndarray:
    """With a column for each multiplier's load on the adjoint, and a row for minus its reading."""
    size, (height, width) = response.shape[1], joint.shape
    seen = (rows @ response).swapaxes(0, 1).reshape(-1, width)
    loaded = np.vstack([seen, load.ravel() @ response.reshape(-1, width)])
    loaded = np.delete(loaded, size, axis=1).T
    result = np.zeros((height + len(seen), width + len(seen)))
    result[:height, :width], result[height:, :width] = joint, -seen
    result[:height, width:] = loaded[:, :-1]
    result[:height, size] += loaded[:, -1]
    return result


def steps_of(
    response: np.ndarray,
    widths: np.ndarray,
    system: DenseSystem,
    outputs: Outputs | None,
    exact_adjoint: bool = True,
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
        local = h * np.sum(np.delete(response, size, 3).mT @ observation @ response, axis=1)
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
