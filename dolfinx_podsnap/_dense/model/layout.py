"""The names and the positions of a task's controls, readings and Dirichlet values."""

from __future__ import annotations

from dataclasses import dataclass, field

import numpy as np


@dataclass(frozen=True)
class Layout:
    """Relates the rows of a task's arrays to the user's problem.

    A Dirichlet value that varies in time is a profile or a control times a fixed field G_i, its
    lift. The readings of `Outputs` come in this order: `sensor_rows`, `terminal_rows`, one for each
    Dirichlet control if the state is tracked, and the dofs of the working set.

    Attributes:
        controls: The names that the user gave the controls. It is empty if there are none.
        sensors: The name of each sensor.
        tracked: For each sensor, whether it has a target.
        moving: The number d of Dirichlet values that follow a prescribed profile.
        controlled: The indices of the controls that are Dirichlet values.
        wall_norms: The L² norm of each lift G_i: first the prescribed, then the controlled.
        final_products: Inner products in the terminal cost's form, of shape (d, 1 + d). Row i pairs
            the prescribed lift G_i with the terminal target (less all lifts at T), and then with
            each G_j.
    """

    controls: tuple[str, ...] = ()
    sensors: tuple[str, ...] = ()
    tracked: tuple[bool, ...] = ()
    moving: int = 0
    controlled: tuple[int, ...] = ()
    wall_norms: np.ndarray = field(default_factory=lambda: np.zeros(0))
    final_products: np.ndarray = field(default_factory=lambda: np.zeros((0, 1)))

    @property
    def sensor_rows(self) -> slice:
        """The readings that are the user's sensors."""
        return slice(0, len(self.sensors))

    @property
    def terminal_rows(self) -> slice:
        """The readings ``γ G_iᵀ M₀ y`` of the prescribed lifts, if there is a terminal cost."""
        return slice(len(self.sensors), len(self.sensors) + self.moving)

    @property
    def prescribed_lift_norms(self) -> np.ndarray:
        return self.wall_norms[: self.moving]

    @property
    def controlled_lift_norms(self) -> np.ndarray:
        return self.wall_norms[self.moving :]

    def control_names(self, size: int) -> list[str]:
        return list(self.controls) or [f"u_{number}" for number in range(1, size + 1)]


def distinct_names(names: list[str]) -> list[str]:
    """The names, with underscores added to each that repeats an earlier one."""
    found: list[str] = []
    for name in names:
        if name in found:
            while name in found or name in names:
                name += "_"
        found.append(name)
    return found
