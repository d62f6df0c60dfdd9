"""Compiling forms once, choosing their quadrature, and assembling them on the free dofs."""

from __future__ import annotations

from collections.abc import Callable
from functools import cached_property
from typing import Any

from mpi4py import MPI

import basix
import numpy as np
import ufl
from dolfinx import fem, la
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc
from ufl.algorithms import estimate_total_polynomial_degree, expand_derivatives
from ufl.algorithms.analysis import extract_type
from ufl.algorithms.apply_integral_scaling import compute_integrand_scaling_factor
from ufl.corealg.traversal import unique_pre_traversal

from .._parallel.ranks import together
from .._parallel.workspace import Workspace
from .._problem.regions import with_listed_regions
from .embedding import Embedding

_POINT_BUDGET = 2_000_000  # quadrature points in the mesh, past which the degree is lowered


def estimated_degree(integral: ufl.Integral) -> int:
    """The degree that FFCx would choose."""
    integrand = expand_derivatives(integral.integrand())
    geometry = compute_integrand_scaling_factor(integral)[1]
    return int(np.max(estimate_total_polynomial_degree(integrand)) + np.max(geometry))


def with_degree(form: ufl.Form, degree: int | None = None) -> ufl.Form:
    """Give ``degree``, or else UFL's estimate, to each integral that names none."""

    def pinned(integral: ufl.Integral) -> ufl.Integral:
        metadata = integral.metadata()
        if metadata.get("quadrature_degree", -1) >= 0 or "quadrature_points" in metadata:
            return integral
        chosen = estimated_degree(integral) if degree is None else degree
        return integral.reconstruct(metadata={**metadata, "quadrature_degree": chosen})

    return ufl.Form([pinned(integral) for integral in form.integrals()])


def substitute(form: ufl.Form, *values: Any) -> ufl.Form:
    """The form with its last arguments replaced by ``values``."""
    if form.empty():
        return form
    return ufl.replace(form, dict(zip(form.arguments()[-len(values) :], values)))


def not_finite(name: str) -> ValueError:
    return ValueError(f"{name} has values that are not finite (NaN or infinity).")


class Assembler:
    """Assembles on one space. Every method is collective."""

    def __init__(self, work: Workspace, embedding: Embedding, degree: int | None = None) -> None:
        self.work, self.embedding, self.comm = work, embedding, embedding.comm
        self.space, self.mesh = embedding.space, embedding.space.mesh
        self._degree = work.form_compiler_options.get("quadrature_degree", degree)
        self.trial, self.test = ufl.TrialFunction(self.space), ufl.TestFunction(self.space)
        self.dx = ufl.Measure("dx", domain=self.mesh)
        self.cells: int = self.mesh.topology.index_map(self.mesh.topology.dim).size_global

    def pinned(self, form: ufl.Form) -> ufl.Form:
        """One of the user's forms, with its own degrees written into it."""
        return with_degree(form, self.work.form_compiler_options.get("quadrature_degree"))

    def data_degree(self, form: ufl.Form) -> int:
        """UFL's estimate, within what the mesh can afford but never below 2k + 2."""
        if self._degree is not None:
            return int(self._degree)
        degree = min(max(map(estimated_degree, form.integrals()), default=0), 30)
        least = 2 * self.space.ufl_element().embedded_superdegree + 2
        while degree > least and self.cells * self._points(degree) > _POINT_BUDGET:
            degree -= 1
        return degree

    def for_data(self, form: ufl.Form) -> ufl.Form:
        return with_degree(form, self.data_degree(form))

    def _points(self, degree: int) -> int:
        return len(basix.make_quadrature(self.mesh.basix_cell(), degree)[1])

    def compile(self, form: ufl.Form) -> fem.Form | None:
        """The compiled form, or None if it is identically zero."""
        form = expand_derivatives(form) if not form.empty() else form
        if all(isinstance(part.integrand(), ufl.classes.Zero) for part in form.integrals()):
            return None
        return fem.form(
            with_listed_regions(self._without_literals(self.pinned(form))),
            form_compiler_options=dict(self.work.form_compiler_options),
            jit_options=dict(self.work.jit_options),
        )

    def _without_literals(self, form: ufl.Form) -> ufl.Form:
        """Turn floats into Constants, so that shapes that differ only in them share their code."""
        fixed = ufl.classes.Power, ufl.classes.BesselFunction
        kept = {operand for kind in fixed for node in extract_type(form, kind)
                for operand in node.ufl_operands}  # fmt: skip
        nodes = (n for part in form.integrals() for n in unique_pre_traversal(part.integrand()))
        floats = [n for n in nodes if isinstance(n, ufl.classes.FloatValue) and n not in kept]
        constants = {node: fem.Constant(self.mesh, float(node)) for node in floats}
        return ufl.replace(form, constants) if constants else form

    def vectors(self, name: str, form: ufl.Form) -> Callable[[], np.ndarray]:
        """A function that assembles the form afresh, on all the dofs that this rank owns."""
        compiled, work = self.compile(form), self._work_vector

        def assemble() -> np.ndarray:
            work.array[:] = 0
            if compiled is not None:
                fem.assemble_vector(work.array, compiled)
                work.scatter_reverse(la.InsertMode.add)
                self.work.report.counts["assemblies"] += 1
            values = work.array[: self.embedding.owned].copy()
            if not self.comm.allreduce(np.isfinite(values).all(), op=MPI.LAND):
                raise not_finite(name)
            return values

        return assemble

    def vector(self, name: str, form: ufl.Form) -> np.ndarray:
        return self.vectors(name, form)()[self.embedding.free]

    def scalars(self, name: str, form: ufl.Form) -> Callable[..., np.ndarray]:
        """A function that assembles the form once for each setting, after applying it."""
        compiled = self.compile(form)

        def assemble(apply: Callable[[Any], Any], settings: Any, count: bool = True) -> np.ndarray:
            values = np.zeros(len(settings))
            with together(self.comm):
                for index, setting in enumerate(settings if compiled is not None else ()):
                    apply(setting)
                    values[index] = fem.assemble_scalar(compiled)
                    self.work.report.counts["assemblies"] += count
            self.comm.Allreduce(MPI.IN_PLACE, values)
            if not np.isfinite(values).all():
                raise not_finite(name)
            return values

        return assemble

    def scalar(self, name: str, form: ufl.Form) -> float:
        return float(self.scalars(name, form)(lambda _: None, [None])[0])

    def matrix(self, name: str, form: ufl.Form) -> PETSc.Mat:
        """The matrix on the free dofs, owned by the workspace."""
        compiled = self.compile(form)
        if compiled is None:
            compiled = self.compile(fem.Constant(self.mesh, 0.0) * self.trial * self.test * self.dx)
        whole = fem_petsc.assemble_matrix(compiled)
        try:
            whole.assemble()
            self.work.report.counts["assemblies"] += 1
            matrix = self.work.own(whole.createSubMatrix(self._free_set, self._free_set))
        finally:
            whole.destroy()
        if not np.isfinite(matrix.norm(PETSc.NormType.FROBENIUS)):
            raise not_finite(name)
        return matrix

    @cached_property
    def _work_vector(self) -> la.Vector:
        return self.embedding.lift.copy().x

    @cached_property
    def _free_set(self) -> PETSc.IS:
        dofmap = self.space.dofmap
        indices = self.embedding.free + dofmap.index_map.local_range[0] * dofmap.index_map_bs
        return self.work.own(PETSc.IS().createGeneral(indices.astype(PETSc.IntType), self.comm))
