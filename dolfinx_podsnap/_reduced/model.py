"""A reduced model between solves, and the changes that it can take with no mesh."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from .._basics import checks
from .._bound.certificate import NORMS
from .._constraints.bounds import read_bounds
from .._system.task import Profiles, Task, cut
from .._time.piecewise import Piecewise, merge
from .._time.series import as_piecewise
from .problem import ReducedProblem


@dataclass(frozen=True)
class ModelRecord:
    """All that a model file holds.

    Attributes:
        to_modes: From the system's coordinates to coefficients of the modes.
        grid, guess: The times and the unclipped control from which the next solve starts.
        basis_id: Ties a saved model to its saved basis.
    """

    reduced: ReducedProblem
    to_modes: np.ndarray
    grid: np.ndarray
    guess: Piecewise
    basis_id: str

    def changed(
        self,
        *,
        alpha: Any = None,
        bounds: Any = None,
        source: Any = None,
        target: Any = None,
        start: Any = None,
        initial: Any = None,
    ) -> ModelRecord:
        """With the user's arguments to `Model.solve`."""
        system, certificate = self.reduced.system, self.reduced.certificate
        task, grid = self.reduced.task, self.grid
        if start is not None and (first := checks.number("start", start)) != task.breaks[0]:
            if not task.breaks[0] <= first < task.breaks[-1]:
                span = f"[{task.breaks[0]:g}, {task.breaks[-1]:g})"
                raise ValueError(f"start must lie in {span}, not at {first:g}.")
            if initial is None:
                raise ValueError("A later start needs initial, the reduced state at that time.")
            task, grid = task.starting_at(first), cut(grid, first)
        if initial is not None:
            state = checks.real_array("initial", initial)
            if state.shape != (system.size,):
                raise ValueError(
                    f"initial must be a reduced state of {system.size} numbers, "
                    f"not of shape {state.shape}."
                )
            system = replace(system, initial=np.linalg.solve(self.to_modes.T, state))
            images = {norm: dict(certificate.images[norm]) for norm in NORMS}
            for terms in images.values():
                terms["initial"] = system.initial[None] @ terms["mass"]
            certificate = replace(certificate, images=images)
        if alpha is not None:
            task = replace(task, alpha=checks.positive("alpha", alpha))
        if bounds is not None:
            task = replace(task, bounds=read_bounds(bounds, task.breaks, task.bounds.size))
        task = replace(
            task,
            source=_with_profiles("source", task.source, source, task),
            target=_with_profiles("target", task.target, target, task),
        )
        guess = self.guess.on(merge(grid, self.guess.breaks))
        return replace(
            self, reduced=ReducedProblem(system, certificate, task), grid=grid, guess=guess
        )


def _with_profiles(name: str, old: Profiles, given: Any, task: Task) -> Profiles:
    if given is None:
        return old
    if old.pairs == 0:
        raise ValueError(
            f"{name} can take new profiles only if the problem gave it as (profile, shape) pairs."
        )
    if not isinstance(given, list | tuple) or len(given) != old.pairs:
        raise ValueError(f"{name} must be a list of {old.pairs} profiles, one for each pair.")
    parts, error = [], old.error.copy()
    for q in range(old.function.size):
        if q < old.pairs and given[q] is not None:
            part = as_piecewise(f"Profile {q} of {name}", given[q], task.breaks)
            parts.append(part.function)
            error[q] = part.l1_error[0]
        else:
            parts.append(old.function.like(old.function.coefficients[..., q : q + 1]).simplified())
    return replace(old, function=Piecewise.stack(parts), error=error)
