"""Growing the Krylov space until its residuals are as small as they are wanted."""

from __future__ import annotations

from collections import defaultdict
from collections.abc import Callable
from functools import partial

import numpy as np

from .._basics.report import logger
from .._bound.certificate import Certificate
from .._bound.residuals import Residuals, inside_parts
from .._parallel.blocks import multiply
from .._parallel.ranks import on_root, total
from .._system.dense import DenseSystem
from .certify import Certifier
from .directions import Offer, merged, offers
from .needs import Importance, Need, Shortfall, excesses, list_needs, partner_sizes
from .snapshots import Drive, Snapshots
from .space import KrylovSpace

_SHIFT_RATIO = 16  # between neighbouring bands
_SETUP_COST = 12  # in vectors: a band gets its own solver once doing without has wasted as many
_PATIENCE = 4  # steps in which the excess must fall to `_PROGRESS` of the best before
_PROGRESS = 0.7
_STEP = 40  # vectors: enough for products with the pool to run at full speed
_DEEPEST = 10  # a longer Krylov sequence, orthogonalised only afterwards, loses too many digits
_CAUTION = 0.9  # the share taken of the vectors that the last step's rate calls for


class Growth:
    """Adds the residuals' main directions, each solved with a shift near its frequency in time.

    Attributes:
        survey: On the first rank: the space's system, its last snapshots, and their needs.
    """

    survey: tuple[DenseSystem, Snapshots, list[Shortfall]]

    def __init__(self, space: KrylovSpace, rtol: float) -> None:
        """``rtol`` is for iterative solves of new directions. Collective."""
        self.space, self._rtol, self._report = space, rtol, space.operators.work.report
        with self._report.stage("certify"):
            self.certifier = Certifier(space)
        self._fastest = space.operators.matrices.definiteness.diagonal_ratio("stiffness")
        slowest = space.diagonalised()[0].rates.min(initial=self._fastest)
        # A power of two, so that the shifts do not depend on round-off or on the units of time.
        base = space.shift * 2 ** np.rint(np.log2(1 + slowest / space.shift))
        bands = max(int(np.log(self._fastest / base + 1) / np.log(_SHIFT_RATIO) + 0.5), 0)
        self._shifts = np.append(space.shift, base * _SHIFT_RATIO ** np.arange(1.0, bands + 1))
        self._edges = self._shifts[1:] / np.sqrt(_SHIFT_RATIO)
        self._wasted = np.append(np.inf, np.zeros(bands))

    def grow(self, drive: Drive, wanted: Callable[[int], Importance]) -> float:
        """Return by what factor the needs are still missed. Collective.

        ``wanted`` may depend on the size of the space. Growth also ends where it stops gaining.
        """
        space, factors = self.space, None
        history: list[np.ndarray] = []
        totals: list[float] = []
        sizes: list[int] = []
        while True:
            # Serving only some needs is quicker, as long as it gains.
            choosy = len(totals) < _PATIENCE or totals[-1] < _PROGRESS * totals[-_PATIENCE + 1]
            missed, factors, offered = self._assess(drive, wanted(len(space)), factors, choosy)
            totals.append(float(np.prod(missed)))
            stalled = min(totals[-_PATIENCE:]) > _PROGRESS * min(
                totals[:-_PATIENCE], default=np.inf
            )
            if totals[-1] <= 1 or stalled:
                return float(missed.max(initial=1))
            same_needs = history and len(history[-1]) == len(missed)
            history, sizes = [*history[-1:] * bool(same_needs), missed], [*sizes, len(space)]
            if not space.is_full:
                self._extend(offered, partial(_vectors_wanted, history, sizes))

    def _assess(
        self, drive: Drive, wanted: Importance, factors: np.ndarray | None, choosy: bool
    ) -> tuple[np.ndarray, np.ndarray, list[Offer]]:
        """Each need's excess, if above one, its partner's size, and what to add."""
        space, needs = self.space, []
        system, rotation = space.diagonalised()

        def weigh() -> dict[str, np.ndarray]:
            self.survey = system, drive.snapshots(system), []
            needs.extend(self.needs(*self.survey[:2], wanted))
            return self._amplitudes(system, rotation, needs, factors)

        def measure() -> tuple[np.ndarray, np.ndarray, list[Offer]]:
            residuals = Residuals(system, self.certifier.certificate(rotation), drive.task.duration)
            found = self.survey[2]
            found += [Shortfall(need, residuals) for need in needs]
            missed = excesses(found)
            logger.debug("%d of %d vectors: excess %s", len(space), len(space.pool), missed)
            offered = offers(found, self._edges, self.certifier.energy(), choosy)
            return np.maximum(missed, 1), partner_sizes(found), offered

        amplitudes = on_root(space.comm, weigh)
        with self._report.stage("certify"):
            self.certifier.refine(amplitudes)
        return on_root(space.comm, measure)

    def needs(self, system: DenseSystem, taken: Snapshots, wanted: Importance) -> list[Need]:
        gauge = Certificate({}, self.certifier.constants, system.symmetric)
        return list_needs(
            system, taken, wanted, gauge, self.space.operators.task.duration, self._fastest
        )

    def _amplitudes(
        self,
        system: DenseSystem,
        rotation: np.ndarray,
        needs: list[Need],
        factors: np.ndarray | None,
    ) -> dict[str, np.ndarray]:
        """For `Certifier.refine`. The sizes of a product's factors are those of the last step."""
        constants, inside = self.certifier.constants, inside_parts(system)
        lowest = constants.shift + constants.decay
        worst = {"weak": 1 / lowest, "energy": lowest**-0.5, "strong": 1.0}
        if factors is None or len(factors) != len(needs):
            factors = np.array([need.partner is None for need in needs])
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

    def _extend(self, offered: list[Offer], wanted: Callable[[int], int]) -> None:
        """If the offers are fewer than ``wanted(their number)``, follow each along its Krylov sequence."""
        space, symmetric = self.space, self.space.operators.matrices.symmetric
        groups: dict[tuple[int | None, bool], list[np.ndarray]] = defaultdict(list)
        self._open_bands(offered)
        for offer in offered:
            band = None if offer.band is None else self._nearest_open(offer.band)
            groups[band, offer.backward and not symmetric].append(offer.rows)
        energy = self.certifier.energy()
        directions = on_root(
            space.comm, lambda: {key: merged(rows, energy) for key, rows in groups.items()}
        )
        count = sum(map(len, directions.values()))
        depth = int(np.clip(wanted(count) // max(count, 1), 1, _DEEPEST))
        logger.debug("%s, %d deep", {key: len(rows) for key, rows in directions.items()}, depth)
        # With a symmetric A the lowest shift is K itself, whose solves the rows already are.
        solved = [key for key in directions if key[0] is None or (symmetric and key[0] == 0)]
        for key in solved:
            space.promote(directions.pop(key) if depth == 1 or key[0] is None else directions[key])
        if not directions:
            return
        fields, chains = space.pool.fields(np.concatenate(list(directions.values()))), []
        for (band, backward), rows in directions.items():
            solve = partial(
                space.resolvent(float(self._shifts[band])), rtol=self._rtol, transposed=backward
            )
            link, fields = fields[: len(rows)], fields[len(rows) :]
            if (band, backward) not in solved:
                chains.append(link := solve(multiply(self.certifier.solver.matrix, link)))
            for _ in range(depth - 1):
                last, link = link, solve(space.pool.products["mass"](link))
                overlaps = total(
                    space.comm, np.array([np.vecdot(link, last), np.vecdot(last, last)])
                )
                link -= (overlaps[0] / overlaps[1])[:, None] * last
                chains.append(link)
        space.add(np.concatenate(chains))

    def _nearest_open(self, band: int) -> int:
        open_bands = np.flatnonzero(self._wasted >= _SETUP_COST)
        return int(open_bands[np.abs(open_bands - band - 0.1).argmin()])

    def _open_bands(self, offered: list[Offer]) -> None:
        counts = np.zeros(len(self._shifts))
        for offer in offered:
            if offer.band is not None:
                counts[offer.band] = max(counts[offer.band], len(offer.rows))
        for band in np.argsort(-counts, kind="stable")[: np.count_nonzero(counts)]:
            distance = abs(self._nearest_open(band) - band)
            # A step has its own cost, whatever it adds.
            self._wasted[band] += (counts[band] + 2) * distance**2 / 2


def _vectors_wanted(history: list[np.ndarray], sizes: list[int], count: int) -> int:
    """For the next step, given each step's excesses and size, and how many directions there are."""
    missing = np.log10(history[-1])
    wanted = count * missing.max()  # one solve for each direction hardly ever gains a digit
    if len(history) > 1 and sizes[-1] > sizes[-2]:
        gained = (np.log10(history[-2]) - missing)[missing.argmax()]
        wanted = max(
            wanted,
            _CAUTION * (sizes[-1] - sizes[-2]) * missing.max() / gained if gained > 0.1 else 0,
        )
    return int(min(wanted, _STEP))
