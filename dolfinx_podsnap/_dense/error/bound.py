"""The a-posteriori bound on the control's error, split by cause. See docs/theory/method.md.

Inside the basis the errors of state and adjoint are computed, by dG of high degree on pieces
where all data are polynomials. Only what that leaves over is bounded through residuals.
"""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from ..constraints.bounds import Clipped
from ..model.dense import DenseSystem
from ..model.task import Task
from ..time.grids import JUMP
from ..time.piecewise import Piecewise, merge
from .adjoint_error import AdjointError
from .certificate import Certificate
from .indicators import TimeError
from .residuals import Residuals, adjoint_residual
from .sensor_error import data_errors, final_dirichlet_error, sensor_error
from .state_error import EPS, state_error
from .target_error import split_target_errors

CAUSES = ("time", "basis", "optimiser", "data", "rounding")
_SPARE_PIECES = 200  # Grading at the data's jumps may double the pieces and add this many more.


def fine_degree(task: Task) -> int:
    """The dG degree for the error equations. It is at least 7, and above that of all the data."""
    data = [*task.data, task.bounds.limits, *(limit.profiles.function for limit in task.limits)]
    return max(7, *(function.degree + 1 for function in data))


def fine_pieces(system: DenseSystem, task: Task, grid: np.ndarray, kinks: np.ndarray) -> np.ndarray:
    """The breaks of the pieces in time on which the error equations are solved.

    They hold the grid, the ``kinks`` and the data's breaks. They are graded geometrically, down to
    the fastest mode's time constant, into the layers at both ends and at the data's jumps.
    """
    fastest = system.rates.max(initial=0) * task.duration
    offsets = task.duration * 0.5 ** np.arange(3, min(np.log2(1 + fastest), 45))
    first = grid[0] + offsets if system.initial.any() else grid
    last = grid[-1] - offsets if system.terminal.any() else grid
    pieces = task.partition(grid, kinks, first, last)
    # The state has a layer after a jump of the source, and the adjoint before one of a target.
    source, *targets = (function.jumps(JUMP) for function in task.data)
    layers = []
    for jumps, sign in ((source, 1), (np.unique(np.concatenate(targets)), -1)):
        jumps = jumps[(jumps > pieces[0]) & (jumps < pieces[-1])]
        gaps = np.abs(pieces[pieces.searchsorted(jumps) + sign] - jumps)
        layers.append((jumps[:, None] + sign * offsets)[offsets < gaps[:, None] / 2])
    is_affordable = sum(map(len, layers)) < len(pieces) + _SPARE_PIECES
    return merge(pieces, *layers) if is_affordable else pieces


@dataclass(frozen=True)
class _Corrected:
    """An approximate trajectory, and the solution of its error equation inside the basis."""

    residual: Piecewise
    correction: Piecewise
    accurate: Piecewise
    defect: Piecewise  # the residual that the correction leaves


@dataclass(frozen=True)
class _Candidate:
    """The bound for one choice of the state that drives the adjoint. See `ErrorBound`."""

    shares: dict[str, float]
    time_error: TimeError
    routes: frozenset[str]
    a: float
    b: float

    @property
    def bound(self) -> float:
        return sum(self.shares.values())


class ErrorBound:
    """The bound for one control, given any continuous reduced state and adjoint.

    Attributes:
        shares: By cause, numbers that add up to the bound.
        a, b: At least the state's error in ``‖·‖_J``, and the gradient's in L²(0, T). The bound
            is ``(b + √(b² + αa²)) / 2α``.
        state_in_cost_norm: At least the error of ``state``, and of the targets, in ``‖·‖_J``.
        task: The task, without the errors of those targets that are counted in a.
        routes: Where a term is the least of several estimates, the names of those that were used.
        time_error: The parts of ``shares["time"]``, from which the steps' indicators are formed.
        state: The reduced response to the control, far more exact in time than the scheme's.
        state_bound: At least the distance in L²(0, T; L²) from ``state`` to the true response.
        scheme_state_bound: At least that distance for the uncorrected state that was given.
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
        multiplier_terms: tuple[Piecewise, Piecewise] | None = None,
    ) -> None:
        """``gap`` is the optimiser's last residual: ``state`` was driven by ``control - gap``.

        ``multiplier_terms`` are what the limits' multipliers add to ν and to the gradient.
        """
        task, target_error = split_target_errors(task)
        self._system, self.task = system, task
        self._control, self._residuals = control, Residuals(system, certificate, task.duration)
        self._forces = multiplier_terms  # the pair (term in ν, term in the gradient), or None
        kinks = (function.breaks for function in (control.function, *(multiplier_terms or ())))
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
        moved = self._residuals.input_to_state_gain() * task.bounds.error
        self.state_bound = to_plain * (error.running + moved.running) + task.wall_error
        self.scheme_state_bound = self.state_bound + to_plain * forward.correction.norm()
        responses = error.by_cause | {"data": error.by_cause["data"] + moved}
        leftover = {cause: certificate.in_cost_norm(found) for cause, found in responses.items()}
        if task.sensor_scales.any():
            sensed = sensor_error(self._residuals, task, error, task.sensor_scales)
            leftover = {cause: float(np.hypot(x, sensed[cause])) for cause, x in leftover.items()}
        # A control that is a Dirichlet value also enters the cost directly, through its lift.
        if task.outputs is not None and task.bounds.error:
            leftover["data"] += np.sqrt(np.linalg.norm(task.outputs.gram, 2)) * task.bounds.error
        leftover["data"] += final_dirichlet_error(task) + target_error

        self._state_defect, self.state_in_cost_norm = leftover["time"], sum(leftover.values())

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
        self.a, self.b = best.a, best.b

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
        """Complete the bound from the parts of a, for the adjoint that ``state`` drives.

        ``exact`` says that ``state`` is the corrected state, and not the scheme's.
        """
        system, task, loads = self._system, self.task, self._system.loads
        last = state.ends[-1]
        output_load, direct = self._through_readings(state)
        load = system.observe(state) - self._target @ loads.target
        load = load + output_load @ loads.outputs if output_load.size else load
        start = system.weigh_final(last) - loads.terminal_target[0]
        backward = self._correct(adjoint, load, start, backward=True)
        unprojected = backward.accurate @ (loads.actuators.T * task.scales / -task.alpha)
        if direct is not None:
            unprojected = unprojected + direct
        perturbation = task.bounds.perturbation(self._control, unprojected)

        residual = adjoint_residual(self._target, output_load, state, backward.accurate)
        known = task.alpha * perturbation.norm() + np.sqrt(task.alpha) * sum(a.values()) / 2
        adjoint_error = AdjointError(self._residuals, task, residual, backward.defect, last)
        b, defects, routes = adjoint_error.in_gradient(self._control, unprojected, known)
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
        return _Candidate(shares, found, routes, a=sum(a.values()), b=sum(b.values()))

    def _through_readings(self, state: Piecewise) -> tuple[Piecewise, Piecewise | None]:
        """The ν of the adjoint's load ``Lᵀν``, and the unprojected control's terms without p.

        The unprojected control is ``u - s g / α``, for the gradient g and s = ``task.scales``.
        The second result is that less ``-s Bᵀp / α``, or None if no other term is present.
        """
        task, outputs, control = self.task, self.task.outputs, self._control.function
        output_load, parts = state @ self._system.loads.outputs.T, []
        if outputs is not None:
            readings = task.readings(output_load, control)
            output_load = outputs.output_load(readings, control)
            parts += [outputs.direct(readings)] if outputs.cross.any() else []
        if self._forces is not None:
            output_load, parts = output_load + self._forces[0], [*parts, self._forces[1]]
        if not parts and np.all(task.scales == 1):
            return output_load, None
        own = control * (1 - 1 / task.scales)
        return output_load, sum((part * (task.scales / -task.alpha) for part in parts), own)

    def _direct_rounding(self) -> float:
        """An allowance for floating point in the gradient's terms other than αu and Bᵀp."""
        task, size = self.task, 0.0 if self._forces is None else self._forces[1].norm()
        if task.outputs is not None and task.outputs.cross.any():
            size += task.outputs.direct(task.offsets()).norm()
            size += (self._control.function @ task.outputs.gram).norm()
        return 8 * EPS * size


def _quadratic(vector: np.ndarray, matrix: np.ndarray) -> float:
    return float(vector @ matrix @ vector)


def _shares(a: dict[str, float], b: dict[str, float], alpha: float) -> dict[str, float]:
    """Split ``f = (b + √(b² + αa²)) / 2α`` by cause, with the identity ``f = a f_a + b f_b``."""
    total_a, total_b = sum(a.values()), sum(b.values())
    root = np.hypot(total_b, np.sqrt(alpha) * total_a)
    if root == 0:
        return dict.fromkeys(CAUSES, 0.0)
    per_a, per_b = total_a / (2 * root), (1 + total_b / root) / (2 * alpha)
    return {cause: float(per_a * a[cause] + per_b * b[cause]) for cause in CAUSES}
