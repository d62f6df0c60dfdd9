"""`reduce`: one model for all controls and the whole range of the parameters."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import suppress
from typing import Any, TypeVar

import numpy as np

from ..._dense.adapt.advice import conclude
from ..._dense.adapt.goal import read_time_limit
from ..._dense.parametric.worst_case import bounds_range
from ..._mesh.adaptive.parametric import reduce_linear
from ..._mesh.parallel.ranks import same_on_all_ranks
from ..._mesh.parallel.workspace import Options, workspace
from ..._mesh.parametric.splitting import NotAffine
from ..._mesh.statement.parameters import present_values
from ..._mesh.statement.statement import Statement
from ..._util import checks
from ..objects.model import Model
from ..objects.problem import ControlProblem, statement_of
from .by_simulation import reduce_by_simulation
from .nonlinear import linear_if_possible
from .results import as_model

T = TypeVar("T")


def reduce(
    problem: ControlProblem,
    *,
    accuracy: float | None = None,
    time_limit: float | None = None,
    progress: bool | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> Model:
    """A model for any control within the bounds, and any parameters in their ranges. Collective.

    Its sensors are right to ``accuracy`` at every instant, by an estimate. For a linear problem,
    the bounds that it gives with each simulation, solution or plan are proven, at any parameters.
    The model stands at the parameters' present values, and `Model.at` moves it.

    Args:
        problem: Its bounds must be finite. It needs no target and no ``alpha``.
        accuracy: In the sensors' units. By default it is a thousandth of the range that they can
            sweep at the present values. With no sensors, it is for the state's root mean square.
        time_limit, progress: See `solve`.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.

    Raises:
        ValueError: A parameter does not split from x, or lies outside its range.
        ToleranceError: The accuracy cannot be reached. Its ``solution`` is the best model found.
    """
    stated = statement_of(problem, to_optimise=False, linear=False)
    values, allowed, limit = read_settings(stated, accuracy, time_limit)
    controls = bounds_range(stated.bounds)
    if len(unbounded := np.flatnonzero(np.isinf(controls).any(axis=0))):
        raise ValueError(
            "reduce needs finite bounds, since its accuracy holds for all controls within them, "
            f"but {stated.control_label(unbounded[0])} lacks one."
        )
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options

    def affine(stated: Statement) -> Model:
        with workspace(stated.comm, *options, progress) as work:
            adapted, found = reduce_linear(stated, work, values, controls, allowed, limit)
        return conclude(adapted, as_model(found), work.remedies)

    def by_simulation(stated: Statement) -> Model:
        return reduce_by_simulation(options, stated, values, controls, allowed, limit, progress)

    return affine_if_possible(stated, affine, by_simulation)


def read_settings(
    stated: Statement, accuracy: Any, time_limit: Any
) -> tuple[np.ndarray, float | None, float]:
    """The parameters' present values, and the two arguments after their checks. Collective."""

    def read() -> tuple[np.ndarray, float | None, float]:
        allowed = None if accuracy is None else checks.positive("accuracy", accuracy)
        return present_values(stated.parameters), allowed, read_time_limit(time_limit)

    return same_on_all_ranks(stated.comm, read)


def affine_if_possible(
    stated: Statement, affine: Callable[[Statement], T], by_simulation: Callable[[Statement], T]
) -> T:
    """A problem that no fixed matrices describe is simulated anew for each value."""
    with suppress(NotAffine):
        return linear_if_possible(stated, affine, by_simulation)
    return by_simulation(stated)
