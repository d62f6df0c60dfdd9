"""Evaluation, for whole arrays of times, of UFL expressions that depend on time alone."""

from __future__ import annotations

import operator
from collections.abc import Callable
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from scipy import special
from ufl import classes
from ufl.algorithms.expand_indices import expand_indices
from ufl.corealg.traversal import unique_post_traversal

from .._time.approximate import Sampler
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


def sampler(name: str, expression: ufl.core.expr.Expr, time: fem.Constant | None) -> Sampler:
    """The scalar expression, `lowered`, as a function of an array of times."""
    nodes = list(unique_post_traversal(expression))
    if any(isinstance(node, _INDEX_NOTATION) for node in nodes):
        nodes = list(unique_post_traversal(expand_indices(expression)))
    position = {node: index for index, node in enumerate(nodes)}
    operands = [[position[operand] for operand in node.ufl_operands] for node in nodes]

    def sample(times: np.ndarray) -> np.ndarray:
        values: list[Any] = []
        with np.errstate(all="ignore"):  # a branch that is not taken may overflow
            for node, inputs in zip(nodes, operands):
                if inputs:
                    values.append(_OPERATIONS[type(node)](*(values[i] for i in inputs)))
                else:
                    values.append(times if node is time else _leaf(node))
        result = values[-1] + np.zeros(len(times))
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
