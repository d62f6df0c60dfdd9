"""A whole specification, with its names resolved: what a planner works on, and a model stores."""

from __future__ import annotations

from collections.abc import Iterator, Mapping
from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from ..._util import checks
from ..model.task import Task
from ..time.piecewise import Piecewise
from ..time.series import as_piecewise
from .constraints import Constraint, Names, owners, read_limits, resolve
from .holds import read_holds, snapped
from .objectives import Energy, Peak, Time
from .probes import Probes, Rows
from .quantities import Comparison, Term, describe

COST, TIME, ENERGY, PEAK = KINDS = "cost", "time", "energy", "peak"

RELATIVE_ACCURACY = 1e-3
"""The default accuracy, as a share of the range that the state sweeps."""

# The root of a cost is never asked for more closely than to this share of itself.
_FINEST_MISS = 2e-5


@dataclass(frozen=True, kw_only=True)
class Objective:
    """What a plan minimises.

    Attributes:
        kind: One of `KINDS`. ``COST`` is the problem's own cost.
        constraints: For ``TIME``, the limits that are to be kept from that time on. For ``PEAK``,
            the one limit ``quantity <= 0``, whose greatest excess is the objective.
        price: For ``ENERGY``, a profile for each control.
    """

    kind: str = COST
    constraints: tuple[Constraint, ...] = ()
    price: Piecewise | None = None

    def prices(self, holds: np.ndarray) -> np.ndarray:
        """The integral of each control's price over each hold, of shape (N, m)."""
        assert self.price is not None
        means = snapped(self.price, holds).project(holds, 0).coefficients[:, 0]
        return means * np.diff(holds)[:, None]


@dataclass(frozen=True, kw_only=True)
class Specification:
    """The holds, the objective, and the limits that a plan has beside the problem's own.

    Attributes:
        accuracy: In the state's units, or None for a thousandth of the range that it sweeps.
    """

    holds: np.ndarray
    objective: Objective
    constraints: tuple[Constraint, ...]
    accuracy: float | None


@dataclass(frozen=True, kw_only=True)
class Yardstick:
    """The sizes, in the state's units, against which a plan measures everything.

    Attributes:
        sweep: About the range that the state sweeps.
        weight: T times the sum of the cost's weights, so that the root mean square of the miss is
            ``√(2 J / weight)``.
    """

    accuracy: float
    sweep: float
    weight: float

    def in_cost_norm(self, cost: float) -> float:
        """The accuracy as a change of ``√(2 J)``, for a J of about this size.

        A cost may have no weight, as one in α alone. Its accuracy is then relative to itself.
        """
        return max(self.accuracy * np.sqrt(self.weight), _FINEST_MISS * np.sqrt(2 * abs(cost)))


@dataclass(frozen=True, kw_only=True)
class PlanRecord:
    """What a model keeps of its plan, in order to plan again with no mesh.

    Attributes:
        reading_names, readings: The sensors, and then the other readings that limits refer to.
        region_names, regions: The regions. All rows act on the coefficients of the modes.
        aliases: The names that the user's unnamed sensors and regions were given. A file has none.
    """

    specification: Specification
    yardstick: Yardstick
    reading_names: tuple[str, ...]
    readings: Rows
    region_names: tuple[str, ...]
    regions: tuple[Rows, ...]
    aliases: Mapping[Any, str] = field(default_factory=dict)

    def with_radii_times(self, factor: float) -> PlanRecord:
        """The record for another mass matrix, in whose inverse every row is this much longer."""
        readings, *regions = (
            replace(rows, radii=factor * rows.radii) for rows in (self.readings, *self.regions)
        )
        return replace(self, readings=readings, regions=tuple(regions))


def kept_probes(task: Task, kept: PlanRecord | None, aliases: Mapping[Any, str]) -> Probes:
    """The readings and regions of a model's plan. Without one, its sensors have only names."""
    controls = tuple(task.layout.control_names(task.bounds.size))
    if kept is None:
        none = Rows(matrix=np.zeros((0, 0)), radii=np.zeros(0), gains=np.zeros(0), places=np.eye(0))
        return Probes(
            task=task, names=Names(controls, task.layout.sensors, (), aliases), readings=none
        )
    names = Names(controls, kept.reading_names, kept.region_names, {**aliases, **kept.aliases})
    return Probes(task=task, names=names, readings=kept.readings, regions=kept.regions)


@dataclass(frozen=True, kw_only=True)
class Request:
    """The user's arguments to a plan. None keeps what a model has, or else takes the default."""

    hold: Any
    minimise: Any
    limits: tuple[Comparison, ...] | None
    accuracy: float | None
    proven: bool
    time_limit: float

    @classmethod
    def read(
        cls, *, hold: Any, minimise: Any, limits: Any, accuracy: Any, prove: Any, time_limit: float
    ) -> Request:
        """Check what needs no problem. ``time_limit`` has been checked, and may be infinite."""
        is_cost = isinstance(minimise, str) and minimise == COST
        if not (is_cost or isinstance(minimise, Time | Energy | Peak | None)):
            raise TypeError(
                "minimise must be Time(until=...), Energy(), Peak(quantity), or 'cost' for the "
                f"problem's own, not {minimise!r}."
            )
        return cls(
            hold=hold,
            minimise=minimise,
            limits=None if limits is None else read_limits("limits", limits),
            accuracy=None if accuracy is None else checks.positive("accuracy", accuracy),
            proven=checks.flag("prove", prove),
            time_limit=time_limit,
        )

    def merged(self, earlier: Request | None) -> Request:
        """With the ``earlier`` arguments in place of those that are None."""
        names = "hold", "minimise", "limits", "accuracy"
        absent = [name for name in names if earlier and getattr(self, name) is None]
        return replace(self, **{name: getattr(earlier, name) for name in absent})

    def terms(self) -> Iterator[Term]:
        """The terms that name a sensor, an actuator or a region, in the user's order."""
        for limit in (*(self.limits or ()), *getattr(self.minimise, "until", ())):
            yield from (*owners(limit.left), *owners(limit.right))
        if isinstance(self.minimise, Peak):
            yield from owners(self.minimise.quantity)

    def specification(
        self, names: Names, span: np.ndarray, kept: Specification | None = None
    ) -> Specification:
        """Resolve the names. ``span`` holds the first time, any breakpoints, and T."""
        holds = read_holds(kept.holds if kept and self.hold is None else self.hold, span)
        objective = _read_objective(self.minimise, names, span)
        constraints = tuple(resolve(limit, names, span) for limit in self.limits or ())
        return Specification(
            holds=holds,
            objective=kept.objective if kept and self.minimise is None else objective,
            constraints=kept.constraints if kept and self.limits is None else constraints,
            accuracy=self.accuracy or (kept.accuracy if kept else None),
        )


def _read_objective(minimise: Any, names: Names, span: np.ndarray) -> Objective:
    if isinstance(minimise, Time):
        until = tuple(resolve(limit, names, span) for limit in minimise.until)
        return Objective(kind=TIME, constraints=until)
    if isinstance(minimise, Peak):
        limit = resolve(minimise.quantity <= 0, names, span)
        name = describe(minimise.quantity, names.of)
        return Objective(
            kind=PEAK, constraints=(Constraint(name, limit.inequalities, limit.start, limit.end),)
        )
    if isinstance(minimise, Energy):
        return Objective(kind=ENERGY, price=_read_price(minimise.price, names.controls, span))
    return Objective()


def _read_price(price: Any, controls: tuple[str, ...], span: np.ndarray) -> Piecewise:
    price = checks.in_order("price", price, controls)
    if not isinstance(price, list | tuple):
        return as_piecewise("price", price, span, len(controls)).function
    if len(price) != len(controls):
        raise ValueError(f"price must be one profile, or one for each of {len(controls)} controls.")
    fits = [as_piecewise(f"price[{index}]", each, span) for index, each in enumerate(price)]
    return Piecewise.stack([fit.function for fit in fits])
