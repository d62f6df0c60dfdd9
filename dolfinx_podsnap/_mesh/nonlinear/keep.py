"""From a reduced model on its mesh to the record that needs none."""

from __future__ import annotations

from dataclasses import dataclass, replace

import numpy as np

from ..._dense.constraints.limits import STATE
from ..._dense.model.profiles import Profiles
from ..._dense.nonlinear.model import ReducedModel
from ..._dense.nonlinear.record import NonlinearRecord
from ..._dense.time.piecewise import Piecewise
from ..adaptive.planning import cost_weight
from ..adaptive.working_set import WorkingSet
from ..basis.pod import Modes, Truncation, decompose, new_identifier
from ..parallel.ranks import on_root
from .reduction import ReducedOnMesh

# The hottest and the coldest dof are looked for at about this many times.
_SAMPLED_TIMES = 50


@dataclass(frozen=True)
class Kept:
    """A model in the coordinates of its POD.

    Attributes:
        rotation: Takes the coordinates x of the reduction to those of the record, ``x @ rotation``.
    """

    record: NonlinearRecord
    modes: Modes
    rotation: np.ndarray


def keep(
    reduction: ReducedOnMesh, control: Piecewise, state: Piecewise, adjoint: Piecewise | None = None
) -> Kept:
    """Order the basis by the POD of the state and the adjoint, and gather the model. Collective."""
    problem = reduction.space.problem
    with problem.work.report.stage("pod"):
        modes, rotation = _pod(reduction, [state] if adjoint is None else [state, adjoint])
        fields = np.vstack([rotation.T @ reduction.space.whole, problem.lift])
        dofs = _extreme_dofs(reduction, fields, state @ rotation)
        reduction = _with_working_set(reduction, dofs)
        model = on_root(
            problem.comm, lambda: _with_pairs(reduction.model(), problem.pairs).rotated(rotation)
        )
        record = NonlinearRecord(
            model=model,
            state=state @ rotation,
            control=control,
            samples=np.vstack(problem.comm.allgather(fields[:, dofs].T)),
            volume=reduction.volume,
            per_reading=reduction.per_reading,
            weight=cost_weight(problem.operators),
            basis_id=modes.identifier,
        )
    return Kept(record, modes, rotation)


def _pod(reduction: ReducedOnMesh, paths: list[Piecewise]) -> tuple[Modes, np.ndarray]:
    """Each path is scaled to the norm of the first."""
    problem, walls = reduction.space.problem, reduction.space.problem.forcing.walls
    paths = [path.part(slice(walls, None)) for path in paths]
    size = paths[0].norm() or 1.0
    snapshots = [path.rows() * size / (path.norm() or 1.0) for path in paths]
    # The equations need every mode, so those that the paths do not stir get a trace of energy.
    snapshots.append(1e-13 * size * np.eye(reduction.modes))
    directions, values = decompose(
        problem.work, problem.comm, np.concatenate(snapshots), 1e-14 * size, Truncation()
    )
    rows, rotation = directions @ reduction.space.rows, np.eye(walls + reduction.modes)
    rotation[walls:, walls:] = directions.T
    return Modes(problem.embedding, rows, values, "L2", new_identifier(problem.comm)), rotation


def _extreme_dofs(reduction: ReducedOnMesh, fields: np.ndarray, state: Piecewise) -> np.ndarray:
    """This rank's dofs at which the state, at some time, or a mode is greatest or least."""
    comm, ends = reduction.space.problem.comm, np.vstack([state.starts[:1], state.ends])
    ends = ends[np.unique(np.linspace(0, len(ends) - 1, _SAMPLED_TIMES).astype(int))]
    values = np.vstack([ends @ fields[:-1] + fields[-1], fields[:-1]])
    values = np.vstack([values, -values])
    own = values.max(axis=1, initial=-np.inf)
    is_mine = np.argmax(comm.allgather(own), axis=0) == comm.rank
    return np.unique(values[is_mine].argmax(axis=1)) if is_mine.any() else np.zeros(0, dtype=int)


def _with_working_set(reduction: ReducedOnMesh, dofs: np.ndarray) -> ReducedOnMesh:
    """A model with ``state_bounds`` but no working set takes these dofs as one."""
    operators = reduction.space.operators
    has_rows = any(limit.name == STATE and limit.size for limit in operators.task.limits)
    if has_rows or not operators.problem.state_bounds:
        return reduction
    working_set = WorkingSet(operators, 1.0)
    working_set.add(dofs)
    return reduction.with_operators(working_set.extended(operators))


def _with_pairs(model: ReducedModel, pairs: int) -> ReducedModel:
    """Put the profiles of the source's pairs in the task, where a user's changes look for them."""
    task, system, before = model.task, model.system, [(pairs, 0), (0, 0)]
    function = Piecewise.stack([model.forcing.profiles[1].part(slice(pairs)), task.source.function])
    source = Profiles(function, np.pad(task.source.errors.T, before).T, task.source.dropped, pairs)
    outputs = task.outputs and replace(
        task.outputs, by_source=np.pad(task.outputs.by_source, before)
    )
    loads = replace(system.loads, source=np.pad(system.loads.source, before))
    return replace(
        model,
        task=replace(task, source=source, outputs=outputs),
        system=replace(system, loads=loads),
    )
