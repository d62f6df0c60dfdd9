"""``state_bounds`` hold at every dof, but the optimiser sees only those that would pass them."""

from __future__ import annotations

from dataclasses import replace
from functools import cached_property
from typing import Any

from mpi4py import MPI

import numpy as np

from ..._dense.constraints.limits import STATE, Limit, check_order
from ..._dense.constraints.report import SURE, ConstraintReport, state_error_budget
from ..._dense.error.limit_error import split
from ..._dense.model.outputs import Outputs
from ..._dense.model.profiles import LINF
from ..._dense.optimise.optimum import Optimum
from ..._dense.optimise.penalised import key
from ..._dense.optimise.stage import constraint_tol
from ..._dense.time.extremes import sweep
from ..._dense.time.piecewise import Piecewise
from ..loads.nodal import NodalLimit, nodal_limits
from ..loads.operators import Operators
from ..parallel.ranks import largest, on_root
from ..solvers.envelope import Envelope

_UNWATCHED = 0.12  # of the allowance: a dof that passes the watched ones by more is taken in
_MOST_NEW = 100  # dofs at a time for each side
_CANDIDATES = 1000  # on each rank, from which those are picked
_CLOSELY = 0.005  # of the allowance, by which a dof's excess may be overstated
_RIVAL = 0.8  # of the greatest excess: below it, rough values rank the dofs well enough
_SPARE = 4  # of a side that holds, the nearest dofs are watched for a model that changes it
_ALIKE = 0.02  # dofs whose rows differ by less, relatively, are taken in one at a time


class WorkingSet:
    """Checks responses at all dofs, and extends the operators' readings. Collective."""

    def __init__(self, operators: Operators, tol: float) -> None:
        """``tol`` is the relative tolerance of the limits."""
        self._problem, self._embedding = operators.problem, operators.embedding
        self._comm, self._tol, embedding = operators.comm, tol, operators.embedding
        self._sides = nodal_limits(operators.problem, embedding)
        self._is_watched = np.zeros(embedding.owned, dtype=bool)
        self._radii = np.zeros(embedding.owned)
        matrices = operators.matrices
        self._radii[embedding.free] = np.sqrt(matrices.weights / matrices.definiteness.mass_floor)
        self._fields = np.vstack([embedding.walls, embedding.lift.x.array[: embedding.owned]])
        self._new, self._wall_errors = np.zeros(0, dtype=int), np.zeros(0)
        self._measured: dict[int, dict[str, Any]] = {side.sign: {} for side in self._sides}
        if len(self._sides) == 2:
            self._check_order(*self._sides)

    def _check_order(self, lower: NodalLimit, upper: NodalLimit) -> None:
        gap = Piecewise.stack([lower.profiles.function, upper.profiles.function * -1.0])
        fields, none = np.vstack([lower.fields, upper.fields]), gap.part(slice(0))
        envelope = Envelope(
            none, np.zeros((0, 0)), np.zeros((0, 0)), np.zeros(0, dtype=int), gap, fields
        )
        below, above = envelope.roughly(1, none, fields[:0])
        rivals = np.flatnonzero(above > max(largest(self._comm, below), 0))
        below[rivals] = envelope.closely(1, none, fields[:0], rivals, 0.0)
        worst = np.argsort(below)[-1:]
        pair = [self._more(self._empty(side), side, worst, 0) for side in (lower, upper)]
        check_order(tuple(pair), self._problem.breaks)

    def _empty(self, side: NodalLimit) -> Limit:
        places = np.zeros((0, self._problem.V.mesh.geometry.dim))
        rows, shapes = np.zeros(0, dtype=int), side.fields[:, :0]
        return Limit(STATE, side.sign, rows, side.profiles, shapes, places, is_whole=False)

    @cached_property
    def _points(self) -> np.ndarray:
        return self._problem.V.tabulate_dof_coordinates()

    def _gathered(self, columns: np.ndarray) -> np.ndarray:
        return np.hstack(self._comm.allgather(columns))

    def _more(self, limit: Limit, side: NodalLimit, dofs: np.ndarray, first_row: int) -> Limit:
        assert limit.rows is not None
        places = self._gathered(self._points[dofs, : limit.places.shape[1]].T).T
        return replace(
            limit,
            rows=np.append(limit.rows, first_row + np.arange(len(places))),
            shapes=np.hstack([limit.shapes, self._gathered(side.fields[:, dofs])]),
            places=np.vstack([limit.places, places]),
        )

    def add(self, dofs: np.ndarray) -> None:
        """Let some of this rank's dofs join at the next `extended`."""
        self._new = np.union1d(self._new, dofs[~self._is_watched[dofs]])

    def extended(self, operators: Operators) -> Operators:
        """With the limits, the dofs that the last check chose, and what it measured."""
        task, loads, dofs, embedding = operators.task, operators.loads, self._new, self._embedding
        old = {limit.sign: limit for limit in task.limits if limit.name == STATE}
        limits = [old.get(side.sign) or self._empty(side) for side in self._sides]
        if sum(counts := self._comm.allgather(len(dofs))):
            self._is_watched[dofs], self._new = True, dofs[:0]
            rows = np.zeros((sum(counts), embedding.owned))
            rows[sum(counts[: self._comm.rank]) + np.arange(len(dofs)), dofs] = 1
            known, fields = len(loads.outputs), self._gathered(self._fields[:, dofs])
            loads = replace(loads, outputs=np.vstack([loads.outputs, rows[:, embedding.free]]))
            limits = [self._more(x, side, dofs, known) for x, side in zip(limits, self._sides)]

            moving, layout = task.layout.moving, task.layout
            feedthrough = np.zeros((len(rows), task.bounds.size))
            feedthrough[:, list(layout.controlled)] = fields[moving:-1].T
            by_source = np.zeros((task.source.function.size, len(rows)))
            by_source[task.dirichlet_block(task.source)] = fields[:moving]
            outputs = task.outputs or Outputs.none(task)
            task = replace(task, outputs=outputs.extended(feedthrough, fields[-1], by_source))
        is_whole = self._comm.allreduce(self._is_watched.all(), op=MPI.LAND)
        limits = [replace(x, is_whole=is_whole, **self._measured[x.sign]) for x in limits]
        others = [limit for limit in task.limits if limit.name != STATE]
        return replace(operators, loads=loads, task=replace(task, limits=(*others, *limits)))

    def check(
        self, operators: Operators, found: Optimum, basis: np.ndarray, rows: np.ndarray
    ) -> tuple[Optimum, bool]:
        """With δ for all dofs; and whether more should be watched.

        The state's coordinates stand for the fields ``basis @ rows``.
        """
        task, layout = operators.task, operators.task.layout
        known = [Piecewise.constant(task.breaks, 1.0)]
        if layout.controlled:
            known.insert(0, found.control.function.part(np.array(layout.controlled)))
        if layout.moving:
            known.insert(0, task.dirichlet_profiles)
        parts = found.state, basis, rows[: basis.shape[1]], self._embedding.free
        envelope = Envelope(*parts, Piecewise.stack(known), self._fields)
        self._wall_errors = task.wall_errors[LINF] @ np.abs(self._fields[: layout.moving])
        lows, highs = np.transpose(self._comm.allgather(envelope.sweep()))

        checked, offends = list(found.limits), False
        for side in self._sides:
            at = [key(each.limit) for each in checked].index((STATE, side.sign))
            reached = Piecewise.linear(
                task.breaks[[0, -1]], np.array([[lows.min()], [highs.max()]])
            )
            checked[at], is_passed = self._check_side(envelope, side, checked[at], found, reached)
            offends |= is_passed
        return replace(found, limits=tuple(checked)), offends

    def _check_side(
        self,
        envelope: Envelope,
        side: NodalLimit,
        held: ConstraintReport,
        found: Optimum,
        reached: Piecewise,
    ) -> tuple[ConstraintReport, bool]:
        """``held`` is for the watched dofs, and ``reached`` runs through the state's range."""
        comm, level = self._comm, (side.sign, side.profiles.function, side.fields)
        limit, extent = replace(held.limit, sweep=0.0), sweep(reached)
        allowed = constraint_tol(limit, reached, found.penalty(limit), self._tol)

        scores, excess = envelope.roughly(*level)
        highest = largest(comm, scores, -np.inf)
        rivals = np.flatnonzero(excess > _RIVAL * max(highest, 0) - allowed)
        scores[rivals] = excess[rivals] = envelope.closely(*level, rivals, _CLOSELY * allowed)

        data = largest(comm, side.profiles.deviation.max(axis=0) @ np.abs(side.fields))
        data += largest(comm, self._wall_errors)
        margins = self._radii * sum(found.at_any_time.values()) + data
        inside = max(largest(comm, excess), held.inside)
        bound = max(largest(comm, excess + margins), held.bound)
        room = min(
            comm.allgather(state_error_budget(allowed, held.least_violation, excess, self._radii))
        )
        self._measured[side.sign] = {"sweep": extent, "room": room}

        least = max(_UNWATCHED * allowed, SURE * held.least_violation)
        offends = largest(comm, scores[~self._is_watched], -np.inf) > max(held.excess, 0) + least
        if offends:
            self._choose(envelope, side, scores, least, _MOST_NEW)
        elif not self._comm.allreduce(self._is_watched.any(), op=MPI.LOR):
            self._choose(envelope, side, scores, -extent - abs(highest), _SPARE)
        shares = split(bound, inside, data, found.at_any_time)
        uncertainty = held.uncertainty + bound - held.bound
        changes = {"allowed": allowed, "inside": inside, "uncertainty": uncertainty, "room": room}
        return replace(held, shares=shares, **changes), offends

    def _choose(
        self, envelope: Envelope, side: NodalLimit, scores: np.ndarray, least: float, most: int
    ) -> None:
        """Note the worst dof that is not watched, and the peaks of ``scores`` above ``least``."""
        comm, open_scores = self._comm, np.where(self._is_watched, -np.inf, scores)
        is_chosen = self._is_peak(scores) | (open_scores == largest(comm, open_scores, -np.inf))
        dofs = np.setdiff1d(np.flatnonzero(is_chosen & (open_scores > least)), self._new)
        dofs = dofs[np.argsort(-scores[dofs], kind="stable")[:_CANDIDATES]]
        columns = [scores[dofs], envelope.rows_at(dofs), self._fields[:-1, dofs]]
        joined = self._gathered(np.vstack(columns)), self._gathered(side.fields[:, dofs])
        chosen = on_root(comm, lambda: _distinct(*joined, most))
        first = sum(comm.allgather(len(dofs))[: comm.rank])
        self._new = np.union1d(self._new, dofs[chosen[first : first + len(dofs)]])

    def _is_peak(self, scores: np.ndarray) -> np.ndarray:
        """Whether no dof that shares a cell with each, on this rank, has a higher score."""
        values = self._embedding.field(scores).x.array
        cells = self._problem.V.dofmap.list
        by_cell, is_peak = values[cells.T], np.ones(len(values), dtype=bool)
        is_peak[cells.T[by_cell < by_cell.max(axis=0, initial=-np.inf)]] = False
        return is_peak[: len(scores)]


def _distinct(columns: np.ndarray, levels: np.ndarray, most: int) -> np.ndarray:
    """Which columns to keep, in the order of their first entries, so that no two are alike."""
    scores, rows = columns[0], columns[1:]
    is_chosen, is_open = np.zeros(len(scores), dtype=bool), np.ones(len(scores), dtype=bool)
    while is_open.any() and is_chosen.sum() < most:
        best = np.where(is_open, scores, -np.inf).argmax()
        is_chosen[best], is_alike = True, np.ones_like(is_open)
        for part in (rows, levels):
            distances = np.linalg.norm(part - part[:, [best]], axis=0)
            is_alike &= distances <= _ALIKE * np.linalg.norm(part[:, best])
        is_open &= ~is_alike
    return is_chosen
