"""One inequality as the planner sees it: its margin, and the cuts that stand for it so far.

An inequality holds at infinitely many times, and at many dofs. The programme sees only cuts, each
for one time and one dof, and more are added wherever a table violates the inequality. This is the
exchange method of semi-infinite programming.
"""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np

from ..error.excess import Excess, greatest_excess
from ..specification.conditions import Condition, Cuts, Window
from ..specification.constraints import Constraint
from ..specification.holds import just_before
from ..specification.record import PEAK, RELATIVE_ACCURACY, Yardstick
from ..time.piecewise import Piecewise, containing, merge

LIMIT, UNTIL = "limit", "until"

# These are in units of the accuracy. The cuts ask for BACK_OFF below the user's level, and a table
# is accepted if it is within TOLERANCE of that everywhere. The rest is left for the model's error.
BACK_OFF, TOLERANCE = 0.5, 0.25
# A rate keeps the margin that it would have on this many holds, if there are more.
_RATE_HOLDS = 30
# A limit on actuators alone is kept to this share of their range, which the solver can deliver.
ACTUATOR_ACCURACY = 1e-7
# The check at every instant may overstate an excess by this share of the tolerance.
_CHECK = 0.1
# An excess this far below the target, in units of the accuracy, need not be known closely.
_HARMLESS = 2.0
# A cut stays while its slack is below this, in the same units, or is one of its hold's least.
_TIGHT, _NEAREST = 0.05, 4


@dataclass(eq=False, kw_only=True)
class Requirement:
    """An inequality of a constraint.

    Attributes:
        role: `LIMIT`; `UNTIL` if it holds only from the deadline on; or `PEAK` if its greatest
            excess is the objective.
        unit, large: By hold, the excess that stands for the accuracy, and a large change of it.
        target, tolerance: The excess that the cuts allow, and what is accepted beyond, in units.
        share: The factor that `back_off` has put on the unit.
        idle: For each cut, the number of programmes in a row in which it has not been tight.
    """

    constraint: Constraint
    condition: Condition
    role: str
    unit: np.ndarray
    large: np.ndarray
    target: float
    tolerance: float = TOLERANCE
    share: float = 1.0
    cuts: Cuts = field(init=False)
    idle: np.ndarray = field(init=False)

    def __post_init__(self) -> None:
        self.cuts = Cuts(np.zeros(0), np.zeros((0, len(self.condition.extremes)), dtype=int))
        self.idle = np.zeros(0, dtype=int)

    @property
    def has_state(self) -> bool:
        return self.condition.inequality.has_state

    @property
    def is_raised(self) -> bool:
        """Whether it had so little room that the model's error no longer fits below its level."""
        return self.has_state and self.target + self.tolerance > TOLERANCE - BACK_OFF + 1e-9

    def back_off(self, margin: float) -> None:
        """Aim this many units below the level, and shrink the unit of a rate on short holds.

        A rate's unit is the accuracy over the length of a hold. On many holds that is a good part
        of the rate itself, and far more than the model's error needs.
        """
        if self.has_state and not self.condition.varies_in_a_hold:
            widths = np.diff(self.condition.holds)
            self.share = float(np.clip(_RATE_HOLDS * np.median(widths) / widths.sum(), 0.05, 1))
            self.unit = self.share * self.unit
        self.target = -margin * self.has_state

    def window(self, deadline: int) -> Window | None:
        """When it is in force, if the limits of a least time count from this hold's start."""
        start = self.constraint.start
        if self.role == UNTIL:
            start = max(start, self.condition.holds[deadline])
        return self.condition.window(start, self.constraint.end)

    def check(self, signal: Piecewise, deadline: int) -> Excess:
        """The excess at every instant. It is sharp on the holds where it nears the target."""
        sharpness, harmless = _CHECK * self.tolerance, self.target - _HARMLESS
        if self.role == PEAK:
            harmless = -np.inf
        elif not self.has_state:
            harmless = -1e-3 / ACTUATOR_ACCURACY
        window, unit = self.window(deadline), self.unit
        return greatest_excess(self.condition, signal, window, sharpness * unit, harmless * unit)

    def add_cuts(
        self, signal: Piecewise, excess: Excess, deadline: int, allowed: np.ndarray
    ) -> None:
        """Add cuts on the holds that have none, and where the excess is above ``allowed``."""
        if (window := self.window(deadline)) is None:
            return
        holds, counts = self.condition.holds, np.isfinite(excess.upper)
        is_bare = counts.copy()
        is_bare[containing(holds, self.cuts.times[window.holds(self.cuts.times)])] = False
        is_violated = excess.attained > allowed + self.tolerance / 2 * self.unit
        if not self.condition.varies_in_a_hold:
            self._add(signal, excess.times[is_bare | is_violated], allowed)
            return
        ends = np.minimum(just_before(holds[1:]), window.final)
        worst = excess.times[is_violated]
        # A peak inside a hold moves when it is cut off. Two more cuts halve the gaps beside it.
        inner = worst[(worst < ends[is_violated]) & (worst > holds[:-1][is_violated])]
        known = merge(holds, self.cuts.times, np.array([window.first, window.final]))
        before = known[known.searchsorted(inner) - 1]
        after = known[np.minimum(known.searchsorted(inner, side="right"), len(known) - 1)]
        main = np.concatenate([ends[is_bare | is_violated], worst, [window.first, window.final]])
        self._add(signal, np.unique(main), allowed)
        beside = np.append(before + inner, inner + after) / 2
        self._add(signal, beside[window.holds(beside)], allowed + np.inf)

    def _add(self, signal: Piecewise, times: np.ndarray, allowed: np.ndarray) -> None:
        """At each time, add the cut at the worst dofs, and each patch's worst if it is violated."""
        condition = self.condition
        by_patch = [
            _worst_by_patch(rows.whole, rows.patches, weight * coordinates(times))
            for rows, weight in condition.extremes
            for coordinates in [condition.coordinates(rows, signal)]
        ]
        leaders = np.zeros((len(times), len(by_patch)), dtype=int)
        for column, (values, dofs) in enumerate(by_patch):
            leaders[:, column] = dofs[np.arange(len(times)), values.argmax(axis=1)]
        new = [Cuts(times, leaders)]
        if by_patch:
            spare = allowed[containing(condition.holds, times)]
            spare = spare - condition.excess(signal, times, leaders)
        for column, (values, dofs) in enumerate(by_patch):
            at, patch = np.nonzero(values - values.max(axis=1, keepdims=True) > spare[:, None])
            new.append(Cuts(times[at], leaders[at]))
            new[-1].dofs[:, column] = dofs[at, patch]
        self.take(new)

    def take(self, new: list[Cuts]) -> None:
        """Add some cuts. One that is there already counts as new again."""
        rows = np.concatenate([np.column_stack([x.times, x.dofs]) for x in (*new, self.cuts)])
        distinct, first = np.unique(rows, axis=0, return_index=True)
        self.idle = np.pad(self.idle, (len(rows) - len(self.cuts), 0))[first]
        self.cuts = Cuts(distinct[:, 0], distinct[:, 1:].astype(int))

    def in_force(self, deadline: int) -> np.ndarray:
        """Which of the cuts count."""
        window = self.window(deadline)
        return window.holds(self.cuts.times) if window else np.zeros(len(self.cuts), dtype=bool)

    def retire(self, deadline: int, slacks: np.ndarray, patience: int) -> None:
        """Drop the cuts that have been idle for long, but for the nearest few of each hold.

        ``slacks`` says how far each cut in force was below its level in the last programme.
        """
        which = np.flatnonzero(self.in_force(deadline))
        hold = containing(self.condition.holds, self.cuts.times[which])
        order = np.lexsort((slacks, hold))
        is_near = slacks < _TIGHT * self.unit[hold]
        is_near[order] |= np.arange(len(order)) - hold[order].searchsorted(hold[order]) < _NEAREST
        self.idle[which] = np.where(is_near, 0, self.idle[which] + 1)
        is_kept = self.idle <= patience
        self.cuts, self.idle = self.cuts[is_kept], self.idle[is_kept]


def requirement_of(
    constraint: Constraint,
    role: str,
    condition: Condition,
    yardstick: Yardstick,
    scales: np.ndarray,
) -> Requirement:
    """Measure an inequality by the accuracy or, if it is on actuators alone, by their scales."""
    inequality, widths = condition.inequality, np.diff(condition.holds)
    if inequality.has_state:
        units = condition.state_units()
        # The solver's tolerance is relative to a large change, and has to stay below the accuracy.
        change = min(yardstick.sweep, yardstick.accuracy / RELATIVE_ACCURACY)
        unit, large, target = yardstick.accuracy * units, change * units, -BACK_OFF
    else:
        large = np.abs(inequality.control_rates) @ scales / np.roll(widths, 1)
        large += np.abs(inequality.controls) @ scales
        large[large == 0] = 1.0  # Its terms have cancelled, and leave a comparison of numbers.
        unit, target = ACTUATOR_ACCURACY * large, 0.0
    return Requirement(
        constraint=constraint, condition=condition, role=role, unit=unit, large=large, target=target
    )


def _worst_by_patch(
    rows: np.ndarray, patches: list[np.ndarray], points: np.ndarray
) -> tuple[np.ndarray, np.ndarray]:
    """For each point and patch, the greatest value of the patch's rows, and the row that has it."""
    values = np.zeros((len(points), len(patches)))
    dofs = np.zeros(values.shape, dtype=int)
    for column, patch in enumerate(patches):
        found = points @ rows[patch].T
        values[:, column], dofs[:, column] = found.max(axis=1), patch[found.argmax(axis=1)]
    return values, dofs
