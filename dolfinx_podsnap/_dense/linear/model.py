"""A reduced model between solves, and the changes that it can take with no mesh."""

from __future__ import annotations

from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._util import checks
from ..constraints.bounds import ProjectedControl, read_bounds
from ..error.certificate import NORMS
from ..model.coarser import Coarser
from ..model.profiles import cut
from ..model.readout import Readout
from ..model.task import Task
from ..parametric.family import Family
from ..parametric.worst_case import bounds_range, value_range
from ..specification.record import PlanRecord
from ..time.grids import bisect
from ..time.piecewise import Piecewise, merge
from .changes import Changes
from .limits import with_limits, with_past
from .problem import ReducedProblem
from .profiles import with_profiles

# A new α moves the control's kinks. A grid of at most this many points is then bisected at once,
# which costs less than the extra round of refinement that it would otherwise need.
_FEW_POINTS = 30


@dataclass(frozen=True)
class ModelRecord:
    """Everything that a model file holds.

    Attributes:
        to_modes: The (n, n) matrix that takes a state y to its POD coefficients ``y @ to_modes``.
        grid, guess: The time grid and the unprojected control from which the next solve starts.
        basis_id: An identifier that ties a saved model to its saved basis.
        plan: The specification and the regions of the plan that the model comes from, if any.
        accuracy: In the state's units, that to which the model was built, if one was stated.
        family: The same model for other values of its parameters, if it has any.
        past_norm: After a later start, the L² norm of the model's control up to that time.
        coarser: If it was built without a proof, the subspace against which it estimates errors.
    """

    reduced: ReducedProblem
    to_modes: np.ndarray
    grid: np.ndarray
    guess: Piecewise
    basis_id: str
    plan: PlanRecord | None = None
    accuracy: float | None = None
    family: Family | None = None
    past_norm: float = 0.0
    coarser: Coarser | None = None

    def readout(self, state: Piecewise, control: ProjectedControl) -> Readout:
        return Readout(self.reduced.task, control, state @ self.reduced.system.loads.outputs.T)

    def was_built_for(self, control: Piecewise) -> bool:
        """Whether ``accuracy`` is for all controls within the bounds, and this one keeps them."""
        (low, high), (least, most) = bounds_range(self.reduced.task.bounds), value_range(control)
        is_general = self.accuracy is not None and self.plan is None
        slack = 1e-9 * (most - least)
        return is_general and bool(np.all((low - slack <= least) & (most <= high + slack)))

    def at(self, values: Mapping[str, Any]) -> ModelRecord:
        """Check the user's ``values`` of some parameters, and return the record that has them."""
        if self.family is None:
            if values:
                raise ValueError(
                    f"No parameter is named {next(iter(values))!r}: this model has none. Only "
                    "reduce and calibrate keep a problem's parameters open."
                )
            return self
        ranges = self.family.system.factors.ranges
        family = replace(self.family, values=ranges.changed(self.family.values, values))
        system, certificate, task, to_modes = family.evaluated(self.reduced.task)
        reduced = ReducedProblem(system, certificate, task)
        reduced = _with_terminal_target(
            reduced, task.dirichlet_profiles.ends[-1] - family.final_lifts
        )
        # The norm of a reading in M⁻¹ follows the mass, as the constant of the L² norm does.
        growth = np.sqrt(certificate.constants.plain / self.reduced.certificate.constants.plain)
        plan = self.plan and self.plan.with_radii_times(float(growth))
        return replace(self, reduced=reduced, to_modes=to_modes, family=family, plan=plan)

    def changed(self, changes: Changes) -> ModelRecord:
        """Check the user's ``changes``, and return the record of the changed problem."""
        system, certificate = self.reduced.system, self.reduced.certificate
        task, grid, start, initial = self.reduced.task, self.grid, changes.start, changes.initial
        past_norm = self.past_norm
        family = self.family
        if start is not None and (first := checks.number("start", start)) != task.breaks[0]:
            if not task.breaks[0] <= first < task.breaks[-1]:
                span = f"[{task.breaks[0]:g}, {task.breaks[-1]:g})"
                raise ValueError(f"start must lie in {span}, not at {first:g}.")
            if initial is None:
                raise ValueError("A later start needs initial, the reduced state at that time.")
            control = task.bounds.clip(self.guess).function
            past = control.on(merge(np.array([task.breaks[0], first]), control.breaks))
            past_norm = float(np.hypot(past_norm, past.norm()))
            task, grid = task.starting_at(first), cut(grid, first)
        if initial is not None:
            if hasattr(initial, "ufl_shape"):
                raise TypeError("initial must be a reduced state, as basis.project(field) gives.")
            state = checks.real_array("initial", initial)
            if state.shape != (system.size,):
                raise ValueError(
                    f"initial must be a reduced state of {system.size} numbers, "
                    f"not of shape {state.shape}."
                )
            system = replace(system, initial=np.linalg.solve(self.to_modes.T, state))
            family = family and family.restarted(state)
            # The new initial state lies in the basis, so its term combines those of M V.
            riesz = {norm: dict(certificate.riesz_coordinates[norm]) for norm in NORMS}
            for terms in riesz.values():
                terms["initial"] = system.initial[None] @ terms["mass"]
            certificate = replace(certificate, riesz_coordinates=riesz)
        size, names = task.bounds.size, task.layout.controls
        if changes.alpha is not None:
            if len(grid) <= _FEW_POINTS:
                grid = bisect(grid, np.arange(len(grid) - 1))
            task = task.with_alpha(checks.weights("alpha", changes.alpha, size, names))
        if changes.bounds is not None:
            task = replace(task, bounds=read_bounds(changes.bounds, task.breaks, size, names))
        task = with_limits(with_profiles(task, changes), changes)
        if task.breaks[0] > self.reduced.task.breaks[0]:
            moved = system.initial - self.reduced.system.initial
            task = with_past(task, system.loads.outputs @ moved)
        guess = self.guess.on(merge(grid, self.guess.breaks))
        reduced = _with_final_lifts(ReducedProblem(system, certificate, task), self.reduced.task)
        return replace(
            self, reduced=reduced, grid=grid, guess=guess, past_norm=past_norm, family=family
        )


def _with_final_lifts(reduced: ReducedProblem, before: Task) -> ReducedProblem:
    """Update the terminal cost for Dirichlet values that differ at T from those of ``before``.

    The unknown is the state less the lifts G_i. So a change δ_i in the final values moves the
    unknown's terminal target by ``-Σ δ_i G_i``, and with it that target's load, its squared norm
    and its Riesz representers.
    """
    task, layout = reduced.task, reduced.task.layout
    delta = task.dirichlet_profiles.ends[-1] - before.dirichlet_profiles.ends[-1]
    if not (delta.any() and layout.final_products.any()):
        return reduced
    mixed, gram = layout.final_products[:, 0], layout.final_products[:, 1:]
    energy = task.terminal_energy + delta @ (gram @ delta - 2 * mixed)
    layout = replace(layout, final_products=np.column_stack([mixed - gram @ delta, gram]))
    task = replace(task, terminal_energy=max(float(energy), 0.0), layout=layout)
    return _with_terminal_target(replace(reduced, task=task), delta)


def _with_terminal_target(reduced: ReducedProblem, delta: np.ndarray) -> ReducedProblem:
    """Move the terminal target's load and its Riesz representers by ``-Σ δ_i G_i``."""
    system, task, layout = reduced.system, reduced.task, reduced.task.layout
    if not (delta.any() and layout.final_products.any()):
        return reduced

    def follow(target: np.ndarray, outputs: np.ndarray) -> np.ndarray:
        return target - delta @ outputs[layout.terminal_rows]

    loads = system.loads
    loads = replace(loads, terminal_target=follow(loads.terminal_target, loads.outputs))
    riesz = {
        norm: terms | {"terminal_target": follow(terms["terminal_target"], terms["outputs"])}
        for norm, terms in reduced.certificate.riesz_coordinates.items()
    }
    certificate = replace(reduced.certificate, riesz_coordinates=riesz)
    return ReducedProblem(replace(system, loads=loads), certificate, task)
