"""From the targets that a space misses to the loads, and the bands of frequency, that mend them."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import TypeVar

import numpy as np

from ..._dense.error.certificate import Terms
from ..._dense.error.residuals import outside
from ..._dense.model.marching import marchers
from ..._dense.time.piecewise import Piecewise
from .krylov import STEP
from .targets import Factor, Measurement

Key = TypeVar("Key")

# Directions below this share of a band's largest change too much once that is mended, and so do
# bands below the second share of the worst one.
_LESSER, _LESSER_BAND = 0.1, 0.4
# A direction that takes less than this share of what is allowed is not worth a solve.
_NEGLIGIBLE = 0.3
# A Krylov space of up to this many directions is followed as a whole. With more inputs than this,
# their responses cost too many vectors, and a product is lowered through its other factor.
_FEW_INPUTS = 8
# The same holds for a symmetric A if the responses call for this many times as many directions.
# Smooth heaters would otherwise take twice the solves, for frequencies that their adjoint lacks.
_RESPONSES_WORTH = 5


@dataclass(frozen=True, kw_only=True)
class Candidate:
    """The main directions of one residual in one band of frequencies.

    Attributes:
        loads: The directions, as coefficients of the generators of `ResidualTerms`.
        images: Their coordinates in the dual norm. The residual's largest has length one.
        band: Its shift is to solve for them. None stands for M alone, the limit of large shifts.
        backward: Whether they are to be solved for with Aᵀ.
        target, digits: The target that they serve, and by how many digits they are to lower it.
    """

    loads: np.ndarray
    images: np.ndarray
    band: int | None
    backward: bool
    target: str
    digits: float = 0.0


def candidates(
    measured: Measurement, terms: Terms, edges: np.ndarray, *, primal_first: bool
) -> list[Candidate]:
    """The directions that would lower the missed targets.

    Args:
        measured: The residuals.
        terms: The coefficients of each term of a residual.
        edges: The frequencies between the bands.
        primal_first: Whether to serve the state before the adjoint, and one factor of a product.
            The state's residual keeps the rank of its loads while the space holds nothing else,
            and a Krylov space of that rank converges several times faster.
    """
    excesses, served = measured.excesses, []
    # What the adjoint needs for its own sake will bring a product down as well.
    to_come = max(excesses.get("adjoint", 0.0) / 2, 1.0) if primal_first else 1.0
    for name, target in measured.survey.targets.items():
        for weight, factors in target:
            value = measured.value(weight, factors)
            if excesses[name] <= 1 or value < excesses[name] / (2 * len(target)):
                continue
            found = [
                _main_loads(measured, factor, value / measured.size(factor), name, terms, edges)
                for factor in factors
                if measured.size(factor) > measured.round_off(factor)
            ]
            if len(found) == 2 and primal_first:
                own, response = (sum(len(each.loads) for each in part) for part in found)
                is_dearer = factors[1][0].blocks.shape[1] // 2 > _FEW_INPUTS or (
                    measured.survey.system.symmetric and response > _RESPONSES_WORTH * own
                )
                found = [found[0 if is_dearer and factors[0][0].in_time else 1]]
            if len(factors) == 1 or excesses[name] > to_come:
                digits = np.log10(excesses[name] / (to_come if len(factors) == 2 else 1))
                served += [replace(each, digits=digits) for part in found for each in part]
    return [each for each in served if primal_first and not each.backward] or served


def most_urgent(groups: dict[Key, list[Candidate]]) -> dict[Key, np.ndarray]:
    """The loads to solve for in each group, about `STEP` in all. Those in common count once."""
    found = {}
    for key, group in groups.items():
        sizes, mixing = _dominant(np.concatenate([each.images for each in group]))
        found[key] = sizes, mixing @ np.concatenate([each.loads for each in group])
    # Whole groups go first, since a Krylov space converges best with all of a residual's rank.
    chosen: dict[Key, np.ndarray] = {}
    for key in sorted(found, key=lambda key: -found[key][0][0]):
        sizes, loads = found[key]
        if sum(map(len, chosen.values())) < 0.7 * STEP:
            chosen[key] = (loads / sizes[:, None])[sizes > _LESSER * sizes[0]]
    return chosen


def _main_loads(
    measured: Measurement,
    factor: Factor,
    weight: float,
    target: str,
    terms: Terms,
    edges: np.ndarray,
) -> list[Candidate]:
    """Those of one residual, which ``weight`` takes to its part of the target's excess."""
    (signal, norm), images = factor, measured.images(factor)
    by_band: dict[int | None, tuple[np.ndarray, np.ndarray]] = {}
    band: int | None
    if signal.frequencies is not None:
        bands = np.searchsorted(edges, signal.frequencies)
        for band in np.unique(bands).tolist():
            sizes, mixing = _dominant(np.concatenate(images[bands == band]))
            rows = mixing @ np.concatenate(signal.blocks[bands == band])
            by_band[band] = sizes / np.sqrt(np.sum(bands == band)), rows
    elif signal.in_time is not None:
        sizes, mixing = _dominant(images[0])
        mixing = mixing / sizes[:, None]
        coordinates = measured.residuals.outside(norm, *signal.names)
        amounts = signal.in_time @ (coordinates @ (mixing @ images[0]).T)
        for band, part in enumerate(_split_by_frequency(amounts, edges)):
            sizes, further = _dominant(part.rows().T)
            by_band[band] = sizes, further @ mixing @ signal.blocks[0]
    else:
        by_band[None], norm = (np.linalg.norm(images[0], axis=1), signal.blocks[0]), "strong"

    top = max(sizes.max(initial=0) for sizes, _ in by_band.values())
    dual = measured.residuals.outside("strong" if norm == "strong" else "energy", *signal.names)
    generators, found = outside(terms, measured.survey.system, signal.names), []
    for band, (sizes, rows) in by_band.items():
        if sizes.max(initial=0) > _LESSER_BAND * top:
            kept = sizes > max(_LESSER * sizes[0], min(_NEGLIGIBLE / weight, sizes[0] / 2))
            if kept.sum() > _FEW_INPUTS:
                kept &= sizes > _LESSER_BAND * top
            lengths = np.linalg.norm(rows[kept] @ dual, axis=1)
            scaled = rows[kept] * (sizes[kept] / top / lengths)[:, None]
            found.append(
                Candidate(
                    loads=scaled @ generators,
                    images=scaled @ dual,
                    band=band,
                    backward=signal.backward,
                    target=target,
                )
            )
    return found


def _dominant(rows: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The singular values that are not far below the largest, and the left singular vectors."""
    is_tall = len(rows) > rows.shape[1]
    squares, vectors = np.linalg.eigh(rows.T @ rows if is_tall else rows @ rows.T)
    kept = np.flatnonzero(squares > (_LESSER / 2) ** 2 * squares[-1])[::-1][: 2 * STEP]
    sizes, vectors = np.sqrt(squares[kept]), vectors[:, kept]
    return sizes, (rows @ vectors / sizes if is_tall else vectors).T


def _split_by_frequency(signal: Piecewise, edges: np.ndarray) -> list[Piecewise]:
    """Split a signal by first-order filters, each of which takes the slow part of what is left."""
    parts, carries = [], np.ones(len(signal.widths), dtype=bool)
    for edge in edges:
        low_pass = marchers(edge * np.eye(signal.size), diagonal=True)[0]
        parts.append(low_pass.march(signal * edge, np.zeros(signal.size), carries))
        signal = signal - parts[-1]
    return [*parts, signal]
