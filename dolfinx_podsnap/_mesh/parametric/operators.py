"""A linear problem's matrices and loads on the free dofs, as sums over its parameters' factors."""

from __future__ import annotations

from dataclasses import dataclass, replace
from functools import cached_property, partial
from typing import Any

import numpy as np
import ufl
from dolfinx import fem
from petsc4py import PETSc

from ..._dense.parametric.system import Affine, Factors
from ..forms.matrices import symmetric_part
from ..loads.ends import initial_state
from ..loads.operators import Operators, assemble
from ..parallel.blocks import Product, multiply
from ..parallel.ranks import largest
from ..parallel.workspace import Workspace
from ..statement.parameters import ranges_of
from ..statement.statement import Statement
from .placement import with_values
from .sources import joined, source_by_factor
from .splitting import FactorTable, NotAffine

# The reference lies a little off the centre, where a range that is symmetric would give zero.
_REFERENCE = 0.49
_ORTHOGONAL = 1e-11  # A lift whose mass on the free dofs is below this share of its own has none.


@dataclass(frozen=True, eq=False)
class Part:
    """One matrix of a sum. ``symmetric_part`` is the matrix itself if that is symmetric."""

    factor: int
    form: ufl.Form
    matrix: PETSc.Mat
    symmetric_part: PETSc.Mat

    @property
    def symmetric(self) -> bool:
        return self.symmetric_part is self.matrix


@dataclass(frozen=True, eq=False)
class AffineOperators:
    """The lifts are those of the reference, and do not change with the parameters.

    Attributes:
        operators: The problem at the values ``reference``. Its task holds for all values, but its
            source and actuators are superseded by ``loads``.
        loads: The `LOADS` by name, and ``"initial"``.
        dropped_source: See `Family`.
    """

    operators: Operators
    reference: np.ndarray
    factors: Factors
    mass: list[Part]
    stiffness: list[Part]
    loads: dict[str, Affine]
    dropped_source: np.ndarray

    @property
    def symmetric(self) -> bool:
        return all(part.symmetric for part in self.stiffness)

    @cached_property
    def products(self) -> dict[str, dict[int, Product]]:
        """For each matrix of a residual, what multiplies by each of its parts, by factor."""
        matrices = self.operators.matrices
        return {
            "mass": {x.factor: partial(multiply, x.matrix) for x in self.mass},
            "stiffness": {x.factor: partial(multiply, x.matrix) for x in self.stiffness},
            "transposed": {
                x.factor: partial(multiply, x.matrix, transposed=not x.symmetric)
                for x in self.stiffness
            },
            "observation": {0: partial(multiply, matrices.observation)},
            "terminal": {0: matrices.weigh_final},
        }


def assemble_affine(problem: Statement, work: Workspace, data_tol: float) -> AffineOperators:
    """Collective. Raises `NotAffine` if the problem has to be simulated for each value."""
    ranges = ranges_of(problem.parameters)
    reference = ranges.values(np.full(len(ranges), _REFERENCE))
    problem = with_values(problem, reference)
    # The source is assembled part by part below. Only the number of its pairs matters here.
    idle = problem.source if isinstance(problem.source, list) else ufl.Form([])
    operators = assemble(replace(problem, source=idle), work, data_tol)
    table = FactorTable(problem.parameters, problem.time)
    with work.report.stage("assemble"):
        mass, stiffness = (_matrix_parts(operators, table, name) for name in ("mass", "stiffness"))
        _check_lifts(operators, mass)
        loads = {name: Affine.constant(rows) for name, rows in vars(operators.loads).items()}
        loads["actuators"] = _actuators(operators, table, stiffness)
        changes = _initial_changes(operators, table, reference)
    with work.report.stage("data"):
        conduction = {part.factor: part.form for part in stiffness}
        by_factor = source_by_factor(operators, problem, table, conduction, data_tol)
        loads["source"], profiles = joined(by_factor, operators.task)
    dropped = np.zeros(len(table))
    dropped[list(by_factor)] = [load.profiles.dropped for load in by_factor.values()]
    factors = table.factors()
    theta = factors(reference)
    fixed = operators.initial - sum(theta[factor] * row for factor, row in changes.items())
    loads["initial"] = _affine({0: fixed[None]} | {q: row[None] for q, row in changes.items()})

    task = replace(operators.task, source=profiles)
    if task.outputs is not None:  # Of the source's profiles, only the Dirichlet values are read.
        known = task.outputs.by_source[: task.dirichlet_block(profiles).stop]
        by_source = np.pad(known, [(0, profiles.function.size - len(known)), (0, 0)])
        task = replace(task, outputs=replace(task.outputs, by_source=by_source))
    return AffineOperators(
        operators=replace(operators, task=task),
        reference=reference,
        factors=factors,
        mass=mass,
        stiffness=stiffness,
        loads=loads,
        dropped_source=dropped,
    )


def _affine(parts: dict[int, np.ndarray]) -> Affine:
    return Affine(np.array(list(parts)), np.array(list(parts.values())))


def _matrix_parts(operators: Operators, table: FactorTable, name: str) -> list[Part]:
    assembler, matrices = operators.assembler, operators.matrices
    forms, parts = table.split(name, assembler.pinned(matrices.forms[name])), []
    if list(forms) == [0]:
        symmetric = matrices.symmetric_stiffness if name == "stiffness" else matrices.mass
        return [Part(0, forms[0], getattr(matrices, name), symmetric)]
    for factor, form in forms.items():
        matrix = assembler.matrix(name, form)
        symmetric = symmetric_part(operators.work, matrix, by_rows=name == "stiffness")
        if name == "mass" and symmetric is not matrix:
            raise ValueError("mass must be a symmetric form for all values of the parameters.")
        parts.append(Part(factor, form, matrix, symmetric))
    return [part for part in parts if part.matrix.norm(PETSc.NormType.FROBENIUS)] or parts


def _check_lifts(operators: Operators, mass: list[Part]) -> None:
    """The lift of a Dirichlet value that varies must be M-orthogonal to the unknown, for any M."""
    embedding, comm = operators.embedding, operators.comm
    for part in mass if len(mass) > 1 and len(embedding.walls) else []:
        apply = operators.assembler.applied("mass", part.form)
        whole = operators.assembler.applied("mass", operators.matrices.forms["mass"])
        theta = operators.matrices.mass.norm() / part.matrix.norm()
        for field in map(embedding.field, embedding.walls):
            left = theta * largest(comm, np.abs(apply(field)[embedding.free]))
            if left > _ORTHOGONAL * largest(comm, np.abs(whole(field))):
                raise NotAffine


def _actuators(operators: Operators, table: FactorTable, stiffness: list[Part]) -> Affine:
    problem, assembler, free = operators.problem, operators.assembler, operators.embedding.free
    parts = {0: np.zeros_like(operators.loads.actuators)}
    for index, shape in enumerate(problem.controls):
        if isinstance(shape, fem.DirichletBC):
            lift = operators.lifts.controlled[index]
            rows = {
                x.factor: -assembler.applied("stiffness", x.form)(lift)[free] for x in stiffness
            }
        else:
            label = problem.control_label(index)
            if not isinstance(shape, ufl.Form):
                shape = assembler.for_data(shape * assembler.test * assembler.dx)
            forms = table.split(label, assembler.pinned(shape))
            rows = {0: operators.loads.actuators[index]}
            if list(forms) != [0]:
                rows = {factor: assembler.vector(label, form) for factor, form in forms.items()}
        for factor, row in rows.items():
            parts.setdefault(factor, np.zeros_like(parts[0]))[index] = row
    return _affine(parts)


def _initial_changes(
    operators: Operators, table: FactorTable, reference: np.ndarray
) -> dict[int, np.ndarray]:
    """The derivative of the unknown's initial value by each factor that it holds."""
    problem, assembler, changes = operators.problem, operators.assembler, {}
    shapes = table.split("initial", problem.initial)
    theta = table.factors()(reference)

    def projected(step: float, shape: Any) -> np.ndarray:
        # The whole stays in the expression, so that every part has its quadrature rule.
        given = problem.initial + fem.Constant(assembler.mesh, step) * shape
        changed = replace(problem, initial=given)
        return initial_state(changed, assembler, operators.matrices, operators.lifts)

    for factor in sorted(shapes.keys() - {0}):
        step, shape = float(theta[factor]) or 1.0, shapes[factor]
        changes[factor] = (projected(step, shape) - projected(-step, shape)) / (2 * step)
    return changes
