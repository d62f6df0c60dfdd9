"""Growing the Krylov space until its residuals are as small as they are wanted."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from ..._dense.error.certificate import Certificate
from ..._dense.error.residuals import Residuals, inside_parts
from ..._dense.model.dense import DenseSystem
from ..._util.report import logger
from ..parallel.blocks import multiply
from ..parallel.ranks import on_root, total
from .certify import Certifier
from .directions import Candidate, most_urgent, offers
from .shifts import STEP, KrylovDepth, ShiftSet
from .snapshots import Snapshots, TrainingInput
from .space import KrylovSpace
from .targets import (
    ErrorWeights,
    MeasuredResidual,
    ResidualTarget,
    excesses,
    list_needs,
    partner_sizes,
)

_PATIENCE, _PROGRESS = 3, 0.7  # in so many steps the excess must fall to this share of its best
_PLATEAU = 1.5  # with a flow it may not, until the space is this much larger and holds the delay


class Growth:
    """Adds the residuals' main directions, each solved with a shift near its frequency in time.

    Attributes:
        survey: On the first rank: the space's system, its last snapshots, and their needs.
    """

    survey: tuple[DenseSystem, Snapshots, list[MeasuredResidual]]

    def __init__(self, space: KrylovSpace, rtol: float) -> None:
        """``rtol`` is for iterative solves of new directions. Collective."""
        self.space, self._rtol, self._report = space, rtol, space.operators.work.report
        with self._report.stage("certify"):
            self.certifier = Certifier(space)
        self._fastest = space.operators.matrices.definiteness.diagonal_ratio("stiffness")
        slowest = space.diagonalised()[0].rates.min(initial=self._fastest)
        self._ladder = ShiftSet(space.shift, slowest, self._fastest)

    def grow(self, drive: TrainingInput, wanted: Callable[[int], ErrorWeights]) -> float:
        """Return by what factor the needs are still missed. Collective.

        ``wanted`` may depend on the size of the space. Growth also ends where it stops gaining.
        """
        space, factors, pace = self.space, None, KrylovDepth()
        best, size_at_best, idle, size = np.inf, 0, 0, -1
        while True:
            # Serving only some needs is quicker, as long as it gains.
            missed, factors, offered = self._assess(drive, wanted(len(space)), factors, idle < 2)
            idle += 1
            if (excess := np.prod(missed)) < _PROGRESS * best:
                best, size_at_best, idle = excess, len(space), 0
            grown, size = len(space) > size, len(space)
            gives_up = idle >= _PATIENCE and (not grown or size > _PLATEAU * size_at_best + STEP)
            if excess <= 1 or gives_up:
                return float(missed.max(initial=1))
            if not space.is_full:
                self._extend(offered, pace := pace.after(missed, size))

    def _assess(
        self,
        drive: TrainingInput,
        wanted: ErrorWeights,
        factors: np.ndarray | None,
        primal_first: bool,
    ) -> tuple[np.ndarray, np.ndarray, list[Candidate]]:
        """Each need's excess, if above one, its partner's size, and what to add."""
        space, needs = self.space, []
        system, rotation = space.diagonalised()

        def weigh() -> dict[str, np.ndarray]:
            self.survey = system, drive.snapshots(system), []
            needs.extend(self.needs(*self.survey[:2], wanted))
            return self._amplitudes(system, rotation, needs, factors)

        def measure() -> tuple[np.ndarray, np.ndarray, list[Candidate]]:
            residuals = Residuals(system, self.certifier.certificate(rotation), drive.task.duration)
            found = self.survey[2]
            found += [MeasuredResidual(need, residuals) for need in needs]
            missed = excesses(found)
            logger.debug("%d of %d vectors: excess %s", len(space), len(space.pool), missed)
            offered = offers(found, self._ladder.edges, self.certifier.energy(), primal_first)
            return np.maximum(missed, 1), partner_sizes(found), offered

        amplitudes = on_root(space.comm, weigh)
        with self._report.stage("certify"):
            self.certifier.refine(amplitudes)
        return on_root(space.comm, measure)

    def needs(
        self, system: DenseSystem, taken: Snapshots, wanted: ErrorWeights
    ) -> list[ResidualTarget]:
        gauge = Certificate({}, self.certifier.constants, system.symmetric)
        return list_needs(
            system, taken, wanted, gauge, self.space.operators.task.duration, self._fastest
        )

    def _amplitudes(
        self,
        system: DenseSystem,
        rotation: np.ndarray,
        needs: list[ResidualTarget],
        factors: np.ndarray | None,
    ) -> dict[str, np.ndarray]:
        """For `Certifier.refine`. The sizes of a product's factors are those of the last step."""
        constants, inside = self.certifier.constants, inside_parts(system)
        lowest = constants.shift + constants.decay
        worst = {"weak": 1 / lowest, "energy": lowest**-0.5, "strong": 1.0}
        if factors is None or len(factors) != len(needs):
            factors = np.array([need.product_with is None for need in needs])
        amplitudes: dict[str, np.ndarray] = {}
        for kind in {"strong" if need.norm == "strong" else "weak" for need in needs}:
            terms = self.certifier.expansion(kind, rotation)
            for need, factor in zip(needs, factors):
                if (need.norm == "strong") == (kind == "strong") and factor:
                    outside = np.concatenate(
                        [terms[n] - inside[n] @ terms["mass"] for n in need.names]
                    )
                    sizes = np.linalg.norm(need.blocks @ outside, axis=1).max(axis=0)
                    sizes *= need.weight * factor * worst[need.norm]
                    amplitudes[kind] = np.maximum(amplitudes.get(kind, 0), sizes)
        return amplitudes

    def _extend(self, offered: list[Candidate], pace: KrylovDepth) -> None:
        """Where the offers are few, follow each along its Krylov sequence."""
        space, symmetric = self.space, self.space.operators.matrices.symmetric
        self._ladder.open_for(offered, len(space.pool), self.certifier.solver.is_factorised)
        groups: dict[tuple[int | None, bool], list[np.ndarray]] = defaultdict(list)
        for offer in offered:
            band = None if offer.band is None else self._ladder.nearest_open(offer.band)
            groups[band, offer.backward and not symmetric].append(offer.rows)
        directions = on_root(space.comm, lambda: most_urgent(groups, self.certifier.energy(), STEP))
        depth = pace.depth(offered, sum(map(len, directions.values())))
        counts = {key: len(rows) for key, rows in directions.items()}
        logger.debug("by band and direction %s, %d deep", counts, depth)
        # With a symmetric A the lowest shift is K itself, whose solves the rows already are.
        solved = [key for key in directions if key[0] is None or (symmetric and key[0] == 0)]
        for key in solved:
            space.promote(directions.pop(key) if depth == 1 or key[0] is None else directions[key])
        if not directions:
            return
        fields, chains = space.pool.fields(np.concatenate(list(directions.values()))), []
        for (band, backward), rows in directions.items():
            solver = space.resolvent(float(self._ladder.shifts[band]))
            solve = partial(solver, rtol=self._rtol, transposed=backward)
            first, fields = fields[: len(rows)], fields[len(rows) :]
            if (band, backward) not in solved:
                chains.append(first := solve(multiply(self.certifier.matrix, first)))
            chains += self._sequence(solve, first, depth - 1)
        space.add(np.concatenate(chains))

    def _sequence(self, solve: Callable, last: np.ndarray, length: int) -> list[np.ndarray]:
        """The next blocks of a Krylov sequence, each less its share of the one before."""
        blocks = []
        for _ in range(length):
            block = solve(self.space.pool.products["mass"](last))
            shared, own = total(self.space.comm, np.vecdot(np.array([block, last]), last))
            blocks.append(last := block - (shared / own)[:, None] * last)
        return blocks
