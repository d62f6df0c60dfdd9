"""From a UFL integrand to NumPy formulas for it and its derivatives, which act on many points."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any

import ufl
from ufl import classes
from ufl.corealg.traversal import unique_post_traversal

from ..._dense.model.formula import Formula
from ..._dense.nonlinear.terms import DRIVE, RATE, STATE, Integrand, Slope
from ..forms.formulas import formula, is_uniform
from ..statement.lowering import in_scalars, lowered, magnitude, rebuilt
from .forms import Part, Symbols

_FINITE = 1e200

Feature = tuple[int, ...]
"""The axes along which a function is differentiated; none for its value."""


@dataclass(frozen=True)
class Pointwise:
    """An integrand, and what it needs of the mesh.

    Attributes:
        leaves: What DOLFINx has to evaluate: coordinates, normals and fixed ``Function``s.
        typical: For each feature, the size of its flux's derivative by it, at a `ReferenceState`.
        fields: From the leaves to ``typical`` and then the integrand's own fields.
    """

    integrand: Integrand
    features: list[Feature]
    leaves: list[classes.Expr]
    typical: list[classes.Expr]
    fields: Formula


@dataclass(frozen=True)
class ReferenceState:
    """``Constant``s for a uniform state, a time, a drive, and every other feature."""

    state: Any
    time: Any
    drive: Any
    other: Any


def pointwise(part: Part, symbols: Symbols, usual: ReferenceState) -> Pointwise:
    domain, (test,) = part.form.ufl_domain(), part.form.arguments()
    functions = (test, *symbols.fields)
    scalars = [
        in_scalars(sum((each.integrand() for each in form.integrals()), ufl.zero()))
        for form in (part.form, part.adjoint, part.gain or ufl.Form([]))
    ]
    found = (_feature(node, functions) for scalar in scalars for node in _leaves(scalar))
    features = sorted({leaf[1] for leaf in found if leaf}, key=lambda axes: (len(axes), axes))

    # UFL differentiates by variables. Each wraps a symbol of its own, which outlives `lowered`.
    def variables(count: int) -> list[Any]:
        return [ufl.variable(ufl.Constant(domain)) for _ in range(count)]

    tests, *moving = (variables(len(features)) for _ in functions)
    drives, (clock,) = variables(symbols.drives.ufl_shape[0] - 1), variables(1)

    def variable(node: classes.Expr) -> Any:
        if leaf := _feature(node, functions):
            return (tests, *moving)[leaf[0]][features.index(leaf[1])]
        if isinstance(node, classes.Indexed) and node.ufl_operands[0] is symbols.drives:
            return drives[int(node.ufl_operands[1][0])]
        return clock if node is symbols.clock else None

    forward, *others = (_replaced(scalar, variable) for scalar in scalars)
    fluxes, adjoint_fluxes, gains = ([_slope(s, v) for v in tests] for s in (forward, *others))
    slopes = {
        Slope(by, a, b): slope
        for a, v in enumerate(tests)
        for by, unknowns in ((STATE, moving[0]), (RATE, moving[1]), (DRIVE, drives))
        for b, unknown in enumerate(unknowns)
        if not (part.gain and by == STATE)
        and not isinstance(slope := _slope(forward, v, unknown), classes.Zero)
    }

    def bare(wrapped: Sequence[Any]) -> list[Any]:
        return [each.ufl_operands[0] for each in wrapped]

    inputs, unknowns = bare([clock, *drives]), bare([each for field in moving for each in field])
    outputs = [*fluxes, *adjoint_fluxes, *gains, *slopes.values()]
    fields = _fields(part.name, outputs, {*inputs, *unknowns})
    values = dict.fromkeys(unknowns, usual.other) | dict.fromkeys(inputs, usual.drive)
    values |= {inputs[0]: usual.time} | ({unknowns[0]: usual.state} if features[0] == () else {})
    typical = []
    for a in range(len(features)):
        slope = slopes.get(Slope(RATE, a, a), slopes.get(Slope(STATE, a, a), usual.other))
        size = magnitude(_replaced(slope, values.get))
        typical.append(ufl.conditional(size < _FINITE, size, usual.other))
    spatial = [*typical, *fields]
    leaves = list(dict.fromkeys(n for field in spatial for n in _leaves(field) if _on_mesh(n)))
    arguments = [*inputs, *fields, *unknowns]
    material, positive = "", []
    if part.alone:
        material, by = ("capacity", RATE) if part.name == "mass" else ("conductivity", STATE)
        diagonal = [(by, a, a) for a, axes in enumerate(features) if len(axes) == (by == STATE)]
        positive = [k for k, slope in enumerate(slopes) if slope in diagonal]
    integrand = Integrand(
        name=part.name,
        fluxes=formula(fluxes, arguments),
        adjoint_fluxes=formula(adjoint_fluxes, arguments),
        derivatives=formula([*slopes.values()], arguments),
        slopes=list(slopes),
        material=material,
        positive=positive,
        gain=formula(gains, arguments) if part.gain else None,
    )
    return Pointwise(integrand, features, leaves, typical, formula(spatial, leaves))


def _slope(scalar: classes.Expr, *variables: Any) -> classes.Expr:
    present = set(unique_post_traversal(scalar))
    if not all(variable in present for variable in variables):
        return ufl.zero()
    for variable in variables:
        scalar = ufl.diff(scalar, variable)
    return lowered(scalar)


def _is_leaf(node: classes.Expr) -> bool:
    return not node.ufl_operands or isinstance(node, classes.Indexed) or not is_uniform(node)


def _leaves(scalar: classes.Expr) -> list[classes.Expr]:
    """The scalars at the bottom of an expression that has no index notation."""
    seen: list[classes.Expr] = []
    _replaced(scalar, seen.append)
    return list(filter(_is_leaf, seen))


def _replaced(root: classes.Expr, substitute: Callable[[classes.Expr], Any]) -> classes.Expr:
    """Substitute nodes from the top down, so that a gradient's component is replaced whole."""
    known: dict[classes.Expr, classes.Expr] = {}

    def visit(node: classes.Expr) -> classes.Expr:
        if node not in known:
            new = substitute(node)
            if new is None and not _is_leaf(node):
                new = rebuilt(node, [visit(operand) for operand in node.ufl_operands])
            known[node] = node if new is None else new
        return known[node]

    return visit(root)


def _feature(node: classes.Expr, functions: Sequence[Any]) -> tuple[int, Feature] | None:
    """Which of the functions the node is a feature of, and which feature."""
    axes: Feature = ()
    if isinstance(node, classes.Indexed):
        node, index = node.ufl_operands
        axes = tuple(sorted(map(int, index)))
        while isinstance(node, classes.Grad):
            (node,) = node.ufl_operands
    return next(((k, axes) for k, f in enumerate(functions) if node is f or node == f), None)


def _on_mesh(node: classes.Expr) -> bool:
    return not all(map(is_uniform, unique_post_traversal(node)))


def _fields(name: str, outputs: list[classes.Expr], symbols: set[Any]) -> list[classes.Expr]:
    """The largest parts that vary in space alone."""
    moving, found = set(symbols), []
    spatial: set[classes.Expr] = set()
    for output in outputs:
        for node in unique_post_traversal(output):
            operands = node.ufl_operands
            if any(operand in moving for operand in operands):
                if not is_uniform(node):
                    raise ValueError(f"{name} has {type(node).__name__}, which is not supported.")
                moving.add(node)
                found += [operand for operand in operands if operand in spatial]
            elif node not in moving and (not is_uniform(node) or spatial.intersection(operands)):
                spatial.add(node)
        found += [output] if output in spatial else []
    return list(dict.fromkeys(found))
