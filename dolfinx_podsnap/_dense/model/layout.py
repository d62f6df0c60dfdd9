"""What the rows of a task stand for in the user's problem."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Layout:
    """The names of controls and sensors, and the place of the walls that move.

    Attributes:
        controls: The names that the user gave, or none.
        sensors: The names of the first readings.
        tracked: For each sensor, whether it has a target.
        moving: How many walls follow a profile. In both source and target, their profiles come
            after those of the pairs.
        controlled: The controls that are walls.
        wall_norms: The L² norm of each wall's field: those that move, then those controlled.
        final_products: In the terminal cost's form, the product of each moving wall's field with
            the terminal target, less all that is known of the state, and then with each such field.
            If there is such a cost, the readings after the sensors' are those of these fields.
    """

    controls: tuple[str, ...] = ()
    sensors: tuple[str, ...] = ()
    tracked: tuple[bool, ...] = ()
    moving: int = 0
    controlled: tuple[int, ...] = ()
    wall_norms: np.ndarray = field(default_factory=lambda: np.zeros(0))
    final_products: np.ndarray = field(default_factory=lambda: np.zeros((0, 1)))

    def control_names(self, size: int) -> list[str]:
        return list(self.controls) or [f"u_{number}" for number in range(1, size + 1)]
