"""The terms of the paper's error analysis, on the problem's own mesh."""

from __future__ import annotations

from collections.abc import Callable
from dataclasses import dataclass, field
from typing import Any

import numpy as np
import ufl
from dolfinx import fem

from ..._dense.optimise.discrete import DiscreteProblem
from ..._dense.time.approximate import interpolate
from ..._dense.time.grids import read_grid
from ..._dense.time.piecewise import Piecewise, containing, merge
from ..._dense.time.schemes import read_scheme
from ..._mesh.loads.operators import Operators, assemble
from ..._mesh.parallel.blocks import multiply
from ..._mesh.parallel.ranks import raise_on_all_ranks, same_on_all_ranks, total
from ..._mesh.parallel.workspace import Options, workspace
from ..._mesh.solvers.stepping import FullSystem
from ..._mesh.statement.clocked import clocked
from ..._paper.locate.indicators import state_indicators
from ..objects.control import bounded_of, read_control
from ..objects.fields import fields_of
from ..objects.problem import ControlProblem, statement_of
from ..objects.solution import Solution, run_of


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


def perturbation(
    problem: ControlProblem,
    control: Any,
    *,
    grid: Any,
    scheme: str | None = None,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> Perturbation:
    """Tröltzsch and Volkwein's ζ for any admissible control, by one sweep over the mesh.

    Collective.

    Args:
        problem: The problem.
        control: A function of t, a `TimeSeries`, numbers, or a solution's ``control``.
        grid, scheme: The time discretisation, as for `solve_full`.
        petsc_options, petsc_options_prefix, form_compiler_options, jit_options: As in DOLFINx.
    """
    stated = statement_of(problem)
    stated.refuse_limits("perturbation")
    comm = stated.comm
    with raise_on_all_ranks(comm):
        times, method = read_grid(grid, stated.breaks), read_scheme(scheme)
    given = "control", control, stated.breaks, len(stated.controls), stated.names
    function = same_on_all_ranks(comm, lambda: read_control(*given))
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options
    with workspace(comm, *options) as work:
        operators = assemble(stated, work)
        full = DiscreteProblem(FullSystem(operators), operators.task, method, times)
        return _perturbation(full, function)


def _perturbation(full: DiscreteProblem, control: Piecewise) -> Perturbation:
    scheme, moments = full.scheme, full.moments(control)
    admissible = full.bounds.recognise(control if scheme.exact_adjoint else moments)
    gradient = full.law.residual(admissible.function, scheme.coupling(full.sensitivity(moments)))
    unprojected = admissible.function - gradient * (1 / full.task.alpha)
    zeta = full.bounds.perturbation(admissible, unprojected) * full.task.alpha
    return Perturbation(zeta, zeta.norm(), zeta.norm() / full.task.alpha, scheme.exact_adjoint)


def error_terms(
    solution: Solution,
    *,
    petsc_options: Options | None = None,
    petsc_options_prefix: str | None = None,
    form_compiler_options: Options | None = None,
    jit_options: Options | None = None,
) -> ErrorTerms:
    """Evaluate the paper's error analysis for a solution from `solve_once` or `solve`.

    Collective. It costs three sweeps over the mesh.
    """
    run, basis, location = run_of(solution), solution.basis, solution.location
    if not run.as_stated or run.model is None:
        raise ValueError("solution must come from solve_once or solve, for a linear problem.")
    options = petsc_options, petsc_options_prefix, form_compiler_options, jit_options
    stated, modes = fields_of(solution).problem, fields_of(solution).modes.rows
    stated.refuse_limits("error_terms")
    with workspace(stated.comm, *options) as work:
        operators, grid = assemble(stated, work), solution.grid
        full = DiscreteProblem(FullSystem(operators), operators.task, run.optimum.scheme, grid)
        control = run.optimum.control.function
        state = full.state(full.moments(control)).continuous()

        def squares(name: str, rows: np.ndarray) -> float:
            products = multiply(operators.product(name), rows)
            return total(operators.comm, np.array([np.vdot(rows, products)])).item()

        difference = state - run.optimum.state @ run.model.to_modes @ modes
        nodal = np.vstack([state.starts, state.ends[-1]])
        matrices = operators.matrices.mass, operators.matrices.symmetric_stiffness
        in_time = state_indicators(operators.comm, *matrices, grid, nodal).sum()
        initial = operators.initial[None]
        weighted = multiply(operators.product(basis.inner_product), initial)
        missed = initial - total(operators.comm, weighted @ modes.T) @ modes
        tail, steps = basis.tail, np.diff(grid)
        coarse = location and _perturbation(full, bounded_of(location.control).function)
        return ErrorTerms(
            None if location is None else location.estimate,
            _boundary_term(operators, grid if location is None else location.grid),
            coarse,
            _perturbation(full, control),
            tail,
            float(np.sqrt(abs(squares("L2", difference.rows())))),
            (
                float(in_time),
                len(steps) * (squares(basis.inner_product, missed) + tail),
                tail * float(np.sum(steps**-2.0)),
            ),
        )


def _boundary_term(operators: Operators, grid: np.ndarray) -> float:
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
