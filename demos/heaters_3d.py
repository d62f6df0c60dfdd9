"""Three heaters bring a cube to a wanted temperature, hold it, and let it cool again.

The problem is that of heaters_2d.py, one dimension up. The space-time problem that locates the
snapshots would now need a mesh in four dimensions. It needs none here, because each of its
terms is a matrix in time times a matrix in space. It is solved on a ``coarse`` mesh, from which
only a time grid and a first control pass to the fine one.

The target jumps on and off. The heaters anticipate both jumps: they start before the first, and
since they cannot cool, they are off before the second.

    mpirun -n 2 python demos/heaters_3d.py
"""

from mpi4py import MPI

import ufl
from dolfinx import fem, mesh
from helpers.output_folder import output_folder

import dolfinx_podsnap as ps

CENTRES = [(0.3, 0.3, 0.5), (0.7, 0.3, 0.5), (0.5, 0.7, 0.5)]


def heated_cube(cells: int) -> ps.ControlProblem:
    domain = mesh.create_unit_cube(MPI.COMM_WORLD, cells, cells, cells)
    V = fem.functionspace(domain, ("Lagrange", 1))
    x = ufl.SpatialCoordinate(domain)
    warm = 0.02 * (1 + x[0]) * ufl.sin(ufl.pi * x[0]) * ufl.sin(ufl.pi * x[1])
    return ps.ControlProblem(
        V,
        T=1.0,
        alpha=1e-5,
        bcs=ps.zero_boundary(V),
        controls=[ufl.exp(-30 * sum((x[i] - c[i]) ** 2 for i in range(3))) for c in CENTRES],
        bounds=(0, 1),
        target=[(lambda t: float(0.3 < t < 0.7), warm * ufl.sin(ufl.pi * x[2]))],
        quadrature_degree=4,
    )


solution = ps.solve(heated_cube(16), tol=1e-4, coarse=heated_cube(4))

output = output_folder()
if MPI.COMM_WORLD.rank == 0:
    print(solution)
ps.plot.overview(solution, output / "heaters_3d.png")
