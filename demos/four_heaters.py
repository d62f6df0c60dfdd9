"""Four heaters make a square, or a cube, follow a target which is on from t = 0.3 to 0.7.

Find the intensities ``0 ≤ u_i(t) ≤ 1.5`` that minimise ::

    ½ ∫ ‖y - y_d‖² dt + α/2 ∫ |u|² dt,    y_t - Δy = Σ u_i(t) χ_i(x),

with cold walls and a cold start. At the optimum ``u_i = clip(-(χ_i, p) / α)`` for the adjoint p.
Since p runs backward in time it knows what is coming: the heaters start before the target
does, at up to full power, and they are off before it ends, since they cannot cool.

`solve` chooses the time grid and the POD modes. Its error bound is the most that the control can
differ, in L²(0, T), from the optimum on this mesh with no reduction and no time steps.

    mpirun -n 2 python demos/four_heaters.py [--cube]
"""

import argparse
import math

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from helpers.output_folder import output_folder

import dolfinx_podsnap as ps

parser = argparse.ArgumentParser(description="Follow a target that switches on and off.")
parser.add_argument("--cube", action="store_true", help="solve in 3D")
if parser.parse_args().cube:
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, 14, 14, 14)
else:
    domain = mesh.create_unit_square(MPI.COMM_WORLD, 64, 64)
V = fem.functionspace(domain, ("Lagrange", 1))
x, t = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)

centres = [(0.25, 0.25), (0.75, 0.25), (0.25, 0.75), (0.75, 0.75)]
heaters = [ufl.exp(-50 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)) for a, b in centres]
warm = 0.02 * (1 + x[0] + x[1] / 2) * math.prod(ufl.sin(ufl.pi * each) for each in x)
switch = (ufl.tanh((t - 0.3) / 0.01) - ufl.tanh((t - 0.7) / 0.01)) / 2

problem = ps.ControlProblem(
    V,
    T=1.0,
    alpha=3e-6,
    time=t,
    bcs=ps.zero_boundary(V),
    controls=heaters,
    bounds=(0, 1.5),
    target=warm * switch,
    quadrature_degree=4,
)
solution = ps.solve(problem, tol=1e-4)

output = output_folder()
if domain.comm.rank == 0:
    print(solution)
ps.plot.overview(solution, output / "four_heaters.png")
