"""What `simulate` and the mould demo cost, in plain simulations, with a warm form cache.

    python benchmarks/simulating.py [heaters | mould] [cells | size]

A plain simulation is 100 implicit Euler steps with one set-up of the solver.
"""

import sys
from pathlib import Path

from mpi4py import MPI

import numpy as np
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc
from heaters import STEPS, Heaters, timed
from petsc4py import PETSc
from speed import stages
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))

import dolfinx_podsnap as ps


def report(name: str, own: float, plain: float, details: str) -> None:
    if MPI.COMM_WORLD.rank == 0:
        print(f"{name}: {own:.2f} s against {plain:.2f} s, or {own / plain:.2f} simulations")
        print(f"  {details}")


def heaters(cells: str = "512") -> None:
    """All four heaters follow schedules of their own, one of which jumps."""

    def schedule(t: float) -> list[float]:
        return [1.0, t, np.sin(6 * t) ** 2, float(t > 0.5)]

    def run(case: Heaters):
        return ps.simulate(case.problem(), schedule, tol=1e-4)

    for case in (Heaters(8), Heaters(int(cells))):  # the first compiles the forms
        (plain, _), (own, response) = timed(case.simulate), timed(lambda case=case: run(case))
    details = f"{stages(response)}, bound {response.state_error_bound:.1e}"
    report(f"simulate, heaters at {cells}²", own, plain, details)


def step_mould(V: fem.FunctionSpace, stated: dict) -> None:
    """Both platens follow the schedule. CG with multigrid, and no assembly in the loop."""
    dt, platens = stated["T"] / STEPS, list(stated["controls"].values())
    both = fem.form(stated["mass"] + fem.Constant(V.mesh, dt) * stated["stiffness"])
    mass, matrix = (
        fem_petsc.assemble_matrix(*a) for a in ([fem.form(stated["mass"])], [both, platens])
    )
    mass.assemble()
    matrix.assemble()
    heating, lifting = (
        fem_petsc.assemble_vector(fem.form(stated["source"])),
        fem_petsc.create_vector(V),
    )
    fem_petsc.apply_lifting(lifting, [both], [platens])
    for vector in (heating, lifting):
        vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
    solver = PETSc.KSP().create(V.mesh.comm)
    solver.setOperators(matrix)
    solver.setType("cg")
    solver.getPC().setType("gamg")
    solver.setTolerances(rtol=1e-8)
    state, right = mass.createVecs()
    state.set(stated["initial"])
    for wall in stated["sensors"][0].target(dt * np.arange(1, STEPS + 1)):
        mass.mult(state, right)
        right.maxpy([dt, wall], [heating, lifting])
        fem_petsc.set_bc(right, platens, alpha=wall)
        solver.solve(right, state)
        assert solver.getConvergedReason() > 0
    for item in (mass, matrix, heating, lifting, solver, state, right):
        item.destroy()


def mould(size: str = "0.0034") -> None:
    from mould import state_problem  # it needs Gmsh

    for V, stated in map(state_problem, (0.02, float(size))):  # the first compiles the forms
        with threadpool_limits(1):
            plain, _ = timed(lambda V=V, stated=stated: step_mould(V, stated))
        own, solution = timed(lambda V=V, s=stated: ps.solve(ps.ControlProblem(V, **s), tol=1e-3))
    report(f"solve, mould of {V.dofmap.index_map.size_global} dofs", own, plain, stages(solution))


if __name__ == "__main__":
    cases = {"heaters": heaters, "mould": mould}
    for name in sys.argv[1:2] or cases:
        cases[name](*sys.argv[2:])
