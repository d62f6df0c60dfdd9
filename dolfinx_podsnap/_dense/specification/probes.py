"""The values that limits refer to, as linear functions of the reduced state.

All are rows that act on the *signal* ``z(t) = (x, u, θ, 1)``: the n coordinates of the state, the
m controls, the profiles of the prescribed Dirichlet values, and the number one.
"""

from __future__ import annotations

from dataclasses import dataclass, field, replace
from functools import cached_property
from typing import Any

import numpy as np

from ..constraints.limits import BUDGET, SIDES, STATE, Limit
from ..model.profiles import LINF
from ..model.task import Task
from ..time.approximate import Approximation
from ..time.piecewise import Piecewise
from .constraints import Constraint, Inequality, Names

# A region is cut into this many patches, so that one round of the planner can find several hot
# spots at once. More patches give larger programmes and save no further rounds.
_PATCHES = 12
# The accuracy applies to a whole quantity, such as a difference or a spread. One whose weights add
# up to more than this is taken to be in other units than the state, and its accuracy grows with it.
_SAME_UNITS = 20.0


def in_state_units(gain: Any) -> Any:
    """How much of a quantity stands for one unit of the state, given the sum of its weights."""
    return np.maximum(np.minimum(gain, 1.0), gain / _SAME_UNITS)


@dataclass(frozen=True, eq=False, kw_only=True)
class Rows:
    """The k values ``matrix @ z(t) - shapesᵀ levels(t)``.

    Attributes:
        radii: At least the M⁻¹ norm of each value's functional. An error e of the state changes
            the value by at most its radius times ``|e|_M``.
        gains: The sum of the absolute weights that each value gives the dofs. It is 1 for a dof
            or a mean, and tells the scale of a sensor that is a linear form.
        places: The coordinates of each dof, of shape (k, dimension). Readings have no columns.
        levels, shapes: The p profiles of ``state_bounds``, and their (p, k) values at the dofs.
    """

    matrix: np.ndarray
    radii: np.ndarray
    gains: np.ndarray
    places: np.ndarray
    levels: Approximation | None = None
    shapes: np.ndarray = field(default_factory=lambda: np.zeros((0, 0)))

    def __len__(self) -> int:
        return len(self.matrix)

    @property
    def units(self) -> np.ndarray:
        return in_state_units(self.gains)

    @cached_property
    def whole(self) -> np.ndarray:
        """The rows on the signal followed by the levels."""
        return self.matrix if self.levels is None else np.hstack([self.matrix, -self.shapes.T])

    @cached_property
    def level_error(self) -> float:
        """The estimated largest error of the levels' fit in time."""
        if self.levels is None:
            return 0.0
        return float(np.max(self.levels.deviation.max(axis=0) @ np.abs(self.shapes), initial=0))

    @cached_property
    def patches(self) -> list[np.ndarray]:
        """The rows, grouped around centres that are each as far as possible from those before."""
        if self.places.shape[1] == 0 or len(self) <= _PATCHES:
            return list(np.arange(len(self))[:, None])
        nearest, labels = np.full(len(self), np.inf), np.zeros(len(self), dtype=int)
        for label in range(_PATCHES):
            distances = np.linalg.norm(self.places - self.places[nearest.argmax()], axis=1)
            labels[distances < nearest] = label
            nearest = np.minimum(nearest, distances)
        return [np.flatnonzero(labels == label) for label in np.unique(labels)]

    def in_basis(self, change: np.ndarray) -> Rows:
        """The same values for new coordinates ξ of the state, where ``x = ξ @ change``."""
        size = change.shape[1]
        state = self.matrix[:, :size] @ change.T
        return replace(self, matrix=np.hstack([state, self.matrix[:, size:]]))


@dataclass(frozen=True, eq=False, kw_only=True)
class Probes:
    """All values that one task's limits may refer to.

    Attributes:
        readings, regions: In the order of ``names.readings`` and of ``names.regions``.
    """

    task: Task
    names: Names
    readings: Rows
    regions: tuple[Rows, ...] = ()

    @property
    def controls(self) -> slice:
        """The columns of the signal that hold u. Those before them hold x."""
        end = self.readings.matrix.shape[1] - 1 - self.task.layout.moving
        return slice(end - self.task.bounds.size, end)

    def signal(self, state: Piecewise, control: Piecewise) -> Piecewise:
        one = Piecewise.constant(state.breaks, 1.0)
        return Piecewise.stack([state, control, self.task.dirichlet_profiles, one])

    def data_error(self, matrix: np.ndarray) -> float:
        """The estimated largest error that the fits of the Dirichlet values cause in any row."""
        weights = np.abs(np.atleast_2d(matrix)[:, self.controls.stop : -1])
        return float(np.max(weights @ self.task.wall_errors[LINF], initial=0))

    def with_own_limits(self, field_rows: dict[int, Rows]) -> tuple[Probes, tuple[Constraint, ...]]:
        """Restate the task's sensor limits, its budget and its ``state_bounds`` as constraints.

        ``field_rows`` has the dofs and levels of each side of ``state_bounds``, by its sign. Each
        side becomes one more region.
        """
        task, regions, found = self.task, self.regions, []
        for limit in task.limits:
            if limit.name != STATE:
                name = BUDGET if limit.is_budget else f"{limit.name} ({SIDES[limit.sign]})"
                found.append((name, self._own_inequality(limit), limit.sign))
        for sign, rows in field_rows.items():
            if len(rows):
                on_dofs = replace(self._blank(), extremes=((len(regions), float(sign)),))
                found.append((f"{STATE} ({SIDES[sign]})", on_dofs, sign))
                regions += (rows,)
        start, end = task.breaks[[0, -1]].tolist()
        constraints = tuple(Constraint(name, (row,), start, end, sign) for name, row, sign in found)
        return replace(self, regions=regions), constraints

    def _blank(self) -> Inequality:
        readings, controls = np.zeros(len(self.readings)), np.zeros(self.task.bounds.size)
        return Inequality(
            readings=readings,
            controls=controls,
            reading_rates=0 * readings,
            control_rates=0 * controls,
            extremes=(),
            level=Piecewise.constant(self.task.breaks, 0.0),
        )

    def _own_inequality(self, limit: Limit) -> Inequality:
        blank = self._blank()
        if limit.is_budget:
            blank.controls[:] = limit.sign
        else:
            blank.readings[limit.rows] = limit.sign
        level = limit.levels(self.task.breaks) * float(limit.sign)
        return replace(blank, level=level, level_error=limit.error)


def task_rows(task: Task, outputs: np.ndarray, radii: np.ndarray, which: np.ndarray) -> Rows:
    """Some of a task's readings: sensors, or dofs of its working set.

    ``outputs`` is the reduced L of all its readings, and ``radii`` are their M⁻¹ norms.
    """
    matrix = np.zeros((0, outputs.shape[1] + task.bounds.size + task.layout.moving + 1))
    if task.outputs is not None:
        by_walls = task.outputs.by_source[task.dirichlet_block(task.source)].T
        steady = task.outputs.offset.function.starts[:1].T
        matrix = np.hstack([outputs, task.outputs.feedthrough, by_walls, steady])
    return Rows(
        matrix=matrix[which],
        radii=radii[which],
        gains=np.ones(len(which)),
        places=np.zeros((len(which), 0)),
    )
