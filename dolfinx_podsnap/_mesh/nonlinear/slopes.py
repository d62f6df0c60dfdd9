"""Guards that keep the derivative of a nonlinear term finite wherever its value is."""

from __future__ import annotations

from typing import Any

import ufl
from ufl import classes

from ..statement.lowering import holds, magnitude, nodes_of, rebuilt, rewritten

_OFF_ZERO = 1e-100  # This is added under a root, so that |y|^(1/4) y has a slope at zero.
_OVERFLOWING = 1e150  # A denominator stops growing here, so that its slope stays finite.


def with_finite_slopes(form: ufl.Form, state: Any) -> ufl.Form:
    """Guard the places where a finite value would get a slope of 0 × ∞ or 0 × NaN.

    They are a root at zero, a denominator that overflows as in ``1 / (1 + exp(-y))``, and a
    minimum or maximum that hides a NaN as in ``max(sqrt(y), 0)``.
    """

    def functions_of_state(node: classes.Expr) -> list[classes.Expr]:
        kinds = classes.MathFunction | classes.Power
        return [each for each in nodes_of(node) if isinstance(each, kinds) and holds(each, state)]

    def can_overflow(node: classes.Expr) -> bool:
        growing = classes.Exp | classes.Cosh | classes.Sinh
        return any(isinstance(each, growing) for each in functions_of_state(node))

    def can_be_nan(node: classes.Expr) -> bool:
        partial = classes.Ln | classes.Acos | classes.Asin
        return any(isinstance(each, partial) or _is_root(each) for each in functions_of_state(node))

    def capped(node: classes.Expr) -> classes.Expr:
        if node.ufl_free_indices or not can_overflow(node):
            return node
        return ufl.conditional(magnitude(node) > _OVERFLOWING, _OVERFLOWING, node)

    def guard(node: classes.Expr, operands: list[classes.Expr]) -> classes.Expr:
        is_power = isinstance(node, classes.Power)
        if isinstance(node, classes.Division) and not can_overflow(operands[0]):
            operands[1] = capped(operands[1])
        if is_power and isinstance(operands[1], classes.RealValue) and float(operands[1]) <= -1:
            operands[0] = capped(operands[0])
        if isinstance(node, classes.MinValue | classes.MaxValue) and can_be_nan(node):
            f, g = operands
            wins = f < g if isinstance(node, classes.MinValue) else f > g
            return ufl.conditional(ufl.Or(wins, ufl.ne(g, g)), f, g)
        if _is_root(node) and holds(operands[0], state):
            operands[0] += _OFF_ZERO
        return rebuilt(node, operands)

    return rewritten(form, guard)


def _is_root(node: classes.Expr) -> bool:
    if isinstance(node, classes.Power):
        return not isinstance(node.ufl_operands[1], classes.IntValue)
    return isinstance(node, classes.Sqrt)
