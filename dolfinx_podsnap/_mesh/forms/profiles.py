"""Fitting a UFL expression in time alone, with breakpoints where its formula changes."""

from __future__ import annotations

import numpy as np
from dolfinx import fem
from ufl import classes

from ..._dense.time.approximate import MAX_PIECES, Approximation, approximate_profile
from ..._dense.time.piecewise import merge
from ..statement.lowering import holds, nodes_of
from .enclosure import Enclosure
from .formulas import sampler
from .separation import branch_number

_PARTS = 16  # Sixteen rounds of this many parts narrow [0, T] down to neighbouring floats.
_SAME_TIME = 1e-14  # Times closer than this share of T differ by round-off, and count as one.


def fit_profile(
    name: str,
    expression: classes.Expr,
    clock: fem.Constant | None,
    breaks: np.ndarray,
    tol: float = 1e-15,
) -> Approximation:
    """Fit a `lowered` expression in ``clock``. No pulse of a conditional is too brief for this."""
    sample = sampler(name, expression, clock)
    return approximate_profile(sample, with_switches(breaks, expression, clock), tol)


def with_switches(
    breaks: np.ndarray, expression: classes.Expr, clock: fem.Constant | None
) -> np.ndarray:
    """Add the times at which a conditional, ``abs``, minimum, maximum or table changes branch."""
    branches = dict.fromkeys(branch_number(node) for node in nodes_of(expression))
    found = [_changes(Enclosure(b, clock), breaks) for b in branches if holds(b, clock)]
    times, gap = np.unique(np.concatenate([np.zeros(0), *found])), _SAME_TIME * breaks[-1]
    times = times[np.diff(times, prepend=-np.inf) > gap]
    is_new = breaks.searchsorted(times - gap) == breaks.searchsorted(times + gap)
    return merge(breaks, times[is_new])


def _changes(branch: Enclosure, breaks: np.ndarray) -> np.ndarray:
    """Return the first time of each new branch, or nothing if too many spans stay in doubt.

    Interval arithmetic discards each span of time on which the branch is certain.
    """
    nowhere = np.zeros((1, 1)), np.zeros((1, 1))
    starts, ends = breaks[:1], breaks[-1:]
    for _ in range(_PARTS):
        times = np.linspace(starts, ends, _PARTS + 1, axis=1)
        starts, ends = times[:, :-1].ravel(), times[:, 1:].ravel()
        low, high = branch(nowhere, (starts, ends))
        in_doubt = (low < high) & (starts < ends)
        starts, ends = starts[in_doubt], ends[in_doubt]
        if not 0 < len(starts) <= MAX_PIECES:
            return np.zeros(0)
    before, after = (branch(nowhere, (times, times))[0] for times in (starts, ends))
    return ends[before != after]
