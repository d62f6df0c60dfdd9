"""The terms of the paper's error analysis, on the problem's own mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from .._dense.optimise.discrete import DiscreteProblem
from .._dense.optimise.optimum import Optimum
from .._dense.time.approximate import interpolate
from .._dense.time.piecewise import Piecewise, containing, merge
from .._mesh.basis.pod import Modes
from .._mesh.loads.operators import Operators
from .._mesh.parallel.blocks import multiply
from .._mesh.parallel.ranks import total
from .._mesh.solvers.stepping import FullSystem
from .._mesh.statement.clocked import clocked
from .locate.indicators import state_indicators
from .locate.locate import Located


@dataclass(frozen=True)
class Perturbation:
    """The smallest change ζ of the gradient that would make a control optimal.

    Attributes:
        zeta: ζ as a function of t.
        norm: ``‖ζ‖``.
        distance: ``‖ζ‖ / α``.
        is_bound: Whether ``distance`` bounds the distance to the time-discrete optimum, as it
            does under dG. Euler's adjoint is not exact, so there it is an estimate.
    """

    zeta: Callable[[Any], np.ndarray] = field(repr=False)
    norm: float
    distance: float
    is_bound: bool


@dataclass(frozen=True)
class ErrorTerms:
    """The terms of the paper's estimates for the adjoint and the state.

    Both estimates hold only up to unknown constants; `Solution.error_bound` has none.

    Attributes:
        eta_interior: η^i of the space-time problem, or None if step 1 did not run.
        eta_boundary: η^b, the norm on the boundary of y_d less its interpolant in time.
        zeta_coarse: For the coarse control u_k, or None if step 1 did not run.
        zeta_reduced: For the reduced control u_k^ℓ.
        eigenvalue_tail: The sum of the eigenvalues left out.
        state_difference: ``‖y_k - y_k^ℓ‖`` in L²(0, T; L²), both driven by the reduced control.
        state_terms: The state estimate's terms, without their constants: the time
            discretisation, the POD's tail, and the tail over the squared steps.
    """

    eta_interior: float | None
    eta_boundary: float
    zeta_coarse: Perturbation | None
    zeta_reduced: Perturbation
    eigenvalue_tail: float
    state_difference: float
    state_terms: tuple[float, float, float]


def perturbation_of(full: DiscreteProblem, control: Piecewise) -> Perturbation:
    """ζ for an admissible control, from one state and one adjoint on the mesh. Collective."""
    scheme, moments = full.scheme, full.moments(control)
    admissible = full.bounds.recognise(control if scheme.exact_adjoint else moments)
    gradient = full.law.residual(admissible.function, scheme.coupling(full.sensitivity(moments)))
    unprojected = admissible.function - gradient * (1 / full.task.alpha)
    zeta = full.bounds.perturbation(admissible, unprojected) * full.task.alpha
    return Perturbation(zeta, zeta.norm(), zeta.norm() / full.task.alpha, scheme.exact_adjoint)


def terms_of(
    operators: Operators,
    optimum: Optimum,
    modes: Modes,
    to_modes: np.ndarray,
    located: Located | None,
) -> ErrorTerms:
    """For a reduced optimum, whose state times ``to_modes`` is in the ``modes``. Collective."""
    comm, grid, rows, matrices = operators.comm, optimum.grid, modes.rows, operators.matrices
    assert modes.inner_product is not None
    full = DiscreteProblem(FullSystem(operators), operators.task, optimum.scheme, grid)
    control = optimum.control.function
    state = full.state(full.moments(control)).continuous()

    def squares(name: str, fields: np.ndarray) -> float:
        products = multiply(operators.product(name), fields)
        return total(comm, np.array([np.vdot(fields, products)])).item()

    difference = state - optimum.state @ to_modes @ rows
    nodal = np.vstack([state.starts, state.ends[-1]])
    in_time = state_indicators(comm, matrices.mass, matrices.symmetric_stiffness, grid, nodal)
    initial = operators.initial[None]
    weighted = multiply(operators.product(modes.inner_product), initial)
    missed = initial - total(comm, weighted @ rows.T) @ rows
    tail, steps = float(modes.eigenvalues[len(rows) :].sum()), np.diff(grid)
    return ErrorTerms(
        eta_interior=None if located is None else float(np.linalg.norm(located.indicators)),
        eta_boundary=_boundary_term(operators, grid if located is None else located.grid),
        zeta_coarse=None if located is None else perturbation_of(full, located.control.function),
        zeta_reduced=perturbation_of(full, control),
        eigenvalue_tail=tail,
        state_difference=float(np.sqrt(abs(squares("L2", difference.rows())))),
        state_terms=(
            float(in_time.sum()),
            len(steps) * (squares(modes.inner_product, missed) + tail),
            tail * float(np.sum(steps**-2.0)),
        ),
    )


def _boundary_term(operators: Operators, grid: np.ndarray) -> float:
    """η^b: the norm in L²(0, T; L²(∂Ω)) of y_d less its linear interpolant on ``grid``."""
    problem, assembler = operators.problem, operators.assembler
    now, before, after = (clocked(problem, problem.target) for _ in range(3))
    weight = fem.Constant(assembler.mesh, 0.0)
    misfit = now.item - before.item - weight * (after.item - before.item)
    form = assembler.for_data(misfit**2 * ufl.ds(domain=assembler.mesh))
    assemble = assembler.scalars("target", form)

    def move(t: float) -> None:
        step = containing(grid, np.asarray(t))
        for datum, time in ((now, t), (before, grid[step]), (after, grid[step + 1])):
            datum.set_time(float(time))
        weight.value = (t - grid[step]) / (grid[step + 1] - grid[step])

    pieces = merge(grid, operators.task.target.function.breaks)
    squares = interpolate(lambda times: assemble(move, times)[:, None], pieces, 7)
    return float(np.sqrt(squares.widths @ squares.coefficients[:, 0, 0]))
