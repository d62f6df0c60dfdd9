"""Choose α by looking: 50 optimal controls from one solve on the mesh.

    mpirun -n 2 python demos/alpha_sweep.py

The cost ``½ ‖y - y_d‖² + α/2 ‖u‖²`` joins two aims. As α falls, the optimum spends more effort
``‖u‖`` for a smaller tracking error ``‖y - y_d‖``. No admissible control lies below the curve
that it traces. Past the curve's knee, more effort buys almost nothing.

α enters neither the state equation nor the adjoint equation, so one reduced model serves the
whole sweep. A small α magnifies errors most, so the model is built there, with a tolerance
tighter than the sweep's. Each later solve still has its own error bound, and would raise
``ToleranceError`` if the basis fell short.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers.output_folder import output_folder

import dolfinx_podsnap as ps

ALPHAS = np.geomspace(1e-7, 1e-3, 50)
OUTPUT = output_folder()

domain = mesh.create_unit_square(MPI.COMM_WORLD, 48, 48)
V = fem.functionspace(domain, ("Lagrange", 1))
x = ufl.SpatialCoordinate(domain)
centres = [(0.25, 0.25), (0.75, 0.25), (0.25, 0.75), (0.75, 0.75)]
hill = 0.1 * (1 + x[0]) * ufl.sin(np.pi * x[0]) * ufl.sin(np.pi * x[1])
problem = ps.ControlProblem(
    V,
    T=1.0,
    alpha=ALPHAS[0],
    controls=[ufl.exp(-50 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) for a, b in centres],
    target=[(lambda t: (1 + np.tanh((t - 0.5) / 0.05)) / 2, hill)],
    bounds=(0, 10),
    bcs=ps.zero_boundary(V),
)
model = ps.solve(problem, tol=1e-5).model

# The model is small, dense and the same on every rank, so one rank can go on alone.
if domain.comm.rank == 0:
    solutions = [model.solve(alpha=alpha, tol=1e-3) for alpha in ALPHAS]
    effort = np.array([solution.control.norm for solution in solutions])
    error = np.sqrt([2 * solution.tracking_cost for solution in solutions])
    bound = np.array([solution.error_bound for solution in solutions])

    table = np.column_stack([ALPHAS, effort, error, bound])
    header = "alpha,effort,tracking_error,error_bound"
    np.savetxt(OUTPUT / "alpha_sweep.csv", table, delimiter=",", header=header, comments="")

    figure, axes = plt.subplots(figsize=(6, 4), layout="constrained")
    axes.plot(effort, error, color="0.7", zorder=1)
    points = axes.scatter(effort, error, c=ALPHAS, norm="log", s=18)
    figure.colorbar(points, label="α")
    axes.set(xlabel="effort ‖u‖", ylabel="tracking error ‖y − y$_d$‖", ylim=(0, None))
    axes.set_title(f"{len(ALPHAS)} optimal controls from one model of {model.size} modes")
    figure.savefig(OUTPUT / "alpha_sweep.png", dpi=150)

    print(f"{'alpha':>9}{'effort':>9}{'tracking error':>16}{'error bound':>13}")
    for row in table[::7]:
        print("{:9.1e}{:9.3f}{:16.5f}{:13.1e}".format(*row))
    print(f"Wrote {OUTPUT}/alpha_sweep.png and {OUTPUT}/alpha_sweep.csv")
