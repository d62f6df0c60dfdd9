"""The constants of the error bound."""

from __future__ import annotations

import numpy as np

from ..._dense.error.certificate import Constants
from ..loads.operators import Operators
from ..parallel.blocks import EPS


def verified_constants(operators: Operators, shift: float, slowest_rate: float) -> Constants:
    """Given an estimate of the smallest eigenvalue of (A, M), from above. Collective."""
    matrices = operators.matrices
    verify, weight = matrices.definiteness, matrices.terminal_weight
    # A symmetric A has its own, sharper estimates, which need no decay.
    useful = not matrices.symmetric and 1 < slowest_rate * operators.task.duration < np.inf
    return Constants(
        shift,
        verify.decay(slowest_rate) if useful else 0.0,
        verify.ceiling("observation"),
        weight and weight * verify.ceiling("terminal"),
        verify.ceiling("plain"),
        float(EPS * verify.diagonal_ratio("stiffness") / np.sqrt(operators.size)),
    )
