"""The degree of each integral, written into it before a form is split or anything replaced."""

from __future__ import annotations

from collections.abc import Hashable, Sequence

import numpy as np
import ufl
from ufl import classes
from ufl.algorithms import estimate_total_polynomial_degree
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.checks import is_cellwise_constant
from ufl.utils.sorting import canonicalize_metadata

from ..statement.lowering import lowered, nodes_of
from ..statement.regions import tags_of

_KEEPS_POLYNOMIALS = (
    classes.Sum,
    classes.Product,
    classes.Indexed,
    classes.IndexSum,
    classes.ComponentTensor,
    classes.ListTensor,
    classes.Restricted,
)


def estimated_degree(integral: ufl.Integral) -> int:
    """The degree that FFCx would choose, if the integral stood alone."""
    integrand = lowered(integral.integrand())
    is_affine = integral.ufl_domain().is_piecewise_linear_simplex_domain()
    geometry = 0 if is_affine else compute_integrand_scaling_factor(integral)[1]
    return int(np.max(estimate_total_polynomial_degree(integrand)) + np.max(geometry))


def names_a_rule(integral: ufl.Integral) -> bool:
    metadata = integral.metadata()
    return metadata.get("quadrature_degree", -1) >= 0 or "quadrature_points" in metadata


def with_degree(form: ufl.Form, degree: int | None = None) -> ufl.Form:
    """Give ``degree``, or else the one that DOLFINx would use, to each integral that names none."""
    if all(map(names_a_rule, form.integrals())):
        return form
    if degree is None:
        return with_shared_degrees([form])[0]
    return ufl.Form([_pinned(integral, degree) for integral in form.integrals()])


def with_shared_degrees(forms: Sequence[ufl.Form]) -> list[ufl.Form]:
    """Give each integral the degree that DOLFINx would use for it in the sum of the forms.

    That is the highest estimate among the integrals over the same region.
    """
    parts = [[one for each in form.integrals() for one in _by_tag(each)] for form in forms]
    degrees: dict[Hashable, int] = {}
    for integral in (one for part in parts for one in part if not names_a_rule(one)):
        group = _group(integral)
        degrees[group] = max(degrees.get(group, 0), estimated_degree(integral))
    return [ufl.Form([_pinned(one, degrees.get(_group(one), 0)) for one in part]) for part in parts]


def by_rule(form: ufl.Form) -> list[ufl.Form]:
    """The parts of a form to each of which DOLFINx gives one rule."""
    groups: dict[Hashable, list[ufl.Integral]] = {}
    for integral in (one for each in form.integrals() for one in _by_tag(each)):
        groups.setdefault(_group(integral), []).append(integral)
    return [ufl.Form(integrals) for integrals in groups.values()]


def is_polynomial(form: ufl.Form) -> bool:
    """Whether the estimated degree is sure to integrate the form exactly."""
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


def _group(integral: ufl.Integral) -> Hashable:
    region = (id(integral.subdomain_data()), *tags) if (tags := tags_of(integral)) else ()
    return integral.integral_type(), region, canonicalize_metadata(integral.metadata())


def _pinned(integral: ufl.Integral, degree: int) -> ufl.Integral:
    if names_a_rule(integral):
        return integral
    return integral.reconstruct(metadata={**integral.metadata(), "quadrature_degree": degree})
