"""`Simulation.read`: from a quantity or a name to its values."""

from __future__ import annotations

from collections.abc import Callable
from typing import Any

import numpy as np

from ..._dense.model.readout import Readout
from ..._dense.specification.constraints import Names, owners
from ..._dense.specification.evaluation import Evaluation
from ..._dense.specification.quantities import Quantity
from ..._dense.specification.record import PlanRecord, kept_probes
from .fields import Fields
from .quantities import Actuator, Region
from .sensor import Sensor


def read_quantity(
    quantity: Any,
    times: np.ndarray,
    *,
    readout: Readout,
    reduced_state: Callable[[np.ndarray], np.ndarray],
    kept: PlanRecord | None,
    fields: Fields | None,
    holds: np.ndarray | None,
) -> Any:
    """The values at checked ``times``. What the model does not hold is looked up in the mesh."""
    probes = kept_probes(readout.task, kept, fields.aliases if fields else {})
    if isinstance(quantity, str):
        quantity = _named(quantity, probes.names)
    if not isinstance(quantity, Quantity):
        advice = " Take its mean, min, max or spread." * isinstance(quantity, Region)
        raise TypeError(f"read takes a quantity or a name, not {type(quantity).__name__}.{advice}")
    terms = list(owners(quantity))
    if fields is not None and not all(probes.names.has(term) for term in terms):
        probes = fields.probes(readout.task, terms) or probes
    evaluate = Evaluation(readout=readout, probes=probes, state=reduced_state, holds=holds)
    return evaluate(quantity, times.ravel()).reshape(times.shape)[()]


def _named(name: str, names: Names) -> Quantity:
    region, _, part = name.rpartition(".")
    if region in names.regions and part in ("mean", "min", "max", "spread"):
        return getattr(Region(region), part)
    if name in names.readings and name in names.controls:
        raise ValueError(f"{name!r} names a sensor and a control; give a Sensor or an Actuator.")
    if name in names.readings or name in names.controls:
        return Sensor(name) if name in names.readings else Actuator(name)
    extremes = [f"{each}.{part}" for each in names.regions for part in ("min", "max", "spread")]
    known = [*names.readings, *extremes, *names.controls]
    raise ValueError(f"Nothing is named {name!r}; the names are {known}.")
