"""Where a problem's parameters stand, and copies of the problem with other values for them."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..statement.linearity import mentions
from ..statement.lowering import holds, rebuilt, rewritten
from ..statement.statement import Statement

_OPEN_FORMS = ("mass", "stiffness")


def check_placement(problem: Statement) -> None:
    """Each parameter must stand in the equation or its initial value, and nowhere else."""
    forms = problem.forms
    walls = [*problem.walls, *problem.controlled_walls.values()]
    closed = {
        "a Dirichlet value": walls,
        "sensors": problem.sensors,
        "target": problem.target,
        "terminal_target": problem.terminal_target,
        "state_bounds": problem.state_bounds,
        "observation": forms.get("observation"),
        "terminal_weight": forms.get("terminal"),
    }
    equation = [problem.source, problem.controls, problem.initial, *map(forms.get, _OPEN_FORMS)]
    for parameter in problem.parameters:
        label = f"The parameter {parameter.name!r} stands in"
        for place, item in closed.items():
            if mentions(item, parameter.constant):
                raise ValueError(
                    f"{label} {place}, but may stand only in mass, stiffness, source, controls and "
                    "initial. Use another Constant there, or hold a wall by a stiff film."
                )
        if not mentions(equation, parameter.constant):
            raise ValueError(
                f"{label} none of mass, stiffness, source, controls and initial. Give the very "
                "Constant that the forms hold."
            )


def with_values(problem: Statement, values: np.ndarray) -> Statement:
    """The problem with new ``Constant``s for its parameters, which leaves the user's alone."""
    own = {
        parameter.constant: fem.Constant(problem.V.mesh, float(value))
        for parameter, value in zip(problem.parameters, values)
    }

    def rule(node: Any, operands: list[Any]) -> Any:
        return own.get(node, node) if isinstance(node, fem.Constant) else rebuilt(node, operands)

    def replaced(item: Any) -> Any:
        if isinstance(item, list | tuple):
            return type(item)(map(replaced, item))
        is_ufl = isinstance(item, ufl.Form | ufl.core.expr.Expr)
        return rewritten(item, rule) if is_ufl and holds(item, *own) else item

    return replace(
        problem,
        parameters=tuple(replace(x, constant=own[x.constant]) for x in problem.parameters),
        forms={name: replaced(form) for name, form in problem.forms.items()},
        source=replaced(problem.source),
        controls=replaced(problem.controls),
        initial=replaced(problem.initial),
    )
