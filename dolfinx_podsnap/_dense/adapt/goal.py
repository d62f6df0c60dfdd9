"""The accuracy that the user asked for."""

from __future__ import annotations

from dataclasses import dataclass, replace
from typing import Any

import numpy as np

from ..._util import checks
from ..time.schemes import Galerkin, read_scheme

DEFAULT_MAX_POINTS = 20_000
DEFAULT_LIMIT_TOL = 1e-4  # where there is no tol to take it from
# A stiffer penalty than this needs makes Newton slow on an early, coarse grid.
_EARLY_LIMIT_TOL = 6e-3


@dataclass(frozen=True)
class Goal:
    """What the user asked of an adaptive solve."""

    tol: float
    atol: float
    scheme: Galerkin
    max_points: int
    limit_tol: float = DEFAULT_LIMIT_TOL
    time_limit: float = np.inf
    prove: bool = True

    @classmethod
    def read(
        cls,
        tol: Any,
        atol: Any,
        scheme: Any = None,
        max_points: Any = None,
        limit_tol: Any = None,
        time_limit: Any = None,
        prove: Any = True,
    ) -> Goal:
        """From the user's arguments of these names, with None for the default."""
        if not isinstance(prove, bool | np.bool_):
            raise TypeError(f"prove must be True or False, not {prove!r}.")
        most = DEFAULT_MAX_POINTS if max_points is None else max_points
        most = checks.count("max_points", most, 2, checks.MAX_POINTS)
        tol, atol = checks.tolerances(tol, atol)
        limit_tol = tol or DEFAULT_LIMIT_TOL if limit_tol is None else limit_tol
        return cls(
            tol=tol,
            atol=atol,
            scheme=read_scheme(scheme),
            max_points=most,
            limit_tol=checks.positive("limit_tol", limit_tol),
            time_limit=read_time_limit(time_limit),
            prove=bool(prove),
        )

    @property
    def tolerance(self) -> str:
        """The arguments that set the allowed error, for messages."""
        return "tol and atol" if self.tol and self.atol else "tol" if self.tol else "atol"

    def loosened(self, tol: float = 0.0) -> Goal:
        """For early rounds, whose optimum will still move: no tolerance is tighter than need be."""
        return replace(
            self, tol=max(self.tol, tol), limit_tol=max(self.limit_tol, _EARLY_LIMIT_TOL)
        )

    def remedies(self, points: int) -> set[str]:
        """Which of ``max_points`` and ``scheme`` would help a grid of so many points."""
        # A refinement that would pass max_points is left out, so the grid can end well below it.
        helps = {"max_points": 2 * points > self.max_points, "scheme": self.scheme.degree < 2}
        return {name for name in helps if helps[name]}


def read_time_limit(seconds: Any) -> float:
    """The user's ``time_limit``. None and infinity set no limit."""
    if seconds is None or (checks.is_number(seconds) and seconds == np.inf):
        return np.inf
    return checks.nonnegative("time_limit", seconds)
