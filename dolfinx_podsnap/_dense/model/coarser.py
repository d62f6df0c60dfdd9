"""A subspace of a basis, against which errors are estimated where nothing is proven."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

# An error falls about as fast as its bound does, though it lies far below. These two allow for one
# that falls by only _SAFETY times the power _ORDER of the bound's ratio.
_SAFETY, _ORDER = 3.0, 0.75


@dataclass(frozen=True)
class Coarser:
    """The difference between a result on this subspace and on the whole basis is about its error.

    Attributes:
        rows: Orthonormal rows that span it, in the coordinates of the basis.
        ratio: The bound on the whole basis, over that on the subspace.
    """

    rows: np.ndarray
    ratio: float

    @property
    def weight(self) -> float:
        """The factor that takes that difference to an estimate of the whole basis' error."""
        return min(_SAFETY * max(self.ratio, 1e-3) ** _ORDER, 1.0)

    @staticmethod
    def ratio_for(weight: float) -> float:
        """The ratio that has this weight."""
        return (weight / _SAFETY) ** (1 / _ORDER)
