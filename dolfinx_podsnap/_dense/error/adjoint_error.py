"""How far ``Bᵀp`` of the reduced adjoint is from the true one's. See docs/theory/method.md."""

from __future__ import annotations

from dataclasses import dataclass
from functools import cached_property

import numpy as np

from ..constraints.bounds import Bounds, Clipped
from ..model.task import Task
from ..time.piecewise import Piecewise, containing
from .certificate import NORMS, Response
from .residuals import Residual, Residuals
from .sensor_error import data_errors
from .state_error import EPS

# The H∞ norm costs an eigenproblem, so it is computed only if the term that it could lower exceeds
# this share of the rest of the bound. The first share is for the basis' term (the product of
# residuals), and the second for the defect's term (`_modal`).
_WORTH_A_PRODUCT, _WORTH_A_MODAL = 0.02, 0.3
# Bounds at every instant pay only if the controls are free for less than this share of the time.
_NEARLY_HELD = 0.05


@dataclass(frozen=True)
class AdjointError:
    """Bounds on the error of the corrected reduced adjoint, as it shows in the gradient ``Bᵀp``.

    Attributes:
        residual: The coefficients in time of each term of the adjoint's residual on the mesh.
        defect: The adjoint's residual in the reduced equation, with one component for each mode.
        last: The reduced state at T, from which the adjoint's terminal condition was formed.
    """

    residuals: Residuals
    task: Task
    residual: Residual
    defect: Piecewise
    last: np.ndarray

    def in_gradient(
        self, control: Clipped, unprojected: Piecewise, known: float
    ) -> tuple[dict[str, float], np.ndarray, frozenset[str]]:
        """Bound what the error adds to b, for each cause.

        A part r of the residual causes an error e in the adjoint. Its term is the lesser of
        ``β ‖e‖``, with ``β ≥ ‖M^(-1/2) B‖``, and a bound on ``∫ rᵀy(v) dt`` for the response y(v)
        to any control v of norm one. ``known`` is the rest of the control's bound, times α.

        Returns:
            The bound for each cause; each piece's contribution to the squared error that the
            defect causes; and the names of the sharper estimates that were used.
        """
        residuals, task = self.residuals, self.task
        free = control.function.widths @ (control.side == 0).any(axis=1)
        at_all_times = bool(free < _NEARLY_HELD * task.duration)
        defect, defects = residuals.inside_response(self.defect, at_all_times)
        running = self._term_sizes("running")
        data = residuals.data_size(task.target, "target") + data_errors(residuals, task)[0]
        rounding, rounding_in_gradient = self._rounding()
        responses = {
            "time": defect,
            "basis": Response(sum(running), sum(self._term_sizes("always")) if at_all_times else 0),
            "optimiser": Response(0, 0),
            "data": residuals.certificate.impulse_response(data, task.duration),
            "rounding": Response(rounding, rounding / np.sqrt(task.duration)),
        }
        plain = {cause: self._beta * found.running for cause, found in responses.items()}
        gain = residuals.input_to_state_gain("actuators", task.scales)
        paired = {
            "time": gain.running * self.defect.norm(),
            "data": gain.final * data,
            "rounding": rounding_in_gradient,
        }
        routes = {"time": "reach", "basis": "product"}
        is_large = min(plain["time"], paired["time"]) > _WORTH_A_MODAL * known
        if is_large and residuals.system.symmetric and (modal := self._modal()) < paired["time"]:
            paired["time"], routes["time"] = modal, "modal"
        if plain["basis"] > _WORTH_A_PRODUCT * known:
            direct = [self._beta * size for size in running]
            sizes = residuals.product("actuators", task.scales, self._term_sizes("paired"), direct)
            paired["basis"] = sum(sizes) if sizes != direct else np.inf
        b = {cause: min(size, paired.get(cause, size)) for cause, size in plain.items()}

        if at_all_times:
            peaks = {cause: self._beta * found.final for cause, found in responses.items()}
            exposed = np.sqrt(
                _time_not_held(control, unprojected, sum(peaks.values()) / task.alpha)
            )
            if exposed * sum(peaks.values()) < sum(b.values()):
                return (
                    {cause: exposed * x for cause, x in peaks.items()},
                    defects,
                    frozenset(["held"]),
                )
        return b, defects, frozenset(name for c, name in routes.items() if b[c] < plain[c])

    @cached_property
    def _beta(self) -> float:
        return self.residuals.input_norm("strong", "actuators", self.task.scales)

    def _term_sizes(self, measure: str) -> list[float]:
        """`Residuals.term_sizes` for the residuals of the adjoint's equation and value at T."""
        outside, start = self.residuals.outside, None
        if self.residuals.certificate.constants.terminal:
            start = {
                norm: self.last @ outside(norm, "terminal") - outside(norm, "terminal_target")
                for norm in NORMS
            }
        return self.residuals.term_sizes(measure, self.residual, start)

    def _modal(self) -> float:
        """Bound the defect's effect on ``Bᵀp`` mode by mode, for a symmetric A.

        Mode j amplifies its own defect by at most ``1 / √(rate_j² + (π/2T)²)``. The H∞ norm of the
        residual covers the part of the controls' response that the basis misses.
        """
        system, task, constants = (
            self.residuals.system,
            self.task,
            self.residuals.certificate.constants,
        )
        sizes = np.linalg.norm(self.defect.rows(), axis=0)
        gains = 1 / np.hypot(system.rates, np.pi / (2 * task.duration))
        inside = np.linalg.norm(task.scales * (np.abs(system.loads.actuators) @ (sizes * gains)))
        missed = self.residuals.residual_hinf_norm("actuators", task.scales)[0]
        return float(inside + missed * np.linalg.norm(sizes) / np.sqrt(constants.shift))

    def _rounding(self) -> tuple[float, float]:
        """Allowances for floating point in the adjoint and in ``Bᵀp``. They are estimates."""
        system, noise = self.residuals.system, self.residuals.certificate.constants.noise
        adjoint, memory = self.residual["transposed"], 1 / (system.rates + 1 / self.task.duration)
        size, actuators = adjoint.norm(), self.task.scales[:, None] * system.loads.actuators
        # Round-off acts as a small load. It reaches Bᵀp through each mode's time constant and
        # actuator entry, so the second estimate uses those in place of β.
        whole, load = (4 * EPS + noise * memory.max(initial=0)) * size, noise * size
        for name in ("target", "outputs"):
            signal, rows = self.residual[name], getattr(system.loads, name)
            whole += 2 * EPS * (signal * np.linalg.norm(rows * memory, axis=1)).norm()
            load += 2 * EPS * (signal * np.linalg.norm(rows, axis=1)).norm()
        in_sum = 4 * EPS * (adjoint * np.linalg.norm(actuators, axis=0)).norm()
        return whole, load * float(np.linalg.norm(actuators * memory)) + in_sum


def _time_not_held(control: Clipped, unprojected: Piecewise, slack: float) -> float:
    """For how long a control could leave its bound, if ``unprojected`` were off by ``slack``."""
    overshoot = unprojected - control.function
    side = control.side[containing(control.function.breaks, overshoot.breaks[:-1])]
    margin = overshoot * side[:, None] - Piecewise.constant(
        overshoot.breaks, np.full(overshoot.size, slack)
    )
    short = Bounds.cone(overshoot.breaks, side != 0, np.zeros_like(side, dtype=bool)).clip(margin)
    free = side[containing(overshoot.breaks, short.function.breaks[:-1])] == 0
    return float(short.function.widths @ (free | (short.side != 0)).any(axis=1))
