"""Tables of material data as UFL.

`lookup` returns ordinary UFL, a tree of conditionals, which DOLFINx can compile by itself. The
tree carries its `Table` in a label, so that `lowered` can replace it by one `Tabulated` node.
From there on, the work does not grow with the number of rows.
"""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl
from ufl import classes

from ..._dense.model.table import Table
from ..._util import checks


class Tabulated(classes.MathFunction):
    """The UFL node ``table(argument)``. FFCx can compile it only after `for_ffcx`."""

    __slots__ = ("table",)

    def __init__(self, table: Table, argument: Any) -> None:
        classes.MathFunction.__init__(self, "table", ufl.as_ufl(argument))
        self.table = table

    def derivative(self) -> classes.Expr:
        """UFL calls this to apply the chain rule."""
        slope = self.table.derivative()
        return Tabulated(slope, *self.ufl_operands) if slope.coefficients.any() else ufl.zero()

    def evaluate(self, *where: Any) -> float:
        return float(self.table(self.ufl_operands[0].evaluate(*where)))

    def _ufl_expr_reconstruct_(self, argument: classes.Expr) -> Tabulated:
        return Tabulated(self.table, argument)

    def _ufl_compute_hash_(self) -> int:
        return hash((self.table, *self.ufl_operands))


class _TableLabel(classes.Label):
    __slots__ = ("table",)

    def __init__(self, table: Table) -> None:
        classes.Label.__init__(self)
        self.table = table


def is_lookup(node: classes.Expr) -> bool:
    """Tell whether the node is a result of `lookup` that still has its tree of conditionals."""
    if not isinstance(node, classes.Variable):
        return False
    tree, label = node.ufl_operands
    return isinstance(label, _TableLabel) and isinstance(tree, classes.Conditional)


def table_and_argument(node: classes.Variable) -> tuple[Table, classes.Expr]:
    """Take a result of `lookup` apart. Each of its conditions is ``argument < knot``."""
    tree, label = node.ufl_operands
    return label.table, tree.ufl_operands[0].ufl_operands[0]


def lookup(expression: Any, points: Any, values: Any) -> Any:
    """Return a table as UFL: linear between the points, and constant outside them.

    Args:
        expression: What to look up, such as ``state`` or ``time``. It is scalar.
        points: Increasing values of the expression.
        values: The table's value at each.
    """
    if checks.is_number(expression):
        expression = ufl.as_ufl(checks.number("expression", expression))
    if not isinstance(expression, ufl.core.expr.Expr):
        raise TypeError(f"expression must be UFL or a number, not {type(expression).__name__}.")
    if expression.ufl_shape or expression.ufl_free_indices:
        raise ValueError(f"expression must be scalar, but has shape {expression.ufl_shape}.")
    knots, table = checks.real_array("points", points), checks.real_array("values", values)
    if knots.ndim != 1 or len(knots) < 2:
        raise ValueError("points must be a list of at least two numbers.")
    checks.increasing("points", knots)
    if table.shape != knots.shape:
        raise ValueError(
            f"values must hold one number for each of the {len(knots)} points, "
            f"not be of shape {table.shape}."
        )
    starts, heights = knots.tolist(), table.tolist()
    slopes = (np.diff(table) / np.diff(knots)).tolist()
    lines = [y + slope * (expression - x) for x, y, slope in zip(starts, heights, slopes)]

    def search(pieces: list[Any], knots: list[float]) -> Any:
        """Choose the piece by bisection, which keeps the tree shallow."""
        if not knots:
            return pieces[0]
        middle = len(knots) // 2
        below = search(pieces[: middle + 1], knots[:middle])
        above = search(pieces[middle + 1 :], knots[middle + 1 :])
        return ufl.conditional(ufl.lt(expression, knots[middle]), below, above)

    tree = search([heights[0], *lines, heights[-1]], starts)
    return classes.Variable(tree, _TableLabel(Table.linear(knots, table)))
