"""Rewriting of UFL in a small set of operators, so that later steps need not know its spelling."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import reduce
from operator import attrgetter
from typing import Any

import ufl
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.algorithms.expand_indices import IndexExpander
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import unique_post_traversal, unique_pre_traversal

from .lookup import Tabulated, is_lookup, table_and_argument

_DEEPEST_SUM = 50  # Python's stack ends at a depth of about 250 terms, a few frames for each.
_COMPOUND = (
    classes.CompoundTensorOperator,
    classes.Derivative,
    classes.Variable,
    classes.Conj,
    classes.Real,
    classes.Imag,
)


def nodes_of(item: Any) -> list[classes.Expr]:
    """List the nodes of an expression or form, each after its operands. Anything else has none."""
    return [node for root in _roots(item) for node in unique_post_traversal(root)]


def _roots(item: Any) -> list[classes.Expr]:
    if isinstance(item, ufl.Form):
        return [integral.integrand() for integral in item.integrals()]
    return [item] if isinstance(item, classes.Expr) else []


def holds(item: Any, *symbols: Any) -> bool:
    """Tell whether any of the symbols occurs in ``item``, which need not be UFL."""
    return any(node is symbol for node in nodes_of(item) for symbol in symbols)


def is_zero(form: ufl.Form) -> bool:
    return all(isinstance(part.integrand(), classes.Zero) for part in form.integrals())


def magnitude(expression: classes.Expr) -> classes.Expr:
    """Use this for ``abs``: applied to an ``Abs``, UFL's own makes that node its own operand."""
    return expression if isinstance(expression, classes.Abs) else abs(expression)


def rebuilt(node: classes.Expr, operands: Sequence[classes.Expr]) -> classes.Expr:
    """Return the same operator with these operands."""
    if all(new is old for new, old in zip(operands, node.ufl_operands)):
        return node
    if isinstance(node, classes.Abs):
        return magnitude(operands[0])
    return node._ufl_expr_reconstruct_(*operands)


def rewritten(
    item: Any,
    rule: Callable[[classes.Expr, list[classes.Expr]], classes.Expr],
    operands_of: Callable[[classes.Expr], Sequence[classes.Expr]] = attrgetter("ufl_operands"),
) -> Any:
    """Replace each node of an expression or form by ``rule(node, its rewritten operands)``."""
    new: dict[classes.Expr, classes.Expr] = {}

    def rewrite(root: classes.Expr) -> classes.Expr:
        pending = [root]
        while pending:
            operands = operands_of(node := pending[-1])
            if missing := [operand for operand in operands if operand not in new]:
                pending += reversed(missing)
            elif pending.pop() not in new:
                new[node] = rule(node, [new[operand] for operand in operands])
        return new[root]

    return map_integrands(rewrite, item)


def with_tables(item: Any) -> Any:
    """Replace each result of `lookup` by one `Tabulated` node, without a visit to its tree."""

    def operands_of(node: classes.Expr) -> Sequence[classes.Expr]:
        return [table_and_argument(node)[1]] if is_lookup(node) else node.ufl_operands

    def rule(node: classes.Expr, operands: list[classes.Expr]) -> classes.Expr:
        if is_lookup(node):
            return Tabulated(table_and_argument(node)[0], *operands)
        return rebuilt(node, operands)

    nodes = (node for root in _roots(item) for node in unique_pre_traversal(root))
    return rewritten(item, rule, operands_of) if any(map(is_lookup, nodes)) else item


def with_shallow_sums(item: Any) -> Any:
    """Add the terms of each long sum in pairs. UFL recurses, and would overflow on a deep one."""
    depth: dict[classes.Expr, int] = {}
    for node in nodes_of(item):
        if isinstance(node, classes.Sum):
            depth[node] = 1 + max(depth.get(operand, 0) for operand in node.ufl_operands)

    def operands_of(node: classes.Expr) -> Sequence[classes.Expr]:
        if depth.get(node, 0) <= _DEEPEST_SUM:
            return node.ufl_operands
        terms = []
        while node in depth:
            term, node = sorted(node.ufl_operands, key=lambda operand: depth.get(operand, 0))
            terms.append(term)
        return [*terms, node]

    def rule(node: classes.Expr, terms: list[classes.Expr]) -> classes.Expr:
        if depth.get(node, 0) <= _DEEPEST_SUM:
            return rebuilt(node, terms)
        while len(terms) > 1:
            terms = [reduce(classes.Sum, terms[i : i + 2]) for i in range(0, len(terms), 2)]
        return terms[0]

    is_deep = max(depth.values(), default=0) > _DEEPEST_SUM
    return rewritten(item, rule, operands_of) if is_deep else item


def lowered(item: Any) -> Any:
    """Write an expression or form in index notation, with its derivatives carried out.

    Complex operators go. So do variables, because UFL's algorithms mistake every component of
    one for its first.
    """
    kinds = set(map(type, nodes_of(item)))
    if not any(issubclass(kind, _COMPOUND) for kind in kinds):
        return item  # UFL takes milliseconds to find that nothing is to be done.
    if classes.Variable in kinds:
        item = with_tables(item)
    if classes.Tanh in kinds:
        item = rewritten(item, _with_stable_tanh)
    return rewritten(expand_derivatives(item), _unwrapped)


def in_scalars(expression: classes.Expr) -> classes.Expr:
    """Write out every sum over an index, so that only entries of terminals are indexed."""
    expression = lowered(expression)
    if any(map(_has_indices, nodes_of(expression))):
        return _Expander().visit(expression)
    return expression


def _has_indices(node: classes.Expr) -> bool:
    if isinstance(node, classes.Indexed):
        return bool(node.ufl_free_indices or node.ufl_operands[0].ufl_operands)
    return False


class _Expander(IndexExpander):
    def abs(self, node: classes.Expr, operand: classes.Expr) -> classes.Expr:
        return magnitude(operand)


class _StableTanh(classes.MathFunction):
    """Stands for tanh while UFL differentiates. Its own rule gives ∞/∞ for arguments over 355."""

    __slots__ = ()

    def __init__(self, argument: classes.Expr) -> None:
        classes.MathFunction.__init__(self, "tanh", argument)

    def derivative(self) -> classes.Expr:
        return 1 - self**2

    def _ufl_expr_reconstruct_(self, argument: classes.Expr) -> _StableTanh:
        return _StableTanh(argument)


def _with_stable_tanh(node: classes.Expr, operands: list[classes.Expr]) -> classes.Expr:
    return _StableTanh(*operands) if isinstance(node, classes.Tanh) else rebuilt(node, operands)


def _unwrapped(node: classes.Expr, operands: list[classes.Expr]) -> classes.Expr:
    if isinstance(node, classes.Variable | classes.Conj | classes.Real):
        return operands[0]
    if isinstance(node, classes.Imag):
        return 0 * operands[0]
    return ufl.tanh(*operands) if isinstance(node, _StableTanh) else rebuilt(node, operands)
