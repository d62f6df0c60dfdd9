"""The one error budget, and the limits on time and work within which it has to be met."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from math import inf
from typing import Any

from ..._util.report import Report
from .error_report import ErrorReport, QuantityError

SHARES = {
    "time": 0.55,
    "basis": 0.2,
    "working set": 0.12,
    "quadrature": 0.06,
    "optimiser": 0.05,
    "data": 0.01,
    "rounding": 0.01,
}
"""Each cause's share of an allowed error. They add up to 1, so a miss always has a culprit."""

# Time is the cheapest cause to refine, so it may take whatever the others leave, unless they take
# more than this share. The grid would otherwise grow without end for the last percent.
_MOST_FOR_OTHERS = 0.95
# Refinement in time aims this far below its part, so that one round is usually enough.
_AIM = 0.7
# A layer that the grid does not resolve inflates the basis' part too. So before the basis is
# blamed, the part of time is brought to this fraction of it.
_BELOW_BASIS = 1 / 30


@dataclass(frozen=True)
class Budget:
    """What one run of the loop may spend.

    Attributes:
        progress: The call's clock and its progress report.
        time_limit: In seconds since the call began. The first round is always finished.
        work_limit: Gives the most work that the optimiser may have done by the end of the round
            on a discretisation. Unlike a time limit, it stops at the same place on every machine.
    """

    progress: Report
    time_limit: float = inf
    work_limit: Callable[[Any], float] | None = None


def wanted_factor(report: ErrorReport, cause: str) -> float:
    """The factor by which a cause's part should shrink. It is 1 if the cause is within budget."""
    factors = [_wanted_factor(error, cause) for error in report.missed]
    return min([1.0, *factors])


def _wanted_factor(error: QuantityError, cause: str) -> float:
    if not (part := error.by_cause.get(cause, 0.0)) > 0:
        return 1.0
    if cause != "time":
        return SHARES[cause] * error.allowed / part
    others = sum(size for name, size in error.by_cause.items() if name != "time")
    if others < _MOST_FOR_OTHERS * error.allowed:
        return _AIM * (error.allowed - others) / part
    basis = error.by_cause.get("basis", 0.0)
    enough = max(SHARES["time"] / 2 * error.allowed, _BELOW_BASIS * basis, (others - basis) / 2)
    return enough / part if _AIM * part > enough else 1.0
