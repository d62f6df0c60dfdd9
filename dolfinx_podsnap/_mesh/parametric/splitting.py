"""Writing a form as ``Σ θ_q(μ) form_q``, where only the scalars θ_q hold the parameters μ."""

from __future__ import annotations

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import Any

import ufl
from dolfinx import fem
from ufl import classes
from ufl.core.expr import Expr

from ..._dense.parametric.system import Factors
from ..forms.formulas import formula
from ..forms.separation import ONE, Splitter, Terms
from ..statement.lowering import holds, in_scalars, magnitude, nodes_of, rebuilt, rewritten
from ..statement.parameters import Parameter, ranges_of

_FACTORABLE = (classes.Exp, classes.Sqrt, classes.Power, classes.Abs)


class NotAffine(Exception):
    """The problem is valid, but no fixed set of matrices and loads describes it."""


@dataclass
class FactorTable:
    """Splits one form after another, and numbers the distinct factors. The first is one."""

    parameters: Sequence[Parameter]
    time: fem.Constant | None
    _numbers: dict[Expr, int] = field(default_factory=lambda: {ONE: 0})

    def __len__(self) -> int:
        return len(self._numbers)

    def factors(self) -> Factors:
        results = [in_scalars(factor) for factor in list(self._numbers)[1:]]
        return Factors(ranges_of(self.parameters), formula(results, self._constants))

    def split(self, name: str, item: Any) -> dict[int, Any]:
        """The parts of an expression, or of a form that names its degrees, by factor.

        Raises:
            ValueError: A parameter does not split from x.
            NotAffine: A parameter splits from x, but not from t.
        """
        if not holds(item, *self._constants):
            return {0: item}
        parts: dict[int, Any] = {}
        for integral in item.integrals() if isinstance(item, ufl.Form) else [None]:
            expression = item if integral is None else integral.integrand()
            for factor, shape in _ParameterSplitter(expression, self._constants, self.time).terms():
                if factor is None:
                    raise self._refusal(name, shape)
                number = self._numbers.setdefault(factor, len(self._numbers))
                part = shape if integral is None else ufl.Form([integral.reconstruct(shape)])
                parts[number] = parts[number] + part if number in parts else part
        return parts

    @property
    def _constants(self) -> list[fem.Constant]:
        return [parameter.constant for parameter in self.parameters]

    def _refusal(self, name: str, rest: Expr) -> Exception:
        for parameter in self.parameters:
            terms = _ParameterSplitter(rest, [parameter.constant], None).terms()
            if any(factor is None for factor, _ in terms):
                return ValueError(
                    f"The parameter {parameter.name!r} does not split from x in {name}. That must "
                    "be a sum of terms, each a formula of the parameters times a shape with none."
                )
        return NotAffine()


class _ParameterSplitter(Splitter):
    """Adds rules that are worth their many terms only where nothing can be sampled instead."""

    def _rule(self, node: Expr) -> Terms:
        terms = super()._rule(node)
        if all(factor is not None for factor, _ in terms):
            return terms
        return self._by_branches(node) or self._by_factors(node) or terms

    def _by_branches(self, node: Expr) -> Terms:
        """Any function of a choice between regions, such as ``1 / conditional(x < 0, R1, R2)``."""
        for choice in nodes_of(node)[:-1]:
            if isinstance(choice, classes.Conditional) and choice in self._timed:
                condition = choice.ufl_operands[0]
                if condition not in self._timed and condition not in self._uniform:
                    true, false = (self._new(_taking(node, condition, side)) for side in (1, 2))
                    return self._choice(condition, true, false)
        return []

    def _by_factors(self, node: Expr) -> Terms:
        """The exponential of a sum, and a power or the magnitude of a product."""
        first, *rest = node.ufl_operands
        inner: list[Any] = self._split(first) if isinstance(node, _FACTORABLE) else []
        if not inner or any(factor is None for factor, _ in inner):
            return []
        if isinstance(node, classes.Exp) and all(f is ONE or s is ONE for f, s in inner):
            uniform = sum(f for f, _ in inner if f is not ONE)
            return [(ufl.exp(uniform), ufl.exp(ufl.as_ufl(sum(s for f, s in inner if f is ONE))))]
        exponent = ufl.as_ufl(0.5) if isinstance(node, classes.Sqrt) else rest[0] if rest else ONE
        is_literal = isinstance(exponent, classes.RealValue)
        if isinstance(node, classes.Exp) or len(inner) > 1 or not is_literal or node.ufl_shape:
            return []
        factor, shape = inner[0]
        if isinstance(node, classes.Abs) or not float(exponent).is_integer():
            factor, shape = magnitude(factor), magnitude(shape)
        return [(factor**exponent, shape**exponent)]

    def _new(self, node: Expr) -> Terms:
        self._classify(node)
        return self._split(node)


def _taking(expression: Expr, condition: Expr, side: int) -> Expr:
    """The expression with every choice on this condition replaced by one of its sides."""

    def rule(node: Expr, operands: list[Expr]) -> Expr:
        is_choice = isinstance(node, classes.Conditional) and node.ufl_operands[0] == condition
        return operands[side] if is_choice else rebuilt(node, operands)

    return rewritten(expression, rule)
