"""The states at which a coefficient has a kink, a jump or a narrow peak."""

from __future__ import annotations

import operator
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import ufl
from dolfinx import fem
from numpy.polynomial import Polynomial
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..._dense.model.table import Table
from ..forms.formulas import is_uniform, sampler
from ..statement.lookup import Tabulated
from ..statement.lowering import holds, rebuilt

# A table is cut at this many knots at most, since each piece adds the code of a Gauss rule.
_MOST_CUTS = 12
_ORDERS = {
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
}
# A smooth peak or step is over once its function's argument is this far from zero.
_REACH = {classes.Exp: 12.0, classes.Tanh: 6.0, classes.Cosh: 6.0, classes.Erf: 3.5}


def smooth_pieces(
    capacity: classes.Expr, state: fem.Function, low: float, high: float
) -> Iterator[tuple[float, float, classes.Expr]]:
    """Cut (low, high) where the capacity is not smooth, and yield each range with its formula."""
    ends = [end for end in (low, high) if np.isfinite(end)]
    inside = sum(ends) / 2 if len(ends) == 2 else np.clip(0, low + 1, high - 1)
    branch, cuts = _branch(capacity, state, float(inside))
    if not (cuts := sorted({cut for cut in cuts if low < cut < high})):
        yield low, high, branch
        return
    for pair in pairwise([low, *cuts, high]):
        yield from smooth_pieces(capacity, state, *pair)


def _branch(root: classes.Expr, state: fem.Function, at: float) -> tuple[classes.Expr, list[float]]:
    """Return the formula that holds near the state ``at``, and states at which it may change."""
    known: dict[classes.Expr, classes.Expr] = {}
    cuts: list[float] = []

    def gap(left: classes.Expr, right: classes.Expr) -> float | None:
        if not holds(difference := left - right, state):
            return None
        if (polynomial := as_polynomial(difference, state)) is None:
            return None
        cuts.extend(_roots(polynomial))
        return float(polynomial(at))

    def truth(condition: classes.Expr) -> bool | None:
        operands = condition.ufl_operands
        if type(condition) in _ORDERS:
            difference = gap(*map(visit, operands))
            return None if difference is None else _ORDERS[type(condition)](difference, 0)
        if isinstance(condition, classes.EQ | classes.NE):
            return None
        if None in (truths := [truth(operand) for operand in operands]):
            return None
        if isinstance(condition, classes.NotCondition):
            return not truths[0]
        return all(truths) if isinstance(condition, classes.AndCondition) else any(truths)

    def resolved(node: classes.Expr) -> classes.Expr:
        operands = node.ufl_operands
        if isinstance(node, classes.Conditional) and (met := truth(operands[0])) is not None:
            return visit(operands[1 if met else 2])
        first, *others = new = [visit(operand) for operand in operands]
        if isinstance(node, classes.Abs) and (size := gap(first, ufl.zero())) is not None:
            return first if size > 0 else -first
        is_least = isinstance(node, classes.MinValue)
        if (is_least or isinstance(node, classes.MaxValue)) and (size := gap(*new)) is not None:
            return first if (size < 0) == is_least else others[0]
        if isinstance(node, Tabulated) and (argument := as_polynomial(first, state)) is not None:
            cuts.extend(cut for knot in _sharpest(node.table) for cut in _roots(argument - knot))
            table, piece = node.table, node.table.piece(argument(at))
            if len(table.knots) <= _MOST_CUTS or piece in (0, len(table.knots)):
                offset, terms = first - float(table.origins[piece]), table.coefficients[:, piece]
                return ufl.as_ufl(sum(c * offset**k for k, c in enumerate(terms.tolist())))
        if type(node) in _REACH and (argument := as_polynomial(first, state)) is not None:
            reach = _REACH[type(node)]
            middle = argument if argument.degree() < 2 else argument.deriv()
            for polynomial in (argument - reach, middle, argument + reach):
                cuts.extend(_roots(polynomial))
        return rebuilt(node, new)

    def visit(node: classes.Expr) -> classes.Expr:
        if node not in known:
            known[node] = resolved(node) if node.ufl_operands else node
        return known[node]

    return visit(root), cuts


def _sharpest(table: Table) -> np.ndarray:
    """Return at most `_MOST_CUTS` knots: the two ends, and those where the slope changes most."""
    kinks = np.abs(np.diff(table.derivative().coefficients[0]))
    kinks[[0, -1]] = np.inf
    return table.knots[np.argsort(-kinks, kind="stable")[:_MOST_CUTS]]


def _roots(polynomial: Polynomial) -> list[float]:
    roots = polynomial.roots()
    return roots[roots.imag == 0].real.tolist()


def as_polynomial(node: classes.Expr, state: fem.Function) -> Polynomial | None:
    """Return the node as a polynomial in the state, or None if it is none or varies in space."""
    if node is state:
        return Polynomial([0, 1])
    if not holds(node, state):
        is_number = not node.ufl_free_indices and all(map(is_uniform, unique_post_traversal(node)))
        return Polynomial(sampler("mass", node, None)(np.zeros(1))[0]) if is_number else None
    if not isinstance(node, classes.Sum | classes.Product | classes.Division | classes.Power):
        return None
    left, right = (as_polynomial(operand, state) for operand in node.ufl_operands)
    if left is None or right is None:
        return None
    if isinstance(node, classes.Sum | classes.Product):
        return left + right if isinstance(node, classes.Sum) else left * right
    if right.degree():
        return None
    if isinstance(node, classes.Division):
        return left / right.coef[0]
    return left ** int(right.coef[0]) if right.coef[0] in range(5) else None
