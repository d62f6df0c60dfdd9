"""`reduce` and the linear `calibrate`: grow one parametric basis, in the one loop.

They differ in where the error is estimated: over the whole range, or at the fitted values.
"""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field, replace

import numpy as np

from ..._dense.adapt.budget import Budget
from ..._dense.adapt.error_report import ErrorReport, QuantityError
from ..._dense.adapt.loop import Adapted, adapt
from ..._dense.calibration.fit import Fitted
from ..._dense.calibration.linear import fit_linear
from ..._dense.calibration.runs import Run, measured_range
from ..._dense.parametric.worst_case import DEFAULT_ACCURACY, InputBox, WorstCase, worst_case
from ..basis.reduction import ModelOnMesh
from ..parallel.blocks import lengths, multiply
from ..parallel.ranks import on_root, total
from ..parallel.workspace import Workspace
from ..parametric.energy import Energy
from ..parametric.model import model_of
from ..parametric.operators import assemble_affine
from ..parametric.space import ParametricSpace
from ..statement.statement import Statement
from .working_set import WorkingSet

# The sensors converge twice as fast as the bounds of `Model.solve` and `Model.plan`. So that those
# are of use, a basis has at least this many modes, unless fewer are exact.
_LEAST_MODES = 100
# On a small mesh modes are cheap, so the basis grows up to this size until a plan should be proven.
_MOST_FOR_BOUNDS, _CHEAP_DOFS = 200, 10_000
_OVERSTATEMENT = 8  # A plan has a larger basis and calmer controls than the estimate assumes.
_LEAST_SWEEP = 0.01  # Present values at which nothing moves count this share of the widest sweep.
_DATA_TOL = 1e-7  # Sampled loads are fitted once, so this is finer than any useful accuracy.
_ROUND_OFF = 1e-10  # This share of a sensor's range is allowed for round-off.
_CHECKED, _TRAINED = 12, 4  # So many random points join the corners, in an estimate and in a step.
_BACKGROUND = 0.02  # A calibration trains on the whole range too, with this weight.


@dataclass(frozen=True, kw_only=True)
class Assessment:
    """The estimated error of the sensors at some values of the parameters, and what is allowed."""

    samples: np.ndarray
    errors: np.ndarray
    allowed: float
    fitted: Fitted | None = None


def reduce_linear(
    problem: Statement,
    work: Workspace,
    values: np.ndarray,
    controls: np.ndarray,
    accuracy: float | None,
    time_limit: float,
) -> tuple[Adapted[int, Assessment], ModelOnMesh]:
    """Collective. ``controls`` holds the least and the greatest value of each control."""
    growth = _Growth.start(problem, work, controls, values)
    ranges = growth.space.affine.factors.ranges

    def step(size: int, previous: Assessment | None) -> tuple[Assessment, ErrorReport]:
        samples = [values[None]]
        if len(ranges) and not growth.space.is_complete:
            samples += [
                ranges.corners(growth.random),
                ranges.samples(_CHECKED, growth.random),
            ]
        return growth.assess(np.concatenate(samples), accuracy)

    adapted = growth.run(step, time_limit)
    return adapted, model_of(growth.space, values, adapted.best.result.allowed)


def calibrate_linear(
    problem: Statement,
    work: Workspace,
    start: np.ndarray,
    free: np.ndarray,
    runs: list[Run],
    controls: np.ndarray,
    accuracy: float | None,
    time_limit: float,
) -> tuple[Adapted[int, Assessment], ModelOnMesh]:
    """Collective. The parameters with the indices ``free`` are fitted, from ``start``."""
    growth = _Growth.start(problem, work, controls, start)
    space, accuracy = growth.space, accuracy or DEFAULT_ACCURACY * measured_range(runs) or None
    # The first fit searches the whole range, where a very small basis would lead it astray.
    growth.grow_to(_LEAST_MODES // 3, start)
    growth.background = _BACKGROUND

    def fit(values: np.ndarray, rough: bool) -> Fitted:
        system, task = space.system(), space.affine.operators.task
        with work.report.stage("fit"):
            return on_root(
                space.comm,
                lambda: fit_linear(system, task, runs, values, free, work.report, rough=rough),
            )

    def step(size: int, previous: Assessment | None) -> tuple[Assessment, ErrorReport]:
        fitted = (previous and previous.fitted) or fit(start, rough=True)
        assessment, report = growth.assess(fitted.values[None], accuracy)
        if not report.pending:  # A basis that is sure to grow is not worth a full fit.
            fitted = fit(fitted.values, rough=False)
            assessment, report = growth.assess(fitted.values[None], accuracy)
        return replace(assessment, fitted=fitted), report

    adapted = growth.run(step, time_limit)
    best = adapted.best.result
    return adapted, model_of(space, best.samples[0], best.allowed)


@dataclass
class _Growth:
    """The step's estimate, and the refiner of the basis. The loop's discretisation is its size.

    Attributes:
        background: The weight of the whole range in training, against that of the worst values.
    """

    space: ParametricSpace
    background: float = 1.0
    cause: str = "basis"
    random: np.random.Generator = field(default_factory=lambda: np.random.default_rng(1))

    @classmethod
    def start(
        cls, problem: Statement, work: Workspace, controls: np.ndarray, values: np.ndarray
    ) -> _Growth:
        affine = assemble_affine(problem, work, _DATA_TOL)
        if problem.state_bounds:  # The model holds no dof, and must say so if it is to optimise.
            extended = WorkingSet(affine.operators, DEFAULT_ACCURACY).extended(affine.operators)
            affine = replace(affine, operators=extended)
        with work.report.stage("certify"):
            energy = Energy(affine)
            energy.coercivity()  # It raises now if the ranges allow a problem that is ill posed.
        growth = cls(ParametricSpace(affine, InputBox.of(controls, affine.operators.task), energy))
        for _ in range(2):  # The estimate compares the last two steps.
            growth.grow_to(len(growth.space) + 1, values)
        return growth

    def run(
        self, step: Callable[[int, Assessment | None], tuple[Assessment, ErrorReport]], limit: float
    ) -> Adapted[int, Assessment]:
        report = self.space.affine.operators.work.report
        return adapt(step, len(self.space), [self], Budget(report, time_limit=limit))

    def refine(self, size: int, result: Assessment, factor: float) -> int | None:
        if self.space.is_complete:
            return None
        self.grow_to(max(size + 1, _LEAST_MODES), result.samples[np.argmax(result.errors)])
        return len(self.space) if len(self.space) > size or self.space.is_complete else None

    def grow_to(self, size: int, focus: np.ndarray) -> None:
        """Train on the values ``focus``, on the corners, and on new random points in each step."""
        space, ranges = self.space, self.space.affine.factors.ranges
        with space.affine.operators.work.report.stage("snapshots"):
            while len(space) < size:
                others = [ranges.corners(self.random), ranges.samples(_TRAINED, self.random)]
                samples = np.vstack([focus, *others]) if len(ranges) else focus[None]
                weights = np.append(1.0, np.full(len(samples) - 1, self.background))
                if not space.grow(samples, weights) or space.is_complete:
                    return

    def _is_small_for_bounds(self, cases: list[WorstCase], accuracy: float) -> bool:
        """Whether a few more modes would let the model prove what it is likely to be asked."""
        size, operators = len(self.space), self.space.affine.operators
        sensors = operators.loads.outputs[operators.task.layout.sensor_rows]
        weights = operators.matrices.weights / operators.matrices.definiteness.mass_floor
        radius = lengths(operators.comm, sensors, weights).max(initial=0)
        proven = radius * max(case.residual for case in cases) / _OVERSTATEMENT
        most = _MOST_FOR_BOUNDS if operators.size <= _CHEAP_DOFS else _LEAST_MODES
        return size < (most if proven > accuracy else _LEAST_MODES)

    def assess(self, samples: np.ndarray, accuracy: float | None) -> tuple[Assessment, ErrorReport]:
        """The default accuracy follows from the range of the readings at the first sample."""
        space, operators = self.space, self.space.affine.operators
        system, task, ones = space.system(), operators.task, np.ones(len(operators.initial))
        capacity = total(space.comm, multiply(operators.matrices.mass, ones).sum(keepdims=True))[0]

        def estimates() -> list[WorstCase]:
            leading, box = space.leading, space.box
            return [worst_case(system, values, leading, task, box, capacity) for values in samples]

        with operators.work.report.stage("estimate"):
            cases = on_root(space.comm, estimates)
        errors, sweep = np.array([case.error for case in cases]), max(case.sweep for case in cases)
        error = QuantityError(
            name="the sensors" if task.layout.sensors else "the state's root mean square",
            by_cause={"basis": float(errors.max()), "rounding": _ROUND_OFF * sweep},
            allowed=accuracy or DEFAULT_ACCURACY * max(cases[0].sweep, _LEAST_SWEEP * sweep),
            tolerance="accuracy",
        )
        is_small = not space.is_complete and self._is_small_for_bounds(cases, error.allowed)
        report = ErrorReport(
            errors=(error,),
            proven=False,
            points=0,
            modes=len(space),
            pending=frozenset({"basis"} if is_small else ()),
        )
        return Assessment(samples=samples, errors=errors, allowed=error.allowed), report
