"""The exact response to held controls, and the best table, with no code from the library.

The semi-discrete equation is stepped through its eigenvalues. Every value is kept as an affine
function of the table: a row that acts on ``w = (table.ravel(), 1)``. Limits are imposed at a few
dozen times in each hold, and Clarabel solves the dense programme.
"""

from dataclasses import dataclass

import clarabel
import numpy as np
from scipy import sparse

_NODES, _WEIGHTS = np.polynomial.legendre.leggauss(4)
_GRADING = [0, *(0.25 / 2 ** np.arange(10.0, 0, -1)), 0.25, 0.4, 0.55, 0.7, 0.85]


@dataclass
class Equation:
    """``M y' + A y = source(t) + actuators u``, with ``y = held(t) + lifts u`` on the fixed dofs.

    ``source`` and ``held`` are continuous, and linear between the ``breaks``.
    """

    mass: np.ndarray
    stiffness: np.ndarray
    actuators: np.ndarray
    lifts: np.ndarray
    fixed: np.ndarray
    source: callable
    held: callable
    initial: np.ndarray
    breaks: np.ndarray


class Responses:
    """The state at sample times, as rows on w.

    Attributes:
        times, hold, weights: Each sample's time, hold and quadrature weight. Both ends of each
            piece are samples of weight zero; the last one is just before the piece's end.
        states, controls: Of shapes (samples, dofs, w) and (samples, m, w).
    """

    def __init__(self, equation, holds):
        self.holds, widths = holds, np.diff(holds)
        graded = (holds[:-1, None] + widths[:, None] * _GRADING).ravel()
        extra = [t for t in equation.breaks if np.abs(holds - t).min() > 1e-9 * holds[-1]]
        pieces = np.unique([*graded, *extra, holds[-1]])
        local = np.array([0, *(_NODES + 1) / 2, 1])
        times = pieces[:-1, None] + np.diff(pieces)[:, None] * local
        times[:, -1] = np.nextafter(pieces[1:], -np.inf)
        self.times = np.append(times, holds[-1])
        self.weights = np.append(np.diff(pieces)[:, None] * np.pad(_WEIGHTS / 2, 1), 0)
        self.hold = np.minimum(np.searchsorted(holds, self.times, side="right"), len(widths)) - 1
        self.shape = len(widths), equation.actuators.shape[1]
        size = np.prod(self.shape) + 1
        self.one = np.eye(size)[-1]
        self.controls = np.eye(size)[:-1].reshape(*self.shape, size)[self.hold]
        self.states = self._march(equation)

    def _march(self, e):
        free = np.setdiff1d(np.arange(len(e.mass)), e.fixed)
        inverse = np.linalg.inv(e.mass[np.ix_(free, free)])
        # z = M_ff⁻¹ (M y)_f is continuous, even where a Dirichlet value jumps.
        extend = np.eye(len(e.mass))[:, e.fixed]
        extend[free] = -inverse @ e.mass[np.ix_(free, e.fixed)]
        rates, right = np.linalg.eig(inverse @ e.stiffness[np.ix_(free, free)])
        left = np.linalg.inv(right) @ inverse

        def known(t, control):
            return extend @ (np.outer(e.held(t), self.one) + e.lifts @ control)

        def load(t, control):
            loads = np.outer(e.source(t), self.one) + e.actuators @ control
            return left @ (loads - e.stiffness @ known(t, control))[free]

        z, now, states = np.outer(left @ (e.mass @ e.initial)[free], self.one), 0.0, []
        for t, control in zip(self.times, self.controls):
            s, first, last = rates[:, None] * (t - now), load(now, control), load(t, control)
            safe = np.where(np.abs(s) < 1e-4, 1, s)
            phi1 = np.where(np.abs(s) < 1e-4, 1 - s / 2 + s**2 / 6, (1 - np.exp(-s)) / safe)
            phi2 = np.where(np.abs(s) < 1e-4, 1 / 2 - s / 6 + s**2 / 24, (1 - phi1) / safe)
            z, now = np.exp(-s) * z + (t - now) * (phi1 * first + phi2 * (last - first)), t
            states.append(known(t, control))
            states[-1][free] += (right @ z).real
        return np.array(states)

    def profile(self, function):
        """A number or a function of t, as rows."""
        values = [function(t) if callable(function) else function for t in self.times]
        return np.outer(np.ravel(values), self.one)

    def rate(self, rows, of_actuator=False):
        """On each sample, the rate of the hold that it lies in."""
        last = np.flatnonzero(np.diff(self.hold, append=-1))
        widths = np.diff(self.holds)
        widths = np.roll(widths, 1) if of_actuator else widths
        return (np.diff(rows[[0, *last]], axis=0) / widths[:, None])[self.hold]


@dataclass
class Excess:
    """The sum over ``terms`` of the greatest of their rows. Each has the shape (samples, rows, w).

    Attributes:
        units: By sample, how much of it stands for one unit of the state; zero for actuators alone.
    """

    terms: list
    units: np.ndarray
    is_rate: bool = False
    start: float = -np.inf
    end: float = np.inf

    def counts(self, responses, start=-np.inf):
        start, slack = max(start, self.start), 1e-9 * responses.holds[-1]
        first, last = responses.holds[responses.hold], responses.holds[responses.hold + 1]
        if self.is_rate:
            inside = (first >= start - slack) & (last <= self.end + slack)
            return inside & ((responses.hold > 0) | self.units.any())
        after = (responses.times >= start) | (first >= start - slack)
        return after & (responses.times <= self.end)

    def values(self, w):
        return sum((term @ w).max(axis=1) for term in self.terms)

    def rows(self, w, samples):
        return sum(term[samples, (term[samples] @ w).argmax(axis=1)] for term in self.terms)


def least(responses, limits, box, scales, *, linear=None, quadratic=None, peak=None):
    """The least value of a linear row, of ``wᵀ quadratic w / 2`` or of a peak; None if infeasible.

    ``limits`` has for each limit its `Excess`, the samples that count, and the room to be left.
    ``scales`` are the sizes of the controls and of the state. The limits enter by cutting planes.
    """
    count, (of_controls, of_state) = len(responses.one) - 1, scales
    scale = np.tile(of_controls, responses.shape[0])
    items = [*limits, *([(peak, peak.counts(responses), 0.0)] if peak else [])]
    sizes = [
        of_state * e.units.max() or np.abs(e.terms[0][..., :-1] * scale).max() for e, *_ in items
    ]
    w = np.append(np.clip(0.0, *box).ravel(), 1)
    lower, upper = (np.append(side.ravel() / scale, 0) for side in box)
    lower[-1], upper[-1] = (-np.inf, np.inf) if peak else (0, 1)
    eye = np.eye(count + 1)
    rows, right = [eye[np.isfinite(upper)], -eye[np.isfinite(lower)]], []
    right += [upper[np.isfinite(upper)], -lower[np.isfinite(lower)]]
    P, q, level = np.zeros((count + 1, count + 1)), eye[-1].copy(), -np.inf
    if linear is not None:
        q = np.append(linear[:-1] * scale, 0)
    if quadratic is not None:
        P[:-1, :-1] = quadratic[:-1, :-1] * np.outer(scale, scale)
        q = np.append(quadratic[:-1, -1] * scale, 0)
    unit = np.abs(q).max() + np.abs(P).max() or 1.0
    settings = clarabel.DefaultSettings()
    settings.verbose, settings.max_threads = False, 1
    settings.tol_gap_abs = settings.tol_gap_rel = settings.tol_feas = 1e-11
    for number in range(60):
        added = 0
        for index, ((excess, counts, room), size) in enumerate(zip(items, sizes)):
            is_peak = index == len(limits)
            over = (excess.values(w) + room * excess.units - (level if is_peak else 0)) / size
            over = np.where(counts, np.minimum(over, 1e30), -np.inf)
            is_top = (over >= np.roll(over, 1)) & (over > np.roll(over, -1))
            is_top |= np.diff(responses.hold, append=-1) != 0
            is_top[over.argmax()] = True
            samples = np.flatnonzero(is_top & counts & ((over > 1e-7) | (number == 0)))
            cuts = excess.rows(w, samples) / size
            rows.append(np.column_stack([cuts[:, :-1] * scale, np.full(len(cuts), -1.0 * is_peak)]))
            right.append(-cuts[:, -1] - room * excess.units[samples] / size)
            added += len(samples)
        if number and not added:
            break
        A, b = sparse.csc_matrix(np.vstack(rows)), np.concatenate(right)
        cones = [clarabel.NonnegativeConeT(len(b))]
        found = clarabel.DefaultSolver(
            sparse.csc_matrix(np.triu(P / unit)), q / unit, A, b, cones, settings
        ).solve()
        if "Solved" not in str(found.status):
            return None
        w, level = (
            np.append(np.array(found.x[:-1]) * scale, 1),
            found.x[-1] * sizes[-1] if peak else 0,
        )
    if quadratic is not None:
        return w @ quadratic @ w / 2
    return level if peak else 0.0 if linear is None else linear @ w
