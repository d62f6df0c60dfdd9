"""Writing a UFL expression or form as ``Σ θ_q(t) s_q(x)``, from its own sums and products."""

from __future__ import annotations

from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.algorithms import expand_derivatives
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from .profiles import is_uniform

Terms = list[tuple[Expr, Any]]

ONE = ufl.as_ufl(1)
_MAX_TERMS = 64
_LINEAR_IN_FIRST = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Restricted,
    classes.Conj,
    classes.Real,
)


class _Entangled(Exception):
    """Time and space meet inside a function that does not factor."""


def separate(item: Any, time: fem.Constant | None) -> Terms | None:
    """The ``(profile, shape)`` terms of an expression or linear form, or None."""
    try:
        if not isinstance(item, ufl.Form):
            return _Splitter(item, time).terms()
        return _gathered(
            [
                (profile, ufl.Form([integral.reconstruct(integrand=shape)]))
                for integral in item.integrals()
                for profile, shape in _Splitter(integral.integrand(), time).terms()
            ]
        )
    except _Entangled:
        return None


def profiles_within(form: ufl.Form, time: fem.Constant | None) -> list[Expr]:
    """The largest scalar parts of a form that depend on time alone."""
    splitters = [_Splitter(integral.integrand(), time) for integral in form.integrals()]
    return list(dict.fromkeys(part for splitter in splitters for part in splitter.profiles()))


def _gathered(terms: Terms) -> Terms:
    by_profile: dict[Expr, Any] = {}
    for profile, shape in terms:
        if not isinstance(profile, classes.Zero) and not isinstance(shape, classes.Zero):
            by_profile[profile] = by_profile[profile] + shape if profile in by_profile else shape
    if len(by_profile) > _MAX_TERMS:
        raise _Entangled
    return list(by_profile.items())


def _product(left: Terms, right: Terms) -> Terms:
    return _gathered([(f * g, classes.Product(s, r)) for f, s in left for g, r in right])


class _Splitter:
    def __init__(self, expression: Expr, time: fem.Constant | None) -> None:
        self._root, self._time = expand_derivatives(expression), time
        self._timed: set[Expr] = set()
        self._uniform: set[Expr] = set()
        self._known: dict[Expr, Terms] = {}
        self._classify(self._root)

    def _classify(self, root: Expr) -> None:
        for node in unique_post_traversal(root):
            if node is self._time or any(part in self._timed for part in node.ufl_operands):
                self._timed.add(node)
            if is_uniform(node) and all(part in self._uniform for part in node.ufl_operands):
                self._uniform.add(node)

    def _is_profile(self, node: Expr) -> bool:
        if node not in self._timed or node not in self._uniform:
            return False
        return isinstance(node, classes.Condition) or not (node.ufl_shape or node.ufl_free_indices)

    def profiles(self) -> list[Expr]:
        mixed = [n for n in unique_post_traversal(self._root) if not self._is_profile(n)]
        found = [part for node in mixed for part in node.ufl_operands if self._is_profile(part)]
        return [ufl.conditional(n, 1, 0) if isinstance(n, classes.Condition) else n for n in found]

    def terms(self) -> Terms:
        return self._split(self._root)

    def _split(self, node: Expr) -> Terms:
        if node not in self._known:
            self._known[node] = _gathered(self._rule(node))
        return self._known[node]

    def _rule(self, node: Expr) -> Terms:
        if node not in self._timed:
            return [(ONE, node)]
        if self._is_profile(node):
            return [(node, ONE)]
        first, *rest = node.ufl_operands
        if isinstance(node, classes.Variable):
            return self._split(first)
        if isinstance(node, _LINEAR_IN_FIRST):
            return [(f, node._ufl_expr_reconstruct_(s, *rest)) for f, s in self._split(first)]
        if isinstance(node, classes.Sum):
            return self._split(first) + self._split(rest[0])
        if isinstance(node, classes.Product):
            return _product(self._split(first), self._split(rest[0]))
        if isinstance(node, classes.Division) and len(below := self._split(rest[0])) == 1:
            ((g, r),) = below
            return [(f / g, classes.Division(s, r)) for f, s in self._split(first)]
        if isinstance(node, classes.Power) and rest[0] == 2:
            return _product(self._split(first), self._split(first))
        if isinstance(node, classes.ListTensor):
            entries = node.ufl_operands
            return [
                (f, classes.ListTensor(*(s if k == at else 0 * e for k, e in enumerate(entries))))
                for at, entry in enumerate(entries)
                for f, s in self._split(entry)
            ]
        if isinstance(node, classes.Conditional):
            return self._choice(first, self._split(rest[0]), self._split(rest[1]))
        raise _Entangled

    def _choice(self, condition: Expr, true: Terms, false: Terms) -> Terms:
        choose = ufl.conditional
        if condition not in self._timed:
            taken = [(f, choose(condition, s, 0 * s)) for f, s in true]
            return taken + [(f, choose(condition, 0 * s, s)) for f, s in false]
        if condition in self._uniform:
            taken = [(choose(condition, f, 0), s) for f, s in true]
            return taken + [(choose(condition, 0, f), s) for f, s in false]
        first, *rest = condition.ufl_operands
        if isinstance(condition, classes.AndCondition):
            return self._choice(first, self._choice(rest[0], true, false), false)
        if isinstance(condition, classes.OrCondition):
            return self._choice(first, true, self._choice(rest[0], true, false))
        raise _Entangled
