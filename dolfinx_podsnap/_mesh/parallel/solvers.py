"""Sparse solvers that are set up once, solve many times, and never fail in silence."""

from __future__ import annotations

from collections.abc import Iterator
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc

from ..._util.errors import ConvergenceError
from .blocks import EPS, as_columns, as_vectors, lengths, multiply
from .workspace import Options, Workspace

DIRECT_LIMIT = {1: np.inf, 2: 5_000_000, 3: 20_000}
"""For each dimension, the most dofs at which factorising beats multigrid."""

_ONE_STEP = ("preonly", "none")  # PETSc's two names for applying the preconditioner once
_FACTORISATIONS = ("lu", "cholesky")
# A solver that tests no residual of its own must leave less than these, relative to the load.
_FACTORISED = 1e-4  # even an ill-conditioned factorisation leaves less, unless it has failed
_UNTESTED = 1e-8  # for any other method, unless a looser tolerance was asked for
_ROUND_OFF = 100 * EPS  # of |A| |x|: no method can leave a smaller residual
_OUT_OF_ITERATIONS = PETSc.KSP.ConvergedReason.CONVERGED_ITS
_REASONS = {
    value: name for name, value in vars(PETSc.KSP.ConvergedReason).items() if name.isupper()
}


def direct_options(symmetric: bool, size: int, dimension: int) -> dict[str, Any]:
    options: dict[str, Any] = {
        "ksp_type": "preonly",
        "pc_type": "cholesky" if symmetric else "lu",
        "pc_factor_mat_solver_type": "mumps",
        "mat_mumps_icntl_14": 100,
    }
    if dimension < 3 or size < 2000:
        # In the plane, nested dissection takes longer to find than the factorisation it saves.
        options["mat_mumps_icntl_7"] = 2
    if symmetric and size > 400_000 and PETSc.Sys.hasExternalPackage("metis"):
        # Blocks with nothing dropped: large fronts then avoid OpenBLAS' slow triangular update.
        options["mat_mumps_icntl_35"] = 3
    return options


def iterative_options(symmetric: bool, preconditioner: str = "gamg") -> dict[str, Any]:
    options: dict[str, Any] = {
        "ksp_type": "cg" if symmetric else "gmres",
        "pc_type": preconditioner,
        "ksp_norm_type": "unpreconditioned",
        "ksp_max_it": 2000,
    }
    if preconditioner == "gamg" and not symmetric:
        # PETSc's Chebyshev smoother assumes real eigenvalues, and diverges for a flow.
        smoother = {"ksp_type": "richardson", "ksp_max_it": 1, "pc_type": "bjacobi"}
        options |= {f"mg_levels_{name}": value for name, value in smoother.items()}
    return options


def incomplete_options(symmetric: bool, most_iterations: int) -> dict[str, Any]:
    """A Krylov method with an incomplete factorisation on each rank, which needs no set-up."""
    return iterative_options(symmetric, "bjacobi") | {
        "ksp_type": "cg" if symmetric else "bcgs",
        "sub_pc_type": "icc" if symmetric else "ilu",
        "ksp_max_it": most_iterations,
    }


def user_has_chosen(work: Workspace) -> bool:
    """Whether any option of the user's is for the solves on the mesh."""
    names = [*work.petsc_options, *PETSc.Options(work.prefix).getAll()]
    return any(name.startswith(("ksp_", "pc_", "mat_", "mg_")) for name in names)


def default_options(
    symmetric: bool, size: int, dimension: int, direct: bool = False
) -> dict[str, Any]:
    if direct or size <= DIRECT_LIMIT[dimension]:
        return direct_options(symmetric, size, dimension)
    return iterative_options(symmetric)


def solver_defaults(
    work: Workspace,
    given: Options,
    prefix: str,
    symmetric: bool,
    size: int,
    dimension: int,
    direct: bool = False,
) -> dict[str, Any]:
    """Default options that suit the size, or complete the choice that the user has begun."""
    preconditioner = work.chosen(given, prefix, "pc_type")
    method = work.chosen(given, prefix, "ksp_type")
    if preconditioner in _FACTORISATIONS or (preconditioner is None and method in _ONE_STEP):
        defaults = direct_options(symmetric, size, dimension)
    elif preconditioner or method:
        defaults = iterative_options(symmetric)
    else:
        defaults = default_options(symmetric, size, dimension, direct)
    if method is not None:
        defaults.pop("ksp_norm_type", None)  # not every method has that norm
    return defaults


@contextmanager
def petsc_errors(what: str) -> Iterator[None]:
    try:
        yield
    except (PETSc.Error, SystemError) as error:
        cause = error.__cause__ if isinstance(error, SystemError) else error  # slepc4py's wrapping
        if not isinstance(cause, PETSc.Error):
            raise
        raise ConvergenceError(f"PETSc failed in {what}; check petsc_options.\n{cause}") from error


def failure(ksp: PETSc.KSP, what: str, prefix: str = "") -> ConvergenceError:
    """The error to raise for a failed solve, which names the options to change."""
    code = ksp.getConvergedReason()
    reason = _REASONS[code] if code < 0 else "a large residual"
    if ksp.getType() in _ONE_STEP:
        advice = f"change {prefix}pc_type, or raise {prefix}mat_mumps_icntl_14,"
    else:
        advice = f"raise {prefix}ksp_max_it or {prefix}ksp_rtol, or change {prefix}pc_type,"
    return ConvergenceError(
        f"The linear solver for {what} failed with {reason} after {ksp.getIterationNumber()} "
        f"iterations; {advice} in petsc_options."
    )


class Solver:
    """Solves with one matrix, which it takes over.

    Args:
        work: The workspace, whose ``petsc_options`` apply unless ``fixed`` is given.
        matrix: The matrix.
        what: Names the system in errors.
        symmetric: Whether the matrix is symmetric and positive definite.
        dimension: The mesh's dimension, on which the choice of a direct solver depends.
        fixed: Options for an auxiliary solve, which the user's do not reach.
        direct: Whether to factorise by default even above `DIRECT_LIMIT`.
    """

    def __init__(
        self,
        work: Workspace,
        matrix: PETSc.Mat,
        what: str,
        *,
        symmetric: bool,
        dimension: int,
        fixed: Options | None = None,
        direct: bool = False,
    ) -> None:
        self.matrix, self._what, self._checked = matrix, what, False
        self.iterations = 0
        self._comm: MPI.Comm = matrix.comm.tompi4py()
        self._counts = work.report.counts if fixed is None else {"setups": 0, "solves": 0}
        self._ksp = PETSc.KSP().create(matrix.comm)
        work.own(self)
        matrix.setOption(PETSc.Mat.Option.SPD, symmetric)
        given, prefix = (work.petsc_options, work.prefix)
        if fixed is None:
            size = matrix.getSize()[0]
            defaults = solver_defaults(work, given, prefix, symmetric, size, dimension, direct)
        else:
            given, prefix, defaults = {}, prefix + "auxiliary_", dict(fixed)
        self._own_tolerance = work.chosen(given, prefix, "ksp_rtol") is None
        self._ksp.setTolerances(atol=1e-300)  # the units are the user's
        self._ksp.setOptionsPrefix(prefix)
        self._ksp.setOperators(matrix)
        with work.options(prefix, defaults, given), petsc_errors(f"the solver for {what}"):
            self._ksp.setFromOptions()
            self._ksp.setUp()
            self._ksp.setUpOnBlocks()
        self._counts["setups"] += 1
        if self._comm.allreduce(self._ksp.getPC().getFailedReason() != 0, op=MPI.LOR):
            self._ksp.setConvergedReason(PETSc.KSP.ConvergedReason.DIVERGED_PCSETUP_FAILED)
            raise failure(self._ksp, what)
        self.direct = self._ksp.getType() in _ONE_STEP
        self._factorised = self.direct and self._ksp.getPC().getType() in _FACTORISATIONS

    def destroy(self) -> None:
        self._ksp.destroy()
        self.matrix.destroy()

    def __call__(
        self, rows: np.ndarray, rtol: float | np.ndarray = 1e-12, transposed: bool = False
    ) -> np.ndarray:
        """Solve for each row. An iterative solver stops at ``rtol``, which may differ by row."""
        rows = np.ascontiguousarray(rows)
        solutions = np.zeros_like(rows)
        with petsc_errors(f"the solver for {self._what}"):
            if self.direct and len(rows) > 1:
                self._solve_block(rows, solutions, transposed)
            else:
                for row, solution, tol in zip(rows, solutions, np.broadcast_to(rtol, len(rows))):
                    self._solve_one(row, solution, tol, transposed)
        self._counts["solves"] += len(rows)
        if self.direct and not self._checked:
            self._check(rows, solutions, rtol, transposed)
        return solutions

    def _solve_one(self, row: np.ndarray, solution: np.ndarray, rtol: float, trans: bool) -> None:
        if self._own_tolerance:
            self._ksp.setTolerances(rtol=rtol)
        with as_vectors(self.matrix, row, solution) as vectors:
            (self._ksp.solveTranspose if trans else self._ksp.solve)(*vectors)
        self.iterations += self._ksp.getIterationNumber()
        if self._ksp.getConvergedReason() < 0:
            raise failure(self._ksp, self._what)
        if not self.direct and self._ksp.getConvergedReason() == _OUT_OF_ITERATIONS:
            self._check(row[None], solution[None], rtol, trans)

    def _solve_block(self, rows: np.ndarray, solutions: np.ndarray, transposed: bool) -> None:
        with as_columns(self.matrix, rows, solutions) as blocks:
            (self._ksp.matSolveTranspose if transposed else self._ksp.matSolve)(*blocks)
        if self._ksp.getConvergedReason() < 0:
            raise failure(self._ksp, self._what)

    def _check(
        self, rows: np.ndarray, solutions: np.ndarray, rtol: float | np.ndarray, transposed: bool
    ) -> None:
        """Test the residuals, since PETSc reports ``CONVERGED_ITS`` whatever they are.

        A factorisation that has solved for one load solves for all, and is not tested again.
        """
        ones = np.ones(rows.shape[1])
        sizes = lengths(self._comm, rows, ones)
        misfits = multiply(self.matrix, solutions, transposed) - rows
        if self._factorised:
            allowed = _FACTORISED * sizes
        else:
            asked = rtol if self._own_tolerance else self._ksp.getTolerances()[0]
            terms = self.matrix.norm(PETSc.NormType.INFINITY) * lengths(self._comm, solutions, ones)
            allowed = np.maximum(asked, _UNTESTED) * sizes + _ROUND_OFF * terms
        if not np.all(lengths(self._comm, misfits, ones) <= allowed):
            raise failure(self._ksp, self._what)
        self._checked = self._factorised and bool(sizes.any())


def mass_solver(work: Workspace, matrix: PETSc.Mat) -> Solver:
    """Solve with M by conjugate gradients, since it is spectrally close to its diagonal."""
    options = iterative_options(True, "jacobi")
    return Solver(
        work, matrix.copy(), "the mass matrix", symmetric=True, dimension=1, fixed=options
    )


def is_positive_definite(work: Workspace, matrix: PETSc.Mat, dimension: int) -> bool:
    """Decide by the signs of the pivots, for a symmetric matrix, which is then destroyed."""
    prefix = work.prefix + "inertia_"
    options = direct_options(True, matrix.getSize()[0], dimension)
    options.pop("mat_mumps_icntl_35", None)  # the bound rests on these pivots: no low-rank mode
    options |= {"mat_mumps_icntl_13": 1, "mat_mumps_icntl_24": 1, "mat_mumps_cntl_3": 1e-300}
    factor = PETSc.PC().create(matrix.comm)
    try:
        matrix.setOption(PETSc.Mat.Option.SYMMETRIC, True)
        matrix.setOption(PETSc.Mat.Option.SPD, False)
        factor.setOptionsPrefix(prefix)
        factor.setOperators(matrix)
        with work.options(prefix, options, {}):
            factor.setFromOptions()
            factor.setUp()
        work.report.counts["setups"] += 1
        pivots = factor.getFactorMatrix()
        status, negative, null = (pivots.getMumpsInfog(entry) for entry in (1, 12, 28))
        pivots.destroy()  # left to Python, it would keep its communicators
        return status >= 0 and negative == null == 0
    finally:
        factor.destroy()
        matrix.destroy()
