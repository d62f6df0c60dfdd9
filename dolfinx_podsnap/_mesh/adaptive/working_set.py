"""The exchange method for ``state_bounds``, which hold at every dof.

The optimiser sees only a working set of dofs, each as one more reading. Its optimum is then checked
at all dofs and all times, and the worst violators join.
"""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property

from mpi4py import MPI

import numpy as np

from ..._dense.adapt.budget import SHARES
from ..._dense.constraints.limits import STATE, Limit, check_order
from ..._dense.constraints.report import SURE, ConstraintReport, state_error_budget
from ..._dense.error.limit_error import split
from ..._dense.model.outputs import Outputs
from ..._dense.model.profiles import LINF
from ..._dense.model.task import Task
from ..._dense.optimise.optimum import Optimum
from ..._dense.optimise.penalised import key
from ..._dense.optimise.stage import constraint_tol
from ..._dense.time.extremes import sweep
from ..._dense.time.piecewise import Piecewise
from ..loads.nodal import NodalLimit, nodal_limits
from ..loads.operators import Operators
from ..parallel.ranks import largest
from ..solvers.envelope import Envelope
from .violators import worst_violators

# At most so many dofs join for each side at a time, since each costs a multiplier.
_MOST_NEW = 100
# If a side is never violated, so many of the dofs nearest to it join. `Model.solve` then has some
# at which to keep a tighter limit.
_SPARE = 4
# A dof whose cheap upper bound is below this share of the greatest excess is not followed exactly.
_WORTH_FOLLOWING = 0.8


@dataclass(frozen=True)
class OverAllDofs:
    """What a check found for one side, as the `Limit` fields of the same names."""

    sweep: float = 0.0
    room: float = np.inf


class WorkingSet:
    """The state of the exchange. Its arrays are over this rank's dofs. Collective.

    Attributes:
        is_member: Whether the operators have a reading for each dof.
        joining: The dofs that get one at the next `extended`.
        over_all_dofs: By the sign of each side, what the last `check` found.
    """

    def __init__(self, operators: Operators, tol: float) -> None:
        """``tol`` is the user's ``limit_tol``."""
        self._problem, self._embedding = operators.problem, operators.embedding
        self._comm, self._tol, embedding = operators.comm, tol, operators.embedding
        self._sides = nodal_limits(operators.problem, embedding)
        # The value at dof i has the norm √(M⁻¹)_ii, which M >= μ diag(M) bounds.
        matrices, self._norms = operators.matrices, np.zeros(embedding.owned)
        self._norms[embedding.free] = np.sqrt(matrices.weights / matrices.definiteness.mass_floor)
        # These are the fields of the prescribed Dirichlet values, of the controlled ones, and of 1.
        self._lifts = np.vstack([embedding.walls, embedding.lift.x.array[: embedding.owned]])

        self.is_member = np.zeros(embedding.owned, dtype=bool)
        self.joining = np.zeros(0, dtype=int)
        self.over_all_dofs = {side.sign: OverAllDofs() for side in self._sides}
        if len(self._sides) == 2:
            self._check_order(*self._sides)

    def add(self, dofs: np.ndarray) -> None:
        """Let some of this rank's dofs join at the next `extended`."""
        self.joining = np.union1d(self.joining, dofs[~self.is_member[dofs]])

    def extended(self, operators: Operators) -> Operators:
        """The operators with a limit for each side, and a reading for each dof that is joining."""
        task, loads, dofs, embedding = (
            operators.task,
            operators.loads,
            self.joining,
            self._embedding,
        )
        old = {limit.sign: limit for limit in task.limits if limit.name == STATE}
        limits = [old.get(side.sign) or self._without_rows(side) for side in self._sides]
        if sum(counts := self._comm.allgather(len(dofs))):
            self.is_member[dofs], self.joining = True, dofs[:0]
            rows = np.zeros((sum(counts), embedding.owned))
            rows[sum(counts[: self._comm.rank]) + np.arange(len(dofs)), dofs] = 1
            first = len(loads.outputs)
            loads = replace(loads, outputs=np.vstack([loads.outputs, rows[:, embedding.free]]))
            limits = [self._with_rows(x, side, dofs, first) for x, side in zip(limits, self._sides)]
            task = _with_readings(task, self._gathered(self._lifts[:, dofs]))
        is_whole = self._comm.allreduce(self.is_member.all(), op=MPI.LAND)
        limits = [replace(x, is_whole=is_whole, **vars(self.over_all_dofs[x.sign])) for x in limits]
        others = [limit for limit in task.limits if limit.name != STATE]
        return replace(operators, loads=loads, task=replace(task, limits=(*others, *limits)))

    def check(
        self, operators: Operators, found: Optimum, basis: np.ndarray, rows: np.ndarray
    ) -> tuple[Optimum, bool]:
        """The optimum with each side's δ for all dofs, and whether new violators are joining.

        The state's coordinates stand for the fields ``basis @ rows``.
        """
        task, layout = operators.task, operators.task.layout
        factors = [Piecewise.constant(task.breaks, 1.0)]
        if layout.controlled:
            factors.insert(0, found.control.function.part(np.array(layout.controlled)))
        if layout.moving:
            factors.insert(0, task.dirichlet_profiles)
        envelope = Envelope(
            state=found.state,
            basis=basis,
            rows=rows[: basis.shape[1]],
            free=self._embedding.free,
            known=Piecewise.stack(factors),
            fields=self._lifts,
        )
        lows, highs = np.transpose(self._comm.allgather(envelope.sweep()))
        ramp = Piecewise.linear(task.breaks[[0, -1]], np.array([[lows.min()], [highs.max()]]))

        reports, has_new_violators = list(found.limits), False
        for side in self._sides:
            at = [key(each.limit) for each in reports].index((STATE, side.sign))
            reports[at], is_violated = self._check_side(
                task, envelope, side, reports[at], found, ramp
            )
            has_new_violators |= is_violated
        return replace(found, limits=tuple(reports)), has_new_violators

    def _check_side(
        self,
        task: Task,
        envelope: Envelope,
        side: NodalLimit,
        report: ConstraintReport,
        found: Optimum,
        ramp: Piecewise,
    ) -> tuple[ConstraintReport, bool]:
        """``report`` is for the members alone, and ``ramp`` runs through the state's range."""
        comm, limit = self._comm, replace(report.limit, sweep=0.0)
        allowed = constraint_tol(limit, ramp, found.penalty(limit), self._tol)

        # Each dof's greatest excess lies between `excess` and `above`.
        excess, above = envelope.roughly(side.sign, side.profiles.function, side.fields)
        highest = largest(comm, excess, -np.inf)
        near = np.flatnonzero(above > _WORTH_FOLLOWING * max(highest, 0) - allowed)
        slack = SHARES["data"] / 2 * allowed
        excess[near] = above[near] = envelope.closely(
            side.sign, side.profiles.function, side.fields, near, slack
        )

        data = largest(comm, side.profiles.deviation.max(axis=0) @ np.abs(side.fields))
        data += largest(comm, task.wall_errors[LINF] @ np.abs(self._lifts[: task.layout.moving]))
        errors = self._norms * sum(found.at_any_time.values()) + data
        inside = max(largest(comm, above), report.inside)
        delta = max(largest(comm, above + errors), report.bound)
        own_room = state_error_budget(allowed, report.least_violation, above, self._norms)
        room = min(comm.allgather(own_room))
        self.over_all_dofs[side.sign] = OverAllDofs(sweep=sweep(ramp), room=room)

        def let_join(least: float, most: int) -> None:
            is_eligible = ~self.is_member & (excess > least)
            is_eligible[self.joining] = False
            self.add(
                worst_violators(self._embedding, envelope, side.fields, excess, is_eligible, most)
            )

        tolerated = max(SHARES["working set"] * allowed, SURE * report.least_violation)
        outside = largest(comm, excess[~self.is_member], -np.inf)
        if is_violated := outside > max(report.excess, 0) + tolerated:
            let_join(tolerated, _MOST_NEW)
        elif not comm.allreduce(self.is_member.any(), op=MPI.LOR):
            let_join(-sweep(ramp) - abs(highest), _SPARE)
        return replace(
            report,
            shares=split(delta, inside, data, found.at_any_time),
            allowed=allowed,
            inside=inside,
            uncertainty=report.uncertainty + delta - report.bound,
            room=room,
        ), is_violated

    def _check_order(self, lower: NodalLimit, upper: NodalLimit) -> None:
        """Raise if the lower side is above the upper one anywhere, naming the worst dof."""
        gap = Piecewise.stack([lower.profiles.function, upper.profiles.function * -1.0])
        fields, nothing = np.vstack([lower.fields, upper.fields]), gap.part(slice(0))
        empty, no_dofs = np.zeros((0, 0)), np.zeros(0, dtype=int)
        envelope = Envelope(
            nothing, basis=empty, rows=empty, free=no_dofs, known=gap, fields=fields
        )
        below, above = envelope.roughly(1, nothing, fields[:0])
        near = np.flatnonzero(above > max(largest(self._comm, below), 0))
        below[near] = envelope.closely(1, nothing, fields[:0], near, 0.0)
        worst = np.argsort(below)[-1:]
        pair = [self._with_rows(self._without_rows(x), x, worst, 0) for x in (lower, upper)]
        check_order(tuple(pair), self._problem.breaks)

    def _without_rows(self, side: NodalLimit) -> Limit:
        return Limit(
            name=STATE,
            sign=side.sign,
            rows=np.zeros(0, dtype=int),
            profiles=side.profiles,
            shapes=side.fields[:, :0],
            places=np.zeros((0, self._problem.V.mesh.geometry.dim)),
            is_whole=False,
        )

    def _with_rows(self, limit: Limit, side: NodalLimit, dofs: np.ndarray, first: int) -> Limit:
        """With a row for the ``dofs`` of all ranks, whose readings are numbered from ``first``."""
        assert limit.rows is not None
        places = self._gathered(self._coordinates[dofs, : limit.places.shape[1]].T).T
        return replace(
            limit,
            rows=np.append(limit.rows, first + np.arange(len(places))),
            shapes=np.hstack([limit.shapes, self._gathered(side.fields[:, dofs])]),
            places=np.vstack([limit.places, places]),
        )

    @cached_property
    def _coordinates(self) -> np.ndarray:
        return self._problem.V.tabulate_dof_coordinates()

    def _gathered(self, columns: np.ndarray) -> np.ndarray:
        return np.hstack(self._comm.allgather(columns))


def _with_readings(task: Task, lifts: np.ndarray) -> Task:
    """With a reading for each new dof. ``lifts`` has the lifts' values there, by lift and dof."""
    layout, count = task.layout, lifts.shape[1]
    feedthrough = np.zeros((count, task.bounds.size))
    feedthrough[:, list(layout.controlled)] = lifts[layout.moving : -1].T
    by_source = np.zeros((task.source.function.size, count))
    by_source[task.dirichlet_block(task.source)] = lifts[: layout.moving]
    outputs = task.outputs or Outputs.none(task)
    return replace(task, outputs=outputs.extended(feedthrough, lifts[-1], by_source))
