"""UFL reduced to the few operators that DOLFINx reduces it to, however it was spelled."""

from __future__ import annotations

from typing import Any

from ufl.algorithms import expand_derivatives
from ufl.algorithms.map_integrands import map_integrand_dags
from ufl.corealg.multifunction import MultiFunction


class _Unwrapper(MultiFunction):
    expr = MultiFunction.reuse_if_untouched

    def variable(self, node: Any, inside: Any, *label: Any) -> Any:
        return inside

    conj = real = variable


def lowered(item: Any) -> Any:
    """An expression or form in index notation, with no variables and no complex operators.

    A variable must go because UFL's algorithms take all its components for its first.
    """
    return map_integrand_dags(_Unwrapper(), expand_derivatives(item))
