"""The one way from UFL to compiled code, with the guards that FFCx needs to give right values."""

from __future__ import annotations

from collections.abc import Hashable
from functools import cache
from typing import Any

import numpy as np
import ufl
from dolfinx import fem, mesh
from ffcx.codegeneration import lnodes
from ufl import classes

from ..._dense.model.table import HUGE, Table
from ..parallel.workspace import Options
from .lookup import Tabulated
from .lowering import lowered, rebuilt, rewritten
from .quadrature import region_of, rule_of


class NotCompilable(ValueError):
    """Raised on every rank, for a function that C's library lacks."""


def kernels(form: ufl.Form) -> list[ufl.Form]:
    """Split a form, whose integrals name their rules, into forms that are safe to compile.

    FFCx makes one kernel of all the integrals over a region. It takes whatever a one-point rule
    evaluates, such as x or the Jacobian, for constant on the cell, and then uses that value in
    the kernel's other rules too. So a one-point rule never shares its region with another rule.
    """
    seen: dict[Hashable, list[Hashable]] = {}
    parts: dict[int, list[ufl.Integral]] = {}
    for integral in form.integrals():
        rules = seen.setdefault(region_of(integral), [])
        if (rule := _rule_that_leaks(integral)) not in rules:
            rules.append(rule)
        parts.setdefault(rules.index(rule), []).append(integral)
    return [ufl.Form(integrals) for integrals in parts.values()]


def _rule_that_leaks(integral: ufl.Integral) -> Hashable:
    """Identify the rule if it may have one point. Rules that can share a kernel give None."""
    metadata = integral.metadata()
    if "quadrature_points" in metadata:
        return rule_of(integral)
    is_lobatto = metadata.get("quadrature_rule") in ("vertex", "GLL")
    return "midpoint" if metadata["quadrature_degree"] <= 1 and not is_lobatto else None


def compiled_expression(
    expression: classes.Expr, domain: mesh.Mesh, points: np.ndarray, jit_options: Options
) -> fem.Expression:
    """Compile an expression for these points of the reference cell or facet. Collective."""
    prepared = for_ffcx(lowered(expression), domain)
    return fem.Expression(prepared, points, comm=domain.comm, jit_options=dict(jit_options))


def for_ffcx(item: Any, domain: mesh.Mesh) -> Any:
    """Prepare a `lowered` expression or form for FFCx.

    Floats become ``Constant``s, so that forms that differ only in them share their code. Integers
    become floats, because C would divide them with no remainder and let them overflow. A table
    becomes a search in an array.
    """

    @cache
    def constant(value: float) -> fem.Constant:
        return fem.Constant(domain, value)

    @cache
    def array(data: bytes) -> classes.Expr:
        return fem.Constant(domain, np.frombuffer(data).copy())[0]

    def rule(node: classes.Expr, operands: list[classes.Expr]) -> classes.Expr:
        if isinstance(node, classes.FloatValue):
            return constant(float(node))
        if isinstance(node, classes.IntValue):
            return classes.FloatValue(float(node))
        if isinstance(node, Tabulated):
            return _searched(node.table, operands[0], lambda values: array(values.tobytes()))
        if isinstance(node, classes.BesselFunction):
            _check_bessel(node)
            operands[0] = node.ufl_operands[0]
        if isinstance(node, classes.Power) and isinstance(node.ufl_operands[1], classes.RealValue):
            operands[1] = node.ufl_operands[1]  # The C compiler simplifies a literal exponent.
        return rebuilt(node, operands)

    return rewritten(item, rule)


def _check_bessel(node: classes.BesselFunction) -> None:
    order = float(node.ufl_operands[0])
    if order % 1 or not isinstance(node, classes.BesselJ | classes.BesselY):
        raise NotCompilable(
            f"bessel_{type(node).__name__[-1]} of order {order:g} cannot be compiled: C has only "
            "bessel_J and bessel_Y of whole orders. It can be a factor in time alone of a source "
            "or a target. Elsewhere, tabulate it with lookup, or interpolate it into a Function."
        )


def _searched(table: Table, x: classes.Expr, array: Any) -> classes.Expr:
    """Write ``table(x)`` as a bisection, whose code grows with the logarithm of the rows.

    ``array(values)`` stores numbers in a ``Constant`` and returns its first entry.
    """
    steps = len(table.knots).bit_length()
    spare = 2**steps - len(table.origins)
    origins = array(np.pad(table.origins, (0, spare), constant_values=np.nan))
    coefficients = array(np.pad(table.coefficients, [(0, 0), (0, spare)]))
    piece = ufl.zero()
    for step in reversed(range(steps)):
        probe = piece + 2.0**step
        piece = ufl.conditional(x >= _Entry(origins, probe), probe, piece)  # never true of NaN
    offset = x - _Entry(origins, piece)
    offset = ufl.conditional(offset > HUGE, HUGE, ufl.conditional(offset < -HUGE, -HUGE, offset))
    value = ufl.zero()
    for power in reversed(range(table.degree + 1)):
        value = value * offset + _Entry(coefficients, piece + power * 2.0**steps)
    return value


class _Entry(classes.Atan2):
    """The entry of a ``Constant`` that lies ``index`` places after the entry ``first``.

    UFL has no index that is computed at run time. This node passes through UFL and FFCx as the
    scalar function of two operands that it inherits from, until `_entry_in_c` writes its code.
    """

    __slots__ = ()

    def _ufl_expr_reconstruct_(self, first: classes.Expr, index: classes.Expr) -> _Entry:
        return _Entry(first, index)


def _entry_in_c(_: _Entry, first: Any, index: Any) -> Any:
    whole = lnodes.MathFunction("(int)", [index])
    return lnodes.ArrayAccess(first.array, [lnodes.Add(first.indices[0], whole)])


lnodes._ufl_call_lookup[_Entry] = _entry_in_c  # noqa: SLF001  FFCx has no public way to add a node
