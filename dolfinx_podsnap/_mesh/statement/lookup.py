"""Tables of material data as UFL."""

from __future__ import annotations

from typing import Any

import numpy as np
import ufl

from ..._util import checks


def lookup(expression: Any, points: Any, values: Any) -> Any:
    """A table as UFL: linear between the points, and constant outside them.

    Args:
        expression: What to look up, such as ``state`` or ``time``. It is scalar.
        points: Increasing values of the expression.
        values: The table's value at each.
    """
    if checks.is_number(expression):
        expression = ufl.as_ufl(checks.number("expression", expression))
    if not isinstance(expression, ufl.core.expr.Expr):
        raise TypeError(f"expression must be UFL or a number, not {type(expression).__name__}.")
    if expression.ufl_shape:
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
        """By bisection, which keeps a long table's expression shallow."""
        if not knots:
            return pieces[0]
        middle = len(knots) // 2
        below = search(pieces[: middle + 1], knots[:middle])
        above = search(pieces[middle + 1 :], knots[middle + 1 :])
        return ufl.conditional(ufl.lt(expression, knots[middle]), below, above)

    return search([heights[0], *lines, heights[-1]], starts)
