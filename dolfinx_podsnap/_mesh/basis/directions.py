"""From the needs that a space misses to the directions, and the shifts, that mend them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..._dense.model.marching import marchers
from ..._dense.time.piecewise import Piecewise
from .targets import MeasuredResidual, excesses, partner_sizes

Key = TypeVar("Key")

_DEPTH = 0.1  # of a need's largest direction: lesser ones change too much once that is mended
_NEGLIGIBLE = 0.3  # of what is allowed
_MOST = 64  # directions of one residual at a time
_RESPONSES_WORTH = 3  # times as many directions of the other factor in a product


@dataclass(frozen=True)
class Candidate:
    """Rows in the pool's coordinates: preimages of residuals, each as long as it is urgent.

    Attributes:
        band: Of frequencies, whose shift is to solve with them. None takes them as they are.
        priority: The length of the longest row.
        need, digits: Which need it serves, and by how many digits that is missed.
    """

    rows: np.ndarray
    band: int | None
    backward: bool
    priority: float
    need: int = 0
    digits: float = 0.0


def offers(
    found: list[MeasuredResidual], edges: np.ndarray, energy: np.ndarray, primal_first: bool
) -> list[Candidate]:
    """For the needs that are missed.

    Args:
        found: The needs, measured with a certificate whose images begin with the pool's.
        edges: The frequencies between the bands.
        energy: K on the pool. A row of energy one is just worth taking.
        primal_first: Whether to serve the state first, and only the cheaper factor of a product.
            The
            state's residual keeps the rank of its loads while the space holds nothing else, and
            a Krylov space of that rank converges several times faster.
    """
    missed, factors = excesses(found), partner_sizes(found)
    offered = {
        index: _offers(found[index], found[index].need.weight * factors[index], edges, energy)
        for index in np.flatnonzero(missed > 1).tolist()
    }
    if primal_first and offered:
        # What the adjoint needs for its own sake will bring a product down as well.
        alone = np.array([each.need.product_with is None for each in found])
        least_violation = (
            np.max(missed, where=alone & [each.need.backward for each in found], initial=0) / 2
        )
        missed = np.where(alone, missed, missed / max(least_violation, 1))
        counts = {index: sum(len(offer.rows) for offer in own) for index, own in offered.items()}
        offered = {index: offered[index] for index in _first_served(found, missed, counts)}
    digits = np.log10(np.maximum(missed, 1))
    return [replace(o, need=i, digits=digits[i]) for i, own in offered.items() for o in own]


def _first_served(
    found: list[MeasuredResidual], missed: np.ndarray, counts: dict[int, int]
) -> list[int]:
    """Of the needs that are missed, given how many directions each asks for."""
    needs = {index: found[index].need for index in counts}
    for index, need in list(needs.items()):
        if need.frequencies is None and need.product_with in counts:
            # Responses serve every later control too, so they may cost more.
            dearer = counts[need.product_with] > _RESPONSES_WORTH * counts[index]
            needs.pop(need.product_with if dearer and need.in_time else index, None)
    due = [index for index in needs if missed[index] > 1]
    return [index for index in due if not needs[index].backward] or due or list(needs)


def most_urgent(
    groups: dict[Key, list[np.ndarray]], energy: np.ndarray, most: int
) -> dict[Key, np.ndarray]:
    """By group, its main directions, and about ``most`` in all. Those in common count once."""
    found = {}
    for key, rows in groups.items():
        stacked = np.concatenate(rows)
        squares, vectors = np.linalg.eigh(stacked @ energy @ stacked.T)
        found[key] = squares, vectors.T @ stacked
    # Whole groups go first, since a Krylov space converges best with all of a residual's rank.
    chosen: dict[Key, np.ndarray] = {}
    for key in sorted(found, key=lambda key: -found[key][0][-1]):
        squares, rows = found[key]
        if sum(map(len, chosen.values())) < 0.7 * most:
            chosen[key] = rows[squares > max(0.5, (_DEPTH / 3) ** 2 * squares[-1])]
    return {key: rows for key, rows in chosen.items() if len(rows)}


def _offers(
    each: MeasuredResidual, weight: float, edges: np.ndarray, energy: np.ndarray
) -> list[Candidate]:
    need, size = each.need, len(energy)
    norm = "strong" if need.norm == "strong" else "weak"
    outside = each.outside if need.norm == norm else each.residuals.outside(norm, *need.names)
    preimages, found = outside[:, :size], {}
    if need.frequencies is not None:
        bands = np.searchsorted(edges, need.frequencies)
        for band in np.unique(bands).tolist():
            blocks, images = (np.concatenate(x[bands == band]) for x in (need.blocks, each.images))
            sizes, mixing = _main(images / np.sqrt(np.sum(bands == band)))
            found[band] = sizes, mixing @ blocks
    elif need.in_time is None:
        found[None] = np.linalg.norm(each.images[0], axis=1), need.blocks[0]
    else:
        sizes, mixing = _main(each.images[0])
        amounts = need.in_time @ (each.outside @ (mixing @ each.images[0] / sizes[:, None]).T)
        for band, part in enumerate(_by_band(amounts, edges)):
            own, further = _main(part.rows().T)
            found[band] = own, further @ (mixing @ need.blocks[0] / sizes[:, None])
    top = weight * max(sizes.max(initial=0) for sizes, _ in found.values())
    least, result = max(min(_DEPTH * top, np.sqrt(top)), min(_NEGLIGIBLE, top / 2)), []
    for band, (sizes, rows) in found.items():
        if (keep := (weight * sizes > least) & (sizes > _DEPTH / 2 * sizes.max(initial=0))).any():
            rows = rows[keep] @ preimages
            lengths = np.sqrt(np.maximum(np.vecdot(rows @ energy, rows), 1e-300))
            priority = weight * sizes[keep] / least
            result.append(
                Candidate(rows * (priority / lengths)[:, None], band, need.backward, priority.max())
            )
    return result


def _main(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The largest singular values, and the combinations of the rows that have them."""
    if len(rows) > rows.shape[1]:
        squares, vectors = np.linalg.eigh(rows.T @ rows)
        vectors = rows @ vectors[:, -_MOST:] / np.sqrt(np.maximum(squares[-_MOST:], 1e-300))
    else:
        squares, vectors = np.linalg.eigh(rows @ rows.T)
    count = min(_MOST, int(np.sum(squares > (_DEPTH / 2) ** 2 * squares[-1])))
    return np.sqrt(squares[::-1][:count]), vectors.T[::-1][:count]


def _by_band(signal: Piecewise, edges: np.ndarray) -> list[Piecewise]:
    """Split a signal by first-order filters, each of which takes the slow part of what is left."""
    parts, carries = [], np.ones(len(signal.widths), dtype=bool)
    for edge in edges:
        low_pass = marchers(edge * np.eye(signal.size), diagonal=True)[0]
        parts.append(low_pass.march(signal * edge, np.zeros(signal.size), carries))
        signal = signal - parts[-1]
    return [*parts, signal]
