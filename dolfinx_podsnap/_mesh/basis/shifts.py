"""How the space grows at the least cost: with which shifts, and how many vectors at a time."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .directions import Candidate

STEP = 40  # vectors: enough for products with the pool to run at full speed
_DEEPEST = 8  # a longer Krylov sequence, orthogonalised only afterwards, loses too many digits
_CAUTION = 0.8  # the share taken of the vectors that the last step's rate calls for
_RATIO = 4  # between the shifts of neighbouring bands
_FACTORISATION, _MULTIGRID = 110, 8  # the cost of a set-up, in solves
_POOL_AS_SOLVE = 40  # orthogonalising against so many vectors costs as much as a direct solve


class ShiftSet:
    """Bands of frequencies in time. A band is open once it has a solver for its own shift.

    Attributes:
        edges: The frequencies between the bands.
    """

    def __init__(self, lowest: float, slowest: float, fastest: float) -> None:
        """Given the lowest shift, and the range of the problem's rates."""
        # A power of two, so that the shifts do not depend on round-off or on the units of time.
        base = lowest * 2 ** np.rint(np.log2(1 + slowest / lowest))
        bands = int(np.log(fastest / base + 1) / np.log(_RATIO) + 0.5)
        self.shifts = np.append(lowest, base * _RATIO ** np.arange(1.0, bands + 1))
        self.edges = self.shifts[1:] / np.sqrt(_RATIO)
        self._wasted, self._open = np.zeros(bands + 1), [0]

    def nearest_open(self, band: int) -> int:
        return min(self._open, key=lambda other: (abs(other - band), -other))

    def open_for(self, offered: list[Candidate], pool: int, direct: bool) -> None:
        """Open the bands for which doing without has now wasted as much as a set-up costs."""
        counts, priority = np.zeros((2, len(self.shifts)))
        for offer in offered:
            if offer.band is not None:
                counts[offer.band] = max(counts[offer.band], len(offer.rows))
                priority[offer.band] = max(priority[offer.band], offer.priority)
        digits = max((offer.digits for offer in offered), default=0.0)
        cost = _FACTORISATION / (1 + pool / _POOL_AS_SOLVE) if direct else _MULTIGRID
        for band in np.argsort(-priority, kind="stable")[: np.count_nonzero(counts)].tolist():
            distance = abs(self.nearest_open(band) - band)
            self._wasted[band] += counts[band] * max(digits, 1) * max(distance - 0.7, 0)
            if self._wasted[band] >= cost and distance:
                self._open.append(band)


@dataclass(frozen=True)
class KrylovDepth:
    """The digits by which each need is missed, and how many each vector of the last step gained."""

    missing: np.ndarray | None = None
    size: int = 0
    gained: np.ndarray | None = None

    def after(self, missed: np.ndarray, size: int) -> KrylovDepth:
        """At the next step, with these excesses in a space of this size."""
        missing = np.log10(missed)
        if self.missing is None or len(self.missing) != len(missing) or size == self.size:
            return KrylovDepth(missing, size)
        return KrylovDepth(missing, size, (self.missing - missing) / (size - self.size))

    def depth(self, offered: list[Candidate], count: int) -> int:
        """How many solves to chain for each of ``count`` directions."""
        if not count:
            return 1
        worst = max(offered, key=lambda offer: offer.digits)
        depth = worst.digits  # one solve for each direction hardly ever gains a digit
        if self.gained is not None and self.gained[worst.need] > 0:
            slowest = 0.2 / count  # digits per vector: less is a passing plateau
            depth = max(
                depth, _CAUTION * worst.digits / max(self.gained[worst.need], slowest) / count
            )
        return int(np.clip(round(depth), 1, max(min(STEP // count, _DEEPEST), 1)))
