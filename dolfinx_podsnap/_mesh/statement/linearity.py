"""Whether a problem is linear, with matrices that are constant in time."""

from __future__ import annotations

from dataclasses import replace
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes

from .inputs import Wall
from .lowering import holds, lowered, nodes_of
from .quadrature import MOST_DEGREE, estimated_degree, with_default_degree
from .sensors import StatedSensor
from .statement import Statement

_LINEAR = (
    classes.Sum,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Grad,
    classes.Restricted,
)


def check_state(problem: Statement) -> None:
    """Check that ``state`` is a ``Function`` of V, and occurs only in the equation."""
    if (state := problem.state) is None:
        return
    if not isinstance(state, fem.Function):
        raise TypeError(f"state must be a dolfinx.fem.Function, not {type(state).__name__}.")
    if state.function_space != problem.V:
        raise ValueError("state must be a Function of V.")
    for name, item in vars(problem).items():
        if name not in ("state", "source", "controls", "forms") and mentions(item, state):
            raise _misplaced("bcs" if name == "walls" else name)
    for name, form in problem.forms.items():
        if name not in ("mass", "stiffness") and holds(form, state):
            raise _misplaced("terminal_weight" if name == "terminal" else name)


def mentions(item: Any, state: fem.Function | fem.Constant) -> bool:
    """Whether a part of a `Statement` holds the state, or else a ``Constant``."""
    if isinstance(item, Wall):
        return getattr(item.bc.g, "_cpp_object", item.bc.g) is state._cpp_object
    if isinstance(item, StatedSensor):
        return holds(item.where, state)
    if isinstance(item, dict):
        item = list(item.values())
    if isinstance(item, list | tuple):
        return any(mentions(entry, state) for entry in item)
    return holds(item, state)


def _misplaced(name: str) -> ValueError:
    return ValueError(
        f"{name} contains state, which may stand only in mass, stiffness, source and controls. "
        "Its values are never read; give state.copy() if you mean them."
    )


def _has_varying_matrices(problem: Statement) -> bool:
    items = [problem.forms.get("mass"), problem.forms.get("stiffness"), *problem.controls]
    return any(holds(item, problem.state, problem.time) for item in items)


def as_linear(problem: Statement) -> Statement | None:
    """Return the same problem with no ``state`` in it, or None if it is not linear.

    A source such as ``h (y_air - state)`` gives its slope ``h y v`` to the stiffness.
    """
    if _has_varying_matrices(problem):
        return None
    source, state, mesh = problem.source, problem.state, problem.V.mesh
    if isinstance(source, list):  # A model may get a new profile, but its stiffness is fixed.
        return None if any(holds(shape, state) for _, shape in source) else problem
    if not holds(source, state):
        return problem
    if not is_affine(source, state):
        return None
    trial, test, dx = ufl.TrialFunction(problem.V), ufl.TestFunction(problem.V), ufl.dx(mesh)
    # The slope and the rest cancel at equilibrium only if they keep the rule of the whole.
    if isinstance(source, ufl.Form):
        source = with_default_degree(source)
    else:
        source, degree = lowered(source * test * dx), problem.quadrature_degree
        if degree is None:
            degree = min(max(map(estimated_degree, source.integrals()), default=0), MOST_DEGREE)
        source = with_default_degree(source, degree)
    slope = lowered(ufl.derivative(source, state, trial))
    if holds(slope, problem.time):
        return None
    rest = lowered(ufl.replace(source, {state: fem.Constant(mesh, 0.0)}))
    stiffness = lowered(with_default_degree(problem.form("stiffness")) - slope)
    return replace(problem, forms=problem.forms | {"stiffness": stiffness}, source=rest)


def is_affine(item: Any, state: fem.Function) -> bool:
    """Tell from its operators whether an expression or form is affine in ``state``."""
    varying = {state}
    for node in nodes_of(item):
        if not any(varies := [operand in varying for operand in node.ufl_operands]):
            continue
        if not (
            isinstance(node, _LINEAR)
            or (isinstance(node, classes.Product) and not all(varies))
            or (isinstance(node, classes.Division) and not varies[1])
            or (isinstance(node, classes.Conditional) and not varies[0])
        ):
            return False
        varying.add(node)
    return True
