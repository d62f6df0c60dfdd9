"""Hold the assembled matrices against the published decay rates of a steel rail.

    python benchmarks/rail_rates.py RAIL.msh

The mesh and the rates are those of the steel-profile benchmark of M-M.E.S.S., by Saak, Köhler,
Benner and others. The mesh is not in this repository. Its sprayed walls have the tags 1 to 7.
"""

import sys

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.io.gmsh import read_from_msh
from scipy.linalg import eigvalsh

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.problem import statement_of
from dolfinx_podsnap._mesh.loads.operators import assemble
from dolfinx_podsnap._mesh.parallel.workspace import workspace

PUBLISHED = [1.062585e-5, 1.931343e-5, 7.687329e-5]

data = read_from_msh(sys.argv[1], MPI.COMM_SELF, gdim=2)
V = fem.functionspace(data.mesh, ("Lagrange", 1))
y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
sprayed = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)(tuple(range(1, 8)))
problem = ps.ControlProblem(
    V,
    T=4500,
    alpha=1e-4,
    mass=7620.0 * 654.0 * y * v * ufl.dx,
    stiffness=26.4 * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + 7.0164 * y * v * sprayed,
    controls=[v * sprayed],
)
with workspace(MPI.COMM_SELF) as work:
    matrices = assemble(statement_of(problem), work).matrices
    rates = eigvalsh(matrices.stiffness[:, :], matrices.mass[:, :])[:3]
print(f"assembled {rates}, published {PUBLISHED}")
sys.exit(not np.allclose(rates, PUBLISHED, rtol=5e-7, atol=0))
