"""Solves the space-time system by a damped semismooth Newton method, through PETSc's SNES."""

from __future__ import annotations

from contextlib import ExitStack
from dataclasses import dataclass
from typing import Any

import numpy as np
from petsc4py import PETSc

from ..._dense.constraints.bounds import Bounds, Clipped, read_bounds
from ..._dense.optimise.damping import continuation, step_length
from ..._dense.time.piecewise import Piecewise
from ..._mesh.parallel.blocks import diagonal, lengths
from ..._mesh.parallel.matrices import from_local_rows
from ..._mesh.parallel.solvers import failure, petsc_errors, solver_defaults
from ..._mesh.releases import line_search
from ..._util.errors import ConvergenceError
from .preconditioner import FrequencyPreconditioner
from .slab import Slab
from .time_forms import hat_moments, vanishing_at_end

METHODS = ("newton", "fixed_point")
# Up to this many dofs in space, by its dimension, the system is factorised. Beyond, the fill of a
# space-time factorisation costs more than preconditioned GMRES.
_FACTORISED_DOFS = {1: np.inf, 2: 200, 3: 100}
# The preconditioner factorises a dense matrix of order controls times nodes, which may not exceed
# this.
_DENSE_BORDER = 4000
# These options of the user's are dropped, since `_Iteration._converged` replaces SNES's own test.
_WITHOUT_EFFECT = ("snes_convergence_test", "snes_divergence_tolerance")
# Continuation in α takes this fraction of T times the largest actuator's norm as the norm of the
# control-to-state map.
_GAIN_SHARE = 0.1
# Linear solves after the first end at this residual, relative to the unknowns, so that GMRES does
# not iterate on round-off.
_CORRECTION_FLOOR = 1e-13
# A relative gap below this that no longer halves is round-off, and counts as converged.
_STALLED_GAP = 1e-7
# A linear solve may leave this fraction of ‖matrix‖ ‖unknowns‖, which must not prevent convergence.
_SOLVER_NOISE = 1e-10
# The gap decides convergence. The residual must also fall by this factor, to catch a failed solve.
_LINEAR_RTOL = 1e-6


@dataclass(frozen=True)
class SlabSolution:
    """The solution on one time grid.

    Attributes:
        adjoint, auxiliary: The fields p and w at every node but T, of shape (nodes, local dofs).
        unprojected: The function z, whose clip is the control.
    """

    adjoint: np.ndarray
    auxiliary: np.ndarray
    unprojected: Piecewise
    iterations: int


def solve_slab(
    slab: Slab, guess: Piecewise | None, method: str, options: dict[str, Any], names: str
) -> SlabSolution:
    """Solve on one grid.

    Args:
        slab: The system.
        guess: The unclipped control from another grid.
        method: One of `METHODS`.
        options: The user's PETSc options for this solver.
        names: What precedes ``ksp_`` and ``pc_`` in the options that the user writes.
    """
    problem, task = slab.problem, slab.problem.task
    # Each stage is one SNES solve, given by its α, its bounds and whether the Jacobian is frozen.
    stages = [(problem.alpha, task.bounds, False)]
    if method == "fixed_point":
        unbounded = read_bounds(None, task.breaks, slab.controls)
        stages = [(problem.alpha, unbounded, False), (problem.alpha, task.bounds, True)]
    elif guess is None and task.bounds.present.any():
        sizes = lengths(slab.comm, problem.loads.actuators, 1 / diagonal(problem.mass))
        weights = continuation(problem.alpha, (_GAIN_SHARE * task.duration * sizes.max()) ** 2)
        stages = [(weight, task.bounds, False) for weight in weights]

    unprojected = np.zeros((slab.nodes, slab.controls)) if guess is None else guess(slab.grid[:-1])
    iterations = 0
    for alpha, bounds, frozen in stages:
        unknowns, taken = _Iteration(slab, alpha, bounds, frozen).run(unprojected, options, names)
        unprojected, iterations = slab.unprojected(unknowns), iterations + taken
    adjoint, auxiliary = (field.copy() for field in slab.fields(unknowns))
    return SlabSolution(
        adjoint=adjoint,
        auxiliary=auxiliary,
        unprojected=vanishing_at_end(slab.grid, unprojected),
        iterations=iterations,
    )


def _defaults(slab: Slab, given: dict[str, Any], prefix: str) -> dict[str, Any]:
    """Factorise a small system, and precondition a large one, unless the user has chosen."""
    problem, work = slab.problem, slab.problem.work
    newton = {"snes_linesearch_type": "basic", "snes_max_it": 200, "snes_rtol": 1e-11}
    newton |= {"snes_atol": 0, "snes_stol": 0, "snes_max_funcs": "unlimited"}
    large = problem.mass.size[0] > _FACTORISED_DOFS[problem.dimension]
    fits = slab.nodes * slab.controls <= _DENSE_BORDER
    if large and fits and work.chosen(given, prefix, "pc_type") is None:
        krylov = {"ksp_type": "gmres", "ksp_gmres_restart": 100, "ksp_max_it": 500}
        return newton | krylov | {"pc_type": "python", "ksp_rtol": 1e-11}
    linear = solver_defaults(work, given, prefix, False, 0, 1)
    if "mat_mumps_icntl_14" in linear:
        # A small α delays pivots, which in a small system can multiply the fill many times.
        linear["mat_mumps_icntl_14"] += min(20_000_000 // slab.shape[1], 10_000)
    if problem.dimension > 1:
        linear.pop("mat_mumps_icntl_7", None)  # That ordering is meant for graphs in the plane.
    return newton | linear | {"ksp_rtol": 1e-12}


class _Iteration:
    """The callbacks of one SNES solve.

    After the first step the linear equations hold exactly for some control, whose hat moments are
    ``_driving``. What remains of the residual is the gap between those and the moments of P(z). So
    the line search and the convergence test work on that small array, and need no vector of the
    mesh. With ``frozen`` the Jacobian leaves out the term in P(z), which gives the fixed-point
    iteration.
    """

    def __init__(self, slab: Slab, alpha: float, bounds: Bounds, frozen: bool) -> None:
        self._slab, self._bounds, self._frozen = slab, bounds, frozen
        self._alpha, self._linear = alpha, slab.linear_part(alpha)
        self._preconditioner: FrequencyPreconditioner | None = None
        self._driving: np.ndarray | None = None
        self._best = np.inf

    def run(
        self, unprojected: np.ndarray, given: dict[str, Any], names: str
    ) -> tuple[np.ndarray, int]:
        """Solve from this z, and return the local unknowns and the number of steps."""
        slab, work = self._slab, self._slab.problem.work
        prefix = work.prefix + "locate_"
        given = {name: value for name, value in given.items() if name not in _WITHOUT_EFFECT}
        defaults, self._own_atol = _defaults(slab, given, prefix), "ksp_atol" not in given
        with ExitStack() as cleanup:

            def own(item: Any) -> Any:
                cleanup.callback(item.destroy)
                return item

            self._operator = own(from_local_rows(slab.comm, self._linear))
            pattern = self._linear + slab.clip_rows(slab.clip_derivative(None))
            jacobian = own(from_local_rows(slab.comm, pattern))
            unknowns, residual = map(own, jacobian.createVecs())
            unknowns.array[:] = slab.unknowns_with(unprojected)
            snes = own(PETSc.SNES().create(slab.comm))
            snes.setOptionsPrefix(prefix)
            snes.setFunction(self._residual, residual)
            snes.setJacobian(self._jacobian, jacobian)
            with work.options(prefix, defaults, given), petsc_errors("the space-time problem"):
                snes.setFromOptions()
                if defaults["pc_type"] == "python":
                    self._preconditioner = FrequencyPreconditioner(slab, self._alpha)
                    snes.getKSP().getPC().setPythonContext(self._preconditioner)
                snes.setLineSearchPreCheck(self._damp)
                snes.setConvergenceTest(self._converged)
                snes.solve(None, unknowns)
            self._check(snes, names)
            return unknowns.array.copy(), snes.getIterationNumber()

    def _check(self, snes: PETSc.SNES, names: str) -> None:
        """Raise a ConvergenceError with advice if the solve failed."""
        if snes.getConvergedReason() > 0:
            return
        if snes.getKSP().getConvergedReason() < 0:
            raise failure(snes.getKSP(), "the space-time problem", names)
        name, advice = "Newton's method", "raise snes_max_it or snes_rtol in petsc_options"
        if snes.getConvergedReason() == PETSc.SNES.ConvergedReason.DIVERGED_FUNCTION_COUNT:
            advice = "raise snes_max_funcs in petsc_options"
        elif snes.getType() != "newtonls":
            advice = f"it damps its own steps, so leave snes_type unset, not {snes.getType()}"
        elif (search := line_search(snes)) not in ("basic", "none"):
            advice = f"it damps its own steps, so leave snes_linesearch_type unset, not {search}"
        if self._frozen:
            name, advice = "The fixed-point iteration", f'choose "newton", or {advice}'
        raise ConvergenceError(
            f"{name} for the space-time problem did not converge in "
            f"{snes.getIterationNumber()} steps; {advice}."
        )

    def _clip(self, unprojected: np.ndarray) -> tuple[Clipped, np.ndarray]:
        """The projection P(z) of nodal values, and its hat moments."""
        clipped = self._bounds.clip(vanishing_at_end(self._slab.grid, unprojected))
        return clipped, hat_moments(clipped.function, self._slab.grid)

    def _residual(self, snes: PETSc.SNES, unknowns: PETSc.Vec, residual: PETSc.Vec) -> None:
        slab = self._slab
        self._unprojected = slab.unprojected(unknowns.array_r)
        self._clipped, self._moments = self._clip(self._unprojected)
        self._operator.mult(unknowns, residual)
        values = residual.array
        values -= slab.right
        slab.fields(values)[0] -= self._moments @ slab.problem.loads.actuators

    def _jacobian(self, snes: PETSc.SNES, x: PETSc.Vec, jacobian: PETSc.Mat, _: Any) -> None:
        self._derivative = self._slab.clip_derivative(self._clipped) * (not self._frozen)
        if self._preconditioner is not None:
            self._preconditioner.linearise(self._derivative)
        if self._preconditioner is not None and self._own_atol:
            # Later steps are small corrections, and need no more digits than the first gave.
            floor = _CORRECTION_FLOOR * x.norm() * (self._driving is not None)
            snes.getKSP().setTolerances(atol=floor)
        rows = self._linear + self._slab.clip_rows(self._derivative)
        jacobian.zeroEntries()
        pointers, columns = (index.astype(PETSc.IntType) for index in (rows.indptr, rows.indices))
        jacobian.setValuesCSR(pointers, columns, rows.data)
        jacobian.assemble()

    def _damp(self, unknowns: PETSc.Vec, direction: PETSc.Vec) -> bool:
        """Shorten the step so as to lower the convex energy whose gradient is the residual."""
        step = -self._slab.unprojected(direction.array_r)
        target = self._moments + np.reshape(self._derivative @ step.T.ravel(), step.T.shape).T
        driving, length = target if self._driving is None else self._driving, 1.0

        def gap(length: float) -> np.ndarray:
            moments = self._clip(self._unprojected + length * step)[1]
            return moments - driving - length * (target - driving)

        def slope(length: float) -> float:
            return float(np.sum(step * gap(length)))

        plain = self._driving is None or self._frozen
        if not plain and np.linalg.norm(gap(1.0)) > self._best / 2 and (first := slope(0.0)) < 0:
            length = step_length(slope, first)
        self._driving = driving + length * (target - driving)
        direction.scale(length)
        return length != 1

    def _converged(self, snes: PETSc.SNES, steps: int, norms: tuple[float, ...]) -> int:
        """Test for convergence, given the ``norms`` of the unknowns, the step and the residual."""
        reasons, (rtol, atol, stol, most) = PETSc.SNES.ConvergedReason, snes.getTolerances()
        if norms[2] < atol:
            return reasons.CONVERGED_FNORM_ABS
        if steps and norms[1] < stol * norms[0]:
            return reasons.CONVERGED_SNORM_RELATIVE
        if self._driving is None:
            self._first_residual = norms[2]
        else:
            gap, size = (np.linalg.norm(v) for v in (self._moments - self._driving, self._moments))
            at_round_off = self._best / 2 < gap < _STALLED_GAP * size and not self._frozen
            self._best = min(self._best, float(gap))
            noise = _SOLVER_NOISE * self._operator.norm(PETSc.NormType.INFINITY) * norms[0]
            solved = norms[2] <= max(rtol, _LINEAR_RTOL) * self._first_residual + noise
            if solved and (gap <= rtol * size or at_round_off):
                return reasons.CONVERGED_FNORM_RELATIVE
        if 0 <= snes.getMaxFunctionEvaluations() <= snes.getFunctionEvaluations():
            return reasons.DIVERGED_FUNCTION_COUNT
        return reasons.DIVERGED_MAX_IT if steps >= most else reasons.ITERATING
