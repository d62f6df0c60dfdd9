"""Dirichlet lifts: the state is ``z + lift + Σ θ_j(t) G_j``, and z is zero on the Dirichlet dofs.

Each G_j has the values of one time-dependent Dirichlet condition, and is orthogonal in the mass
form to every free basis function. So it gives z the load ``-θ_j A G_j`` and no load in the
derivative of θ_j, which may therefore jump.
"""

from __future__ import annotations

import warnings
from collections.abc import Callable
from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np
from dolfinx import fem

from ..._dense.time.approximate import Approximation
from ..._dense.time.series import as_piecewise
from ..forms.assembler import Assembler
from ..forms.embedding import Embedding, owned_dofs
from ..forms.matrices import Matrices
from ..parallel.ranks import largest, same_on_all_ranks
from ..parallel.solvers import Solver, mass_solver
from ..statement.clocked import clocked, interpolated
from ..statement.lowering import magnitude
from ..statement.statement import Statement


@dataclass(frozen=True, eq=False)
class Lifts:
    """The known parts of the state.

    Attributes:
        steady: The constant lift as UFL, or None if it is zero.
        moving: The profile θ_j and the field G_j of each pair in ``bcs``.
        controlled: The field G_j of each Dirichlet control, by the number of the control.
        extension: Makes more such fields from Dirichlet values.
    """

    steady: Any
    moving: list[tuple[Approximation, fem.Function]]
    controlled: dict[int, fem.Function]
    extension: Extension

    def at_an_instant(self, problem: Statement, shape: Any, t: float) -> tuple[Any, np.ndarray]:
        """Return ``shape`` less the lifts at time t, and the G_j of the pairs as rows. Collective.

        The first is UFL, or None if it is zero. A control has no value at a single instant. So the
        dofs of a Dirichlet control take the shape's own values, and the G_j are set to zero there.
        """
        embedding = self.extension.assembler.embedding
        fields = embedding.walls[: len(self.moving)]
        if len(embedding.walls) == 0:
            return _less(problem, shape, t, self.steady), fields
        known = embedding.lift.x.array[: embedding.owned].copy()
        if self.controlled:
            held = owned_dofs(list(problem.controlled_walls.values()))
            rows = np.vstack([fields, np.zeros(embedding.owned)])
            rows[:, held] = 0
            rows[-1, held] = -known[held]
            if shape is not None:
                nodal = interpolated(
                    problem, shape, embedding.lift.copy(), "shape", embedding.jit_options
                )(t)
                rows[-1, held] += nodal.x.array[held]
            rows = self.extension(rows)
            fields, known = rows[:-1], known + rows[-1]
        for (fit, _), field in zip(self.moving, fields):
            known += fit.function(t) * field
        return _less(problem, shape, t, embedding.field(known)), fields


@dataclass(frozen=True, eq=False)
class Extension:
    """Extends Dirichlet values to fields that are M-orthogonal to the free dofs. Collective."""

    assembler: Assembler
    matrices: Matrices

    def __call__(self, rows: np.ndarray) -> np.ndarray:
        embedding, rows = self.assembler.embedding, rows.copy()
        rows[:, embedding.free] = 0
        for row in rows:
            load = self._times_mass(embedding.field(row))[embedding.free]
            row[embedding.free] = self._solve(-load[None], rtol=1e-15)[0]
        return rows

    @cached_property
    def _times_mass(self) -> Callable[[fem.Function], np.ndarray]:
        return self.assembler.applied("mass", self.matrices.forms["mass"])

    @cached_property
    def _solve(self) -> Solver:
        return mass_solver(self.assembler.work, self.matrices.mass)


def embed(problem: Statement) -> Embedding:
    """Find the free dofs, and read the Dirichlet values. Collective."""
    still = [wall for wall in problem.walls if wall.profile is None]
    moving = [*problem.moving_walls, *problem.controlled_walls.values()]
    embedding = Embedding(problem.V, still, moving)
    if problem.comm.allreduce(len(embedding.free)) == 0:
        raise ValueError("bcs fix every dof of V, so there is nothing to control.")
    for wall, row in zip(moving, embedding.walls):
        if largest(problem.comm, np.abs(row)) == 0:
            fault = f"{wall.label} has no effect: it holds no dof, or its values are all zero"
            if wall.profile is None:
                raise ValueError(f"{fault}. A control multiplies them, so give them as 1.")
            warnings.warn(f"{fault}, and the profile multiplies them.", stacklevel=4)
    return embedding


def complete_lifts(problem: Statement, assembler: Assembler, matrices: Matrices) -> Lifts:
    """Extend the embedding's Dirichlet values to the free dofs, in place. Collective."""
    embedding, extend = assembler.embedding, Extension(assembler, matrices)
    low, high = embedding.wall_range()
    if low > high:
        low = high = _initial_level(problem, assembler)
    embedding.set_level(level := (low + high) / 2)
    lift, steady = embedding.lift, fem.Constant(assembler.mesh, level) if level else None
    if low < high:
        steady = lift

    # This makes the unknown zero if the state and all Dirichlet values are at the level.
    step = np.zeros((1, embedding.owned))
    step[0, embedding.moving] = lift.x.array[embedding.moving] - level
    if largest(problem.comm, np.abs(step)) > 0:
        lift.x.array[embedding.free] += extend(step)[0, embedding.free]
        lift.x.scatter_forward()
        steady = lift

    def fit_profiles() -> list[Approximation]:
        labelled = [(f"The profile of {w.label}", w.profile) for w in problem.moving_walls]
        return [as_piecewise(*profile, problem.breaks) for profile in labelled]

    embedding.walls = extend(embedding.walls)
    fits = same_on_all_ranks(problem.comm, fit_profiles)
    fields = [embedding.field(row) for row in embedding.walls]
    controlled = dict(zip(problem.controlled_walls, fields[len(fits) :]))
    return Lifts(
        steady=steady, moving=list(zip(fits, fields)), controlled=controlled, extension=extend
    )


def _initial_level(problem: Statement, assembler: Assembler) -> float:
    """Return the initial state's mean, or zero if the state's values mostly cancel in it."""
    if (initial := _less(problem, problem.initial, 0.0, None)) is None:
        return 0.0
    if isinstance(initial, fem.Constant) and np.isfinite(initial.value):
        return assembler.comm.bcast(float(initial.value))
    integral = assembler.scalar("initial", assembler.for_data(initial * assembler.dx))
    size = assembler.scalar("initial", assembler.for_data(magnitude(initial) * assembler.dx))
    mean = integral / assembler.scalar("V", 1 * assembler.dx)
    return float(f"{mean:.9g}") if abs(integral) > size / 2 else 0.0


def _less(problem: Statement, shape: Any, t: float, lift: Any) -> Any:
    """Return ``shape`` at time t, less ``lift``. None stands for zero in both and in the result."""
    if shape is None:
        return None if lift is None else -lift
    field = clocked(problem, shape)
    field.set_time(t)
    return field.item if lift is None else field.item - lift
