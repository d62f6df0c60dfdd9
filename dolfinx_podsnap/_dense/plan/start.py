"""What one plan hands to the next, which may have a better model or shorter holds."""

from __future__ import annotations

from dataclasses import dataclass, field, replace

import numpy as np

from ..constraints.bounds import Bounds
from ..specification.conditions import Cuts
from ..specification.holds import bounds_by_hold, just_before
from ..time.piecewise import containing

# A table of more holds than this is first planned on about two thirds as many. That finds the dofs
# and the deadline, at a fraction of the cost.
_MANY_HOLDS = 150


@dataclass(frozen=True, kw_only=True)
class Start:
    """A warm start.

    Attributes:
        holds: The holds that the table, the deadline and the cuts are for, if they are known.
        cuts, back_offs: For each requirement. The latter are in units of the accuracy, and a
            single one stands for all.
        finer: Times at which the response needs breaks, beside those after each jump.
    """

    holds: np.ndarray | None = None
    table: np.ndarray | None = None
    deadline: int | None = None
    cuts: list[Cuts] = field(default_factory=list)
    back_offs: list[float] = field(default_factory=list)
    finer: np.ndarray = field(default_factory=lambda: np.zeros(0))

    def is_for(self, holds: np.ndarray) -> bool:
        return self.holds is None or np.array_equal(self.holds, holds)

    def on(self, holds: np.ndarray) -> Start:
        """The same start for other holds. Each takes the dofs of the hold that it lies in."""
        if self.holds is None or self.is_for(holds):
            return self
        parents, cuts = containing(self.holds, (holds[1:] + holds[:-1]) / 2), []
        for each in self.cuts:
            is_at_end = np.isin(each.times, just_before(self.holds)) & (each.dofs.shape[1] > 0)
            old = each[is_at_end]
            hold, cut = np.nonzero(parents[:, None] == containing(self.holds, old.times))
            cuts.append(Cuts(just_before(holds[hold + 1]), old.dofs[cut]))
        deadline = self.deadline
        return replace(
            self,
            holds=holds,
            table=None if self.table is None else self.table[parents],
            deadline=None if deadline is None else int(holds.searchsorted(self.holds[deadline])),
            cuts=cuts,
        )


def coarse_holds(holds: np.ndarray, bounds: Bounds) -> np.ndarray:
    """Groups of holds, if there are many, and if bounds that vary in time leave room on them."""
    if len(holds) - 1 <= _MANY_HOLDS:
        return holds
    coarse = np.append(holds[: -1 : round(1.5 * (len(holds) - 1) / _MANY_HOLDS)], holds[-1])
    lower, upper = bounds_by_hold(bounds, coarse)
    return coarse if (lower <= upper).all() else holds
