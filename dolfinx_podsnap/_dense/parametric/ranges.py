"""The names and ranges of a problem's parameters, and points within those ranges."""

from __future__ import annotations

import itertools
from collections.abc import Mapping
from dataclasses import dataclass
from typing import Any

import numpy as np

from ..._util import checks

_MOST_CORNERS = 32  # Beyond five parameters, a random choice of the corners stands for them all.
_DECADES_NEAR_ZERO = 3  # A range that holds zero is also sampled this far towards it.


@dataclass(frozen=True, eq=False)
class Ranges:
    """The box ``low <= values <= high`` of P parameters, which may be none.

    A *position* maps each range onto [0, 1]: by the logarithm if the range does not hold zero, and
    linearly if it does. Values and positions have the parameters along their last axis.
    """

    names: tuple[str, ...]
    low: np.ndarray
    high: np.ndarray

    def __len__(self) -> int:
        return len(self.names)

    @property
    def is_logarithmic(self) -> np.ndarray:
        return self.low * self.high > 0

    def part(self, indices: np.ndarray) -> Ranges:
        return Ranges(
            tuple(self.names[at] for at in indices), self.low[indices], self.high[indices]
        )

    def values(self, positions: np.ndarray) -> np.ndarray:
        linear = self.low + positions * (self.high - self.low)
        found = np.where(self.is_logarithmic, self.low * np.exp(positions * self._logs), linear)
        return np.where(positions >= 1, self.high, np.clip(found, self.low, self.high))

    def positions(self, values: np.ndarray) -> np.ndarray:
        found, logarithmic = (values - self.low) / (self.high - self.low), self.is_logarithmic
        ratios = values[..., logarithmic] / self.low[logarithmic]
        found[..., logarithmic] = np.log(ratios) / self._logs[logarithmic]
        return np.clip(found, 0, 1)

    def slopes(self, values: np.ndarray) -> np.ndarray:
        """The derivative of each value by its position."""
        return np.where(self.is_logarithmic, values * self._logs, self.high - self.low)

    @property
    def _logs(self) -> np.ndarray:
        ones = np.ones(len(self))
        return np.log(np.divide(self.high, self.low, out=ones, where=self.is_logarithmic))

    def corners(self, random: np.random.Generator) -> np.ndarray:
        if 2 ** len(self) <= _MOST_CORNERS:
            return self.values(np.array(list(itertools.product((0.0, 1.0), repeat=len(self)))))
        positions = random.integers(0, 2, (_MOST_CORNERS, len(self)))
        positions[:2] = [[0], [1]]
        return self.values(positions)

    def samples(self, count: int, random: np.random.Generator) -> np.ndarray:
        """Random values within the ranges. There are none if there is no parameter."""
        values = self.values(random.random((count if len(self) else 0, len(self))))
        nearer = 10.0 ** np.minimum(_DECADES_NEAR_ZERO * random.uniform(-1, 1, values.shape), 0)
        return np.where(self.is_logarithmic, values, values * nearer)

    def index(self, name: Any) -> int:
        if name not in self.names:
            known = f"the names are {list(self.names)}" if self.names else "the problem has none"
            raise ValueError(f"No parameter is named {name!r}; {known}.")
        return self.names.index(name)

    def changed(self, values: np.ndarray, given: Mapping[str, Any]) -> np.ndarray:
        """A copy of ``values`` with the user's new ones, after checking them."""
        values = values.copy()
        for name, value in given.items():
            at = self.index(name)
            values[at] = checks.number(f"The parameter {name!r}", value)
            low, high = self.low[at], self.high[at]
            # A range's end that was computed, say by exp(log(high)), is off by round-off.
            if not low - 1e-12 * abs(low) <= values[at] <= high + 1e-12 * abs(high):
                raise ValueError(
                    f"The parameter {name!r} is {values[at]:.12g}, which is outside its range "
                    f"from {low:.12g} to {high:.12g}."
                )
        return np.clip(values, self.low, self.high)

    def by_name(self, values: np.ndarray) -> dict[str, float]:
        return dict(zip(self.names, values.tolist()))

    def describe(self, values: np.ndarray) -> str:
        return ", ".join(f"{name} = {value:g}" for name, value in zip(self.names, values))
