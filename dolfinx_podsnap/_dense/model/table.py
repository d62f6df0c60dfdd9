"""A piecewise polynomial on the whole real line, such as a material table or its integral."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property
from typing import Any

import numpy as np

HUGE = 1e300
"""An infinite argument is clipped to this, since a zero slope times infinity would be NaN."""


@dataclass(frozen=True, eq=False)
class Table:
    """On piece i its value is ``Σ_j coefficients[j, i] (x - origins[i])^j``.

    Piece 0 is ``x < knots[0]``, piece i is ``knots[i - 1] ≤ x < knots[i]``, and piece n is
    ``knots[n - 1] ≤ x``. Tables with the same numbers are equal.

    Attributes:
        knots: Increasing, of shape (n,).
        coefficients: Of shape (degree + 1, n + 1).
    """

    knots: np.ndarray
    coefficients: np.ndarray

    @classmethod
    def linear(cls, knots: np.ndarray, values: np.ndarray) -> Table:
        """Interpolate linearly between the knots, and continue by constants outside them."""
        slopes = np.pad(np.diff(values) / np.diff(knots), 1)
        return cls(knots, np.array([np.append(values[0], values), slopes]))

    @property
    def degree(self) -> int:
        return len(self.coefficients) - 1

    @cached_property
    def origins(self) -> np.ndarray:
        """The left end of each piece. The first piece, which has none, uses its right end."""
        return np.append(self.knots[0], self.knots)

    def piece(self, x: Any) -> Any:
        """Return the number of the piece that holds each x."""
        first, knots, crowd = self._bins
        if crowd > np.log2(len(self.knots)) - 2:
            return self.knots.searchsorted(x, side="right")
        piece = first.take(self._bin(x))
        for _ in range(crowd):
            piece = piece + (x >= knots.take(piece))
        return piece

    def _bin(self, x: Any) -> Any:
        """Number equal bins over the knots' range. The number never falls as x rises."""
        start, count = self.knots[0], 2 * len(self.knots)
        position = (np.fmin(np.fmax(x, start), self.knots[-1]) - start) * count
        return (position / (self.knots[-1] - start or 1.0)).astype(np.intp)

    @cached_property
    def _bins(self) -> tuple[np.ndarray, np.ndarray, int]:
        """The first piece in each bin, the knots with an end mark, and the most knots in a bin.

        If no bin holds many knots, a few comparisons replace a bisection, which is slower.
        """
        counts = np.bincount(self._bin(self.knots))
        return np.cumsum(counts) - counts, np.append(self.knots, np.nan), int(counts.max())

    def __call__(self, x: Any) -> Any:
        return self.on_piece(self.piece(x), x)

    def on_piece(self, piece: Any, x: Any) -> Any:
        """Evaluate the polynomials of the given pieces, by Horner's rule."""
        value = self.coefficients[-1].take(piece)
        if self.degree:
            offset = np.minimum(np.maximum(x - self.origins.take(piece), -HUGE), HUGE)
            for row in self.coefficients[-2::-1]:
                value = value * offset + row.take(piece)
        return value

    def derivative(self) -> Table:
        """Differentiate each piece. A jump between two pieces adds nothing."""
        if self.degree == 0:
            return Table(self.knots, np.zeros_like(self.coefficients))
        return Table(self.knots, self.coefficients[1:] * np.arange(1, self.degree + 1)[:, None])

    def antiderivative(self) -> Table:
        """Return the integral from the first knot to x."""
        powers = np.arange(1, self.degree + 2)[:, None]
        rows = self.coefficients / powers
        areas = np.sum(rows[:, :-1] * np.diff(self.origins) ** powers, axis=0)
        return Table(self.knots, np.vstack([np.append(0, np.cumsum(areas)), rows]))

    @cached_property
    def _key(self) -> tuple[bytes, bytes]:
        return self.knots.tobytes(), self.coefficients.tobytes()

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Table) and self._key == other._key

    def __hash__(self) -> int:
        return hash(self._key)
