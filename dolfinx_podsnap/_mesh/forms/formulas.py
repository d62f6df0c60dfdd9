"""Evaluation, for whole arrays of times, of UFL expressions that depend on time alone."""

from __future__ import annotations

import operator
from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import special
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..._dense.time.approximate import Sampler
from ..statement.lowering import in_scalars
from .assembler import not_finite

_OPERATIONS: dict[type, Callable[..., Any]] = {
    classes.Sum: np.add,
    classes.Product: np.multiply,
    classes.Division: np.divide,
    classes.Power: np.float_power,
    classes.Abs: np.abs,
    classes.Sqrt: np.sqrt,
    classes.Exp: np.exp,
    classes.Ln: np.log,
    classes.Cos: np.cos,
    classes.Sin: np.sin,
    classes.Tan: np.tan,
    classes.Cosh: np.cosh,
    classes.Sinh: np.sinh,
    classes.Tanh: np.tanh,
    classes.Acos: np.arccos,
    classes.Asin: np.arcsin,
    classes.Atan: np.arctan,
    classes.Atan2: np.arctan2,
    classes.Erf: special.erf,
    classes.BesselJ: special.jv,
    classes.BesselY: special.yv,
    classes.BesselI: special.iv,
    classes.BesselK: special.kv,
    classes.MinValue: np.minimum,
    classes.MaxValue: np.maximum,
    classes.EQ: np.equal,
    classes.NE: np.not_equal,
    classes.LT: np.less,
    classes.GT: np.greater,
    classes.LE: np.less_equal,
    classes.GE: np.greater_equal,
    classes.AndCondition: np.logical_and,
    classes.OrCondition: np.logical_or,
    classes.NotCondition: np.logical_not,
    classes.Conditional: np.where,
    classes.Imag: np.imag,
    classes.Indexed: operator.getitem,
}
_INDEX_NOTATION = (classes.IndexSum, classes.ComponentTensor, classes.ListTensor)
_LEAVES = (fem.Constant, classes.ConstantValue, classes.MultiIndex)


def is_uniform(node: ufl.core.expr.Expr) -> bool:
    """Whether the node, given operands that are the same all over the mesh, is so too."""
    return type(node) in _OPERATIONS or isinstance(node, _INDEX_NOTATION + _LEAVES)


def formula(
    results: Sequence[classes.Expr], symbols: Sequence[Any]
) -> Callable[[Sequence[Any]], list[Any]]:
    """`lowered` scalars as a function of arrays, one for each of the symbols in them.

    A symbol may be any part of an expression. The last ones need no value if they do not occur.
    """
    given = {symbol: index for index, symbol in enumerate(symbols)}
    position: dict[Any, int] = {}
    known: list[Any] = []
    reads, steps = [], []

    pending = list(results)
    while pending:  # no recursion, since a long sum is a deep tree
        node = pending[-1]
        operands = () if node in given else node.ufl_operands
        if missing := [operand for operand in operands if operand not in position]:
            pending += missing
        elif pending.pop() not in position:
            position[node] = len(known)
            known.append(None if operands or node in given else _leaf(node))
            if node in given:
                reads.append((position[node], given[node]))
            elif operands:
                inputs = [position[operand] for operand in operands]
                steps.append((position[node], _OPERATIONS[type(node)], inputs))
    wanted = [position[result] for result in results]

    def evaluate(arguments: Sequence[Any]) -> list[Any]:
        values = known.copy()
        for index, argument in reads:
            values[index] = arguments[argument]
        with np.errstate(all="ignore"):  # a branch that is not taken may overflow
            for index, operation, operands in steps:
                values[index] = operation(*[values[i] for i in operands])
        return [values[index] for index in wanted]

    return evaluate


def sampler(name: str, expression: ufl.core.expr.Expr, time: fem.Constant | None) -> Sampler:
    """The scalar expression, `lowered`, as a function of an array of times."""
    if any(isinstance(node, _INDEX_NOTATION) for node in unique_post_traversal(expression)):
        expression = in_scalars(expression)
    evaluate = formula([expression], [time])

    def sample(times: np.ndarray) -> np.ndarray:
        result = evaluate([times])[0] + np.zeros(len(times))
        if not np.isfinite(result).all():
            raise not_finite(f"{name}, at t = {times[~np.isfinite(result)][0]:g},")
        return result[:, None]

    return sample


def _leaf(node: Any) -> Any:
    if isinstance(node, fem.Constant):
        return node.value
    if isinstance(node, classes.MultiIndex):
        return tuple(map(int, node.indices()))
    if isinstance(node, classes.Identity):
        return np.eye(node.ufl_shape[0])
    return float(node)
