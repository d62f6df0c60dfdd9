"""Growing the Krylov space from the residual of the snapshots that it gives."""

from __future__ import annotations

from dataclasses import dataclass

import numpy as np

from .._basics.report import logger
from .._optimise.discrete import DiscreteProblem
from .._parallel.blocks import lengths, multiply
from .._parallel.ranks import total
from .._time.piecewise import Piecewise
from .._time.schemes import Path
from .krylov import KrylovSpace

_SHIFT_RATIO = 50

Sketch = dict[str, np.ndarray]
"""By term of a residual, its coefficients in a few random combinations of all times."""


@dataclass(frozen=True)
class Importance:
    """The factors that take the L²(0, T; M) errors of state and adjoint to one of the order 1.

    Attributes:
        final_state: The same for the M norm of the state's error at T.
    """

    state: float
    adjoint: float
    final_state: float = 0.0


class Growth:
    """Adds solves with the residual's main directions, taking the shifts in turn."""

    def __init__(self, space: KrylovSpace) -> None:
        self._space, self._operators = space, space.operators
        self._samples = 6
        self._random = np.random.default_rng(len(space))
        self._roughness = 100 * space.shifts[0]  # the Rayleigh quotient of the last corrections
        self._turn = 0
        self._errors: list[float] = []

    def step(
        self,
        problem: DiscreteProblem,
        moments: Piecewise,
        state: Path,
        adjoint: Path,
        wanted: Importance,
    ) -> bool:
        """Return whether to go on. The paths are in the space's coordinates."""
        space, operators = self._space, self._operators
        shift = space.shifts[self._turn]
        forward, backward = self._sketches(problem, moments, state, adjoint, wanted)
        if operators.matrices.symmetric:
            # The draws are independent, so their sum is a sketch of both equations.
            both = forward | backward | {"stiffness": forward["stiffness"] + backward["stiffness"]}
            corrections = self._corrections(shift, both, False)
        else:
            corrections = np.concatenate(
                [self._corrections(shift, forward, False), self._corrections(shift, backward, True)]
            )
        error = float(
            np.linalg.norm(lengths(space.comm, corrections, 1 / operators.matrices.weights))
        )
        logger.debug("%d vectors, shift %.3g: error %.3g of 1", len(space), shift, error)

        # Only the lowest shift measures the error; higher ones understate it.
        measures = self._turn == 0
        if measures and error <= 1:
            return False
        added = space.add(corrections, max(0.1 * min(error, 1.0), 0.03 * error))
        if added >= self._samples:
            self._samples = min(2 * self._samples, 48)
        self._turn = (self._turn + 1) % len(space.shifts)
        return self._is_worthwhile(error, added) if measures else True

    def _is_worthwhile(self, error: float, added: int) -> bool:
        """Open a higher shift if progress is slow, and give up if it stays so without one."""
        shifts, errors = self._space.shifts, self._errors
        errors.append(error)
        slow = len(errors) > 2 and error > errors[-3] / (3 + 3 ** len(shifts))
        if (slow or not added) and 5 * shifts[-1] < self._space.fastest_rate:
            shifts.append(_SHIFT_RATIO * shifts[-1])
            self._turn, errors[:] = len(shifts) - 1, [error]
            return True
        return len(errors) < 4 or min(errors[-3:]) < 0.7 * min(errors[:-3])

    def _sketches(
        self,
        problem: DiscreteProblem,
        moments: Piecewise,
        state: Path,
        adjoint: Path,
        wanted: Importance,
    ) -> tuple[Sketch, Sketch]:
        """Of the state's residual and of the adjoint's, each weighted by its importance."""
        duration = problem.task.duration
        # Whether round-off leaves a sliver between two breaks must not shift the draws.
        wide = np.repeat(moments.widths > 1e-12 * duration, moments.degree + 1)

        def sketch(weight: float, **terms: np.ndarray) -> Sketch:
            draws = self._random.standard_normal((self._samples, len(next(iter(terms.values())))))
            return {name: weight / self._samples**0.5 * (draws @ x) for name, x in terms.items()}

        def in_time(weight: float, **terms: Piecewise) -> Sketch:
            return sketch(weight, **{name: term.rows()[wide] for name, term in terms.items()})

        # Errors at one time, and all errors under advection, go with the energy norm.
        to_energy = np.sqrt(self._roughness / 2)
        rougher = 1.0 if self._operators.matrices.symmetric else np.sqrt(self._roughness * duration)
        forward = in_time(
            np.hypot(rougher * wanted.state, to_energy * wanted.final_state),
            source=problem.source,
            actuators=moments,
            stiffness=state.steps * -1.0,
        )
        backward = in_time(
            rougher * wanted.adjoint,
            target=problem.target * -1.0,
            observation=problem.scheme.coupling(state),
            stiffness=adjoint.steps * -1.0,
        )
        at_end = {"terminal": state.final[None], "terminal_target": -np.ones((1, 1))}
        if self._operators.problem.terminal_weight:
            backward |= sketch(to_energy * rougher * wanted.adjoint, **at_end)
        return forward, backward

    def _residuals(self, sketch: Sketch, transposed: bool) -> np.ndarray:
        space, operators = self._space, self._operators
        rows = multiply(operators.matrices.stiffness, sketch["stiffness"] @ space.rows, transposed)
        for name, vectors in vars(operators.loads).items():
            if name in sketch and sketch[name].any():
                rows += sketch[name] @ vectors
        if (
            "observation" in sketch
            and operators.matrices.observation is not operators.matrices.mass
        ):
            rows += multiply(operators.matrices.observation, sketch["observation"] @ space.rows)
        if "terminal" in sketch:
            rows += operators.matrices.weigh_final(sketch["terminal"] @ space.rows)
        return space.outside(rows)

    def _corrections(self, shift: float, sketch: Sketch, transposed: bool) -> np.ndarray:
        space, operators = self._space, self._operators
        solve = space.resolvent(shift)
        residuals = self._residuals(sketch, transposed)
        loads, sizes = space.independent(residuals, 1e-2 if solve.direct else 0.1)
        if len(loads) == 0:
            return loads
        # A correction needs only as many digits as are still missing.
        fields = solve(loads, np.clip(0.1 * self._roughness / sizes, 1e-12, 1e-2), transposed)
        energy = total(space.comm, np.vecdot(fields, loads)) @ sizes**2
        fields *= sizes[:, None]
        self._roughness = energy / np.sum(
            lengths(space.comm, fields, 1 / operators.matrices.weights) ** 2
        )
        return fields
