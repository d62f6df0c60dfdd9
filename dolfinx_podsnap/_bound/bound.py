"""The a-posteriori bound on the control's error, split by cause. See docs/method.md.

Inside the basis the errors of state and adjoint are computed, by dG of high degree on pieces
where all data are polynomials. Only what that leaves over is bounded through residuals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._constraints.bounds import Bounds, Clipped
from .._system.dense import DenseSystem
from .._system.task import Task
from .._time.piecewise import Piecewise, containing, merge
from .certificate import NORMS, Certificate, Response
from .indicators import TimeError
from .residuals import Residual, Residuals, adjoint_residual
from .sensor_error import data_errors, sensor_error
from .state_error import EPS, state_error

CAUSES = ("time", "basis", "optimiser", "data", "rounding")
_WORTH_A_PRODUCT = 0.02  # of the bound: below it, the product's constant is not worth finding


def fine_degree(task: Task) -> int:
    """The degree at which the error equations are solved: above every residual's."""
    data = [*task.data, task.bounds.limits, *(limit.profiles.function for limit in task.limits)]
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


@dataclass(frozen=True)
class _Candidate:
    shares: dict[str, float]
    time_error: TimeError
    routes: frozenset[str]

    @property
    def bound(self) -> float:
        return sum(self.shares.values())


class ErrorBound:
    """The bound for one control, given any continuous reduced state and adjoint.

    Attributes:
        shares: By cause, numbers that add up to the bound.
        routes: Which of the terms that compete with another were the smaller.
        time_error: What the share of time consists of.
        state: The reduced response to the control, far more exact in time than the scheme's.
        state_bound, scheme_state_bound: On the errors in L²(0, T; L²) of that and of the scheme's.
    """

    def __init__(
        self,
        system: DenseSystem,
        certificate: Certificate,
        task: Task,
        control: Clipped,
        state: Piecewise,
        adjoint: Piecewise,
        gap: Piecewise | None,
        forces: tuple[Piecewise, Piecewise] | None = None,
    ) -> None:
        """``gap`` is the part of the control that the optimiser's state has not seen.

        ``forces`` are what the multipliers of limits add to ν, and to the gradient directly.
        """
        self._system, self._certificate, self._task = system, certificate, task
        self._control, self._residuals = control, Residuals(system, certificate, task.duration)
        self._forces, kinks = (
            forces,
            (function.breaks for function in (control.function, *(forces or ()))),
        )
        self._pieces = fine_pieces(system, task, state.breaks, merge(*kinks))
        self._degree = fine_degree(task)
        self._source, self._target = self._on(task.source.function), self._on(task.target.function)

        loads, u = system.loads, self._on(control.function)
        load = self._source @ loads.source + (u - self._on(gap) if gap else u) @ loads.actuators
        forward = self._forward = self._correct(state, load, system.initial, backward=False)
        self.state, final = forward.accurate, certificate.constants.terminal > 0
        error = self._state_error = state_error(
            self._residuals, task, u, self.state, forward.defect, gap, final=final
        )
        to_plain = float(np.sqrt(certificate.constants.plain))
        # Bounds that are off by δ move the control by δ, and the state with it.
        moved = self._residuals.reach() * task.bounds.error
        self.state_bound = to_plain * (error.running + moved.running) + task.wall_error
        self.scheme_state_bound = self.state_bound + to_plain * forward.correction.norm()
        responses = error.by_cause | {"data": error.by_cause["data"] + moved}
        leftover = {cause: certificate.in_cost_norm(found) for cause, found in responses.items()}
        if task.sensor_scales.any():
            sensed = sensor_error(self._residuals, task, error, task.sensor_scales)
            leftover = {cause: float(np.hypot(x, sensed[cause])) for cause, x in leftover.items()}
        if task.outputs is not None and task.bounds.error:  # a wall's control is in the cost itself
            leftover["data"] += np.sqrt(np.linalg.norm(task.outputs.gram, 2)) * task.bounds.error

        self._state_defect = leftover["time"]

        # The adjoint may be driven by either state. The accurate one removes the state's time
        # error from a and moves it to b, which pays unless α is small.
        best, change = self._finish(leftover, self.state, adjoint, True), forward.correction
        square = change.dot(change @ system.observed(task.sensor_scales))
        distance = np.sqrt(max(square + _quadratic(change.ends[-1], system.terminal), 0))
        if distance / (2 * np.sqrt(task.alpha)) < best.bound:
            a = leftover | {"time": leftover["time"] + distance}
            other = self._finish(a, self._on(state), adjoint, False)
            best = other if other.bound < best.bound else best
        self.shares, self.time_error, self.routes = best.shares, best.time_error, best.routes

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

    def _finish(
        self, a: dict[str, float], state: Piecewise, adjoint: Piecewise, exact: bool
    ) -> _Candidate:
        """With the adjoint driven by ``state``, which is the accurate one if ``exact``."""
        system, task, loads = self._system, self._task, self._system.loads
        last = state.ends[-1]
        pull, direct = self._through_readings(state)
        load = system.observe(state) - self._target @ loads.target
        load = load + pull @ loads.outputs if pull.size else load
        start = system.weigh_final(last) - loads.terminal_target[0]
        backward = self._correct(adjoint, load, start, backward=True)
        proposal = backward.accurate @ (loads.actuators.T * task.scales / -task.alpha)
        if direct is not None:
            proposal = proposal + direct
        perturbation = task.bounds.perturbation(self._control, proposal)

        # Bounds at every instant pay only if the control is nearly always on its bounds.
        side, widths = self._control.side, self._control.function.widths
        pointwise = widths @ (side == 0).any(axis=1) < 0.05 * task.duration
        residual = adjoint_residual(self._target, pull, state, backward.accurate)
        known = task.alpha * perturbation.norm() + np.sqrt(task.alpha) * sum(a.values()) / 2
        b, peaks, defects, routes = self._gradient_error(residual, backward, last, known, pointwise)
        if pointwise:
            exposed = _time_not_held(self._control, proposal, sum(peaks.values()) / task.alpha)
            if np.sqrt(exposed) * sum(peaks.values()) < sum(b.values()):
                b = {cause: np.sqrt(exposed) * peak for cause, peak in peaks.items()}
                routes = frozenset(["held"])

        b["data"] += data_errors(self._residuals, task)[1]
        b["rounding"] += self._direct_rounding()
        state_defect = self._state_defect / (2 * np.sqrt(task.alpha))
        found = TimeError(
            self._forward.residual,
            self._forward.correction if exact else None,
            backward.residual,
            perturbation,
            perturbation.norm() + a["time"] / (2 * np.sqrt(task.alpha)) - state_defect,
            [(state_defect, self._state_error.defects), (b["time"] / task.alpha, defects)],
        )
        b["time"] += task.alpha * perturbation.norm()
        shares = _shares(a, b, task.alpha)
        shares["data"] += task.bounds.error
        return _Candidate(shares, found, routes)

    def _through_readings(self, state: Piecewise) -> tuple[Piecewise, Piecewise | None]:
        """ν, and what the proposal has beside ``-Bᵀp / α``, if anything.

        The proposal is the control less its gradient over α, scaled as for equal weights.
        """
        task, outputs, control = self._task, self._task.outputs, self._control.function
        pull, parts = state @ self._system.loads.outputs.T, []
        if outputs is not None:
            readings = task.readings(pull, control)
            pull = outputs.pull(readings, control)
            parts += [outputs.direct(readings)] if outputs.cross.any() else []
        if self._forces is not None:
            pull, parts = pull + self._forces[0], [*parts, self._forces[1]]
        if not parts and np.all(task.scales == 1):
            return pull, None
        own = control * (1 - 1 / task.scales)
        return pull, sum((part * (task.scales / -task.alpha) for part in parts), own)

    def _gradient_error(
        self, residual: Residual, backward: _Corrected, last: np.ndarray, known: float, peaks: bool
    ) -> tuple[dict[str, float], dict[str, float], np.ndarray, frozenset[str]]:
        """By cause, bounds on ``Bᵀ(p̄ - p̂)``: in L², and if ``peaks`` at every time.

        Each part of the adjoint's residual is bounded by β times the error that it causes, or by
        its product with the state that a control drives, whichever is less. Also returns the
        spread of the defect's share over the pieces, and the routes taken. ``known`` is the
        rest of the bound, times α.
        """
        residuals, certificate, task = self._residuals, self._certificate, self._task
        mismatch = {
            norm: last @ residuals.outside(norm, "terminal")
            - residuals.outside(norm, "terminal_target")
            for norm in (NORMS if certificate.constants.terminal else ())
        }
        at_end = float(np.linalg.norm(mismatch.get("strong", 0)))
        from_end = (
            certificate.initial_response(mismatch, task.duration).running if mismatch else 0.0
        )
        defect, defects = residuals.inside_response(backward.defect, peaks)
        outside = residuals.outside_response(residual, peaks)
        data, (rounding, own_rounding) = (
            residuals.data_size(task.target, "target") + data_errors(residuals, task)[0],
            self._rounding(residual),
        )
        responses = {
            "time": defect,
            "basis": outside + Response(from_end, at_end),
            "optimiser": Response(0, 0),
            "data": certificate.impulse_response(data, task.duration),
            "rounding": Response(rounding, rounding / np.sqrt(task.duration)),
        }
        beta = residuals.strength("strong", "actuators", task.scales)
        reach = residuals.reach("actuators", task.scales)
        b = {cause: beta * found.running for cause, found in responses.items()}
        paired = {
            "time": reach.running * backward.defect.norm(),
            "data": reach.final * data,
            "rounding": own_rounding,
        }
        routes = {"reach"} if paired["time"] < b["time"] else set()
        b |= {cause: min(b[cause], size) for cause, size in paired.items()}

        if b["basis"] > _WORTH_A_PRODUCT * known:
            energy = residuals.length("energy", residual)

            def product(proven: bool) -> float:
                running, final = residuals.leak("actuators", task.scales, proven=proven)
                if not np.isfinite(running):
                    return np.inf
                return min(beta * outside.running, running * energy) + min(
                    beta * from_end, final * at_end
                )

            if product(False) < b["basis"] / 1.5 and product(True) < b["basis"]:
                b["basis"] = product(True)
                routes.add("product")
        highest = {cause: beta * found.final for cause, found in responses.items()}
        return b, highest, defects, frozenset(routes)

    def _direct_rounding(self) -> float:
        """An allowance for floating point in the gradient's terms that pass no state."""
        task, size = self._task, 0.0 if self._forces is None else self._forces[1].norm()
        if task.outputs is not None and task.outputs.cross.any():
            size += task.outputs.direct(task.offsets()).norm()
            size += (self._control.function @ task.outputs.gram).norm()
        return 8 * EPS * size

    def _rounding(self, residual: Residual) -> tuple[float, float]:
        """Allowances for floating point in the adjoint and in ``Bᵀp``. They are estimates."""
        system, noise = self._system, self._certificate.constants.noise
        adjoint, memory = residual["transposed"], 1 / (system.rates + 1 / self._task.duration)
        size, actuators = adjoint.norm(), self._task.scales[:, None] * system.loads.actuators
        # Round-off is a small load, which counts by what the controls do and not by their size.
        whole, load = (4 * EPS + noise * memory.max(initial=0)) * size, noise * size
        for name in ("target", "outputs"):
            rows = getattr(system.loads, name)
            whole += 2 * EPS * (residual[name] * np.linalg.norm(rows * memory, axis=1)).norm()
            load += 2 * EPS * (residual[name] * np.linalg.norm(rows, axis=1)).norm()
        in_sum = 4 * EPS * (adjoint * np.linalg.norm(actuators, axis=0)).norm()
        return whole, load * float(np.linalg.norm(actuators * memory)) + in_sum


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
