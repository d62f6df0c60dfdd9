"""The optimum of a linear problem on the whole finite element space, by Newton-Krylov.

Each system of the semismooth Newton method is solved by GMRES, and each product with its matrix
costs one state and one adjoint solve on the mesh. A small reduced model gives the first active sets
and, by its Riccati recursion, the preconditioner. It affects the work, but not the answer.
"""

from __future__ import annotations

import numpy as np
from scipy.sparse.linalg import LinearOperator, gmres

from .._dense.constraints.projection import Jacobian
from .._dense.optimise.discrete import DiscreteProblem
from .._dense.optimise.newton import semismooth_newton
from .._dense.optimise.optimum import Optimum
from .._dense.optimise.riccati import Riccati
from .._dense.time.piecewise import Piecewise
from .._dense.time.schemes import Galerkin
from .basis.space import KrylovSpace
from .loads.operators import Operators, assemble
from .parallel.blocks import multiply
from .parallel.workspace import Workspace
from .solvers.stepping import FullSystem
from .statement.statement import Statement

# The small model only preconditions, so a few rough solves suffice. Each applies (A + σM)⁻¹ M to
# the `_NEWEST` basis vectors. The shifts σ, in units of 1/T, add fast modes to the first vectors,
# which have σ = 1/T.
_SHIFTS, _NEWEST, _RTOL = (100, 3000, 100, 3000), 8, 1e-8


def full_order_optimum(
    stated: Statement, work: Workspace, method: Galerkin, times: np.ndarray
) -> tuple[Operators, Optimum]:
    """Assemble the problem, and optimise it by the scheme ``method`` on ``times``. Collective."""
    operators = assemble(stated, work)
    with work.report.stage("optimise"):
        full = DiscreteProblem(FullSystem(operators), operators.task, method, times)

        small = _small_space(operators).diagonalised()[0]
        riccati = Riccati.of(small, operators.task.outputs, method, times)
        gain = small.gain(operators.task)
        reduced = DiscreteProblem(small, operators.task, method, times)
        first = semismooth_newton(reduced, riccati, gain=gain)[0]
        guess = Optimum.of(reduced, first).control.unprojected

        def newton_system(jacobian: Jacobian, right: Piecewise) -> Piecewise:
            work.report.say(f"Newton step at residual {right.norm():.2e}")
            return _krylov_step(full, riccati, jacobian, right)

        iterate, steps = semismooth_newton(full, newton_system, gain=gain, guess=guess)
        work.report.counts["iterations"] = steps
        return operators, Optimum.of(full, iterate)


def _small_space(operators: Operators) -> KrylovSpace:
    """A small rational Krylov space that starts from the actuators, the source and the start."""
    space = KrylovSpace(operators, _RTOL)
    for shift in _SHIFTS:
        newest = space.pool.fields(space.basis[-_NEWEST:])
        solve = space.resolvent(shift / operators.problem.T)
        space.add(solve(multiply(operators.matrices.mass, newest), _RTOL))
    return space


def _krylov_step(
    full: DiscreteProblem, riccati: Riccati, jacobian: Jacobian, right: Piecewise
) -> Piecewise:
    """Solve ``(I + N H) x = right`` by GMRES in the L² norm, preconditioned from the right."""
    scale = np.sqrt(right.widths)[:, None, None]

    def preconditioned(vector: np.ndarray) -> Piecewise:
        return riccati(jacobian, right.like(vector.reshape(right.coefficients.shape) / scale))

    def apply(vector: np.ndarray) -> np.ndarray:
        step = preconditioned(vector)
        change = full.scheme.coupling(full.sensitivity(step, data=False))
        return (scale * (step + jacobian(change)).coefficients).ravel()

    scaled_right = (scale * right.coefficients).ravel()
    operator = LinearOperator((len(scaled_right),) * 2, apply, dtype=float)
    # Newton's own residual decides convergence, so a step that falls short is only slower.
    return preconditioned(gmres(operator, scaled_right, rtol=1e-7, restart=200, maxiter=1)[0])
