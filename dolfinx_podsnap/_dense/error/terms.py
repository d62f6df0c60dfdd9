"""The terms by which a residual outside the basis enters the bound. See docs/theory/method.md.

This one table serves twice. The bound adds its terms up, and the basis grows until they are small.
An error e solves ``M e' + A e = r`` with ``e(0) = e₀``, or the mirror image for the adjoint.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .certificate import Certificate


@dataclass(frozen=True)
class Term:
    """A factor times a norm of one part of the residual.

    Attributes:
        part: ``"equation"`` for r, whose norms are in L² over time, or ``"start"`` for ``M e₀``.
        factors: The factor for each of the `NORMS` in which the term is valid. The bound takes the
            least product. The basis is grown for the first.
    """

    part: str
    factors: dict[str, float]


def error_terms(certificate: Certificate, duration: float) -> dict[str, list[Term]]:
    """For each measure of e, the terms whose sum bounds it.

    The measures are ``"running"``, the norm in L²(0, T; M); ``"final"``, the M norm at T; and
    ``"always"``, the M norm at every time. The sum for ``"paired"``, times the H∞ norm of the
    residual that some loads leave, bounds the product of e with those loads in L²(0, T).
    """
    shift, memory = certificate.constants.shift, certificate.memory(duration)
    norm, running, to_final = certificate.gains(duration)
    _, ratio, growth = certificate.weighting(duration)
    start, start_at_end = {"strong": np.sqrt(memory)}, {"strong": 1.0}
    if certificate.symmetric:  # A symmetric A smooths, so that a rough initial error costs less.
        start = {"energy": np.sqrt(0.5 + shift * memory)} | start
        start_at_end |= {"energy": np.sqrt(shift + 1 / (2 * np.e * duration))}
    return {
        "running": [Term("equation", {norm: running}), Term("start", start)],
        "final": [Term("equation", {"energy": to_final}), Term("start", start_at_end)],
        "always": [Term("equation", {"energy": to_final}), Term("start", {"strong": 1.0})],
        "paired": [
            Term("equation", {"energy": growth * ratio}),
            Term("start", {"strong": growth * np.sqrt(ratio / 2)}),
        ],
    }
