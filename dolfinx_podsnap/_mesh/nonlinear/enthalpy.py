"""The integral of a capacity over the state, cut at its kinks and around its peaks.

One rule over a whole step would miss a narrow peak of latent heat or hit it by chance.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from itertools import pairwise

import numpy as np
import ufl
from dolfinx import fem
from numpy.polynomial import Polynomial
from ufl import classes
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import unique_post_traversal

from ..._dense.time import legendre
from ..forms.formulas import is_uniform, sampler
from ..statement.linearity import is_affine
from ..statement.lowering import holds

_NODES = 6  # of Gauss, where the capacity is not affine
_ORDERS = {
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
}
# A smooth peak or step is over once its function's argument is this far from zero.
_REACH = {classes.Exp: 12.0, classes.Tanh: 6.0, classes.Cosh: 6.0, classes.Erf: 3.5}


def gained(form: ufl.Form, state: fem.Function, rate: fem.Function) -> ufl.Form:
    """For the form ``c(state) rate v``, that of ``v ∫ c dy`` from state to state plus rate."""
    (test,) = form.arguments()

    def gain(integrand: classes.Expr) -> classes.Expr:
        capacity = ufl.replace(integrand, {test: 1, rate: 1})
        pieces = _pieces(capacity, state, -np.inf, np.inf)
        return test * sum(_within(*piece, state, rate) for piece in pieces)

    return map_integrands(gain, form)


def _within(
    low: float, high: float, capacity: classes.Expr, state: fem.Function, rate: fem.Function
) -> classes.Expr:
    """What is gained while the state is between ``low`` and ``high``."""

    def clipped(value: classes.Expr) -> classes.Expr:
        value = ufl.max_value(value, low) if np.isfinite(low) else value
        return ufl.min_value(value, high) if np.isfinite(high) else value

    start = clipped(state)
    leg = rate if start is state else clipped(state + rate) - start
    if is_affine(capacity, state):
        return leg * ufl.replace(capacity, {state: start + 0.5 * leg})
    nodes, fit = legendre.gauss(_NODES - 1)
    values = (ufl.replace(capacity, {state: start + node * leg}) for node in nodes.tolist())
    mean = sum(weight * value for weight, value in zip(fit[0].tolist(), values))
    # The formula need not be finite at the end of a piece that the state is not in.
    return ufl.conditional(ufl.eq(leg, 0), 0, leg * mean)


def _pieces(
    capacity: classes.Expr, state: fem.Function, low: float, high: float
) -> Iterator[tuple[float, float, classes.Expr]]:
    """The ranges of the state in which the capacity is tame, and its formula in each."""
    ends = [end for end in (low, high) if np.isfinite(end)]
    inside = sum(ends) / 2 if len(ends) == 2 else np.clip(0, low + 1, high - 1)
    branch, cuts = _branch(capacity, state, float(inside))
    if not (cuts := sorted({cut for cut in cuts if low < cut < high})):
        yield low, high, branch
        return
    for pair in pairwise([low, *cuts, high]):
        yield from _pieces(capacity, state, *pair)


def _branch(root: classes.Expr, state: fem.Function, at: float) -> tuple[classes.Expr, list[float]]:
    """The formula that holds near the state ``at``, and the states at which to look again."""
    known: dict[classes.Expr, classes.Expr] = {}
    cuts: list[float] = []

    def gap(left: classes.Expr, right: classes.Expr) -> float | None:
        if not holds(difference := left - right, state):
            return None
        if (polynomial := _polynomial(difference, state)) is None:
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
        if type(node) in _REACH and (argument := _polynomial(first, state)) is not None:
            reach = _REACH[type(node)]
            middle = argument if argument.degree() < 2 else argument.deriv()
            for polynomial in (argument - reach, middle, argument + reach):
                cuts.extend(_roots(polynomial))
        return node._ufl_expr_reconstruct_(*new)

    def visit(node: classes.Expr) -> classes.Expr:
        if node not in known:
            known[node] = resolved(node) if node.ufl_operands else node
        return known[node]

    return visit(root), cuts


def _roots(polynomial: Polynomial) -> list[float]:
    roots = polynomial.roots()
    return roots[roots.imag == 0].real.tolist()


def _polynomial(node: classes.Expr, state: fem.Function) -> Polynomial | None:
    """The node as one in the state, if it is one and is the same all over the mesh."""
    if node is state:
        return Polynomial([0, 1])
    if not holds(node, state):
        is_number = not node.ufl_free_indices and all(map(is_uniform, unique_post_traversal(node)))
        return Polynomial(sampler("mass", node, None)(np.zeros(1))[0]) if is_number else None
    if not isinstance(node, classes.Sum | classes.Product | classes.Division | classes.Power):
        return None
    left, right = (_polynomial(operand, state) for operand in node.ufl_operands)
    if left is None or right is None:
        return None
    if isinstance(node, classes.Sum | classes.Product):
        return left + right if isinstance(node, classes.Sum) else left * right
    if right.degree():
        return None
    if isinstance(node, classes.Division):
        return left / right.coef[0]
    return left ** int(right.coef[0]) if right.coef[0] in range(5) else None
