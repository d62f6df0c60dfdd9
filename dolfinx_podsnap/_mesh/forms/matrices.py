"""The bilinear forms as matrices on the free dofs, checked for what the bound assumes."""

from __future__ import annotations

from dataclasses import dataclass
from typing import Any

import numpy as np
import ufl
from petsc4py import PETSc

from ..._util.errors import Indefinite
from ..parallel.blocks import EPS, diagonal, multiply
from ..parallel.matrices import combination, local_rows
from ..parallel.ranks import largest, total
from ..parallel.workspace import Workspace
from ..statement.statement import Statement
from .assembler import Assembler
from .definiteness import Definiteness

INNER_PRODUCTS = ("L2", "H1")


def product_form(name: str, assembler: Assembler, field: Any = None) -> ufl.Form:
    """Return one of the `INNER_PRODUCTS` as a bilinear form, or with ``field`` as a linear one."""
    trial, test, dx = assembler.trial if field is None else field, assembler.test, assembler.dx
    plain = ufl.inner(trial, test) * dx
    return plain if name == "L2" else plain + ufl.inner(ufl.grad(trial), ufl.grad(test)) * dx


@dataclass(frozen=True, eq=False)
class Matrices:
    """The problem's matrices on the free dofs. Matrices that are equal are the same object.

    Attributes:
        forms: The bilinear forms by name, defaults included.
        mass, stiffness, observation: M, A and C.
        symmetric_stiffness: ``(A + Aᵀ) / 2``.
        plain: The matrix of the L² inner product.
        terminal, terminal_weight: M₀ and γ, of the terminal cost ``γ/2 ‖y(T) - y_T‖²``.
        weights: ``1 / M_ii``.
        coupling: The κ for which ``κ/2 ∫ m(y - y_d, y - y_d) dt`` has the same trace as the cost.
    """

    forms: dict[str, ufl.Form]
    mass: PETSc.Mat
    stiffness: PETSc.Mat
    symmetric_stiffness: PETSc.Mat
    observation: PETSc.Mat
    plain: PETSc.Mat
    terminal: PETSc.Mat
    terminal_weight: float
    weights: np.ndarray
    coupling: float
    definiteness: Definiteness

    @property
    def symmetric(self) -> bool:
        return self.symmetric_stiffness is self.stiffness

    def weigh_final(self, rows: np.ndarray) -> np.ndarray:
        """Multiply each row by γ M₀, the matrix of the terminal cost."""
        weight = self.terminal_weight
        return weight * multiply(self.terminal, rows) if weight else np.zeros_like(rows)


def assemble_matrices(problem: Statement, assembler: Assembler, sensed: float = 0.0) -> Matrices:
    """Assemble the matrices, which live as long as the workspace, and check them. Collective.

    ``sensed`` is this rank's share of ``Σ_s w_s |l_s|²``, for sensors with weights w_s and rows
    l_s.
    """
    given, comm, work = problem.forms, assembler.comm, assembler.work
    forms = {n: problem.form(n) for n in ("mass", "observation", "plain", "terminal", "stiffness")}
    named = dict.fromkeys(forms, assembler.matrix("V", forms["plain"]))
    for name in ("mass", "observation", "terminal"):
        if name in given:
            named[name] = assembler.matrix(_keyword(name), given[name])
            if symmetric_part(work, named[name]) is not named[name]:
                raise ValueError(f"{_keyword(name)} must be a symmetric form, but is not.")
    named["stiffness"] = stiffness = assembler.matrix("stiffness", forms["stiffness"])
    if "stiffness" in given:
        named["stiffness"] = symmetric_part(work, stiffness, by_rows=True)
    masses = diagonal(named["mass"])
    if largest(comm, -masses, -np.inf) >= 0:
        raise ValueError("mass must be positive definite on the free dofs, but is not.")

    final = problem.terminal_weight / problem.T * diagonal(named["terminal"])
    observed = np.sum(diagonal(named["observation"]) + final) + sensed
    traces = total(comm, np.array([observed, masses.sum()]))
    coupling = float(traces[0] / traces[1]) or 1.0
    definiteness = Definiteness(assembler, forms, named)
    if "mass" in given or "quadrature_degree" in work.form_compiler_options:
        _ = definiteness.mass_floor  # This raises unless the mass is positive definite.
    sizes = {"stiffness": 1 / problem.T, "observation": coupling, "terminal": coupling * problem.T}
    for name, size in sizes.items():
        if name in given and not definiteness.is_semidefinite(name, 1e-12 * size):
            raise Indefinite(
                f"{_keyword(name)} must be positive semidefinite on the free dofs, but is not."
            )
    return Matrices(
        forms=forms,
        mass=named["mass"],
        stiffness=stiffness,
        symmetric_stiffness=named["stiffness"],
        observation=named["observation"],
        plain=named["plain"],
        terminal=named["terminal"],
        terminal_weight=problem.terminal_weight,
        weights=1 / masses,
        coupling=coupling,
        definiteness=definiteness,
    )


def _keyword(name: str) -> str:
    return "terminal_weight" if name == "terminal" else name


def symmetric_part(work: Workspace, matrix: PETSc.Mat, *, by_rows: bool = False) -> PETSc.Mat:
    """Return ``(X + Xᵀ) / 2``, or the same object X if it is symmetric up to round-off.

    With ``by_rows`` each row is judged by its own size. Otherwise a huge Robin coefficient on the
    boundary would make an advection term look like round-off.
    """
    transposed = work.own(matrix.transpose(PETSc.Mat()))
    skew = work.own(combination((1.0, matrix), (-1.0, transposed)))
    if by_rows:
        odd, whole = (abs(local_rows(each)).sum(axis=1) for each in (skew, matrix))
    else:
        odd, whole = (np.array(each.norm(PETSc.NormType.FROBENIUS)) for each in (skew, matrix))
    if largest(matrix.comm.tompi4py(), odd - 20 * EPS * whole) == 0:
        return matrix
    return work.own(combination((0.5, matrix), (0.5, transposed)))
