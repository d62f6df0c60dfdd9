"""A statement moved to the space of the next degree."""

from __future__ import annotations

from dataclasses import fields, is_dataclass, replace
from typing import Any

import ufl
from dolfinx import fem
from ufl.algorithms.analysis import extract_coefficients

from ..statement.lowering import holds
from ..statement.points import PointValue, locate_points
from ..statement.statement import Statement
from .walls import wall_on

_STATED_IN = Statement.__module__.rpartition(".")[0]  # records of lower layers know no space


def degree_of(space: fem.FunctionSpace) -> int:
    return int(space.ufl_element().degree)


def holds_point_data(item: Any) -> bool:
    """Whether it has a ``Function`` that is known at the points of one quadrature rule alone."""
    return any(each.ufl_element().is_quadrature for each in extract_coefficients(item))


def restated(problem: Statement) -> Statement:
    """The same data, with whatever stands for the state or tests it one degree up. Collective."""
    space = fem.functionspace(problem.V.mesh, ("Lagrange", degree_of(problem.V) + 1))
    unknowns = {make(problem.V): make(space) for make in (ufl.TestFunction, ufl.TrialFunction)}
    if problem.state is not None:
        unknowns[problem.state] = fem.Function(space)

    def moved(item: Any) -> Any:
        if item is problem.V:
            return space
        if isinstance(item, ufl.Form):
            parts = [_with_rule_for(space, part) for part in item.integrals()]
            return ufl.replace(ufl.Form(parts), unknowns) if parts else item
        if isinstance(item, ufl.core.expr.Expr) and holds(item, problem.state):
            return ufl.replace(item, unknowns)
        if isinstance(item, fem.DirichletBC):
            return wall_on(space, item, problem.V)
        if isinstance(item, PointValue):
            return locate_points(space, [item.point])[0]
        if isinstance(item, list | tuple):
            return type(item)(map(moved, item))
        if isinstance(item, dict):
            return {key: moved(value) for key, value in item.items()}
        is_record = is_dataclass(item) and type(item).__module__.startswith(_STATED_IN)
        if is_record:
            return replace(item, **{f.name: moved(getattr(item, f.name)) for f in fields(item)})
        return item

    if (degree := problem.quadrature_degree) is not None:
        degree = _degree_for(space, degree)
    return replace(moved(problem), quadrature_degree=degree)


def _with_rule_for(space: fem.FunctionSpace, integral: ufl.Integral) -> ufl.Integral:
    """A rule that the user chose for the poorer space, such as lumping, is part of its error."""
    if holds_point_data(integral):
        return integral
    metadata = dict(integral.metadata())
    for name in ("quadrature_rule", "quadrature_points", "quadrature_weights"):
        metadata.pop(name, None)
    if metadata.get("quadrature_degree", -1) >= 0:
        metadata["quadrature_degree"] = _degree_for(space, metadata["quadrature_degree"])
    return integral.reconstruct(metadata=metadata)


def _degree_for(space: fem.FunctionSpace, named: int) -> int:
    """A product of two functions gains two degrees, and the mass must stay definite."""
    return max(named + 2, 2 * degree_of(space))
