"""Which shifts σ get a solver for ``A + σM``, and how many solves to chain with each."""

from __future__ import annotations

import numpy as np

from ..solvers.resolvents import Resolvents
from .directions import Candidate
from .krylov import STEP

# The ratio between neighbouring shifts. A smaller one saves under a tenth of the vectors.
_RATIO = 4
# One solve for each direction hardly ever gains more digits than this.
_BEST_RATE = 1.7


class ShiftSet:
    """Bands of frequency in time, each with a shift. A band is *open* once its shift is in use.

    Attributes:
        edges: The frequencies between the bands.
    """

    def __init__(self, resolvents: Resolvents, lowest: float, slowest: float, fastest: float):
        """Given the lowest shift, and the range of the problem's rates."""
        # A power of two, so that the shifts do not depend on round-off or on the units of time.
        base = lowest * 2 ** np.rint(np.log2(1 + slowest / lowest))
        bands = int(np.log(fastest / base + 1) / np.log(_RATIO) + 0.5)
        self.shifts = np.append(lowest, base * _RATIO ** np.arange(1.0, bands + 1))
        self.edges = self.shifts[1:] / np.sqrt(_RATIO)
        self._resolvents, self._wasted, self._open = resolvents, np.zeros(bands + 1), [0]

    def nearest_open(self, band: int) -> int:
        return min(self._open, key=lambda other: (abs(other - band), -other))

    def open_for(self, offered: list[Candidate], gain: float, pool: int, rtol: float) -> None:
        """Open each band for which doing without has now wasted as much as its set-up costs.

        Args:
            offered: The directions that are to be solved for.
            gain: The digits by which the residuals have to fall.
            pool: The number of vectors to which a new one is made orthogonal.
            rtol: The tolerance of iterative solves.
        """
        counts, priority = np.zeros((2, len(self.shifts)))
        for each in offered:
            if each.band is not None:
                counts[each.band] = max(counts[each.band], len(each.loads))
                priority[each.band] = max(priority[each.band], np.linalg.norm(each.images[0]))
        for band in np.argsort(-priority, kind="stable")[: np.count_nonzero(counts)].tolist():
            distance, count = abs(self.nearest_open(band) - band), int(counts[band])
            if not distance:
                continue
            # A neighbouring shift does nearly as well. For a flow each further band doubles the
            # waste, while a symmetric problem converges tolerably with any shift.
            waste = (distance - 0.7) / 5 if self._resolvents.symmetric else 2 * (2**distance - 1.5)
            self._wasted[band] += count * max(gain, 1) * waste
            cost = self._resolvents.setup_in_vectors(self.shifts[band], count, rtol, pool)
            if self._wasted[band] >= cost:
                self._open.append(band)


def krylov_depth(digits: float, rate: float, count: int, dofs: int) -> int:
    """How many solves to chain for each of ``count`` directions.

    Args:
        digits: By how many the worst target is missed.
        rate: The digits that it gained for each vector of the last step, or zero.
        count, dofs: The numbers of directions, and of free dofs.
    """
    depth = digits / _BEST_RATE
    if rate > 0:
        # A rate below 0.2 digits for a block is a passing plateau. Stopping short costs less than
        # going too far, hence the factor.
        depth = max(depth, 0.8 * digits / max(rate * count, 0.2))
    # Convergence speeds up once the space is a good part of the whole.
    return max(min(round(depth), min(STEP, dofs // 4) // count), 1)
