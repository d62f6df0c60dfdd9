"""Choice of quadrature for the data, compilation of forms, and assembly on one space."""

from __future__ import annotations

from collections.abc import Callable, Sequence
from functools import cached_property, partial
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc

from ..parallel.ranks import largest, raise_on_all_ranks
from ..parallel.workspace import Workspace
from ..statement.compiler import for_ffcx, kernels
from ..statement.lowering import is_zero, lowered
from ..statement.quadrature import (
    MOST_DEGREE,
    by_rule,
    estimated_degree,
    is_polynomial,
    names_a_rule,
    with_degree,
    with_forced_degree,
    with_shared_degrees,
)
from ..statement.regions import Listed, with_listed_regions
from .embedding import Embedding

# A shape's degree is lowered until the mesh has at most this many quadrature points.
_POINT_BUDGET = 2_000_000
# Two rules give the same matrix if the relative difference is below this round-off level.
_SAME_MATRIX = 1e-12


def substitute(form: ufl.Form, *values: Any) -> ufl.Form:
    """Replace the form's last arguments by ``values``: the trial function comes last."""
    if form.empty():
        return form
    return ufl.replace(form, dict(zip(form.arguments()[-len(values) :], values)))


class NotFinite(ValueError):
    """A NaN or an infinity was assembled or sampled. It is raised on every rank."""


def not_finite(name: str) -> NotFinite:
    return NotFinite(f"{name} has values that are not finite (NaN or infinity).")


class Assembler:
    """Compiles and assembles forms on one space. Every method is collective.

    Each ``name`` is the user's argument that an error message is to blame. ``degree`` is the
    problem's ``quadrature_degree``, for data that are not given as forms.
    """

    def __init__(self, work: Workspace, embedding: Embedding, degree: int | None = None) -> None:
        self.work, self.embedding, self.comm = work, embedding, embedding.comm
        embedding.jit_options = work.jit_options
        self.space, self.mesh = embedding.space, embedding.space.mesh
        self._degree = work.form_compiler_options.get("quadrature_degree", degree)
        self.trial, self.test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.dx = ufl.Measure("dx", domain=self.mesh)
        self.cells: int = self.mesh.topology.index_map(self.mesh.topology.dim).size_global

    def pinned(self, form: ufl.Form) -> ufl.Form:
        """Write its quadrature rule into each integral, so that later algebra cannot change it."""
        return with_forced_degree(form, self.work.form_compiler_options.get("quadrature_degree"))

    def data_degree(self, form: ufl.Form) -> int:
        """Return the degree for a form that the library has made from a user's expression."""
        return self._affordable(max(map(estimated_degree, form.integrals()), default=0))

    def _affordable(self, estimate: int) -> int:
        """Lower UFL's estimate to fit the mesh, but not below 2k + 2 for elements of degree k."""
        if self._degree is not None:
            return int(self._degree)
        degree = min(estimate, MOST_DEGREE)
        least = 2 * self.space.ufl_element().embedded_superdegree + 2
        while degree > least and self.cells * self.points(degree) > _POINT_BUDGET:
            degree -= 1
        return degree

    def for_data(self, form: ufl.Form) -> ufl.Form:
        """Write the `data_degree` into each integral that names no rule."""
        return with_degree(form, self.data_degree(form))

    def terms_of_a_sum(self, items: Sequence[Any]) -> list[ufl.Form]:
        """Turn expressions and linear forms into linear forms, each with the rule of their sum."""
        forms = [i if isinstance(i, ufl.Form) else i * self.test * self.dx for i in items]
        if "quadrature_degree" in self.work.form_compiler_options:
            return [self.pinned(form) for form in forms]
        shared = with_shared_degrees(forms)
        for index, (item, form) in enumerate(zip(items, forms)):
            if not isinstance(item, ufl.Form) and not form.empty():
                estimate = shared[index].integrals()[0].metadata().get("quadrature_degree", 0)
                shared[index] = with_degree(form, self._affordable(estimate))
        return shared

    def product_for(self, name: str, form: ufl.Form, *fields: Any) -> ufl.Form:
        """Choose one rule for a bilinear form c, for the loads c(f, v) and for the squares c(f, f).

        With one rule, c(y - f, y - f) is a true square. The rule is the form's own, unless the
        ``fields`` f need a finer one and that gives the same matrix.
        """
        integrals = []
        for part in by_rule(form):
            chosen = self.pinned(part)
            own = chosen.integrals()[0].metadata().get("quadrature_degree")
            if own is not None and not names_a_rule(part.integrals()[0]):
                wanted = max((self._field_degree(part, field) for field in fields), default=0)
                finer = with_degree(part, wanted)
                if wanted > own and (is_polynomial(part) or self._same_matrix(name, chosen, finer)):
                    chosen = finer
            integrals += chosen.integrals()
        return ufl.Form(integrals)

    def plain_product(self, *fields: Any) -> ufl.Form:
        """Apply `product_for` to the L² inner product."""
        return self.product_for("V", self.trial * self.test * self.dx, *fields)

    def _field_degree(self, form: ufl.Form, field: Any) -> int:
        # Any rule that is exact for the square of a polynomial gives the same load.
        twice = is_polynomial(field * self.dx)
        return self.data_degree(substitute(form, *[self.anchored(field)] * (1 + twice)))

    def _same_matrix(self, name: str, one: ufl.Form, other: ufl.Form) -> bool:
        """Tell whether two bilinear forms agree to round-off on one random vector."""
        noise, pick = self.embedding.lift.copy(), fem.Constant(self.mesh, np.zeros(2))
        noise.x.array[:] = np.random.default_rng(self.comm.rank).uniform(-1, 1, len(noise.x.array))
        noise.x.scatter_forward()
        assemble = self.vectors(name, substitute(pick[0] * one + pick[1] * other, noise))
        sizes = []
        for pick.value in ([1, 0], [1, -1]):
            sizes.append(largest(self.comm, np.abs(assemble())))
        return sizes[1] <= _SAME_MATRIX * sizes[0]

    def anchored(self, shape: Any) -> Any:
        """Turn a literal into a ``Constant``. UFL cannot take the gradient of what has no mesh."""
        if isinstance(shape, ufl.classes.ConstantValue):
            return fem.Constant(self.mesh, float(shape))
        return shape

    def points(self, degree: int) -> int:
        """Return the number of quadrature points in one cell."""
        return len(basix.make_quadrature(self.mesh.basix_cell(), degree)[1])

    def compile(self, form: ufl.Form) -> list[fem.Form]:
        """Compile the form as a sum of `kernels`. The list is empty if the form is zero."""
        return [
            fem.form(with_listed_regions(part), **self._compiler_options())
            for part in self._prepared(form)
        ]

    def unbound(self, numbered: ufl.Form, others: ufl.Form) -> Callable[[Listed], list[fem.Form]]:
        """Compile a linear form once, and return a function that binds it to lists of entities.

        The regions of ``numbered`` are those of the later call. The integrals in ``others`` must
        be of other types, and keep their regions.
        """
        others = with_listed_regions(others)
        fixed = {part.integral_type(): part.subdomain_data() for part in others.integrals()}
        parts = [
            (part, fem.compile_form(self.comm, part, **self._compiler_options()))
            for part in self._prepared(numbered + others)
        ]

        def bound(part: ufl.Form, code: Any, listed: Listed) -> fem.Form:
            used = {(each.integral_type(), each.subdomain_id()) for each in part.integrals()}
            regions = {
                fem.IntegralType[kind]: [pair for pair in pairs if (kind, pair[0]) in used]
                for kind, pairs in (fixed | listed).items()
            }
            coefficients = {item: item for item in part.coefficients()}
            constants = {item: item for item in part.constants()}
            return fem.create_form(code, [self.space], self.mesh, regions, coefficients, constants)

        return lambda listed: [bound(part, code, listed) for part, code in parts]

    def _prepared(self, form: ufl.Form) -> list[ufl.Form]:
        if is_zero(form := lowered(form)):
            return []
        return [for_ffcx(part, self.mesh) for part in kernels(self.pinned(form))]

    def _compiler_options(self) -> dict[str, Any]:
        """Return copies of the options, since DOLFINx writes into them."""
        return {
            "form_compiler_options": {**self.work.form_compiler_options, "scalar_type": np.float64},
            "jit_options": dict(self.work.jit_options),
        }

    def assembled(self, name: str, compiled: list[fem.Form], count: bool = True) -> np.ndarray:
        """Assemble a compiled linear form on all the dofs that this rank owns."""
        work = self._work_vector
        work.array[:] = 0
        for kernel in compiled:
            fem.assemble_vector(work.array, kernel)
        if compiled:
            work.scatter_reverse(la.InsertMode.add)
            self.work.report.counts["assemblies"] += count
        values = work.array[: self.embedding.owned].copy()
        if not self.comm.allreduce(np.isfinite(values).all(), op=MPI.LAND):
            raise not_finite(name)
        return values

    def vectors(self, name: str, form: ufl.Form, count: bool = True) -> Callable[[], np.ndarray]:
        """Compile a linear form, and return a function that assembles it on the owned dofs."""
        return partial(self.assembled, name, self.compile(form), count)

    def vector(self, name: str, form: ufl.Form) -> np.ndarray:
        """Assemble a linear form on the free dofs."""
        return self.vectors(name, form)()[self.embedding.free]

    def applied(self, name: str, form: ufl.Form) -> Callable[[fem.Function], np.ndarray]:
        """Return a function that multiplies a field by the form's matrix, on the owned dofs."""
        operand = self.embedding.lift.copy()
        assemble = self.vectors(name, substitute(self.pinned(form), operand))

        def apply(field: fem.Function) -> np.ndarray:
            operand.x.array[:] = field.x.array
            return assemble()

        return apply

    def scalars(self, name: str, form: ufl.Form) -> Callable[..., np.ndarray]:
        """Compile a functional, and return ``assemble(apply, settings)``.

        That function calls ``apply(setting)`` and assembles, once for each of the settings.
        """
        compiled = self.compile(form)

        def assemble(apply: Callable[[Any], Any], settings: Any) -> np.ndarray:
            values = np.zeros(len(settings))
            with raise_on_all_ranks(self.comm):
                for index, setting in enumerate(settings if compiled else ()):
                    apply(setting)
                    values[index] = sum(map(fem.assemble_scalar, compiled))
                    self.work.report.counts["assemblies"] += 1
            self.comm.Allreduce(MPI.IN_PLACE, values)
            if not np.isfinite(values).all():
                raise not_finite(name)
            return values

        return assemble

    def scalar(self, name: str, form: ufl.Form) -> float:
        return float(self.scalars(name, form)(lambda _: None, [None])[0])

    def matrix(self, name: str, form: ufl.Form) -> PETSc.Mat:
        """Assemble the matrix on the free dofs. The workspace owns it."""
        whole = self.whole_matrix(form)
        try:
            self.work.report.counts["assemblies"] += 1
            matrix = self.work.own(whole.createSubMatrix(self._free_set, self._free_set))
        finally:
            whole.destroy()
        if not np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
            raise not_finite(name)
        return matrix

    def whole_matrix(self, form: ufl.Form) -> PETSc.Mat:
        """Assemble the matrix on all the dofs. The caller must destroy it."""
        compiled = self.compile(form) or self.compile(
            fem.Constant(self.mesh, 0.0) * self.trial * self.test * self.dx
        )
        whole, *others = (fem_petsc.assemble_matrix(kernel) for kernel in compiled)
        whole.assemble()
        for other in others:
            other.assemble()
            whole.axpy(1.0, other, PETSc.Mat.Structure.DIFFERENT)
            other.destroy()
        return whole

    @cached_property
    def _work_vector(self) -> la.Vector:
        return self.embedding.lift.copy().x

    @cached_property
    def _free_set(self) -> PETSc.IS:
        dofmap = self.space.dofmap
        indices = self.embedding.free + dofmap.index_map.local_range[0] * dofmap.index_map_bs
        return self.work.own(PETSc.IS().createGeneral(indices.astype(PETSc.IntType), self.comm))
