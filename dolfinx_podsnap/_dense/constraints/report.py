"""How a solution keeps one limit."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..adapt.budget import SHARES
from ..time.piecewise import Piecewise
from .limits import Limit, place

SURE = 0.015
"""The share to which each cause must be known of a least violation. A verdict needs no more."""


@dataclass(frozen=True)
class ConstraintReport:
    """A limit's δ, and what a report or a refinement needs beside it, in the limit's own units.

    Attributes:
        shares: By cause, numbers that add up to δ. That of time includes the penalty's violation.
        allowed: The δ that ``limit_tol`` allows.
        inside: The part of δ that the reduced response needs by itself.
        excess, time, row: The reduced response's greatest excess, and when and where it is.
        uncertainty: The part of δ that is due to the discretisation, and not to the penalty.
        room: The `state_error_budget`.
        least_violation: If the limit seems infeasible, about the least excess of any control.
        binding: The intervals on which its multiplier is positive, as rows (start, end).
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
        """δ."""
        return float(sum(self.shares.values()))

    @property
    def ratio(self) -> float:
        """δ over what is allowed."""
        return self.bound / self.allowed if self.allowed else np.inf if self.bound else 0.0

    @property
    def allowed_uncertainty(self) -> float:
        """Below this the least violation is known, since time, basis and dofs each have `SURE`."""
        return 3 * SURE * max(self.excess, 0.0)

    @property
    def seems_infeasible(self) -> bool:
        return self.least_violation > 0 and self.ratio > 1

    @property
    def is_infeasible(self) -> bool:
        return self.seems_infeasible and self.uncertainty <= self.allowed_uncertainty

    def refusal(self, start: float) -> str:
        """The sentences that say by how much, when and where an infeasible limit is violated."""
        where = f"at t = {self.time:.6g}{place(self.limit, self.row)}"
        if self.time == start and not self.limit.is_budget:
            return (
                f"The start is outside the limits: it violates {self.limit.label} by "
                f"{self.excess:.3g} {where}, which is the least excess of any control."
            )
        return (
            f"No control keeps {self.limit.label}. The least excess is {self.excess:.3g}, {where}."
        )


def infeasibility_message(reports: tuple[ConstraintReport, ...], start: float) -> str:
    """Names every infeasible limit. One that the start violates comes first."""
    infeasible = [each for each in reports if each.is_infeasible]
    first, *others = sorted(infeasible, key=lambda each: (each.time > start, -each.ratio))
    also = "".join(f" It also violates {x.limit.label}, by {x.excess:.3g}." for x in others)
    return f"{first.refusal(start)} This error's .solution violates the limits least.{also}"


def state_error_budget(
    allowed: float, least_violation: float, excess: np.ndarray, norms: np.ndarray
) -> float:
    """How large the state's error may be at any time, in the M norm, for a limit's sake.

    A row that stays inside its limit may use half of that margin too.

    Args:
        allowed, least_violation: As in `ConstraintReport`.
        excess: By row, the reduced response's greatest excess.
        norms: By row, ``‖L‖_{M⁻¹}``.
    """
    spare = max(SHARES["basis"] * allowed, SURE * least_violation)
    spare = spare + np.maximum(least_violation - excess, 0) / 2
    return float(np.min(spare[norms > 0] / norms[norms > 0], initial=np.inf))


def conflict(
    excess: Piecewise, most: float, values: np.ndarray, times: np.ndarray, seems_infeasible: bool
) -> tuple[float, float, int]:
    """The greatest excess ``most``, and the time and row at which ``values`` peak.

    ``values`` and ``times`` are by piece and row. A start that is nearly as far outside an
    infeasible limit is named instead, since no control can mend it.
    """
    first = excess.starts[0]
    if seems_infeasible and first.max() >= (1 - 3 * SURE) * most:
        return float(first.max()), float(excess.breaks[0]), int(first.argmax())
    piece, row = divmod(int(values.argmax()), excess.size)
    return most, float(times[piece, row]), row


def by_name(found: tuple[ConstraintReport, ...]) -> dict[str, float]:
    """The δ of each named limit, which covers both its sides."""
    names = dict.fromkeys(each.limit.name for each in found)
    return {name: max(each.bound for each in found if each.limit.name == name) for name in names}
