"""The equations with their coefficients held fixed, which turn a residual into a correction."""

from __future__ import annotations

import numpy as np
import ufl
from petsc4py import PETSc
from ufl.algorithms.map_integrands import map_integrands

from ..._dense.nonlinear.terms import StageData
from ..._util.errors import ConvergenceError
from ..parallel.blocks import diagonal, multiply
from ..parallel.matrices import combination
from ..parallel.ranks import total
from ..solvers.resolvents import Resolvents
from ..statement.lowering import lowered
from .mesh_problem import MeshProblem

# The shifts are σ_k = _FIRST_SHIFT * _RATIO**k / T for k < _RUNGS, and k is called the rung. Each
# serves the rates within a factor √_RATIO ≈ 7 of it.
_FIRST_SHIFT, _RATIO, _RUNGS = 10.0, 50.0, 4


class FrozenJacobian:
    """``A + σM`` for a few shifts σ, with A and M the means over some instants. Collective.

    A has the part of the sources' slope that takes heat away, as radiation does.

    Attributes:
        weights: One over the diagonal, for the lowest σ.
    """

    def __init__(self, problem: MeshProblem, at: StageData, basis: np.ndarray | None) -> None:
        self._problem, work = problem, problem.work
        forms = problem.split.whole
        stiffness = ufl.Form([*forms["stiffness"].integrals(), *_losses(problem)])
        terms: list[list[tuple[float, PETSc.Mat]]] = [[], []]
        for index in range(len(at.times)):
            problem.move_to(at[index : index + 1], basis)
            problem.varying()  # names a source that is not finite, whose slope is in ``stiffness``
            for parts, name, form in zip(terms, forms, (forms["mass"], stiffness)):
                with problem.dated():
                    parts.append((1 / len(at.times), problem.assembler.matrix(name, form)))
        self.mass, self.stiffness = (work.own(combination(*parts)) for parts in terms)
        for _, matrix in terms[0] + terms[1]:
            matrix.destroy()
        sizes = np.abs(diagonal(self.stiffness)) + self.shift(0) * np.abs(diagonal(self.mass))
        self.weights = 1 / np.where(sizes > 0, sizes, np.inf)
        self._resolvents = self._factory(self._is_symmetric())

    def shift(self, rung: int) -> float:
        return _FIRST_SHIFT * _RATIO**rung / self._problem.problem.T

    def rungs(self, widths: np.ndarray) -> np.ndarray:
        """For each step's width, the index of the shift nearest to ``0.5 / width`` in ratio."""
        rungs = np.round(np.log(0.5 / widths / self.shift(0)) / np.log(_RATIO))
        return np.clip(rungs, 0, _RUNGS - 1).astype(int)

    def apply(self, rows: np.ndarray) -> np.ndarray:
        """Multiply by the matrix of the lowest σ."""
        return multiply(self.stiffness, rows) + self.shift(0) * multiply(self.mass, rows)

    def energies(self, rows: np.ndarray, widths: np.ndarray) -> np.ndarray:
        """``|vᵀ(A + σM)v|`` for each row v, with the shift σ that suits its step's width."""
        shifts = np.array([self.shift(rung) for rung in self.rungs(widths)])[:, None]
        loads = multiply(self.stiffness, rows) + shifts * multiply(self.mass, rows)
        return np.abs(total(self._problem.comm, np.sum(rows * loads, axis=1)))

    def solve(
        self, rung: int, rows: np.ndarray, rtol: float, transposed: bool = False
    ) -> np.ndarray:
        resolvents = self._resolvents
        try:
            return resolvents(self.shift(rung))(rows, rtol, transposed and not resolvents.symmetric)
        except ConvergenceError:
            if not resolvents.symmetric:
                raise
        self._resolvents = self._factory(False)  # a reaction has made the matrix indefinite
        return self.solve(rung, rows, rtol, transposed)

    def _factory(self, symmetric: bool) -> Resolvents:
        problem = self._problem
        dimension = problem.operators.dimension
        return Resolvents(problem.work, self.mass, self.stiffness, symmetric, dimension)

    def _is_symmetric(self) -> bool:
        comm = self._problem.comm
        probes = np.random.default_rng(comm.rank).normal(size=(2, len(self.weights)))
        gram = total(comm, multiply(self.stiffness, probes) @ probes.T)
        return bool(abs(gram[0, 1] - gram[1, 0]) <= 1e-13 * abs(np.trace(gram)))


def _losses(problem: MeshProblem) -> list[ufl.Integral]:
    assembler, state = problem.assembler, problem.split.symbols.fields[0]
    one, integrals = assembler.embedding.lift.copy(), []
    one.x.array[:] = 1  # UFL cannot differentiate a gradient in the direction of a Constant.
    for part in problem.split.parts:
        if part.name not in problem.split.whole:
            slope = lowered(
                ufl.derivative(ufl.replace(part.form, {assembler.test: one}), state, one)
            )
            product = assembler.trial * assembler.test
            loss = map_integrands(lambda s: ufl.max_value(s, 0) * product, slope)  # noqa: B023
            integrals += loss.integrals()
    return integrals
