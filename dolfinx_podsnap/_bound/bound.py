"""The a-posteriori bound on the control's error, split by cause. See docs/method.md.

Inside the basis the errors of state and adjoint are computed, by dG of high degree on pieces
where all data are polynomials. Only what that leaves over is bounded through residuals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._constraints.bounds import Bounds, Clipped
from .._system.dense import DenseSystem
from .._system.task import Profiles, Task
from .._time.piecewise import Piecewise, containing
from .certificate import NORMS, Certificate, Response, Terms
from .indicators import TimeError

CAUSES = ("time", "basis", "optimiser", "data", "rounding")
_EPS = np.finfo(float).eps


def fine_degree(task: Task) -> int:
    """The degree at which the error equations are solved: above every residual's."""
    data = (task.source.function, task.target.function, task.bounds.limits)
    return max(7, *(function.degree + 1 for function in data))


def fine_pieces(system: DenseSystem, task: Task, grid: np.ndarray, kinks: np.ndarray) -> np.ndarray:
    """Where they are solved: between all breaks, and graded into the layers at both ends."""
    fastest = system.rates.max(initial=0) * task.duration
    offsets = task.duration * 0.5 ** np.arange(3, min(np.log2(1 + fastest), 45))
    first = grid[0] + offsets if system.initial.any() else grid
    last = grid[-1] - offsets if system.terminal.any() else grid
    return task.partition(grid, kinks, first, last)


@dataclass(frozen=True)
class _Corrected:
    """An approximate trajectory, and the solution of its error equation inside the basis."""

    residual: Piecewise
    correction: Piecewise
    accurate: Piecewise
    defect: Piecewise  # the residual that the correction leaves


class ErrorBound:
    """The bound for one control, given any continuous reduced state and adjoint.

    Attributes:
        shares: By cause, numbers that add up to the bound.
        time_error: What the share of time consists of.
        state: The reduced response to the control, far more exact in time than the scheme's.
    """

    def __init__(
        self,
        system: DenseSystem,
        certificate: Certificate,
        task: Task,
        control: Clipped,
        state: Piecewise,
        adjoint: Piecewise,
        gap: Piecewise,
    ) -> None:
        """``gap`` is the part of the control that the optimiser's state has not seen."""
        self._system, self._certificate, self._task = system, certificate, task
        self._control = control
        self._pieces = fine_pieces(system, task, state.breaks, control.function.breaks)
        self._degree = fine_degree(task)
        self._actuation = certificate.actuator_norm()
        self._source, self._target = self._on(task.source.function), self._on(task.target.function)

        loads, u = system.loads, self._on(control.function)
        load = self._source @ loads.source + (u - self._on(gap)) @ loads.actuators
        self._forward = self._correct(state, load, system.initial, backward=False)
        self.state = self._forward.accurate
        leftover = self._state_leftover(u, gap)

        # The adjoint may be driven by either state. The accurate one removes the state's time
        # error from a and moves it to b, which pays unless α is small.
        candidates = [self._finish(leftover, state, adjoint, exact) for exact in (True, False)]
        self.shares, self.time_error = min(candidates, key=lambda found: sum(found[0].values()))

    def _on(self, function: Piecewise) -> Piecewise:
        return function.on(self._pieces, self._degree)

    def _correct(
        self, rough: Piecewise, load: Piecewise, start: np.ndarray, backward: bool
    ) -> _Corrected:
        stiffness = self._system.stiffness if backward else self._system.stiffness.T
        sign = -1.0 if backward else 1.0
        residual = load - self._on(rough.derivative() * sign + rough @ stiffness)
        first = rough.ends[-1] if backward else rough.starts[0]
        path = self._system.march(residual, start - first, backward)
        correction = path.continuous()
        defect = residual - correction.derivative() * sign - correction @ stiffness
        return _Corrected(residual, correction, self._on(rough) + correction, defect)

    def _outside(self, name: str, inside: np.ndarray) -> Terms:
        """The coordinates of what a term has outside the basis."""
        images = self._certificate.images
        return {norm: images[norm][name] - inside @ images[norm]["mass"] for norm in NORMS}

    def _outside_response(
        self, parts: list[tuple[Piecewise, str, np.ndarray]], final: bool
    ) -> Response:
        terms = [self._outside(name, inside) for _, name, inside in parts]
        images = {norm: np.concatenate([term[norm] for term in terms]) for norm in NORMS}
        residual = Piecewise.stack([coefficients for coefficients, _, _ in parts])
        return self._certificate.response(residual, images, final)[0]

    def _inside_response(self, residual: Piecewise, final: bool) -> tuple[Response, np.ndarray]:
        mass = {norm: terms["mass"] for norm, terms in self._certificate.images.items()}
        return self._certificate.response(residual, mass, final)

    def _data_response(self, profiles: Profiles, name: str) -> Response:
        sizes = np.linalg.norm(self._certificate.images["strong"][name], axis=1)
        size = float(profiles.error @ sizes) + profiles.dropped
        return self._certificate.impulse_response(size, self._task.duration)

    def _rounding(self, path: Piecewise, *loads: tuple[Piecewise, np.ndarray]) -> Response:
        """An allowance for floating point, which the proof does not cover."""
        duration = self._task.duration
        memory = 1 / (self._system.rates + 1 / duration)
        size = (4 * _EPS + self._certificate.constants.noise * memory.max(initial=0)) * path.norm()
        for profile, vectors in loads:
            size += 2 * _EPS * (profile * np.linalg.norm(vectors * memory, axis=1)).norm()
        return Response(size, size / np.sqrt(duration))

    def _state_leftover(self, u: Piecewise, gap: Piecewise) -> dict[str, float]:
        """By cause, a bound on the distance from the accurate reduced state to the true one."""
        system, certificate, task = self._system, self._certificate, self._task
        loads, final = system.loads, certificate.constants.terminal > 0
        parts = [
            (self._source, "source", loads.source),
            (u, "actuators", loads.actuators),
            (self.state * -1.0, "stiffness", system.stiffness.T),
        ]
        initial = self._outside("initial", system.initial[None])
        defect, self._state_defects = self._inside_response(self._forward.defect, final)
        # Bounds that are off by δ move the control by δ, and the state with it.
        moved = self._actuation * task.bounds.error * np.sqrt(task.duration)
        responses = {
            "time": defect,
            "basis": self._outside_response(parts, final)
            + certificate.initial_response(initial, task.duration),
            "optimiser": self._inside_response(gap @ loads.actuators, final)[0],
            "data": self._data_response(task.source, "source")
            + certificate.impulse_response(moved, task.duration),
            "rounding": self._rounding(
                self.state, (self._source, loads.source), (u, loads.actuators)
            ),
        }
        return {cause: certificate.in_cost_norm(found) for cause, found in responses.items()}

    def _finish(
        self, leftover: dict[str, float], rough: Piecewise, adjoint: Piecewise, exact: bool
    ) -> tuple[dict[str, float], TimeError]:
        system, certificate, task = self._system, self._certificate, self._task
        loads, a = system.loads, dict(leftover)
        state = self.state if exact else self._on(rough)
        if not exact:
            error = self._forward.correction
            square = error.dot(system.observe(error)) + _quadratic(error.ends[-1], system.terminal)
            a["time"] += np.sqrt(max(square, 0))

        last = state.ends[-1]
        load = system.observe(state) - self._target @ loads.target
        start = system.weigh_final(last) - loads.terminal_target[0]
        backward = self._correct(adjoint, load, start, backward=True)
        proposal = backward.accurate @ (loads.actuators.T / -task.alpha)
        perturbation = task.bounds.perturbation(self._control, proposal)

        parts = [
            (state, "observation", system.observation),
            (self._target * -1.0, "target", loads.target),
            (backward.accurate * -1.0, "transposed", system.stiffness),
        ]
        weighed = self._outside("terminal", system.terminal)
        wanted = self._outside("terminal_target", loads.terminal_target)
        mismatch = {norm: last @ weighed[norm] - wanted[norm] for norm in NORMS}
        # Bounds at every instant pay only if the control is nearly always on its bounds.
        side, widths = self._control.side, self._control.function.widths
        pointwise = widths @ (side == 0).any(axis=1) < 0.05 * task.duration
        defect, defects = self._inside_response(backward.defect, pointwise)
        start_error = certificate.initial_response(mismatch, task.duration).running
        responses = {
            "time": defect,
            "basis": self._outside_response(parts, pointwise)
            + Response(start_error, float(np.linalg.norm(mismatch["strong"]))),
            "optimiser": Response(0, 0),
            "data": self._data_response(task.target, "target"),
            "rounding": self._rounding(backward.accurate, (self._target, loads.target)),
        }
        b = {cause: self._actuation * found.running for cause, found in responses.items()}
        if pointwise:
            peaks = {cause: self._actuation * found.final for cause, found in responses.items()}
            exposed = _time_not_held(self._control, proposal, sum(peaks.values()) / task.alpha)
            if np.sqrt(exposed) * sum(peaks.values()) < sum(b.values()):
                b = {cause: np.sqrt(exposed) * peak for cause, peak in peaks.items()}

        state_defect = leftover["time"] / (2 * np.sqrt(task.alpha))
        found = TimeError(
            self._forward.residual,
            self._forward.correction if exact else None,
            backward.residual,
            perturbation,
            perturbation.norm() + a["time"] / (2 * np.sqrt(task.alpha)) - state_defect,
            [(state_defect, self._state_defects), (b["time"] / task.alpha, defects)],
        )
        b["time"] += task.alpha * perturbation.norm()
        shares = _shares(a, b, task.alpha)
        shares["data"] += task.bounds.error
        return shares, found


def _time_not_held(control: Clipped, proposal: Piecewise, slack: float) -> float:
    """For how long some control is not held on a bound by every proposal within ``slack``."""
    push = proposal - control.function
    side = control.side[containing(control.function.breaks, push.breaks[:-1])]
    margin = push * side[:, None] - Piecewise.constant(push.breaks, np.full(push.size, slack))
    short = Bounds.cone(push.breaks, side != 0, np.zeros_like(side, dtype=bool)).clip(margin)
    free = side[containing(push.breaks, short.function.breaks[:-1])] == 0
    return float(short.function.widths @ (free | (short.side != 0)).any(axis=1))


def _quadratic(vector: np.ndarray, matrix: np.ndarray) -> float:
    return float(vector @ matrix @ vector)


def _shares(a: dict[str, float], b: dict[str, float], alpha: float) -> dict[str, float]:
    """Split ``(b + √(b² + αa²)) / 2α`` by cause. It is homogeneous, so its slopes do that."""
    total_a, total_b = sum(a.values()), sum(b.values())
    root = np.hypot(total_b, np.sqrt(alpha) * total_a)
    if root == 0:
        return dict.fromkeys(CAUSES, 0.0)
    per_a, per_b = total_a / (2 * root), (1 + total_b / root) / (2 * alpha)
    return {cause: float(per_a * a[cause] + per_b * b[cause]) for cause in CAUSES}
