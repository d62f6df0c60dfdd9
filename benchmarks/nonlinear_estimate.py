"""The error estimate of seeded random nonlinear problems, against their true error.

    python benchmarks/nonlinear_estimate.py [FIRST LAST [CUTS]]    # seeds; each takes about 20 s

The truth is the optimum with no reduction and no empirical quadrature, on the solution's grid with
each step cut in three. To see that it has converged, give other CUTS.
"""

import sys
from pathlib import Path
from time import process_time

from mpi4py import MPI  # noqa: F401

import numpy as np

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.control import Control
from dolfinx_podsnap._api.objects.problem import statement_of
from dolfinx_podsnap._dense.time.schemes import Galerkin
from dolfinx_podsnap._mesh.nonlinear.unreduced import optimum_on_mesh
from dolfinx_podsnap._mesh.parallel.workspace import workspace

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/makers"))
from hot_parts import stated
from random_hot_parts import random_hot_part


def true_error(problem, solution, cuts):
    """As from `solve_full`, whose optimiser goes on to eight digits that are not needed here."""
    count = len(solution.grid)
    grid = np.interp(np.arange(cuts * (count - 1) + 1) / cuts, np.arange(count), solution.grid)
    rtol = max(0.02 * solution.error_estimate / (solution.control.norm or 1), 1e-8)
    statement = statement_of(problem, linear=False)
    with workspace(statement.comm, {"pc_factor_mat_solver_type": "petsc"}) as work:
        optimum = optimum_on_mesh(statement, work, Galerkin(2), grid, rtol)[1]
    return solution.control.distance(Control(optimum.control))


def main(first=0, last=50, cuts=3):
    ratios = []
    print("seed  mesh        α      tol  points  modes  estimate    error   ratio  seconds")
    for seed in range(first, last):
        keywords, tol, kind = random_hot_part(seed)
        problem, start = stated(keywords), process_time()
        solution = ps.solve(problem, tol=tol)
        seconds, size = process_time() - start, solution.control.norm or 1
        error = true_error(problem, solution, cuts)
        ratios.append(solution.error_estimate / error if error else 1.0)
        print(
            f"{seed:4}  {kind:6} {problem.alpha:8.0e} {tol:8.1e} {len(solution.grid):7} "
            f"{solution.model.size:6} {solution.error_estimate / size:9.1e} {error / size:8.2e} "
            f"{ratios[-1]:7.2f} {seconds:8.1f}",
            flush=True,
        )
    least, median, most = np.percentile(ratios, [0, 50, 100])
    print(f"estimate over error: least {least:.2f}, median {median:.2f}, most {most:.2f}")


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
