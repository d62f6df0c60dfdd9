"""Checks of the UFL and DOLFINx objects in which a problem is stated."""

from __future__ import annotations

import warnings
from dataclasses import dataclass, field
from typing import Any

from mpi4py import MPI  # noqa: F401

import basix
import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc
from ufl.algorithms.analysis import extract_arguments, extract_coefficients, extract_type
from ufl.algorithms.check_arities import ArityMismatch, check_form_arity
from ufl.domain import extract_domains

from ..._dense.time.series import TimeSeries, check_profile, holds_functions, series_breaks
from ..._util import checks
from .lowering import holds, is_zero, lowered, with_shallow_sums, with_tables
from .regions import check_regions

_CONSTANT_PARTS = {
    "stiffness": "That belongs in source: for h*(y - y_air)*v*ds, put h*y*v*ds in stiffness and "
    "h*y_air*v*ds in source.",
    "observation": "That belongs in target: for (y - y_d)*v*dx, give y*v*dx and target=y_d.",
    "mass": "A constant has no rate of change, so leave it out.",
}


def check_space(name: str, space: Any) -> None:
    if np.issubdtype(PETSc.ScalarType, np.complexfloating):
        raise ValueError("This PETSc is complex, but the method needs a build with real scalars.")
    if not isinstance(space, fem.FunctionSpace):
        raise TypeError(f"{name} must be a dolfinx.fem.FunctionSpace, not {type(space).__name__}.")
    if space.mesh.geometry.x.dtype != np.float64 or np.dtype(PETSc.ScalarType) != np.float64:
        raise ValueError(f"{name} must be in double precision, as must PETSc.")


def check_state_space(space: Any) -> None:
    check_space("V", space)
    element = space.ufl_element()
    if element.is_mixed or tuple(space.value_shape) != () or len(space.component()):
        raise ValueError("V must be a scalar space of its own, not a vector, mixed or sub-space.")
    if element.discontinuous or element.degree == 0:
        raise ValueError("V must be a continuous Lagrange space, not a discontinuous one.")
    if element.element_family != basix.ElementFamily.P:
        raise ValueError(f"V must be a continuous Lagrange space, not {element.family_name}.")


def is_form(value: Any) -> bool:
    return isinstance(value, ufl.BaseForm) and not hasattr(value, "ufl_shape")


@dataclass(frozen=True)
class Wall:
    """A Dirichlet condition, and the profile that multiplies it, or None if it is constant."""

    label: str
    bc: fem.DirichletBC
    profile: Any = None


@dataclass(frozen=True)
class Reader:
    """Turns each kind of argument into its one internal form, or says what is wrong with it."""

    space: fem.FunctionSpace
    time: fem.Constant | None
    span: np.ndarray
    _forms: dict[str, ufl.Form] = field(default_factory=dict)

    def expression(self, name: str, value: Any) -> ufl.core.expr.Expr:
        if checks.is_number(value):
            return fem.Constant(self.space.mesh, checks.number(name, value))
        if not isinstance(value, ufl.core.expr.Expr):
            raise TypeError(
                f"{name} must be a number, a UFL expression or a Function, "
                f"not {type(value).__name__}."
            )
        if isinstance(value, ufl.classes.Condition):
            raise TypeError(f"{name} is a condition; wrap it as ufl.conditional(..., 1.0, 0.0).")
        if value.ufl_shape or value.ufl_free_indices:
            raise ValueError(f"{name} must be scalar, but has shape {value.ufl_shape}.")
        value = with_shallow_sums(with_tables(value))
        if extract_arguments(value):
            raise ValueError(f"{name} holds a test or trial function but is not a form.")
        self._check_origin(name, value)
        # A literal belongs to no mesh, so UFL could not integrate or differentiate it.
        return value if extract_domains(value) else self.expression(name, float(value))

    def form(self, name: str, value: Any, rank: int) -> ufl.Form:
        """Check and lower a form of this rank on V. Zero becomes a form without integrals."""
        kind = "linear" if rank == 1 else "bilinear"
        if isinstance(value, ufl.ZeroBaseForm) or (checks.is_number(value) and value == 0):
            return ufl.Form([])
        if not isinstance(value, ufl.Form):
            raise TypeError(f"{name} must be a {kind} UFL form, not {type(value).__name__}.")
        if is_zero(value):
            return ufl.Form([])
        value = with_shallow_sums(with_tables(value))
        self._check_origin(name, value)
        try:
            arguments = value.arguments()
        except ValueError:  # UFL's complaint about two test or two trial spaces
            raise ValueError(f"The test and trial functions of {name} must belong to V.") from None
        if [argument.number() for argument in arguments] != list(range(rank)):
            advice = " Write what it is linear in with the trial function, as in k(state) grad(y)."
            raise ValueError(
                f"{name} must be a {kind} form, but has {len(arguments)} arguments."
                + advice * (rank == 2 and len(arguments) == 1)
            )
        if any(argument.ufl_function_space() != self.space for argument in arguments):
            raise ValueError(f"The test and trial functions of {name} must belong to V.")
        value = lowered(value)
        if is_zero(value):
            return ufl.Form([])
        try:
            check_form_arity(value, arguments)
        except (ArityMismatch, ValueError) as error:  # older UFL fails to word its complaint
            raise ValueError(
                f"{name} must be a {kind} form{_advice(name, value, arguments) or f': {error}'}"
            ) from None
        self._forms[name] = value
        return value

    def shape(self, name: str, value: Any, *, may_be_form: bool) -> Any:
        if may_be_form and is_form(value):
            return self.form(name, value, 1)
        return self.expression(name, value)

    def steady(self, name: str, item: Any) -> Any:
        """Return the item, after checking that it does not depend on time."""
        if holds(item, self.time):
            raise ValueError(f"{name} contains time, but the method needs it constant in time.")
        return item

    def datum(self, name: str, value: Any, *, may_be_form: bool) -> Any:
        """Read an expression, a linear form, a series of Functions or a list of pairs."""
        if value is None:
            return []
        if isinstance(value, TimeSeries):
            if not holds_functions(value):
                return self.datum(name, [(value, 1.0)], may_be_form=may_be_form)
            series_breaks(name, value, self.span)
            first = self.expression(name, value.values[0])
            if any(sample.function_space != first.function_space for sample in value.values):
                raise ValueError(f"The Functions in the TimeSeries of {name} must share a space.")
            return value
        if not isinstance(value, list | tuple):
            return self.shape(name, value, may_be_form=may_be_form)
        pairs = []
        for index, pair in enumerate(value):
            if not isinstance(pair, list | tuple) or len(pair) != 2:
                raise TypeError(f"{name} as a list must hold (profile, shape) pairs.")
            check_profile(f"The profile of {name}[{index}]", pair[0], self.span)
            label = f"The shape of {name}[{index}]"
            shape = self.shape(label, pair[1], may_be_form=may_be_form)
            pairs.append((pair[0], self.steady(label, shape)))
        return pairs

    def wall(self, name: str, bc: fem.DirichletBC) -> fem.DirichletBC:
        if not _cpp(self.space).contains(_cpp(bc.function_space)):
            raise ValueError(f"{name} belongs to another space or mesh than V.")
        value = getattr(bc.g, "value", None)
        clock = () if self.time is None else self.time.value
        if value is not None and np.shares_memory(value, clock):
            raise ValueError(
                f"The wall value of {name} contains time. Give a time-dependent value as a "
                "(profile, DirichletBC) pair in bcs."
            )
        return bc

    def walls(self, bcs: Any) -> list[Wall]:
        bcs = [] if bcs is None else list(bcs) if isinstance(bcs, list | tuple) else [bcs]
        walls = []
        for index, entry in enumerate(bcs):
            name, is_pair = f"bcs[{index}]", isinstance(entry, list | tuple) and len(entry) == 2
            profile, bc = entry if is_pair else (None, entry)
            if not isinstance(bc, fem.DirichletBC) or isinstance(profile, fem.DirichletBC):
                raise TypeError(
                    "bcs must be a list of DirichletBC and of (profile, DirichletBC) pairs, but "
                    f"{name} is of type {type(entry).__name__}."
                )
            if is_pair:
                check_profile(f"The profile of {name}", profile, self.span)
            walls.append(Wall(name, self.wall(name, bc), profile))
        return walls

    def check_coverage(self, walls: list[Wall]) -> None:
        """Report each Dirichlet condition, and each tag read so far, that is empty. Collective."""
        for name, form in self._forms.items():
            check_regions(name, form, self.space.mesh)
        for wall in walls:
            if not self.space.mesh.comm.allreduce(len(wall.bc.dof_indices()[0])):
                warnings.warn(f"{wall.label} holds no dof; is its tag absent?", stacklevel=3)

    def _check_origin(self, name: str, item: Any) -> None:
        mesh = self.space.mesh
        domains = item.ufl_domains() if isinstance(item, ufl.Form) else ()
        parts = [i.integrand() for i in item.integrals()] if domains else [item]
        domains = {*domains, *(domain for part in parts for domain in extract_domains(part))}
        for constant in extract_type(item, ufl.Constant):
            if constant.ufl_domain() != mesh.ufl_domain():
                raise ValueError(f"{name} holds a Constant that belongs to another mesh than V.")
            is_real = isinstance(constant, fem.Constant) and constant.dtype == np.float64
            if not is_real and constant is not self.time:
                raise TypeError(f"{name} holds a Constant that is not a DOLFINx one of float64.")
        if any(domain != mesh.ufl_domain() for domain in domains):
            raise ValueError(f"{name} belongs to another mesh than V.")
        for part in item.integrals() if isinstance(item, ufl.Form) else ():
            self._check_tags(name, part.integral_type(), part.subdomain_data())
        if any(extract_type(part, ufl.classes.ComplexValue) for part in parts):
            raise ValueError(f"{name} holds a complex number, but must be real.")
        for function in extract_coefficients(item):
            if not isinstance(function, fem.Function) or function.x.array.dtype != np.float64:
                raise TypeError(f"{name} holds a coefficient that is not a real DOLFINx Function.")

    def _check_tags(self, name: str, kind: str, tags: Any) -> None:
        if not hasattr(tags, "topology"):
            return
        topology = self.space.mesh.topology
        if _cpp(tags.topology) is not _cpp(topology):
            raise ValueError(f"The tags in {name} belong to another mesh than V.")
        wanted = topology.dim - {"cell": 0, "ridge": 2, "vertex": topology.dim}.get(kind, 1)
        if tags.dim != wanted:
            raise ValueError(
                f"The tags in {name} mark entities of dimension {tags.dim}, but their measure "
                f"needs dimension {wanted}."
            )


def _advice(name: str, form: ufl.Form, arguments: Any) -> str:
    """If the form is affine, say in which argument its part without a trial function belongs."""
    if name not in _CONSTANT_PARTS:
        return ""
    try:
        check_form_arity(ufl.lhs(form), arguments)
        check_form_arity(constant := ufl.rhs(form), arguments[:1])
    except (ArityMismatch, ValueError):
        return ""
    return "" if is_zero(constant) else f", but has a constant part. {_CONSTANT_PARTS[name]}"


def _cpp(item: Any) -> Any:
    return getattr(item, "_cpp_object", item)
