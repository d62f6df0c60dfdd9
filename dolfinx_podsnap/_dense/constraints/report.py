"""How a solution keeps one limit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..time.piecewise import Piecewise
from .limits import Limit, place

BASIS_SHARE = 0.2  # of a limit's allowance, for the distance from the reduced state to the true one
SURE = 0.05  # a limit counts as beyond reach once its least excess is known to this share


@dataclass(frozen=True)
class ConstraintReport:
    """The δ of the guarantee, and what a report or a refinement needs beside it.

    Attributes:
        shares: By cause, numbers that add up to δ. That of time includes the penalty's.
        inside: The part of δ that the reduced response needs.
        excess, time, row: The reduced response's greatest excess, and when and where it is.
        uncertainty: The part of δ that is not due to the penalty.
        room: How large the state's error may be at any time, in the M norm.
        least_violation: If the limit seems beyond reach, about the least excess of any control.
        binding: The intervals on which it holds the solution back, one in each row.
    """

    limit: Limit
    shares: dict[str, float]
    allowed: float
    inside: float
    excess: float
    time: float
    row: int
    uncertainty: float
    room: float
    least_violation: float
    binding: np.ndarray

    @property
    def bound(self) -> float:
        return float(sum(self.shares.values()))

    @property
    def ratio(self) -> float:
        return self.bound / self.allowed if self.allowed else np.inf if self.bound else 0.0

    @property
    def is_infeasible(self) -> bool:
        return (
            self.least_violation > 0
            and self.ratio > 1
            and self.uncertainty <= 3 * SURE * self.excess
        )

    def refusal(self, start: float) -> str:
        where = f"at t = {self.time:.6g}{place(self.limit, self.row)}"
        if self.time == start and not self.limit.is_budget:
            return (
                f"The start is outside the limits: it passes {self.limit.label} by "
                f"{self.excess:.3g} {where}, which is the least excess of any control."
            )
        return (
            f"No control keeps {self.limit.label}. The least excess is {self.excess:.3g}, {where}."
        )


def tolerable(
    allowed: float, least_violation: float, excess: np.ndarray, radii: np.ndarray
) -> float:
    """The `ConstraintReport.room` of rows with these greatest excesses, and these norms in M⁻¹."""
    spare = (
        max(BASIS_SHARE * allowed, SURE * least_violation)
        + np.maximum(least_violation - excess, 0) / 2
    )
    return float(np.min(spare[radii > 0] / radii[radii > 0], initial=np.inf))


def conflict(
    excess: Piecewise, most: float, values: np.ndarray, times: np.ndarray, seems_infeasible: bool
) -> tuple[float, float, int]:
    """``most`` of the excess, and the time and row at which ``values``, by piece and row, peak.

    A start that is nearly as far out is named instead, since no control can mend it.
    """
    first = excess.starts[0]
    if seems_infeasible and first.max() >= (1 - SURE) * most:
        return float(first.max()), float(excess.breaks[0]), int(first.argmax())
    piece, row = divmod(int(values.argmax()), excess.size)
    return most, float(times[piece, row]), row


def by_name(found: tuple[ConstraintReport, ...]) -> dict[str, float]:
    """The δ of each named limit, which covers both its sides."""
    names = dict.fromkeys(each.limit.name for each in found)
    return {name: max(each.bound for each in found if each.limit.name == name) for name in names}
