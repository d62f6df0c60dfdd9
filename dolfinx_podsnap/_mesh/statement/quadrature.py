"""The quadrature rule of each integral.

UFL estimates a degree from the whole integrand over a region, so the rule would change whenever
terms are split, merged or replaced. It is therefore written into each integral before any algebra.
"""

from __future__ import annotations

from collections.abc import Hashable, Sequence
from typing import Any

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms.analysis import extract_coefficients
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.algorithms.estimate_degrees import SumDegreeEstimator
from ufl.checks import is_cellwise_constant
from ufl.corealg.map_dag import map_expr_dag
from ufl.utils.sorting import canonicalize_metadata

from .lookup import Tabulated
from .lowering import lowered, nodes_of
from .regions import tags_of

MOST_DEGREE = 30  # A shape gets no more: UFL's estimate grows without end in nested functions.
_DEFAULT = "degree_is_default"  # the key in an integral's metadata that `with_default_degree` sets
_KEEPS_POLYNOMIALS = (
    classes.Sum,
    classes.Product,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Restricted,
)


class _DegreeEstimator(SumDegreeEstimator):
    """Gives a table the degree that UFL gives its tree of conditionals."""

    def math_function(self, node: classes.Expr, degree: int) -> int:
        if isinstance(node, Tabulated):
            return node.table.degree * degree
        return super().math_function(node, degree)


def estimated_degree(integral: ufl.Integral) -> int:
    """Return the degree that FFCx would choose if the integral stood alone."""
    integrand = lowered(integral.integrand())
    is_affine = integral.ufl_domain().is_piecewise_linear_simplex_domain()
    geometry = 0 if is_affine else compute_integrand_scaling_factor(integral)[1]
    return int(np.max(map_expr_dag(_DegreeEstimator(1, {}), integrand)) + np.max(geometry))


def names_a_rule(integral: ufl.Integral) -> bool:
    metadata = integral.metadata()
    return metadata.get("quadrature_degree", -1) >= 0 or "quadrature_points" in metadata


def with_degree(form: ufl.Form, degree: int | None = None) -> ufl.Form:
    """Give ``degree``, or else the one that DOLFINx would use, to each integral that names none."""
    form = _with_element_rules(form)
    if all(map(names_a_rule, form.integrals())):
        return form
    if degree is None:
        return with_shared_degrees([form])[0]
    return ufl.Form([_pinned(integral, degree) for integral in form.integrals()])


def with_default_degree(form: ufl.Form, degree: int | None = None) -> ufl.Form:
    """Act as `with_degree`, before it is known whether a call's options will force a degree."""
    parts = [one for each in _with_element_rules(form).integrals() for one in _by_tag(each)]
    marked = [one if names_a_rule(one) else _with_metadata(one, {_DEFAULT: 1}) for one in parts]
    return with_degree(ufl.Form(marked), degree)


def with_forced_degree(form: ufl.Form, degree: int | None) -> ufl.Form:
    """Act as `with_degree`, and let ``degree`` replace those that `with_default_degree` gave."""

    def settled(integral: ufl.Integral) -> ufl.Integral:
        metadata = dict(integral.metadata())
        if metadata.pop(_DEFAULT, None) and degree is not None:
            metadata["quadrature_degree"] = degree
        return integral.reconstruct(metadata=metadata)

    if any(_DEFAULT in integral.metadata() for integral in form.integrals()):
        form = ufl.Form([settled(integral) for integral in form.integrals()])
    return with_degree(form, degree)


def with_shared_degrees(forms: Sequence[ufl.Form]) -> list[ufl.Form]:
    """Give each integral the degree that DOLFINx would use for it in the sum of the forms.

    That is the highest estimate among the integrals over the same region.
    """
    forms = [_with_element_rules(form) for form in forms]
    parts = [[one for each in form.integrals() for one in _by_tag(each)] for form in forms]
    degrees: dict[Hashable, int] = {}
    for integral in (one for part in parts for one in part if not names_a_rule(one)):
        group = _group(integral)
        degrees[group] = max(degrees.get(group, 0), estimated_degree(integral))
    return [ufl.Form([_pinned(one, degrees.get(_group(one), 0)) for one in part]) for part in parts]


def by_rule(form: ufl.Form) -> list[ufl.Form]:
    """Split a form into parts that each have one region and one rule."""
    groups: dict[Hashable, list[ufl.Integral]] = {}
    for integral in (one for each in form.integrals() for one in _by_tag(each)):
        groups.setdefault(_group(integral), []).append(integral)
    return [ufl.Form(integrals) for integrals in groups.values()]


def is_polynomial(form: ufl.Form) -> bool:
    """Tell whether the estimated degree is sure to integrate the form exactly."""
    affine = all(domain.is_piecewise_linear_simplex_domain() for domain in form.ufl_domains())
    varying: set[classes.Expr] = set()
    for node in (node for part in form.integrals() for node in nodes_of(lowered(part.integrand()))):
        varies = [operand in varying for operand in node.ufl_operands]
        if any(varies) and not _keeps_polynomials(node, varies, affine):
            return False
        is_metric = isinstance(node, classes.GeometricQuantity)
        if is_metric and not affine and not isinstance(node, classes.SpatialCoordinate):
            return False
        if any(varies) or (node._ufl_is_terminal_ and not is_cellwise_constant(node)):
            varying.add(node)
    return True


def _keeps_polynomials(node: classes.Expr, varies: list[bool], affine: bool) -> bool:
    if isinstance(node, classes.Division):
        return not varies[1]
    if isinstance(node, classes.Power):
        exponent = node.ufl_operands[1]
        return isinstance(exponent, classes.IntValue) and exponent.value() >= 0
    if isinstance(node, classes.Conditional):
        return not varies[0]
    return affine if isinstance(node, classes.Grad) else isinstance(node, _KEEPS_POLYNOMIALS)


def _by_tag(integral: ufl.Integral) -> list[ufl.Integral]:
    if len(tags := tags_of(integral)) < 2 or names_a_rule(integral):
        return [integral]
    return [integral.reconstruct(subdomain_id=tag) for tag in tags]


def region_of(integral: ufl.Integral) -> Hashable:
    """Identify the cells or facets over which the integral runs."""
    tags = tags_of(integral)
    return (integral.integral_type(), id(integral.subdomain_data()) if tags else None, *tags)


def rule_of(integral: ufl.Integral) -> Hashable:
    return canonicalize_metadata(integral.metadata())


def _group(integral: ufl.Integral) -> Hashable:
    """UFL adds up the integrands of the integrals that agree in this."""
    return region_of(integral), rule_of(integral)


def _with_element_rules(form: ufl.Form) -> ufl.Form:
    """A ``Function`` of a quadrature element sets the rule of its group, as it does in FFCx."""
    if not any(each.ufl_element().has_custom_quadrature for each in form.coefficients()):
        return form
    integrals = []
    for part in by_rule(form):
        elements = (each.ufl_element() for each in extract_coefficients(part))
        rule = {}
        if element := next((each for each in elements if each.has_custom_quadrature), None):
            points, weights = element.custom_quadrature()
            rule = {
                "quadrature_rule": "custom",
                "quadrature_points": points,
                "quadrature_weights": weights,
            }
        integrals += [_with_metadata(integral, rule) for integral in part.integrals()]
    return ufl.Form(integrals)


def _pinned(integral: ufl.Integral, degree: int) -> ufl.Integral:
    if names_a_rule(integral):
        return integral
    return _with_metadata(integral, {"quadrature_degree": degree})


def _with_metadata(integral: ufl.Integral, entries: dict[str, Any]) -> ufl.Integral:
    return integral.reconstruct(metadata={**integral.metadata(), **entries})
