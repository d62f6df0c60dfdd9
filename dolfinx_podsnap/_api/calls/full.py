"""The optimum with no reduction, by plain time stepping."""

from __future__ import annotations

from typing import Any

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from ..._dense.constraints.projection import Jacobian
from ..._dense.model.readout import Readout
from ..._dense.optimise.discrete import DiscreteProblem
from ..._dense.optimise.newton import semismooth_newton
from ..._dense.optimise.optimum import Optimum
from ..._dense.optimise.riccati import Riccati
from ..._dense.time.grids import read_grid
from ..._dense.time.piecewise import Piecewise
from ..._dense.time.schemes import Galerkin, read_scheme
from ..._mesh.basis.space import KrylovSpace
from ..._mesh.loads.operators import Operators, assemble
from ..._mesh.parallel.blocks import multiply
from ..._mesh.parallel.ranks import raise_on_all_ranks, total
from ..._mesh.parallel.workspace import Options, Workspace, workspace
from ..._mesh.solvers.stepping import FullSystem
from ..._mesh.statement.statement import Statement
from ..objects.mesh_fields import MeshFields
from ..objects.problem import ControlProblem, statement_of
from ..objects.solution import Run, Solution
from .nonlinear import linear_if_possible, optimum_on_mesh

# The small model only preconditions, so a few rough solves will do: with these shifts, in 1/T,
# each for so many of the newest vectors.
_SHIFTS, _NEWEST, _RTOL = (100, 3000, 100, 3000), 8, 1e-8


def solve_full(
    problem: ControlProblem,
    *,
    grid: Any,
    scheme: str | None = None,
    progress: bool | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> Solution:
    """The optimum of the time-discrete problem on the whole finite element space.

    Collective. Every state and adjoint is stepped on the mesh, and held for all times. The
    solution has no error bound, basis or model.

    Args:
        problem: The problem.
        grid: Increasing times from 0 to T.
        scheme: ``"euler"`` (the paper's), ``"dg0"``, ``"dg1"`` or ``"dg2"`` (the default).
        progress: See `solve`.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.

    Raises:
        ConvergenceError: A solver failed.
    """
    stated = statement_of(problem, linear=False)
    stated.refuse_limits("solve_full")
    comm = stated.comm
    with raise_on_all_ranks(comm):
        times, method = read_grid(grid, stated.breaks), read_scheme(scheme)
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options
    with workspace(comm, *options, progress) as work:
        operators, optimum = linear_if_possible(
            stated,
            lambda plain: _linear_optimum(plain, work, method, times),
            lambda varying: optimum_on_mesh(varying, work, method, times),
        )
    seen = optimum.state @ operators.loads.outputs.T
    readout = Readout(operators.task, optimum.control, seen.like(total(comm, seen.coefficients)))
    run = Run(optimum, work.report, as_stated=True, readout=readout)
    return Solution(run, MeshFields(operators.embedding, problem=stated))


def _linear_optimum(
    stated: Statement, work: Workspace, method: Galerkin, times: np.ndarray
) -> tuple[Operators, Optimum]:
    operators = assemble(stated, work)
    with work.report.stage("optimise"):
        full = DiscreteProblem(FullSystem(operators), operators.task, method, times)

        # A small model guesses the active sets and preconditions. The answer does not
        # depend on it, only the number of sweeps over the mesh.
        small = _small_space(operators).diagonalised()[0]
        sweep = Riccati.of(small, operators.task.outputs, method, times)
        gain = small.gain(operators.task)
        nearby = DiscreteProblem(small, operators.task, method, times)
        first = semismooth_newton(nearby, sweep, gain=gain)[0]
        guess = Optimum.of(nearby, first).control.unprojected

        def newton_system(jacobian: Jacobian, right: Piecewise) -> Piecewise:
            work.report.say(f"Newton step at residual {right.norm():.2e}")
            return _krylov_step(full, sweep, jacobian, right)

        iterate, steps = semismooth_newton(full, newton_system, gain=gain, guess=guess)
        work.report.counts["iterations"] = steps
        return operators, Optimum.of(full, iterate)


def _small_space(operators: Operators) -> KrylovSpace:
    space = KrylovSpace(operators, _RTOL)
    for shift in _SHIFTS:
        newest = space.pool.fields(space.basis[-_NEWEST:])
        solve = space.resolvent(shift / operators.problem.T)
        space.add(solve(multiply(operators.matrices.mass, newest), _RTOL))
    return space


def _krylov_step(
    full: DiscreteProblem, sweep: Riccati, jacobian: Jacobian, right: Piecewise
) -> Piecewise:
    """GMRES for one Newton system, preconditioned from the right, in the L² norm."""
    scale = np.sqrt(right.widths)[:, None, None]

    def preconditioned(vector: np.ndarray) -> Piecewise:
        return sweep(jacobian, right.like(vector.reshape(right.coefficients.shape) / scale))

    def apply(vector: np.ndarray) -> np.ndarray:
        step = preconditioned(vector)
        output_load = full.scheme.coupling(full.sensitivity(step, data=False))
        return (scale * (step + jacobian(output_load)).coefficients).ravel()

    known = (scale * right.coefficients).ravel()
    operator = LinearOperator((len(known),) * 2, apply, dtype=float)
    # Newton's own residual decides convergence, so a step that falls short is only slower.
    return preconditioned(gmres(operator, known, rtol=1e-7, restart=200, maxiter=1)[0])
