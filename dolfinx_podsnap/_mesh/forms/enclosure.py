"""Interval arithmetic on UFL: bounds on an expression over boxes in space and time."""

from __future__ import annotations

from collections.abc import Callable
from functools import reduce
from typing import Any

import basix
import numpy as np
from dolfinx import fem
from scipy import special
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..._dense.model.table import Table
from ..statement.lookup import Tabulated
from ..statement.lowering import in_scalars

Interval = tuple[Any, Any]
"""A lower and an upper bound. For a condition they are (surely true, possibly true)."""

_ANYTHING = -np.inf, np.inf
# A basis function's undershoot is measured on a fine lattice, and doubled for the points between.
_LATTICE_SAFETY = 2.0


class Enclosure:
    """Bounds one scalar expression. An operator that has no rule here gives (-∞, ∞).

    It does not communicate: a ``Function`` is bounded by the values that this rank holds.
    """

    def __init__(self, expression: classes.Expr, clock: fem.Constant | None) -> None:
        self._clock = clock
        self._nodes = list(unique_post_traversal(in_scalars(expression)))
        position = {node: index for index, node in enumerate(self._nodes)}
        self._operands = [[position[part] for part in node.ufl_operands] for node in self._nodes]
        self._leaves = {node: _leaf(node) for node in self._nodes if _is_leaf(node)}
        self.axes = sorted({axis for node in self._nodes if (axis := _axis(node)) is not None})

    def __call__(self, x: Interval, t: Interval) -> Interval:
        """Bound the expression on boxes. Each end of ``x`` has shape (coordinates, boxes)."""
        values: list[Interval] = []
        with np.errstate(all="ignore"):
            for node, inputs in zip(self._nodes, self._operands):
                if node is self._clock:
                    values.append(t)
                elif (axis := _axis(node)) is not None:
                    values.append((x[0][axis], x[1][axis]))
                elif node in self._leaves:
                    values.append(self._leaves[node])
                elif isinstance(node, Tabulated):
                    values.append(_table(node.table, values[inputs[0]]))
                elif isinstance(node, classes.Product) and inputs[0] == inputs[1]:
                    values.append(_power(values[inputs[0]], (2, 2)))
                else:
                    rule = _RULES.get(type(node), lambda *_: _ANYTHING)
                    low, high = rule(*(values[i] for i in inputs))
                    values.append((np.fmax(low, -np.inf), np.fmin(high, np.inf)))  # NaN: anything
        shape = np.broadcast_shapes(np.shape(x[0][0]), np.shape(t[0]))
        return np.broadcast_to(values[-1][0], shape), np.broadcast_to(values[-1][1], shape)


def _axis(node: classes.Expr) -> int | None:
    if isinstance(node, classes.Indexed):
        tensor, index = node.ufl_operands
        return int(index[0]) if isinstance(tensor, classes.SpatialCoordinate) else None
    return None


def _is_leaf(node: classes.Expr) -> bool:
    return node._ufl_is_terminal_ or isinstance(node, classes.Indexed)


def _leaf(node: Any) -> Interval:
    node, index = node.ufl_operands or (node, ())
    if isinstance(node, fem.Constant):
        return (node.value[tuple(map(int, index))].copy(),) * 2
    if isinstance(node, classes.RealValue | classes.Zero):
        return (np.float64(getattr(node, "_value", 0)),) * 2
    if isinstance(node, classes.FacetNormal):
        return -1.0, 1.0
    if isinstance(node, classes.Argument):
        return _interpolant(node.ufl_element(), np.array([0.0, 1.0]))
    if isinstance(node, fem.Function) and len(node.x.array):
        return _interpolant(node.ufl_element(), node.x.array)
    return _ANYTHING


def _interpolant(element: Any, values: np.ndarray) -> Interval:
    """Bound a finite element function by its coefficients, if its basis adds up to one."""
    if element.is_mixed or element.element_family != basix.ElementFamily.P:
        return _ANYTHING
    points = basix.create_lattice(
        element.cell_type, 4 * element.degree + 1, basix.LatticeType.equispaced, True
    )
    table = element.basix_element.tabulate(0, points)[0, :, :, 0]
    if not np.allclose(table.sum(axis=1), 1):
        return _ANYTHING
    spill = _LATTICE_SAFETY * np.maximum(-table, 0).sum(axis=1).max() * np.ptp(values)
    return values.min() - spill, values.max() + spill


def _product(a: Interval, b: Interval) -> Interval:
    corners = [np.where((p == 0) | (q == 0), 0.0, p * q) for p in a for q in b]
    return reduce(np.minimum, corners), reduce(np.maximum, corners)


def _reciprocal(a: Interval) -> Interval:
    low, high = np.divide(1.0, a[1]), np.divide(1.0, a[0])
    pole = (a[0] <= 0) & (a[1] >= 0)
    return np.where(pole, -np.inf, low), np.where(pole, np.inf, high)


def _absolute(a: Interval) -> Interval:
    return np.maximum(np.maximum(a[0], -a[1]), 0.0), np.maximum(-a[0], a[1])


def _power(a: Interval, exponent: Interval) -> Interval:
    if np.ndim(exponent[0]) or np.ndim(exponent[1]) or exponent[0] != exponent[1]:
        low, high = _product((np.log(a[0]), np.log(a[1])), exponent)
        return np.where(a[0] > 0, np.exp(low), -np.inf), np.where(a[0] > 0, np.exp(high), np.inf)
    if (p := float(exponent[0])) < 0:
        return _reciprocal(_power(a, (-p, -p)))
    low, high = _absolute(a) if p % 2 == 0 else a
    return (low if p % 1 == 0 else np.maximum(low, 0.0)) ** p, np.asarray(high) ** p


def _table(table: Table, a: Interval) -> Interval:
    """Straight pieces have their extremes at the interval's ends or at the knots inside it."""
    if table.degree > 1:
        return _ANYTHING
    left, right = np.broadcast_arrays(*a)
    first, last = table.piece(left), table.piece(right)
    pieces = np.arange(len(table.knots))
    sides = table.on_piece(pieces, table.knots), table.on_piece(pieces + 1, table.knots)
    ranges = np.stack([first, last], axis=-1).ravel()

    def extreme(choose: np.ufunc) -> Any:
        at_ends = choose(table.on_piece(first, left), table.on_piece(last, right))
        at_knots = choose.reduceat(np.append(choose(*sides), 0), ranges)[::2].reshape(left.shape)
        return np.where(first < last, choose(at_ends, at_knots), at_ends)

    return extreme(np.minimum), extreme(np.maximum)


def _wave(function: Callable[[Any], Any], crest: float) -> Callable[[Interval], Interval]:
    """Make the rule of a sine or cosine that has its maximum at the angle ``crest``."""

    def rule(a: Interval) -> Interval:
        def passes(angle: float) -> Any:
            return np.ceil((a[0] - angle) / (2 * np.pi)) <= np.floor((a[1] - angle) / (2 * np.pi))

        ends = function(a[0]), function(a[1])
        low = np.where(passes(crest + np.pi), -1.0, np.minimum(*ends))
        return low, np.where(passes(crest), 1.0, np.maximum(*ends))

    return rule


def _rising(function: Callable[..., Any]) -> Callable[..., Interval]:
    """Make the rule of a function that increases with each of its arguments."""
    return lambda *a: (function(*(low for low, _ in a)), function(*(high for _, high in a)))


def _choice(condition: Interval, true: Interval, false: Interval) -> Interval:
    either = np.minimum(true[0], false[0]), np.maximum(true[1], false[1])
    low, high = (
        np.where(condition[0] > 0, true[k], np.where(condition[1] > 0, either[k], false[k]))
        for k in (0, 1)
    )
    return low, high


_RULES: dict[type, Callable[..., Interval]] = {
    classes.Sum: _rising(np.add),
    classes.Product: _product,
    classes.Division: lambda a, b: _product(a, _reciprocal(b)),
    classes.Power: _power,
    classes.Abs: _absolute,
    classes.Sqrt: lambda a: _power(a, (0.5, 0.5)),
    classes.Exp: _rising(np.exp),
    classes.Ln: _rising(np.log),
    classes.Sinh: _rising(np.sinh),
    classes.Cosh: lambda a: _rising(np.cosh)(_absolute(a)),
    classes.Tanh: _rising(np.tanh),
    classes.Erf: _rising(special.erf),
    classes.Atan: _rising(np.arctan),
    classes.Atan2: lambda a, b: (-np.pi, np.pi),
    classes.Cos: _wave(np.cos, 0.0),
    classes.Sin: _wave(np.sin, np.pi / 2),
    classes.MinValue: _rising(np.minimum),
    classes.MaxValue: _rising(np.maximum),
    classes.LT: lambda a, b: (a[1] < b[0], a[0] < b[1]),
    classes.GT: lambda a, b: (a[0] > b[1], a[1] > b[0]),
    classes.LE: lambda a, b: (a[1] <= b[0], a[0] <= b[1]),
    classes.GE: lambda a, b: (a[0] >= b[1], a[1] >= b[0]),
    classes.AndCondition: _rising(np.minimum),
    classes.OrCondition: _rising(np.maximum),
    classes.NotCondition: lambda a: (1.0 - a[1], 1.0 - a[0]),
    classes.Conditional: _choice,
}
