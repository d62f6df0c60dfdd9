"""Which of the dofs that violate ``state_bounds`` should join the working set.

Neighbours have nearly the same constraint row, and would only slow the optimiser. So only the local
maxima of the violation join, and of those no two that are alike.
"""

from __future__ import annotations

import numpy as np

from ..forms.embedding import Embedding
from ..parallel.ranks import largest, on_root
from ..solvers.envelope import Envelope

# Each rank offers at most so many dofs, which limits what the first rank has to compare.
_CANDIDATES = 1000
# Rows that differ by less than this, relatively, count as alike, as at symmetric hot spots.
_ALIKE = 0.02


def worst_violators(
    embedding: Embedding,
    envelope: Envelope,
    levels: np.ndarray,
    excess: np.ndarray,
    is_eligible: np.ndarray,
    most: int,
) -> np.ndarray:
    """This rank's share of at most ``most`` dofs, the worst eligible one among them. Collective.

    Args:
        embedding, envelope: The dofs, and the state at them.
        levels: The limit's fields, by profile and dof.
        excess: By dof, the greatest excess over the limit at any time.
        is_eligible: By dof, whether it may be chosen.
    """
    comm, eligible = embedding.comm, np.where(is_eligible, excess, -np.inf)
    is_candidate = _is_local_maximum(embedding, excess)
    is_candidate |= eligible == largest(comm, eligible, -np.inf)
    dofs = np.flatnonzero(is_candidate & is_eligible)
    dofs = dofs[np.argsort(-excess[dofs], kind="stable")[:_CANDIDATES]]

    # The last of the envelope's fields is the constant lift, which tells no two rows apart.
    rows = np.vstack([envelope.rows_at(dofs), envelope.fields[:-1, dofs]])
    joined = [np.hstack(comm.allgather(part)) for part in (excess[dofs], rows, levels[:, dofs])]
    is_chosen = on_root(comm, lambda: _distinct(joined[0], joined[1:], most))
    first = sum(comm.allgather(len(dofs))[: comm.rank])
    return dofs[is_chosen[first : first + len(dofs)]]


def _is_local_maximum(embedding: Embedding, excess: np.ndarray) -> np.ndarray:
    """Whether no dof that shares a cell with each, on this rank, has a greater excess."""
    values, cells = embedding.field(excess).x.array, embedding.space.dofmap.list
    by_cell, is_maximum = values[cells.T], np.ones(len(values), dtype=bool)
    is_maximum[cells.T[by_cell < by_cell.max(axis=0, initial=-np.inf)]] = False
    return is_maximum[: len(excess)]


def _distinct(excess: np.ndarray, parts: list[np.ndarray], most: int) -> np.ndarray:
    """Choose by falling excess, but no dof whose columns in all ``parts`` are like another's."""
    is_chosen, is_open = np.zeros(len(excess), dtype=bool), np.ones(len(excess), dtype=bool)
    while is_open.any() and is_chosen.sum() < most:
        best = np.where(is_open, excess, -np.inf).argmax()
        is_chosen[best], is_alike = True, np.ones_like(is_open)
        for part in parts:
            distances = np.linalg.norm(part - part[:, [best]], axis=0)
            is_alike &= distances <= _ALIKE * np.linalg.norm(part[:, best])
        is_open &= ~is_alike
    return is_chosen
