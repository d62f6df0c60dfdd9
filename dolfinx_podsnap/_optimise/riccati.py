"""The Newton system of a dense control problem, solved by one Riccati sweep.

The work is linear in the number of steps, and does not depend on α.
"""

from __future__ import annotations

import numpy as np
from scipy.linalg import lapack

from .._system.dense import DenseSystem
from .._time import legendre
from .._time.grids import step_classes
from .._time.piecewise import Piecewise
from .._time.schemes import Galerkin


class Riccati:
    """Solves ``(I + N H / α) x = r``: H takes moments to ``Bᵀp``, N is the clip's derivative.

    With ``s = (y_in, x)`` on a step, the scheme reads ``y_out = advance s`` and
    ``(p_out, h Bᵀp) = retreat p_in + local s``.
    """

    def __init__(self, system: DenseSystem, scheme: Galerkin, grid: np.ndarray) -> None:
        self._system, self._widths = system, np.diff(grid)
        sizes, index = step_classes(self._widths)
        matrices = list(zip(*_step_matrices(system, scheme, sizes)))
        self._steps = [matrices[i] for i in index]

    def __call__(self, jacobian: np.ndarray, alpha: float, right: Piecewise) -> Piecewise:
        size, (steps, terms, controls) = self._system.size, right.coefficients.shape
        unknowns = terms * controls
        jacobian = jacobian / (alpha * self._widths)[:, None, None, None]
        known = right.coefficients.mT.reshape(steps, unknowns)
        identity = np.eye(unknowns)
        idle = ~jacobian.any(axis=(1, 2, 3))

        # Backward: p_in = value (y_out, 1) and x = feedback (y_in, 1). The 1 sits between y and x.
        value = np.hstack([self._system.terminal, np.zeros((size, 1))])
        feedback = np.zeros((steps, unknowns, size + 1))
        feedback[:, :, size] = known
        for j in reversed(range(steps)):
            advance, retreat, local = self._steps[j]
            joint = retreat @ (value @ advance) + local
            if not idle[j]:
                rows = joint[size:].reshape(controls, terms, -1)
                rows = (jacobian[j] @ rows).reshape(unknowns, -1)
                feedback[j] = lapack.dgesv(
                    identity + rows[:, size + 1 :], feedback[j] - rows[:, : size + 1]
                )[2]
            value = joint[:size, : size + 1] + joint[:size, size + 1 :] @ feedback[j]

        solution = np.empty_like(known)
        both = np.zeros(size + 1 + unknowns)
        both[size] = 1
        for j in range(steps):
            both[size + 1 :] = solution[j] = feedback[j] @ both[: size + 1]
            both[: size + 1] = self._steps[j][0] @ both
        return right.like(solution.reshape(steps, controls, terms).mT)


def _step_matrices(
    system: DenseSystem, scheme: Galerkin, widths: np.ndarray
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """The matrices advance, retreat and local, for each step size."""
    size, terms, actuators = system.size, scheme.degree + 1, system.loads.actuators
    integration, h = legendre.radau_integration(scheme.degree), widths[:, None, None]
    columns = size + 1 + terms * len(actuators)
    inputs = np.zeros((len(widths), terms, size, columns))
    inputs[:, 0, :, :size] = np.eye(size)
    driven = np.einsum("ab,ci->aicb", integration, actuators)
    inputs[..., size + 1 :] = h[..., None] * driven.reshape(terms, size, columns - size - 1)
    if system.symmetric:
        blocks = np.eye(terms) + (h * np.diag(system.stiffness))[:, 0, :, None, None] * integration
        response = (np.linalg.inv(blocks) @ inputs.swapaxes(1, 2)).swapaxes(1, 2)
    else:
        blocks = np.eye(terms * size) + h * np.kron(integration, system.stiffness)
        flat = inputs.reshape(len(widths), terms * size, columns)
        response = np.linalg.solve(blocks, flat).reshape(inputs.shape)

    advance = np.zeros((len(widths), size + 1, columns))
    advance[:, :size] = np.tensordot(legendre.end_values(scheme.degree), response, axes=(0, 1))
    advance[:, size, size] = 1
    retreat = np.delete(advance[:, :size], size, axis=2).mT
    if scheme.exact_adjoint:
        local = h * np.sum(np.delete(response, size, 3).mT @ system.observation @ response, axis=1)
    else:
        local = np.zeros((len(widths), columns - 1, columns))
        local[:, :size, :size] = h * retreat[:, :size] @ system.observation
        retreat[:, size:] = h * actuators
    return advance, np.ascontiguousarray(retreat), local
