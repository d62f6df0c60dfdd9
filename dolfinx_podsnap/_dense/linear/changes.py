"""The changes to a problem that a reduced model can take without a mesh."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any


@dataclass(frozen=True, eq=False)
class Changes:
    """The user's arguments to `Model.solve`, still unchecked. None keeps what the model has."""

    alpha: Any = None
    bounds: Any = None
    source: Any = None
    target: Any = None
    bcs: Any = None
    sensors: Any = None
    state_bounds: Any = None
    sensor_bounds: Any = None
    budget: Any = None
    start: Any = None
    initial: Any = None
