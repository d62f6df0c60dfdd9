"""Separation of variables: a UFL expression or form is written as ``Σ θ_q(t) s_q(x)``.

The θ_q are called profiles and the s_q shapes. They are found from the expression's own sums and
products. A summand that does not factor, such as ``exp(-(x - t)²)``, is called a rest.
"""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass
from functools import reduce
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr
from ufl.corealg.traversal import unique_post_traversal

from ..._dense.model.table import Table
from ..statement.lookup import Tabulated
from ..statement.lowering import lowered
from .formulas import is_uniform

Terms = list[tuple[Expr | None, Any]]
"""Pairs of a profile and a shape. If the profile is None, the shape is a rest."""

ONE = ufl.as_ufl(1)
# Products of sums multiply the number of terms, and each term is compiled by itself. With more than
# this many, sampling the whole is cheaper.
_MAX_TERMS = 64
# Each rest is scanned and sampled by itself. Those beyond this many are added to the last.
_MAX_RESTS = 8
_LINEAR_IN_FIRST = (
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.Restricted,
)


@dataclass(frozen=True)
class Separated:
    """A datum equals the sum of ``profile * shape`` over ``terms``, plus the sum of ``rests``."""

    terms: list[tuple[Expr, Any]]
    rests: list[Any]


def separate(item: Any, time: fem.Constant | None) -> Separated:
    """Separate an expression, or a linear form whose integrals name their quadrature rules."""
    if isinstance(item, ufl.Form):
        found = [
            (profile, ufl.Form([integral.reconstruct(integrand=shape)]))
            for integral in item.integrals()
            for profile, shape in Splitter(integral.integrand(), [time]).terms()
        ]
    else:
        found = Splitter(item, [time]).terms()
    found = _gathered(found)
    terms = [(profile, shape) for profile, shape in found if profile is not None]
    rests = [shape for profile, shape in found if profile is None]
    if len(terms) > _MAX_TERMS or (len(rests) == 1 and not terms):
        return Separated([], [item])
    return Separated(terms, rests)


def profiles_within(form: ufl.Form, time: fem.Constant | None) -> list[Expr]:
    """List the largest scalar parts of a form that depend on time alone."""
    splitters = [Splitter(integral.integrand(), [time]) for integral in form.integrals()]
    return list(dict.fromkeys(part for splitter in splitters for part in splitter.profiles()))


def moving_edges(integrand: Expr, time: fem.Constant | None) -> list[Expr]:
    """List the `branch_number`s in the integrand that depend on both time and space."""
    return Splitter(integrand, [time]).edges()


def branch_number(node: Expr) -> Expr | None:
    """For a node that jumps or has kinks, return an expression that numbers its smooth branches."""
    operands = node.ufl_operands
    if isinstance(node, classes.LT | classes.GT | classes.LE | classes.GE):
        return ufl.conditional(node, 1, 0)
    if isinstance(node, classes.MinValue | classes.MaxValue):
        return ufl.conditional(ufl.lt(*operands), 1, 0)
    if isinstance(node, classes.Abs) and not (node.ufl_shape or node.ufl_free_indices):
        return ufl.conditional(ufl.lt(*operands, 0), 1, 0)
    if isinstance(node, Tabulated):
        knots = node.table.knots
        return Tabulated(Table(knots, np.arange(len(knots) + 1.0)[None]), *operands)
    return None


def _gathered(terms: Terms) -> Terms:
    """Add up the shapes that share a profile, and drop the terms that are zero."""
    by_profile: dict[Expr, Any] = {}
    rests: list[Any] = []
    for profile, shape in terms:
        if isinstance(profile, classes.Zero) or isinstance(shape, classes.Zero):
            continue
        if profile is not None:
            by_profile[profile] = by_profile[profile] + shape if profile in by_profile else shape
        elif len(rests) < _MAX_RESTS:
            rests.append(shape)
        else:
            rests[-1] += shape
    return [*by_profile.items(), *((None, rest) for rest in rests)]


def _joined(profile: Expr | None, shape: Expr) -> Expr:
    return shape if profile is None else profile * shape


def _product(left: Terms, right: Terms) -> Terms:
    """Multiply two sums out. A rest takes the whole other factor, so that it stays one rest."""
    (lefts, left_rests), (rights, right_rests) = _apart(left), _apart(right)
    terms: Terms = [(f * g, classes.Product(s, r)) for f, s in lefts for g, r in rights]
    for rests, other in ((left_rests, right), (right_rests, lefts)):
        if other:
            whole = reduce(classes.Sum, (_joined(*term) for term in other))
            terms += [(None, classes.Product(rest, whole)) for rest in rests]
    return terms


def _apart(terms: Terms) -> tuple[list[Any], list[Expr]]:
    """Return the terms that have a profile, and the rests."""
    return [t for t in terms if t[0] is not None], [s for f, s in terms if f is None]


class Splitter:
    """Separates the ``symbols``, which are time or the parameters, from all that varies in space.

    The ``Constant`` ``varying``, if there is one, is treated as if it varied in space.
    """

    def __init__(
        self, expression: Expr, symbols: Sequence[Any], varying: fem.Constant | None = None
    ) -> None:
        self._root, self._symbols, self._varying = lowered(expression), set(symbols), varying
        self._timed: set[Expr] = set()
        self._uniform: set[Expr] = set()
        self._known: dict[Expr, Terms] = {}
        self._classify(self._root)

    def _classify(self, root: Expr) -> None:
        for node in unique_post_traversal(root):
            if node in self._symbols or any(part in self._timed for part in node.ufl_operands):
                self._timed.add(node)
            is_fixed = is_uniform(node) and node is not self._varying
            if is_fixed and all(part in self._uniform for part in node.ufl_operands):
                self._uniform.add(node)

    def _is_profile(self, node: Expr) -> bool:
        if node not in self._timed or node not in self._uniform:
            return False
        return isinstance(node, classes.Condition) or not (node.ufl_shape or node.ufl_free_indices)

    def profiles(self) -> list[Expr]:
        mixed = [n for n in unique_post_traversal(self._root) if not self._is_profile(n)]
        found = [part for node in mixed for part in node.ufl_operands if self._is_profile(part)]
        return [ufl.conditional(n, 1, 0) if isinstance(n, classes.Condition) else n for n in found]

    def edges(self) -> list[Expr]:
        mixed = self._timed - self._uniform
        numbers = (branch_number(n) for n in unique_post_traversal(self._root) if n in mixed)
        return [number for number in numbers if number is not None]

    def terms(self) -> Terms:
        return self._split(self._root)

    def _split(self, node: Expr) -> Terms:
        if node not in self._known:
            terms = _gathered(self._rule(node))
            is_whole = len(terms) > _MAX_TERMS or [profile for profile, _ in terms] == [None]
            self._known[node] = [(None, node)] if is_whole else terms
        return self._known[node]

    def _rule(self, node: Expr) -> Terms:
        if node not in self._timed:
            return [(ONE, node)]
        if self._is_profile(node):
            return [(node, ONE)]
        first, *rest = node.ufl_operands
        if isinstance(node, _LINEAR_IN_FIRST):
            return [(f, node._ufl_expr_reconstruct_(s, *rest)) for f, s in self._split(first)]
        if isinstance(node, classes.Sum):
            return self._split(first) + self._split(rest[0])
        if isinstance(node, classes.Product):
            return _product(self._split(first), self._split(rest[0]))
        if isinstance(node, classes.Division):
            below = self._split(rest[0])
            g, r = below[0] if len(below) == 1 else (None, None)
            return [
                (None, classes.Division(_joined(f, s), rest[0]))
                if f is None or g is None
                else (f / g, classes.Division(s, r))
                for f, s in self._split(first)
            ]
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
        return [(None, node)]

    def _choice(self, condition: Expr, true: Terms, false: Terms) -> Terms:
        mixed = condition in self._timed and condition not in self._uniform
        first, *rest = condition.ufl_operands
        if mixed and isinstance(condition, classes.NotCondition):
            return self._choice(first, false, true)
        if mixed and self._factors(condition):
            if isinstance(condition, classes.AndCondition):
                return self._choice(first, self._choice(rest[0], true, false), false)
            return self._choice(first, true, self._choice(rest[0], true, false))
        if mixed:
            sides = [[_joined(*term) for term in side] for side in (true, false)]
            zeros = [0 * side[0] for side in sides if side][:1]
            sums = (reduce(classes.Sum, side or zeros) for side in sides)
            return [(None, ufl.conditional(condition, *sums))] if zeros else []
        terms: Terms = []
        for side, order in ((true, 1), (false, -1)):
            for f, s in side:
                if f is not None and condition in self._timed:
                    terms.append((ufl.conditional(condition, *(f, 0)[::order]), s))
                else:
                    terms.append((f, ufl.conditional(condition, *(s, 0 * s)[::order])))
        return terms

    def _factors(self, condition: Expr) -> bool:
        """Whether each comparison in it is of time alone or of space alone."""
        if condition not in self._timed or condition in self._uniform:
            return True
        logical = classes.AndCondition, classes.OrCondition, classes.NotCondition
        return isinstance(condition, logical) and all(map(self._factors, condition.ufl_operands))
