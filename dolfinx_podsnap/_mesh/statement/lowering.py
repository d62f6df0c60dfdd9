"""UFL reduced to the few operators that DOLFINx reduces it to, however it was spelled."""

from __future__ import annotations

from typing import Any

import ufl
from dolfinx import fem, mesh
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.expand_indices import IndexExpander
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

_COMPOUND = (
    classes.CompoundTensorOperator,
    classes.Derivative,
    classes.Variable,
    classes.Conj,
    classes.Real,
)


def _single_abs(_: Any, node: Any, inside: Any) -> Any:
    """Given an abs, UFL's abs makes it its own operand, and nothing that meets it returns."""
    return inside if isinstance(inside, classes.Abs) else abs(inside)


class _Expander(IndexExpander):
    abs = _single_abs


class _Unwrapper(MultiFunction):
    expr = MultiFunction.reuse_if_untouched
    abs = _single_abs

    def variable(self, node: Any, inside: Any, *label: Any) -> Any:
        return inside

    conj = real = variable


def nodes_of(item: Any) -> list[classes.Expr]:
    """Those of an expression or form, each after its operands. Anything else has none."""
    roots = [i.integrand() for i in item.integrals()] if isinstance(item, ufl.Form) else [item]
    return [
        n for root in roots if isinstance(root, classes.Expr) for n in unique_post_traversal(root)
    ]


def holds(item: Any, *symbols: Any) -> bool:
    """Whether any of the symbols stands in ``item``, which need not be UFL."""
    return any(node is symbol for node in nodes_of(item) for symbol in symbols)


def is_zero(form: ufl.Form) -> bool:
    return all(isinstance(part.integrand(), classes.Zero) for part in form.integrals())


def lowered(item: Any) -> Any:
    """An expression or form in index notation, with no variables and no complex operators.

    A variable must go because UFL's algorithms take all its components for its first.
    """
    if not any(isinstance(node, _COMPOUND) for node in nodes_of(item)):
        return item  # UFL takes milliseconds to find that nothing is to be done
    return map_integrand_dags(_Unwrapper(), expand_derivatives(item))


def in_scalars(expression: classes.Expr) -> classes.Expr:
    """A scalar expression with every sum over an index written out."""
    return _Expander().visit(lowered(expression))


def without_literals(form: ufl.Form, domain: mesh.Mesh) -> ufl.Form:
    """Turn floats into Constants, so that shapes that differ only in them share their code."""
    nodes = [node for part in form.integrals() for node in unique_pre_traversal(part.integrand())]
    fixed = classes.Power, classes.BesselFunction
    kept = {operand for node in nodes if isinstance(node, fixed) for operand in node.ufl_operands}
    floats = [node for node in nodes if isinstance(node, classes.FloatValue) and node not in kept]
    constants = {node: fem.Constant(domain, float(node)) for node in floats}
    return ufl.replace(form, constants) if constants else form
