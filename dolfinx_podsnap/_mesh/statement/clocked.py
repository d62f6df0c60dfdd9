"""A datum as one UFL object whose time can be set, with no effect on the user's objects."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..._dense.time.series import TimeSeries, bracket
from ..parallel.ranks import raise_on_all_ranks
from ..parallel.workspace import Options
from ..releases import interpolation_points
from .compiler import compiled_expression
from .lowering import lowered
from .statement import Statement


@dataclass(frozen=True)
class Clocked:
    """An expression or linear form, and ``set_time(t)``, which moves it without communication."""

    item: Any
    set_time: Callable[[float], None]
    clock: fem.Constant | None = None


def clocked(problem: Statement, datum: Any) -> Clocked:
    """Wrap a `TimeSeries` of ``Function``s, a list of pairs, or UFL that may hold ``time``."""
    mesh = problem.V.mesh
    if isinstance(datum, TimeSeries):
        current = datum.values[0].copy()

        def interpolate(t: float) -> None:
            index, weight = bracket(datum, t)
            before, after = (datum.values[int(index) + k].x.array for k in (0, 1))
            current.x.array[:] = before + weight * (after - before)

        return Clocked(current, interpolate)

    if isinstance(datum, list):
        weights = fem.Constant(mesh, np.zeros(len(datum) + 1))

        def evaluate(t: float) -> None:
            weights.value[1:] = [np.ravel(f(t) if callable(f) else f)[0] for f, _ in datum]

        total = sum((weights[q + 1] * shape for q, (_, shape) in enumerate(datum)), weights[0])
        return Clocked(total, evaluate)

    clock = fem.Constant(mesh, 0.0)

    def advance(t: float) -> None:
        clock.value = t

    if problem.time is not None:
        datum = ufl.replace(lowered(datum), {problem.time: clock})
    return Clocked(datum, advance, clock)


def interpolated(
    problem: Statement, datum: Any, field: fem.Function, name: str, jit_options: Options
) -> Callable[[float], fem.Function]:
    """Return a collective function that sets ``field`` to the datum's interpolant at a time."""
    moving, field.name = clocked(problem, datum), name
    points = interpolation_points(field.function_space)
    expression = compiled_expression(moving.item, problem.V.mesh, points, jit_options)

    def at(t: float) -> fem.Function:
        with raise_on_all_ranks(problem.comm):
            moving.set_time(t)
        field.interpolate(expression)
        field.x.scatter_forward()
        return field

    return at
