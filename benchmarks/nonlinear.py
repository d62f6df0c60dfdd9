"""The speed of nonlinear solves, on a radiating steel billet, at tol=1e-3. Use one rank.

    python benchmarks/nonlinear.py simulations [CELLS]    # against one plain simulation
    python benchmarks/nonlinear.py peer [CELLS SECONDS]   # against a full-order adjoint loop
    python benchmarks/nonlinear.py scaling [CELLS]        # against ten times the dofs
    python benchmarks/nonlinear.py latent [CELLS]         # a block with a peak of latent heat

CELLS counts across the billet's height. Times are of the processor, with the forms compiled.
"""

import sys
from pathlib import Path
from time import process_time

from mpi4py import MPI  # noqa: F401

import numpy as np
import ufl
from dolfinx import fem
from dolfinx.fem import petsc
from petsc4py import PETSc

import dolfinx_podsnap as ps

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/makers"))
sys.path.insert(0, str(Path(__file__).parents[1] / "tests/references"))
from hot_parts import billet, melting_block, stated
from reference_nonlinear import AdjointLoop

TOL, STEPS = 1e-3, 100
REDUCED_STAGES = ("optimise", "quadrature")


def timed(work, *arguments, **keywords):
    start = process_time()
    result = work(*arguments, **keywords)
    return process_time() - start, result


def solve(keywords, tol=TOL):
    return ps.solve(stated(keywords), tol=tol)


def plain_simulation(keywords):
    """Implicit Euler at half power. A step that takes over five iterations factorises anew."""
    V, new = keywords["V"], keywords["state"]
    old, y, v = fem.Function(V), ufl.TrialFunction(V), ufl.TestFunction(V)
    old.x.array[:] = new.x.array[:] = keywords["initial"]
    power = keywords["bounds"][1] / 2 * sum(keywords["controls"])
    load = petsc.assemble_vector(fem.form(power * v * ufl.dx(degree=4)))
    balance = ufl.replace(keywords["mass"], {y: (new - old) * STEPS / keywords["T"]})
    balance += ufl.action(keywords["stiffness"], new) - keywords["source"]
    residual, jacobian = fem.form([balance, ufl.derivative(balance, new)])
    lu, update = PETSc.KSP().create(V.mesh.comm), load.copy()
    lu.setType("preonly")
    lu.getPC().setType("lu")
    lu.getPC().setFactorSolverType("mumps")
    for step in range(STEPS):
        for iteration in range(1, 50):
            if iteration % 6 == 0 or (step, iteration) == (0, 1):
                (matrix := petsc.assemble_matrix(jacobian)).assemble()
                lu.setOperators(matrix)
            lu.solve(petsc.assemble_vector(residual) - load, update)
            new.x.array[:] -= update.array
            if np.abs(update.array).max() < 1e-3:
                break
        old.x.array[:] = new.x.array


def simulations(cells=128):
    plain_simulation(billet(4))
    yardstick, _ = timed(plain_simulation, billet(cells))
    seconds, solution = timed(solve, billet(cells))
    print(solution)
    print(f"simulation {yardstick:.1f} s, solve {seconds:.1f} s: {seconds / yardstick:.2f} times")


def peer(cells=40, patience=540):
    """The loop is timed until it is within TOL of where it ends.

    Errors are against a solve at a tenth of TOL. The loop's is that of its equal steps, so it is
    also timed until it first has no more than it ends with.
    """
    keywords = billet(cells)
    seconds, solution = timed(solve, keywords)
    truth = solve(keywords, TOL / 10).control
    own = solution.control.distance(truth) / truth.norm
    print(f"{keywords['V'].dofmap.index_map.size_global} dofs: {seconds:.1f} s, error {own:.1e}")

    loop = AdjointLoop(keywords, keywords["target"], STEPS, rtol=1e-7)
    edges, history, start = np.linspace(0, keywords["T"], STEPS + 1), [], process_time()

    def watch(control):
        history.append((process_time() - start, control))
        if history[-1][0] > patience:
            raise StopIteration

    def error(control):
        steps = ps.TimeSeries(edges, np.vstack([control, control[-1:]]), kind="constant")
        return truth.distance(steps) / truth.norm

    last = loop.optimise(most=5000, watch=watch)
    near = TOL * np.linalg.norm(last)
    taken = next(when for when, control in history if np.linalg.norm(control - last) <= near)
    means = truth(np.linspace(edges[:-1], edges[1:], 101)[1::2].T.ravel()).reshape(STEPS, 50, -1)
    print(
        f"adjoint loop: {taken:.1f} s{', out of time' * (history[-1][0] > patience)}, error "
        f"{error(last):.1e}; no control on its steps has less than {error(means.mean(axis=1)):.1e}"
    )
    print(f"{loop.factorisations} factorisations for {loop.gradients} gradients")
    print(f"the solve is {taken / seconds:.1f} times as fast")
    early = next(when for when, control in history if error(control) <= error(last))
    print(f"the loop first has its final error after {early:.1f} s: {early / seconds:.1f} times")


def scaling(cells=90):
    rows = []
    for count in (cells, round(cells * 10**0.5)):
        seconds, solution = timed(solve, keywords := billet(count))
        share = sum(solution.timings[s] for s in REDUCED_STAGES) / sum(solution.timings.values())
        rows.append([keywords["V"].dofmap.index_map.size_global, seconds, share * seconds])
        print(
            "{} dofs: {:.1f} s, of which reduced solves {:.1f} s;".format(*rows[-1]), solution.model
        )
    print("ratios: dofs {:.1f}, time {:.2f}, reduced solves {:.2f}".format(*np.divide(*rows[::-1])))


def latent(cells=6, *widths):
    """At tol=1e-2, for peaks of these half-widths in kelvin."""
    cases = {
        "through the peak": {},
        "under a ceiling": {"state_bounds": (None, 1200)},
        "out of reach": {"state_bounds": (None, 1200), "target": 2500},
        "held at the peak": {"target": 1000},
    }
    solve(melting_block(2, 100.0), 1e-1)
    for width in widths or (30, 5, 1):
        for name, changes in cases.items():
            start = process_time()
            try:
                outcome = f"{solve(melting_block(cells, width) | changes, 1e-2).model.size} modes"
            except ps.ToleranceError as error:
                outcome = error
            print(f"±{width} K, {name}: {process_time() - start:.1f} s, {outcome}", flush=True)


if __name__ == "__main__":
    solve(billet(4), 1e-1)
    cases = {case.__name__: case for case in (simulations, peer, scaling, latent)}
    cases[sys.argv[1]](*map(int, sys.argv[2:]))
