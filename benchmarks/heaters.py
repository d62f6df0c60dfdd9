"""The heaters benchmark, and the one simulation that is its yardstick."""

import time
from collections.abc import Callable
from dataclasses import dataclass, field

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem import petsc as fem_petsc
from petsc4py import PETSc
from threadpoolctl import threadpool_limits

import dolfinx_podsnap as ps

ALPHA = 1e-4
STEPS = 100


@dataclass
class Heaters:
    """Four Gaussian heaters on the unit square or cube follow a target that switches on."""

    cells: int
    dimension: int = 2
    travelling: bool = False
    comm: MPI.Comm = field(default_factory=lambda: MPI.COMM_WORLD)

    def __post_init__(self) -> None:
        create = mesh.create_unit_square if self.dimension == 2 else mesh.create_unit_cube
        domain = create(self.comm, *[self.cells] * self.dimension)
        self.V = fem.functionspace(domain, ("Lagrange", 1))
        self.bcs = ps.zero_boundary(self.V)
        self.x, self.t = ufl.SpatialCoordinate(domain), fem.Constant(domain, 0.0)
        self.upper = 1.0 if self.dimension == 2 else 0.25
        self.shapes = [self.gaussian(a, b) for a in (0.25, 0.75) for b in (0.25, 0.75)]
        self.source = 0.5 * self.gaussian(0.2 + 0.6 * self.t, 0.5) if self.travelling else None

    def gaussian(self, *centre):
        return ufl.exp(-50 * sum((x - c) ** 2 for x, c in zip(self.x, (*centre, 0.5))))

    def target(self, t):
        bump = np.prod([ufl.sin(np.pi * x) for x in self.x])
        return 0.1 * (1 + self.x[0]) * bump * (1 + ufl.tanh((t - 0.5) / 0.01)) / 2

    def problem(self, **changes) -> ps.ControlProblem:
        stated = {"target": self.target(self.t), "source": self.source, "bounds": (0, self.upper)}
        return ps.ControlProblem(
            self.V,
            T=1.0,
            alpha=ALPHA,
            time=self.t,
            bcs=self.bcs,
            controls=self.shapes,
            **stated | changes,
        )

    def solve(self, tol: float = 1e-4, prove: bool = True) -> ps.Solution:
        return ps.solve(self.problem(), tol=tol, prove=prove)

    def stepper(self, dt: float) -> tuple[PETSc.Mat, PETSc.KSP]:
        """M, and the solver of ``M + Δt A``: Cholesky in 2D, multigrid in 3D."""
        u, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        diffusion = fem.Constant(self.V.mesh, dt) * ufl.inner(ufl.grad(u), ufl.grad(v))
        mass = fem_petsc.assemble_matrix(fem.form(u * v * ufl.dx), self.bcs)
        matrix = fem_petsc.assemble_matrix(fem.form((u * v + diffusion) * ufl.dx), self.bcs)
        mass.assemble()
        matrix.assemble()
        solver = PETSc.KSP().create(self.comm)
        solver.setOperators(matrix)
        if self.dimension == 2:
            solver.setType("preonly")
            solver.getPC().setType("cholesky")
            solver.getPC().setFactorSolverType("mumps")
        else:
            solver.setType("cg")
            solver.getPC().setType("gamg")
            solver.setTolerances(rtol=1e-8)
        solver.setUp()
        matrix.destroy()
        return mass, solver

    def load(self, form: fem.Form, vector: PETSc.Vec | None = None) -> PETSc.Vec:
        vector = fem_petsc.create_vector(self.V) if vector is None else vector
        with vector.localForm() as local:
            local.set(0)
        fem_petsc.assemble_vector(vector, form)
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
        fem_petsc.set_bc(vector, self.bcs)
        return vector

    def simulate(self) -> None:
        """100 implicit Euler steps. Only a travelling source is assembled in the loop."""
        with threadpool_limits(1):
            mass, solver = self.stepper(1 / STEPS)
            heat = self.source if self.travelling else self.shapes[0]
            form = fem.form(heat * ufl.TestFunction(self.V) * ufl.dx)
            load, (state, right) = self.load(form), mass.createVecs()
            for step in range(1, STEPS + 1):
                if self.travelling:
                    self.t.value = step / STEPS
                    self.load(form, load)
                mass.mult(state, right)
                right.axpy(1 / STEPS, load)
                solver.solve(right, state)
                assert solver.getConvergedReason() > 0
        for item in (mass, solver, load, state, right):
            item.destroy()


def timed(run: Callable, comm: MPI.Comm = MPI.COMM_WORLD) -> tuple:
    comm.barrier()
    started = time.perf_counter()
    result = run()
    comm.barrier()
    return time.perf_counter() - started, result
