"""Refine an L-shaped bracket where its mesh spoils the control.

Two strip heaters warm the arms of a steel bracket, whose inner face is clamped to a block at
20 °C. The heat flux is unbounded at the inner corner, so halving every cell gains little.

`mesh_error` estimates how far the optimal control on a mesh is from the exact one, and gives each
cell its share. Splitting the cells that hold half of the sum reaches the same error with a small
part of the dofs.

    mpirun -n 2 python demos/l_shape.py
"""

from mpi4py import MPI

import basix.ufl
import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from helpers.output_folder import output_folder

import dolfinx_podsnap as ps

ARM, ROOM = 0.04, 20.0  # the width of an arm in m, and °C
OUTPUT, comm = output_folder(), MPI.COMM_WORLD


def bracket() -> mesh.Mesh:
    """A fan of six triangles around the inner corner, refined twice."""
    rim = [(1, 0), (1, 1), (0, 1), (-1, 1), (-1, 0), (-1, -1), (0, -1)]
    points, cells = ARM * np.array([(0, 0), *rim]), np.array([(0, i, i + 1) for i in range(1, 7)])
    if comm.rank:
        points, cells = points[:0], cells[:0]
    element = ufl.Mesh(basix.ufl.element("Lagrange", "triangle", 1, shape=(2,)))
    return refined(refined(mesh.create_mesh(comm, cells, x=points, e=element)))


def refined(domain: mesh.Mesh, cells: np.ndarray | None = None) -> mesh.Mesh:
    domain.topology.create_entities(1)
    edges = None if cells is None else mesh.compute_incident_entities(domain.topology, cells, 2, 1)
    return mesh.refine(domain, edges)[0]


def problem_on(domain: mesh.Mesh) -> ps.ControlProblem:
    V = fem.functionspace(domain, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)

    def face(where) -> np.ndarray:
        return mesh.locate_entities_boundary(domain, 1, where)

    heated = [face(lambda x: np.isclose(x[1], ARM)), face(lambda x: np.isclose(x[1], -ARM))]
    strips = [ufl.ds(1, subdomain_data=mesh.meshtags(domain, 1, f, 1)) for f in heated]
    clamped = fem.locate_dofs_topological(V, 1, face(lambda x: np.isclose(x[1], 0) & (x[0] >= 0)))
    return ps.ControlProblem(
        V,
        T=600,
        alpha=1e-10,
        mass=3.6e6 * y * v * ufl.dx,
        stiffness=45 * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        bcs=[fem.dirichletbc(ROOM, clamped, V)],
        initial=ROOM,
        controls=[v * strip for strip in strips],
        bounds=(0, 5e4),  # W/m²
        target=ps.TimeSeries([0, 300, 600], [ROOM, 80, 80]),
    )


def examine(domain: mesh.Mesh, label: str) -> tuple[int, float, np.ndarray]:
    """The number of dofs, the relative error, and the cells that hold half of it."""
    problem = problem_on(domain)
    solution = ps.solve(problem, tol=1e-3)
    error = ps.mesh_error(solution)

    shares = error.indicators.x.array[: domain.topology.index_map(2).size_local]
    ordered = np.sort(np.concatenate(comm.allgather(shares)))
    least = ordered[np.searchsorted(np.cumsum(ordered), error.estimate / 2)]
    dofs, relative = problem.V.dofmap.index_map.size_global, error.estimate / solution.control.norm
    if comm.rank == 0:
        print(f"{label:9}{dofs:6} dofs, error {relative:.2%}", flush=True)
    return dofs, relative, np.flatnonzero(shares >= least).astype(np.int32)


domain, uniform = bracket(), []
for level in range(4):
    domain = refined(domain) if level else domain
    uniform.append(examine(domain, "uniform"))

domain = bracket()
adaptive = [examine(domain, "adaptive")]
while adaptive[-1][1] > uniform[-1][1]:
    domain = refined(domain, adaptive[-1][2])
    adaptive.append(examine(domain, "adaptive"))

owned = np.arange(domain.topology.index_map(2).size_local, dtype=np.int32)
corners = comm.gather(domain.geometry.x[mesh.entities_to_geometry(domain, 2, owned), :2])
if comm.rank == 0:
    print(f"The same error takes {adaptive[-1][0] / uniform[-1][0]:.0%} of the dofs.")
    figure, (left, right) = plt.subplots(1, 2, figsize=(9, 4), layout="constrained")
    x, y = np.concatenate(corners).reshape(-1, 2).T
    left.triplot(x, y, np.arange(len(x)).reshape(-1, 3), color="k", linewidth=0.4)
    left.set(aspect="equal", xlabel="x / m", ylabel="y / m", title="The last adaptive mesh")
    for label, steps in (("uniform", uniform), ("adaptive", adaptive)):
        right.loglog([step[0] for step in steps], [step[1] for step in steps], "o-", label=label)
    right.set(xlabel="dofs", ylabel="estimated error of the control / its norm")
    right.legend()
    figure.savefig(OUTPUT / "l_shape.png", dpi=120)
