"""The choice between the linear and the nonlinear path."""

from __future__ import annotations

from collections.abc import Callable
from contextlib import nullcontext, suppress
from typing import Any, TypeVar

from ..._dense.adapt.goal import Goal
from ..._dense.constraints.bounds import ProjectedControl
from ..._mesh.statement.linearity import as_linear
from ..._mesh.statement.statement import Statement
from ..._util.errors import Indefinite
from ..objects.nonlinear_on_mesh import OnItsMesh

T = TypeVar("T")


def linear_if_possible(
    stated: Statement, linear: Callable[[Statement], T], nonlinear: Callable[[Statement], T]
) -> T:
    """The linear path has a proof, unless a source's slope makes the stiffness indefinite."""
    if (plain := as_linear(stated)) is not None:
        with nullcontext() if plain is stated else suppress(Indefinite):
            return linear(plain)
    return nonlinear(stated)


def run_nonlinear(
    options: Any,
    stated: Statement,
    goal: Goal,
    progress: bool | None,
    control: ProjectedControl | None = None,
) -> Any:
    """The `Solution` or, for a given ``control``, the `Simulation`. Collective."""
    return OnItsMesh(stated, options).solve(goal, progress, control)
