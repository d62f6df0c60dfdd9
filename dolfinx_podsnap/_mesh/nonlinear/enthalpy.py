"""The enthalpy increment ``∫ c dy`` of a capacity c, as UFL.

One Gauss rule over a whole step would miss a narrow peak of latent heat, or hit it by chance. So
the integral of a table is tabulated, and any other is cut at its kinks and around its peaks.
"""

from __future__ import annotations

import operator
from collections.abc import Iterator
from itertools import pairwise
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from numpy.polynomial import Polynomial
from ufl import classes
from ufl.algorithms.map_integrands import map_integrands
from ufl.corealg.traversal import unique_post_traversal

from ..._dense.model.table import Table
from ..._dense.time import legendre
from ..._dense.time.approximate import approximate_profile
from ..._dense.time.piecewise import Piecewise
from ..forms.assembler import NotFinite
from ..forms.formulas import is_uniform, sampler
from ..forms.separation import separate
from ..statement.linearity import is_affine
from ..statement.lookup import Tabulated
from ..statement.lowering import holds, lowered, nodes_of, rebuilt

_NODES = 6  # of Gauss, where the capacity is not affine
_MOST_CUTS = 12  # in a table that cannot be integrated beforehand; each adds a Gauss rule's code
_TABLE_TOL = 1e-13  # the relative accuracy with which a table times a formula is tabulated
_ORDERS = {
    classes.LT: operator.lt,
    classes.LE: operator.le,
    classes.GT: operator.gt,
    classes.GE: operator.ge,
}
# A smooth peak or step is over once its function's argument is this far from zero.
_REACH = {classes.Exp: 12.0, classes.Tanh: 6.0, classes.Cosh: 6.0, classes.Erf: 3.5}


def gained(form: ufl.Form, state: fem.Function, rate: fem.Function) -> ufl.Form:
    """From the form ``c(state) rate v``, make ``v ∫ c dy`` from state to state + rate."""
    (test,) = form.arguments()

    def gain(integrand: classes.Expr) -> classes.Expr:
        capacity = ufl.replace(integrand, {test: 1, rate: 1})
        if _tables(capacity, state):
            return test * _integral_of_tables(capacity, state, rate, form.ufl_domain())
        return test * _integral(capacity, state, state, rate)

    return map_integrands(gain, lowered(form))


def _tables(expression: classes.Expr, state: Any) -> list[Tabulated]:
    return [n for n in nodes_of(expression) if isinstance(n, Tabulated) and holds(n, state)]


def _integral_of_tables(
    capacity: classes.Expr, state: fem.Function, rate: fem.Function, domain: ufl.Mesh
) -> classes.Expr:
    """Write the capacity as ``Σ a_q(x) g_q(z)``, and integrate each g_q once and for all.

    The variable z is the state, or the state plus a shift if that is what the longest table
    takes. ``Constant``s stay in the a_q, so that their values may still change.
    """
    argument = max(_tables(capacity, state), key=lambda n: len(n.table.knots)).ufl_operands[0]
    shifts = [part for part in argument.ufl_operands if not holds(part, state)]
    is_shifted = isinstance(argument, classes.Sum) and shifts and state in argument.ufl_operands
    start, z = argument if is_shifted else state, fem.Constant(domain, 0.0)
    in_z = ufl.replace(capacity, {start: z})
    if is_shifted:
        in_z = ufl.replace(in_z, {state: z - shifts[0]})
    # `separate` puts a plain UFL constant, whose value it cannot know, into the factor in space.
    constants = [n for n in nodes_of(in_z) if isinstance(n, fem.Constant) and n is not z]
    hidden = {constant: ufl.Constant(domain, constant.ufl_shape) for constant in constants}
    shown = {stand_in: constant for constant, stand_in in hidden.items()}
    parts = separate(ufl.replace(in_z, hidden), z)
    terms = [ufl.replace(a, shown) * _tabulated_integral(g, z, start, rate) for g, a in parts.terms]
    return sum(terms + [_integral(ufl.replace(r, shown), z, start, rate) for r in parts.rests])


def _tabulated_integral(
    function: classes.Expr, z: fem.Constant, start: classes.Expr, rate: fem.Function
) -> classes.Expr:
    """Integrate a function of z alone from ``start`` to ``start + rate``."""
    knots = np.unique([knot for node in _tables(function, z) for knot in _knots(node, z)])
    if len(knots) < 2:
        return _integral(function, z, start, rate)
    try:
        fit = approximate_profile(sampler("mass", function, z), knots, _TABLE_TOL).function
    except NotFinite:  # A factor such as 1 / z has a pole within the table's range.
        return _integral(function, z, start, rate)
    table, outside = _in_powers(fit), []
    for end, low, high in ((0, -np.inf, knots[0]), (-1, knots[-1], np.inf)):
        pieces = list(_pieces(function, z, low, high))
        if len(pieces) == 1 and not holds(pieces[0][2], z):
            table.coefficients[0, end] = float(pieces[0][2])
        else:
            outside += [_within(*piece, z, start, rate) for piece in pieces]
    enthalpy = table.antiderivative()
    return sum(outside, Tabulated(enthalpy, start + rate) - Tabulated(enthalpy, start))


def _in_powers(function: Piecewise) -> Table:
    """Convert from Legendre polynomials to a table that is zero outside the function's range."""
    coefficients = function.coefficients[:, :, 0]
    sizes = np.abs(coefficients).max(axis=0)
    degree = int(np.flatnonzero(sizes > _TABLE_TOL * sizes.max()).max(initial=0))
    nodes = legendre.gauss(degree)[0]
    values = legendre.values(nodes, degree) @ coefficients[:, : degree + 1].T
    powers = np.linalg.solve(np.vander(nodes, increasing=True), values)
    powers /= function.widths ** np.arange(degree + 1)[:, None]
    return Table(function.breaks, np.pad(powers, [(0, 0), (1, 1)]))


def _knots(node: Tabulated, state: Any) -> np.ndarray:
    """Return the states at which a table has its knots, if its argument is affine in the state."""
    argument = _polynomial(node.ufl_operands[0], state)
    if argument is None or argument.degree() != 1:
        return np.zeros(0)
    return (node.table.knots - argument.coef[0]) / argument.coef[1]


def _integral(
    capacity: classes.Expr, z: Any, start: classes.Expr, rate: fem.Function
) -> classes.Expr:
    """Integrate over z from ``start`` to ``start + rate``, with a Gauss rule on each piece."""
    return sum(_within(*piece, z, start, rate) for piece in _pieces(capacity, z, -np.inf, np.inf))


def _within(
    low: float,
    high: float,
    capacity: classes.Expr,
    z: Any,
    start: classes.Expr,
    rate: fem.Function,
) -> classes.Expr:
    """Return the part of the `_integral` in which z is between ``low`` and ``high``."""

    def clipped(value: classes.Expr) -> classes.Expr:
        value = ufl.max_value(value, low) if np.isfinite(low) else value
        return ufl.min_value(value, high) if np.isfinite(high) else value

    first = clipped(start)
    leg = rate if first is start else clipped(start + rate) - first
    if is_affine(capacity, z):
        return leg * ufl.replace(capacity, {z: first + 0.5 * leg})
    nodes, fit = legendre.gauss(_NODES - 1)
    values = (ufl.replace(capacity, {z: first + node * leg}) for node in nodes.tolist())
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
        if isinstance(node, Tabulated) and (argument := _polynomial(first, state)) is not None:
            cuts.extend(cut for knot in _sharpest(node.table) for cut in _roots(argument - knot))
            table, piece = node.table, node.table.piece(argument(at))
            if len(table.knots) <= _MOST_CUTS or piece in (0, len(table.knots)):
                offset, terms = first - float(table.origins[piece]), table.coefficients[:, piece]
                return ufl.as_ufl(sum(c * offset**k for k, c in enumerate(terms.tolist())))
        if type(node) in _REACH and (argument := _polynomial(first, state)) is not None:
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
