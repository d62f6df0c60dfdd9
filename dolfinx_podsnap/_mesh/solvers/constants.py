"""The constants of the error bound. docs/theory/method.md defines them."""

from __future__ import annotations

import numpy as np

from ..._dense.error.certificate import Constants
from ..loads.operators import Operators
from ..parallel.blocks import EPS, gram, multiply
from ..parallel.matrices import local_rows
from ..parallel.ranks import on_root, total

# Assembly leaves up to 1.1 roundings of Σ_j |A_ij| in a row's sum, on thin hexahedra of degree 2.
_ROUNDINGS_PER_ROW = 1.5


def verified_constants(
    operators: Operators, shift: float, slowest_rate: float, fields: np.ndarray
) -> Constants:
    """The constants, each from the safe side. Collective.

    Args:
        operators: The problem on the mesh.
        shift: The σ of ``K = sym A + σM``.
        slowest_rate: An estimate, from above, of the smallest eigenvalue of (A, M).
        fields: M-orthonormal rows that span the slow responses to the loads, such as the first
            vectors of the basis.
    """
    matrices = operators.matrices
    verify, weight = matrices.definiteness, matrices.terminal_weight
    # A symmetric A has its own, sharper estimates, which need no decay.
    needs_decay = not matrices.symmetric and 1 < slowest_rate * operators.task.duration < np.inf
    return Constants(
        shift=shift,
        decay=verify.decay(slowest_rate) if needs_decay else 0.0,
        observation=verify.ceiling("observation"),
        terminal=weight and weight * verify.ceiling("terminal"),
        plain=verify.ceiling("plain"),
        noise=_round_off_rate(operators, shift, fields),
    )


def _round_off_rate(operators: Operators, shift: float, fields: np.ndarray) -> float:
    """An estimate of how far round-off in A moves the slowest rate of decay, in 1/time.

    Round-off changes ``vᵀAv`` by about ``ε vᵀDv``, with ``D_ii = Σ_j |A_ij|``. Equal cells round
    alike, so nothing cancels between them. The relative change of K is then ε times the largest
    eigenvalue of (D, K). It is taken on ``fields``, so that a few tiny cells count by their mass.
    """
    if len(fields) == 0:
        return 0.0
    comm, matrices = operators.comm, operators.matrices
    absolute = gram(comm, fields, abs(local_rows(matrices.stiffness)).sum(axis=1))
    stiffness = total(comm, multiply(matrices.stiffness, fields) @ fields.T)

    def rate() -> float:
        rates, modes = np.linalg.eigh((stiffness + stiffness.T) / 2)
        energies = np.maximum(rates, 0) + shift
        scaled = modes / np.sqrt(energies)
        return float(np.linalg.eigvalsh(scaled.T @ absolute @ scaled)[-1] * energies[0])

    return _ROUNDINGS_PER_ROW * EPS * on_root(comm, rate)
