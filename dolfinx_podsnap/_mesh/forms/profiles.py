"""Fitting a UFL expression in time alone, with breakpoints where its formula changes."""

from __future__ import annotations

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes

from ..._dense.time.approximate import MAX_PIECES, SCAN_POINTS, Approximation, approximate_profile
from ..._dense.time.piecewise import merge
from ..statement.lowering import holds, magnitude, nodes_of
from .enclosure import Enclosure
from .formulas import sampler
from .separation import branch_number

_PULSES = classes.Exp, classes.Tanh, classes.Erf, classes.Cosh  # These act where |argument| < 1.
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
    """Add the times at which a conditional, ``abs``, minimum, maximum or table changes branch.

    Also add the flanks of each smooth pulse or step that is too brief for the scan to see.
    """
    nodes = nodes_of(expression)
    branches = dict.fromkeys(map(branch_number, nodes))
    found = [_changes(Enclosure(b, clock), breaks) for b in branches if holds(b, clock)]
    for node in nodes:
        if isinstance(node, _PULSES) and holds(node, clock):
            is_near_zero = ufl.conditional(magnitude(node.ufl_operands[0]) < 1, 1, 0)
            flanks = _changes(Enclosure(is_near_zero, clock), breaks)
            brief = np.diff(flanks) < 2 * breaks[-1] / SCAN_POINTS
            found += [flanks[:-1][brief], flanks[1:][brief]]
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
