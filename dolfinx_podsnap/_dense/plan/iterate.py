"""What the planner hands from one round to the next."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..error.excess import Excess
from ..specification.conditions import Cuts
from ..time.piecewise import Piecewise

OBJECTIVE, VIOLATION, PROBE, ACTUATORS = "objective", "violation", "probe", "actuators"


@dataclass(frozen=True)
class Aim:
    """What a sequence of programmes is solved for.

    Attributes:
        mode: `OBJECTIVE` for the best table within the limits. `VIOLATION` for the least violation
            of the limits on the state, with those on the actuators kept. `PROBE` for the same, but
            only until its sign is known on the cuts so far. `ACTUATORS` for the least violation of
            the limits on the actuators alone.
        deadline: The number of the hold from whose start the limits of a least time count.
        hopeless: A violation above this, in units of the accuracy, need not be known any better.
    """

    mode: str
    deadline: int = 0
    hopeless: float = np.inf


@dataclass(frozen=True, kw_only=True)
class Proposal:
    """The answer of one programme. The lists have an entry for each requirement.

    Attributes:
        level: The objective's predicted value. For a least violation, it is the violation in units
            of the accuracy, counted from the targets.
        allowance: The most that the preference for a calm table may have cost of that.
        allowed: By hold, the excess that the programme allowed.
        cuts, predicted: The cuts that it saw, and their excesses as it predicted them.
        multipliers: Of those cuts, as the objective's change for each unit of their excess.
        bound_multipliers: The same for the bounds, of shape (N, m); positive on an upper bound.
        is_confined: Whether the trust region, and not the bounds, held the table back.
    """

    table: np.ndarray
    level: float
    allowance: float
    allowed: list[np.ndarray]
    cuts: list[Cuts]
    predicted: list[np.ndarray]
    multipliers: list[np.ndarray]
    bound_multipliers: np.ndarray
    is_confined: bool


@dataclass(frozen=True, kw_only=True)
class Iterate:
    """A table, and what the whole reduced model makes of it.

    Attributes:
        signal: The state, the controls and the data side by side, as `Probes.signal` gives them.
        excesses: For each requirement, at this ``deadline``.
        value: The objective's value.
        proposal: The programme's answer that gave the table, if one did.
    """

    table: np.ndarray
    state: Piecewise
    signal: Piecewise
    deadline: int
    excesses: list[Excess]
    value: float
    proposal: Proposal | None = None

    @property
    def answer(self) -> Proposal:
        assert self.proposal is not None
        return self.proposal
