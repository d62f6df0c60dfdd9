"""pyMOR reduces the plate of ordinary.py until its sensors are as exact as those of `solve`.

    benchmarks/pymor_environment.sh
    .venv-pymor/bin/python benchmarks/pymor_baseline.py [CELLS] [--scipy]

The error is the largest in any sensor's response to a step of any heater. pyMOR interpolates at
real shifts, by Galerkin projection on the responses to all inputs and outputs; its two-sided
interpolation gives unstable models here. Only its smallest sufficient run is timed. It
gets the assembled matrices and MUMPS, or with --scipy its own default solver. It neither optimises
nor bounds an error, while the time of `solve` includes both, and the assembly.
"""

import sys

from mpi4py import MPI

import numpy as np
import ordinary
from heaters import timed
from petsc4py import PETSc
from pymor.algorithms.krylov import tangential_rational_krylov
from pymor.bindings.scipy import ScipyLinearSolver, ScipySpSolveSolver
from pymor.core.logger import set_log_levels
from pymor.models.iosys import LTIModel
from pymor.operators.numpy import NumpyMatrixOperator
from pymor.reductors.basic import LTIPGReductor
from scipy import linalg
from threadpoolctl import threadpool_limits

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.problem import statement_of
from dolfinx_podsnap._mesh.loads.operators import assemble
from dolfinx_podsnap._mesh.parallel.matrices import from_local_rows, local_rows
from dolfinx_podsnap._mesh.parallel.workspace import workspace

TIMES = np.geomspace(0.5, 600, 40)
SLOWEST, FASTEST = 1 / 600, 3.0  # the range of the shifts, in 1/s
REFERENCE_SHIFTS = 12


class LastFactor(ScipyLinearSolver):
    """Solves symmetric systems, and keeps the factor for as long as the shift stays the same."""

    def __init__(self, use_mumps: bool) -> None:
        super().__init__()
        self.use_mumps, self._kept = use_mumps, {}

    def _solve_impl(self, matrix, V, initial_guess, promoted_type):
        key = matrix.diagonal().tobytes()
        if self._kept.get("key") != key:
            self._kept.update(key=key, solve=self._factorised(matrix))
        return self._kept["solve"](V)

    def _factorised(self, matrix):
        if not self.use_mumps:
            own = ScipySpSolveSolver()
            return lambda loads: own._solve_impl(matrix, loads, None, float)
        operator, solver = from_local_rows(MPI.COMM_SELF, matrix), PETSc.PC().create(MPI.COMM_SELF)
        operator.setOption(PETSc.Mat.Option.SPD, True)
        solver.setOperators(operator)
        solver.setType("cholesky")
        solver.setFactorSolverType("mumps")
        solver.setUp()
        load, solution = operator.createVecs()

        def one(column: np.ndarray) -> np.ndarray:
            load.array[:] = column
            solver.apply(load, solution)
            return solution.array.copy()

        return lambda loads: np.column_stack([one(column) for column in loads.T])


def step_responses(A, B, C, E) -> np.ndarray:
    """Those of ``E x' = A x + B u`` at the TIMES, of shape (times, sensors, heaters)."""
    rates, modes = linalg.eig(A, E)
    inputs, outputs = np.linalg.solve(E @ modes, B), C @ modes
    rises = np.expm1(np.outer(TIMES, rates)) / rates
    return np.einsum("sk,tk,kh->tsh", outputs, rises, inputs).real


def interpolated(matrices: tuple, shifts: int, use_mumps: bool) -> tuple[float, np.ndarray]:
    """The seconds that the reduction takes, and its responses."""
    A, B, C, E = matrices
    full, ports = LTIModel.from_matrices(A, B, C, E=E), NumpyMatrixOperator(np.hstack([B, C.T]))
    points = np.geomspace(SLOWEST, FASTEST, shifts).repeat(ports.source.dim)
    directions = ports.source.from_numpy(np.tile(np.eye(ports.source.dim), shifts))

    def reduce() -> LTIModel:
        basis = tangential_rational_krylov(
            full.A, full.E, ports, directions, points, shifted_system_solver=LastFactor(use_mumps)
        )
        return LTIPGReductor(full, basis, basis).reduce()

    seconds, small = timed(reduce)
    A, B, C, _, E = small.to_abcde_matrices(format="dense")
    return seconds, step_responses(A, B, C, np.eye(len(A)) if E is None else E)


def main(cells: int, use_mumps: bool) -> None:
    ps.solve(ps.ControlProblem(**ordinary.plate(12)), tol=1e-2, prove=False)  # compiles the forms
    stated = ordinary.plate(cells)
    with workspace(MPI.COMM_WORLD) as work:
        operators = assemble(statement_of(ps.ControlProblem(**stated)), work)
        A, E = (local_rows(x) for x in (operators.matrices.stiffness, operators.matrices.mass))
    matrices = -A.tocsc(), operators.loads.actuators.T, operators.loads.outputs, E.tocsc()
    exact = interpolated(matrices, REFERENCE_SHIFTS, use_mumps=True)[1]

    def error(responses: np.ndarray) -> float:
        return float(np.abs(responses - exact).max() / np.abs(exact).max())

    shifts, seconds, reached = 1, 0.0, np.inf
    for prove in (False, True):
        ours, solution = timed(
            lambda: ps.solve(ps.ControlProblem(**stated), tol=1e-3, prove=prove)  # noqa: B023
        )
        a, b, c, _ = solution.model.state_space()
        wanted = error(step_responses(a, b[:, : len(stated["controls"])], c, np.eye(len(a))))
        while not reached <= wanted and shifts < REFERENCE_SHIFTS - 1:
            shifts += 1
            seconds, responses = interpolated(matrices, shifts, use_mumps)
            reached = error(responses)
        print(
            f"{A.shape[0]} dofs, prove={prove}: {ours:.2f} s, error {wanted:.1e}; pyMOR with "
            f"{shifts} shifts: {seconds:.2f} s, error {reached:.1e}; ratio {seconds / ours:.2f}"
        )


if __name__ == "__main__":
    set_log_levels({"pymor": "ERROR"})
    numbers = [int(word) for word in sys.argv[1:] if word.isdigit()]
    with threadpool_limits(1):
        main(numbers[0] if numbers else 42, "--scipy" not in sys.argv)
