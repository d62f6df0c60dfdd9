"""Running a test, and measuring its errors, as the paper does."""

from collections.abc import Callable

import numpy as np
import ufl
from dolfinx import fem

import dolfinx_podsnap as ps

ERRORS = ("ε^y", "ε^u", "ε^p")


class Experiment:
    """One of the tests on the paper's two meshes: P1 with h = 1/100, and with Δx = 1/5."""

    def __init__(self, create: Callable) -> None:
        self.exact = create(100)
        self.problem, self.coarse = self.exact.problem, create(5).problem
        self._misfit = fem.Function(self.problem.V)
        self._square = fem.form(self._misfit**2 * ufl.dx)

    def solve(self, kind: str, points: int, modes: int, **changes) -> ps.Solution:
        """Algorithm 1 with implicit Euler and snapshots of the uncontrolled problem."""
        if kind == "uniform":
            return self.solve_on(np.linspace(0, 1, points), modes, **changes)
        return self.solve_on(None, modes, points=points, **changes)

    def solve_on(self, grid: np.ndarray | None, modes: int, **changes) -> ps.Solution:
        settings = {"scheme": "euler", "snapshot_control": 0, "coarse": self.coarse}
        return ps.solve_once(self.problem, grid=grid, modes=modes, **settings | changes)

    def errors(self, solution: ps.Solution) -> tuple[float, float, float]:
        """The L² errors of state, control and adjoint, by the trapezoid rule on the grid."""
        return (
            self._field_error(solution.state, self.exact.state, solution.grid),
            self.control_error(solution),
            self._field_error(solution.adjoint, self.exact.adjoint, solution.grid),
        )

    def control_error(self, solution: ps.Solution) -> float:
        grid = solution.grid
        squares = np.sum((solution.control(grid) - self.exact.control(grid)) ** 2, axis=1)
        return np.sqrt(np.trapezoid(squares, grid))

    def _field_error(self, found: Callable, exact: Callable, grid: np.ndarray) -> float:
        x, squares = self.problem.V.tabulate_dof_coordinates()[:, 0], []
        for t in grid:
            self._misfit.x.array[:] = found(t).x.array - exact(x, t)
            squares.append(fem.assemble_scalar(self._square))
        return np.sqrt(self.problem.V.mesh.comm.allreduce(np.trapezoid(squares, grid)))
