"""The enthalpy increment ``∫ c dy`` of a capacity c, as UFL.

One Gauss rule over a whole step would miss a narrow peak of latent heat, or hit it by chance. So
the integral of a table is tabulated, and any other is cut at its kinks and around its peaks.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms.map_integrands import map_integrands

from ..._dense.model.table import Table
from ..._dense.time import legendre
from ..._dense.time.approximate import approximate_profile
from ..._dense.time.piecewise import Piecewise
from ..forms.assembler import NotFinite
from ..forms.formulas import sampler
from ..forms.separation import separate
from ..statement.linearity import is_affine
from ..statement.lookup import Tabulated
from ..statement.lowering import holds, lowered, nodes_of
from .kinks import as_polynomial, smooth_pieces

_NODES = 6  # A piece on which the capacity is not affine gets this many Gauss points.
_TABLE_TOL = 1e-13  # A table times a formula is tabulated to this relative accuracy.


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
        pieces = list(smooth_pieces(function, z, low, high))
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
    argument = as_polynomial(node.ufl_operands[0], state)
    if argument is None or argument.degree() != 1:
        return np.zeros(0)
    return (node.table.knots - argument.coef[0]) / argument.coef[1]


def _integral(
    capacity: classes.Expr, z: Any, start: classes.Expr, rate: fem.Function
) -> classes.Expr:
    """Integrate over z from ``start`` to ``start + rate``, with a Gauss rule on each piece."""
    return sum(
        _within(*piece, z, start, rate) for piece in smooth_pieces(capacity, z, -np.inf, np.inf)
    )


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
