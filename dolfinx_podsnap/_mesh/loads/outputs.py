"""Linear outputs of the state: the sensors, and the terms that Dirichlet values add to the cost."""

from __future__ import annotations

from dataclasses import replace

import numpy as np
from dolfinx import la

from ..._dense.model.outputs import Outputs
from ..._dense.model.profiles import L2, Profiles
from ..._dense.time.approximate import Approximation
from ..._dense.time.piecewise import Piecewise
from ..._dense.time.series import as_piecewise
from ..forms.assembler import Assembler
from ..forms.embedding import Embedding
from ..forms.matrices import Matrices
from ..parallel.ranks import same_on_all_ranks, total
from ..statement.points import PointValue
from ..statement.statement import Statement
from .loads import Load
from .walls import Lifts


def sensor_rows(problem: Statement, assembler: Assembler) -> np.ndarray:
    """Return the sensors' functionals, of shape (sensors, owned dofs). Collective."""
    embedding = assembler.embedding
    rows = np.zeros((len(problem.sensors), embedding.owned))
    for row, sensor in zip(rows, problem.sensors):
        if isinstance(sensor.where, PointValue):
            spread = embedding.field(row).x
            spread.array[sensor.where.dofs] = sensor.where.weights
            spread.scatter_reverse(la.InsertMode.add)
            row[:] = spread.array[: embedding.owned]
        else:
            row[:] = assembler.vectors(sensor.label, sensor.where)()
        # The basis functions add up to one, so the sum of a mean's row is its region's size.
        size, extent = total(problem.comm, np.array([row.sum(), np.abs(row).sum()]))
        if extent == 0:
            raise ValueError(f"{sensor.label} reads nothing: it is zero on the whole of V.")
        row /= size if sensor.is_mean else 1
    return rows


def sensor_weights(problem: Statement) -> np.ndarray:
    """Return each sensor's weight in the cost, which is zero if it has no target."""
    return np.array([0.0 if s.target is None else s.weight for s in problem.sensors])


def assemble_outputs(
    problem: Statement,
    assembler: Assembler,
    matrices: Matrices,
    lifts: Lifts,
    sensors: np.ndarray,
    others: np.ndarray,
) -> tuple[np.ndarray, Outputs | None]:
    """Return the output matrix L on the free dofs, and its `Outputs`. Collective.

    The rows of L are ``sensors``; then ``others``, which have no weight in the cost; then, if the
    field is tracked, ``c(G, v)`` for the lift G of each Dirichlet control. The `Outputs` are
    complete only after `with_loads`.
    """
    embedding, comm, breaks = assembler.embedding, problem.comm, problem.breaks
    observed_lifts = {} if matrices.forms["observation"].empty() else lifts.controlled
    first = len(sensors) + len(others)
    rows = np.zeros((first + len(observed_lifts), embedding.owned))
    rows[: len(sensors)], rows[len(sensors) : first, embedding.free] = sensors, others
    if len(rows) == 0:
        return rows[:, embedding.free], None
    walls = np.zeros((len(rows), len(problem.controls)))
    if observed_lifts:
        observe = assembler.applied("observation", matrices.forms["observation"])
        rows[first:] = [observe(field) for field in observed_lifts.values()]
        walls[first + np.arange(len(observed_lifts)), list(observed_lifts)] = 1

    seen, moving = total(comm, embedding.walls @ rows.T), len(lifts.moving)
    feedthrough = np.zeros_like(walls)
    feedthrough[:, list(lifts.controlled)] = seen[moving:].T
    # The row of a Dirichlet control gets no offset here, since the target's load holds the lifts.
    idle = len(rows) - len(sensors)
    pairs = len(problem.source) if isinstance(problem.source, list) else 0
    by_source = np.pad(seen[:moving, : len(sensors)], [(pairs, 0), (0, idle)])
    steady = np.pad(total(comm, sensors @ embedding.lift.x.array[: embedding.owned]), (0, idle))

    def fit_targets() -> list[Approximation]:
        given = [(s.label, 0.0 if s.target is None else s.target) for s in problem.sensors]
        return [as_piecewise(f"The target of {label}", profile, breaks) for label, profile in given]

    def constants(values: np.ndarray) -> list[Approximation]:
        return [Approximation.exact(Piecewise.constant(breaks, values))]

    outputs = Outputs(
        feedthrough=feedthrough,
        offset=Profiles.of(constants(steady), breaks),
        by_source=by_source,
        by_target=by_source[:0],
        weights=np.pad(sensor_weights(problem), (0, idle)),
        targets=Profiles.of(
            same_on_all_ranks(comm, fit_targets) + constants(np.zeros(idle)), breaks
        ),
        walls=walls,
    )
    return rows[:, embedding.free], outputs


def with_loads(
    outputs: Outputs, embedding: Embedding, lifts: Lifts, source: Load, target: Load
) -> Outputs:
    """Add the offsets that follow the source's and the target's profiles. Collective."""
    known = source.profiles.pairs + len(lifts.moving)
    by_source = np.pad(outputs.by_source[:known], [(0, len(source.vectors) - known), (0, 0)])
    by_target = np.zeros((len(target.vectors), len(outputs.weights)))
    errors = outputs.offset.errors.copy()
    for row, control in np.argwhere(outputs.walls):
        by_target[:, row] = -target.against(embedding, lifts.controlled[control])
        # This reading enters the gradient directly, so only its error in L² counts.
        errors[L2, row] = target.misfit_against(embedding, lifts.controlled[control])
    offset = replace(outputs.offset, errors=errors)
    return replace(outputs, offset=offset, by_source=by_source, by_target=by_target)
