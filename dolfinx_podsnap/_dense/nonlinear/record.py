"""A nonlinear model between calls, and the changes that it can take with no mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._util import checks
from ..constraints.bounds import read_bounds
from ..linear.changes import Changes
from ..linear.limits import with_limits
from ..linear.profiles import with_profiles
from ..model.task import Task
from ..specification.record import PlanRecord
from ..time.piecewise import Piecewise
from .equations import Forcing
from .model import ReducedModel

# A state counts as outside the model's range once it is beyond it by this share of its width.
_MARGIN = 0.05


@dataclass(frozen=True, kw_only=True)
class NonlinearRecord:
    """Everything that the file of a nonlinear model holds.

    Attributes:
        model: Its coordinates are the Dirichlet values that vary, and then the POD's coefficients.
        state, control: The solution along which it was built.
        samples: Of shape (k, n + 1). With ``(x, 1)`` they give the state at the dofs that are
            hottest or coldest in that solution, or at which a mode peaks.
        volume, per_reading: See `ReducedOnMesh`.
        weight: See `Yardstick`.
        basis_id, plan, accuracy: As in `ModelRecord`.
    """

    model: ReducedModel
    state: Piecewise
    control: Piecewise
    samples: np.ndarray
    volume: float
    per_reading: np.ndarray
    weight: float
    basis_id: str
    plan: PlanRecord | None = None
    accuracy: float | None = None

    @property
    def size(self) -> int:
        """The number of modes."""
        return self.model.equations.size - self.model.equations.walls

    @property
    def to_modes(self) -> np.ndarray:
        """Takes the equations' coordinates x to the coefficients of the modes, ``x @ to_modes``."""
        return np.eye(self.model.equations.size)[:, self.model.equations.walls :]

    def extent(self, state: Piecewise) -> tuple[float, float]:
        """The least and the greatest value of a state at the ``samples``."""
        values = np.vstack([state.starts[:1], state.ends]) @ self.samples[:, :-1].T
        values += self.samples[:, -1]
        return float(values.min()), float(values.max())

    def range_warning(self, state: Piecewise) -> str | None:
        """What to tell the user if a state leaves the range that the model was built for."""
        (low, high), (least, most) = self.extent(self.state), self.extent(state)
        if max(low - least, most - high) <= _MARGIN * (high - low) + 1e-9 * abs(high):
            return None
        return (
            f"The state ranges from {least:.5g} to {most:.5g}, but this model was built for the "
            f"range from {low:.5g} to {high:.5g}. Its modes and its quadrature may be poor "
            "outside that; solve, simulate or plan the problem itself."
        )

    def changed(self, changes: Changes) -> NonlinearRecord:
        """Check the user's ``changes``, and return the record of the changed problem."""
        model = self._restarted(changes)
        task, size, names = model.task, model.task.bounds.size, model.task.layout.controls
        if changes.alpha is not None:
            task = task.with_alpha(checks.weights("alpha", changes.alpha, size, names))
        if changes.bounds is not None:
            task = replace(task, bounds=read_bounds(changes.bounds, task.breaks, size, names))
        task = with_limits(with_profiles(task, changes), changes)
        if changes.bcs is not None and task.layout.final_products.any():
            raise ValueError(
                "A nonlinear model from a file takes no new bcs if it has a terminal cost; change "
                "the problem instead."
            )
        is_new = changes.source is not None or changes.bcs is not None
        forcing = _with_data(model.forcing, task) if is_new else model.forcing
        return replace(self, model=replace(model, task=task, forcing=forcing))

    def _restarted(self, changes: Changes) -> ReducedModel:
        model, first = self.model, self.model.task.breaks[0]
        start = first if changes.start is None else checks.number("start", changes.start)
        if not first <= start < model.task.breaks[-1]:
            span = f"[{first:g}, {model.task.breaks[-1]:g})"
            raise ValueError(f"start must lie in {span}, not at {start:g}.")
        if changes.initial is None:
            if start > first:
                raise ValueError("A later start needs initial, the reduced state at that time.")
            return model
        modes = checks.real_array("initial", changes.initial)
        if modes.shape != (self.size,):
            raise ValueError(
                f"initial must be a reduced state of {self.size} numbers, not of shape "
                f"{modes.shape}."
            )
        walls = model.equations.initial if start == first else self.state(start)
        initial = np.append(walls[: model.equations.walls], modes)
        return replace(
            model,
            equations=replace(model.equations, initial=initial),
            system=replace(model.system, initial=initial),
            task=model.task.starting_at(start),
        )


def _with_data(forcing: Forcing, task: Task) -> Forcing:
    """With the task's profiles for the source's pairs and for the prescribed Dirichlet values."""
    profiles, pairs = list(forcing.profiles), task.source.function.part(slice(task.source.pairs))
    profiles[1] = Piecewise.stack([pairs, profiles[1].part(slice(pairs.size, None))])
    for index in range(task.layout.moving):
        profiles[index - forcing.walls] = task.dirichlet_profiles.part(slice(index, index + 1))
    drives = pairs.part(np.array(forcing.driving_pairs, dtype=int))
    return replace(forcing, profiles=profiles, drives=drives)
