"""Translation of scalar UFL expressions into a `Formula`, which NumPy evaluates."""

from __future__ import annotations

from collections.abc import Sequence
from typing import Any

import numpy as np
from dolfinx import fem
from ufl import classes

from ..._dense.model.formula import ARGUMENT, NUMBER, OPERATIONS, TABLE, Formula
from ..._dense.model.table import Table
from ..._dense.time.approximate import Sampler
from ..statement.lookup import Tabulated
from ..statement.lowering import in_scalars
from .assembler import not_finite

_INDEX_NOTATION = (classes.Indexed, classes.IndexSum, classes.ComponentTensor, classes.ListTensor)
_LEAVES = (fem.Constant, classes.ConstantValue, classes.MultiIndex)


def is_uniform(node: classes.Expr) -> bool:
    """Tell whether the node is constant in space, provided that its operands are."""
    return _name(node) in OPERATIONS or isinstance(node, (Tabulated, *_INDEX_NOTATION, *_LEAVES))


def formula(results: Sequence[classes.Expr], symbols: Sequence[Any]) -> Formula:
    """Translate expressions that are `in_scalars` into a function of the ``symbols``.

    A symbol may be any scalar part of an expression, a ``Constant`` included. Every other
    ``Constant`` is replaced by the value that it has now.
    """
    argument = {symbol: index for index, symbol in enumerate(symbols)}
    step_of: dict[Any, int] = {}
    steps: list[tuple[str, tuple[int, ...]]] = []
    numbers: list[float] = []
    tables: list[Table] = []

    pending = list(results)
    while pending:  # A long sum is a deep tree, on which recursion would overflow the stack.
        node = pending[-1]
        is_leaf = node in argument or isinstance(node, classes.Indexed)
        operands = () if is_leaf else node.ufl_operands
        if missing := [operand for operand in operands if operand not in step_of]:
            pending += missing
            continue
        if pending.pop() in step_of:
            continue
        step_of[node], inputs = len(steps), tuple(step_of[operand] for operand in operands)
        if node in argument:
            steps.append((ARGUMENT, (argument[node],)))
        elif not operands:
            steps.append((NUMBER, (len(numbers),)))
            numbers.append(_number(node))
        elif isinstance(node, Tabulated):
            steps.append((TABLE, (*inputs, len(tables))))
            tables.append(node.table)
        else:
            steps.append((_name(node), inputs))
    return Formula(
        operations=tuple(name for name, _ in steps),
        operands=tuple(operands for _, operands in steps),
        numbers=np.array(numbers),
        tables=tuple(tables),
        results=tuple(step_of[result] for result in results),
    )


def sampler(name: str, expression: classes.Expr, time: fem.Constant | None) -> Sampler:
    """Turn an expression in ``time`` alone into a function of an array of times."""
    evaluate = formula([in_scalars(expression)], [time])

    def sample(times: np.ndarray) -> np.ndarray:
        result = evaluate([times])[0] + np.zeros(len(times))
        if not np.isfinite(result).all():
            raise not_finite(f"{name}, at t = {times[~np.isfinite(result)][0]:g},")
        return result[:, None]

    return sample


def _name(node: classes.Expr) -> str:
    return node._ufl_handler_name_


def _number(node: Any) -> float:
    """Return the value of a literal, of a ``Constant``, or of one entry of either."""
    node, index = node.ufl_operands or (node, ())
    if isinstance(node, classes.Identity):
        return float(len(set(map(int, index))) == 1)
    return float(node.value[tuple(map(int, index))] if isinstance(node, fem.Constant) else node)
