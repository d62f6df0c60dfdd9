"""A brute-force solver for the optimum that is exact in time. It shares no code with the library.

On the free dofs it solves

    M y' + A y = F(t) + B u,      y(0) = initial,
    -M p' + A^T p = C y - D(t),   M p(T) = gamma (M0 y(T) - terminal_load),
    u = clip(-B^T p / alpha, lower(t), upper(t))

with dense matrices and polynomials of degree 7 in time, on a grid that is refined until their
highest coefficients vanish and that takes the switching times as nodes.
"""

from collections.abc import Callable, Sequence
from dataclasses import dataclass

import numpy as np
from numpy.polynomial import legendre
from reference_scheme import DATA_POINTS, ORDER, PROJECT, Model, Scheme, basis, evaluate

MAX_STEPS = 2500
_INNER = legendre.Legendre.basis(11).deriv().roots().real
_LOBATTO = np.r_[-1, _INNER, 1]
_LOBATTO_WEIGHTS = 1 / (12 * 11 * legendre.Legendre.basis(11)(_LOBATTO) ** 2)


@dataclass
class System:
    """Dense matrices on n free dofs, for m controls. Callables take an array of times."""

    T: float
    alpha: float
    M: np.ndarray
    A: np.ndarray
    B: np.ndarray
    C: np.ndarray
    initial: np.ndarray | None = None
    source: Callable | None = None  # F, as (len(t), n)
    target: Callable | None = None  # D, as (len(t), n)
    bounds: Callable | None = None  # (lower, upper), each (len(t), m), infinite where absent
    gamma: float = 0.0
    M0: np.ndarray | None = None
    terminal_load: np.ndarray | None = None
    breakpoints: Sequence[float] = ()  # where the data jump or kink
    layers: Sequence[tuple[float, float]] = ()  # (time, width) of each layer or pulse
    # These two enter the cost alone: c(y_d, y_d) at each time, and |y_T|^2.
    target_square: Callable | None = None
    terminal_square: float = 0.0
    # (X, Q, q), if the running cost also has y.X u + u.Q u / 2 - q(t).u.
    direct: tuple[np.ndarray, np.ndarray, Callable] | None = None

    def __post_init__(self):
        n, m = self.B.shape
        defaults = {
            "initial": np.zeros(n),
            "source": lambda t: np.zeros((len(t), n)),
            "target": lambda t: np.zeros((len(t), n)),
            "bounds": lambda t: np.multiply.outer([-np.inf, np.inf], np.ones((len(t), m))),
            "M0": self.M,
            "terminal_load": np.zeros(n),
            "target_square": np.zeros_like,
        }
        for name, default in defaults.items():
            if getattr(self, name) is None:
                setattr(self, name, default)


class Reference:
    """The optimum. `norm` and `uncertainty` are absolute, in L2(0, T)."""

    def __init__(self, scheme, zeta):
        self.system = system = scheme.model.system
        clipped = scheme.clip(zeta)
        tracking = scheme.simulate(clipped.moments @ scheme.model.R.T)[1]
        self.grid = system.T * scheme.grid
        self.switching_times = system.T * np.unique(clipped.kinks)
        self.norm = np.sqrt(system.T * clipped.square)
        self.cost = (
            system.T * tracking
            + system.alpha / 2 * self.norm**2
            + system.gamma / 2 * system.terminal_square
        )
        self.inactive_fraction = scheme.h @ clipped.inactive[:, :, 0, 0].mean(axis=1)
        self.uncertainty = np.inf
        self._unclipped = zeta @ scheme.model.R

    def control(self, t):
        """The control, as (m,) for a number and (len(t), m) for an array."""
        times = np.atleast_1d(np.asarray(t, dtype=float))
        u = np.clip(evaluate(self.grid, self._unclipped, times), *self.system.bounds(times))
        return u if np.ndim(t) else u[0]

    def distance(self, control, grid):
        """The L2 distance, to about four digits, to a piecewise smooth control on `grid`.

        Kinks may lie off the grid. The rule includes the ends of each interval, so it notices a
        steep ramp that lies beside one of the reference's own, however narrow.
        """
        margin = 4 * np.spacing(self.system.T)  # stay on one side of a jump

        def integrate(a, b):
            t = (a + b)[:, None] / 2 + np.maximum((b - a)[:, None] / 2 - margin, 0) * _LOBATTO
            squares = [
                ((self.control(part) - control(part)) ** 2).sum(axis=1)
                for part in np.array_split(t.ravel(), t.size // 20_000 + 1)
            ]
            return (b - a) * (np.concatenate(squares).reshape(t.shape) @ _LOBATTO_WEIGHTS)

        nodes = np.unique(np.r_[self.grid, self.switching_times, grid])
        wide = np.diff(nodes) > 4 * margin
        a, b = nodes[:-1][wide], nodes[1:][wide]
        whole, settled = integrate(a, b), 0.0
        limit = 4 * len(a) + 2000  # a difference that is all round-off never settles
        for _ in range(45):
            middle = (a + b) / 2
            left, right = integrate(a, middle), integrate(middle, b)
            total = settled + (left + right).sum()
            rough = np.abs(left + right - whole) > 1e-6 * total + (1e-15 * self.norm) ** 2
            if not 0 < rough.sum() < limit:
                break
            settled += (left + right)[~rough].sum()
            a, b = np.r_[a[rough], middle[rough]], np.r_[middle[rough], b[rough]]
            whole = np.r_[left[rough], right[rough]]
        return np.sqrt(total)


def solve_reference(system, rtol=1e-9):
    """Solve `system`, aiming at a relative error `rtol` in the control.

    The result comes from a grid with every step halved. Its `uncertainty` is the distance to the
    solution before halving, plus the last Newton step, plus `rtol / 2` of the norm for what
    halving cannot reveal, such as a kink just beside a node. It is an estimate, not a bound.
    """
    model = Model(system)
    grid = _first_grid(system)
    zeta = np.zeros((len(grid) - 1, ORDER, len(model.R)))

    # Newton's method is quick from the solution for a slightly larger alpha.
    start = np.linalg.norm(model.B, 2) ** 2 * (
        np.linalg.norm(model.C, 2) + np.linalg.norm(model.final_matrix, 2)
    )
    bounded = np.isfinite(system.bounds(system.T * grid)).any()
    levels = int(np.log(max(1e-2 * start / system.alpha, 1)) / np.log(5)) if bounded else 0
    for level in range(levels, 0, -1):
        scheme = Scheme(model, grid, system.alpha * 5.0**level)
        zeta, _ = scheme.solve(zeta, 1e-3)
        grid, zeta = _transfer(grid, zeta, _new_nodes(scheme, zeta, 1e-3, at_kinks=False))

    for goal in (1e-4, rtol / 10):
        for _ in range(25):
            scheme = Scheme(model, grid, system.alpha)
            zeta, _ = scheme.solve(zeta, goal)
            nodes = _new_nodes(scheme, zeta, goal, at_kinks=goal < 1e-4)
            if not len(nodes) or len(grid) + len(nodes) > MAX_STEPS:
                break
            grid, zeta = _transfer(grid, zeta, nodes)

    scheme = Scheme(model, grid, system.alpha)
    coarse = Reference(scheme, zeta)
    grid, zeta = _transfer(grid, zeta, (grid[:-1] + grid[1:]) / 2)
    scheme = Scheme(model, grid, system.alpha)
    zeta, last_step = scheme.solve(zeta, rtol / 100)
    fine = Reference(scheme, zeta)
    fine.uncertainty = (
        fine.distance(coarse.control, np.r_[coarse.grid, coarse.switching_times])
        + np.sqrt(system.T) * last_step
        + rtol / 2 * fine.norm
    )
    return fine


def _first_grid(system):
    """A grid on [0, 1] on which no feature of the data can hide between quadrature points."""
    T = system.T
    graded = 4.0 ** -np.arange(2, 7)
    nodes = [np.linspace(0, 1, 9), graded, 1 - graded, np.asarray(system.breakpoints) / T]
    for time, width in system.layers:
        offsets = width / T * 3.0 ** np.arange(5)
        nodes.append(time / T + np.r_[-offsets, 0, offsets])
    grid = np.unique(np.clip(np.concatenate(nodes), 0, 1))
    return grid[np.r_[np.diff(grid) > 1e-14, True]]


def _transfer(grid, zeta, nodes):
    finer = np.union1d(grid, nodes)
    parent = np.searchsorted(grid, finer[:-1], side="right") - 1
    # Local coordinates: on a very short step, absolute times have too few digits.
    local = (finer[:-1] - grid[parent])[:, None] + np.diff(finer)[:, None] * DATA_POINTS
    return finer, PROJECT @ basis(local / np.diff(grid)[parent, None]) @ zeta[parent]


def _new_nodes(scheme, zeta, goal, at_kinks):
    """Nodes that split the steps whose highest coefficients are not yet negligible."""
    model, grid, h, steps = scheme.model, scheme.grid, scheme.h, scheme.steps
    clipped = scheme.clip(zeta)
    x = scheme.simulate(clipped.moments @ model.R.T)[0]
    z = zeta @ model.R
    scale = np.sqrt(clipped.square)

    def size(array):
        return np.sqrt((array**2).reshape(len(h), -1).sum(axis=1))

    # The adjoint's round-off reaches the control divided by alpha; no grid removes it.
    noise = 2e-15 * scheme.adjoint_size * np.linalg.norm(model.B, 2) / scheme.alpha
    fraction = clipped.inactive[:, :, 0, 0]
    tail = size(z[:, -2:] * np.sqrt(fraction)[:, None])
    rough = (np.sqrt(h) * tail > goal * scale) & (tail > noise)
    # Elsewhere an error reaches the control only after integration in time.
    on_bound = clipped.moments[:, -2:] * (fraction == 0)[:, None]
    state = np.einsum("tkij,tj->tki", steps.tail, x)
    rough |= np.sqrt(h) * size(on_bound) > 100 * goal * scale
    rough |= np.sqrt(h) * size(z[:, -2:]) > 10 * goal * scheme.norm(z) + noise
    rough |= np.sqrt(h) * size(state) > 10 * goal * size(x[:, : model.n]).max()
    rough &= h > 1e-11

    kinks = np.sort(clipped.kinks) if at_kinks else np.empty(0)
    kinks = kinks[np.diff(kinks, prepend=-1) > 1e-12]  # twin controls switch together
    step = np.minimum(np.searchsorted(grid, kinks, side="right") - 1, len(h) - 1)
    depth = np.minimum(kinks - grid[step], grid[step + 1] - kinks)
    useful = rough[step] & (depth > 1e-12)
    rough[step[useful & (depth > 0.2 * h[step])]] = False
    return np.r_[kinks[useful], (grid[:-1] + h / 2)[rough]]
