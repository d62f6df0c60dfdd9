"""The paper's a posteriori error indicators in time, for the adjoint and for the state."""

from __future__ import annotations

from mpi4py import MPI

import numpy as np
from petsc4py import PETSc
from scipy.sparse.linalg import splu

from ..._dense.time.piecewise import Piecewise, sum_by_step
from ..._mesh.parallel.blocks import diagonal, extend, lengths, multiply
from ..._mesh.parallel.ranks import total
from .model_problem import ModelProblem
from .slab import Slab
from .spacetime import SlabSolution
from .time_forms import hat_moments, vanishing_at_end

# A target that jumps by more than this fraction of its range has no derivative to put in r, so the
# indicator is then computed from the antiderivative of r.
_JUMP = 1e-3
# A squared indicator below this fraction of its terms' squares is round-off from their
# cancellation. It is set to zero, so that noise marks no step.
_ROUND_OFF = 1e-22


class ResidualIndicator:
    """The squared indicators ``η_j² = Δt_j² ∫ ‖r‖² dt`` of the adjoint, one for each step.

    The residual is ``r = f + Bu - (y_d)_t + Δ_h (y_d - Δ_h p)``, with the discrete Laplacian Δ_h.
    Its terms are held as coordinates in an M-orthonormal basis, so they cancel before they are
    squared.
    """

    def __init__(self, problem: ModelProblem) -> None:
        self._problem = problem
        loads, (profiles, vectors) = problem.loads, problem.target
        target = problem.solve_mass(vectors)
        forcing = problem.solve_mass(np.concatenate([loads.source, loads.actuators]))
        fields = np.concatenate([forcing, target, problem.laplacian(target)])
        self._basis, self._coordinates = self._extended(fields[:0], fields)
        self._target_jumps = profiles.has_jumps(_JUMP)

    def _extended(self, basis: np.ndarray, fields: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        """Extend an M-orthonormal basis by ``fields``, and return it with their coordinates."""
        problem = self._problem
        sizes = lengths(problem.comm, fields, diagonal(problem.mass))[:, None]
        sizes[sizes == 0] = 1
        basis, coordinates = extend(
            problem.comm, basis, fields / sizes, lambda rows: multiply(problem.mass, rows), 1e-14
        )
        return basis, coordinates * sizes

    def __call__(self, slab: Slab, solution: SlabSolution) -> np.ndarray:
        problem, grid, (profiles, _) = self._problem, slab.grid, self._problem.target
        shapes, amounts = self._extended(solution.auxiliary[:0], solution.auxiliary)
        basis, laplacians = self._extended(self._basis, problem.laplacian(shapes))
        fixed = np.pad(self._coordinates, [(0, 0), (0, len(basis) - len(self._basis))])
        forcing, target, target_laplacian = np.split(
            fixed, [len(fixed) - 2 * profiles.size, len(fixed) - profiles.size]
        )

        # The unknown w holds y_d's projection in time; add what that leaves out.
        projected = splu(slab.time_mass.tocsc()).solve(hat_moments(profiles, grid))
        control = problem.task.bounds.clip(solution.unprojected).function
        terms = [
            Piecewise.stack([problem.task.source.function, control]) @ forcing,
            (vanishing_at_end(grid, projected) - profiles) @ target_laplacian,
            vanishing_at_end(grid, amounts @ -laplacians),
        ]
        residual = terms[0] + terms[1] + terms[2]
        steps = np.diff(grid)
        if self._target_jumps:
            # If R' = r and r is constant on a step, 12 ∫ ‖R - mean(R)‖² dt = Δt² ∫ ‖r‖² dt. The
            # left side needs no derivative of y_d.
            integral = residual.antiderivative() - profiles @ target
            fluctuation = integral - integral.project(grid, 0)
            squares = 12 * sum_by_step(grid, fluctuation.breaks, fluctuation.squares())
        else:
            residual = residual - profiles.derivative() @ target
            squares = steps**2 * sum_by_step(grid, residual.breaks, residual.squares())
        round_off = _ROUND_OFF * steps**3 * sum(term.norm() ** 2 for term in terms) / steps.sum()
        return np.where(squares > round_off, squares, 0.0)


def state_indicators(
    comm: MPI.Comm, mass: PETSc.Mat, stiffness: PETSc.Mat, grid: np.ndarray, nodal: np.ndarray
) -> np.ndarray:
    """The state's squared indicators ``Δt_j² ∫ ‖y_tt‖² + ‖y_t‖_V² dt``, one for each step.

    ``nodal`` has a row for each time of the grid. The derivatives are finite differences, and T is
    the unit of time.
    """
    duration = grid[-1] - grid[0]
    steps = np.diff(grid) / duration
    rate = np.diff(nodal, axis=0) / steps[:, None]
    squares = duration * np.sum(rate * multiply(stiffness, rate), axis=1)
    if len(steps) > 1:
        change = np.diff(rate, axis=0) / ((steps[1:] + steps[:-1]) / 2)[:, None]
        at_inner_nodes = np.sum(change * multiply(mass, change), axis=1)
        squares += np.append(at_inner_nodes, at_inner_nodes[-1])
    return steps**3 * total(comm, squares)
