"""What limits cost, each as a ratio within one run on one rank, with a warm form cache.

    python benchmarks/limits_speed.py heaters [CELLS]   # against one simulation; 512 by default
    python benchmarks/limits_speed.py zones [CELLS]     # against no ceiling; 240 by default
    python benchmarks/limits_speed.py casadi [CELLS]    # against CasADi with Ipopt; 32 by default

The last needs benchmarks/casadi_environment.sh first, or CASADI_PYTHON naming a Python that has it.
"""

import os
import subprocess
import sys
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import ordinary
import ufl
from dolfinx import fem
from heaters import ALPHA, STEPS, Heaters, timed

import dolfinx_podsnap as ps

HERE = Path(__file__).resolve().parent
TOL, SHARE = 1e-3, 0.8  # each limit is at this share of the peak without it


def peak(solution: ps.Solution) -> float:
    return max(solution.state(t).x.array.max() for t in np.linspace(0, 1, 41))


def limits_of(case: Heaters) -> dict:
    free = case.solve(TOL)
    most = free.control(np.linspace(0, 1, 401)).sum(axis=1).max()
    return {"state_bounds": (None, SHARE * peak(free)), "budget": SHARE * most}


def solved(problem: ps.ControlProblem) -> tuple[float, ps.Solution]:
    seconds, solution = timed(lambda: ps.solve(problem, tol=TOL))
    print(solution, end="\n\n")
    return seconds, solution


def heaters(cells: int = 512) -> None:
    small, case = Heaters(16), Heaters(cells)
    small.simulate()
    own = solved(case.problem(**limits_of(case)))[0]
    simulation = timed(case.simulate)[0]
    print(f"solve {own:.2f} s, simulation {simulation:.2f} s: {own / simulation:.2f} simulations")


def zones(cells: int = 240) -> None:
    ps.solve(ps.ControlProblem(**ordinary.zones(12)), tol=0.1)
    stated = ordinary.zones(cells)
    without, free = solved(ps.ControlProblem(**stated))
    own = solved(ps.ControlProblem(**stated, state_bounds=(None, 0.95 * peak(free))))[0]
    print(f"with a ceiling {own:.2f} s, without {without:.2f} s: {own / without:.2f} times")


def casadi(cells: int = 32) -> None:
    case = Heaters(cells)
    limits = limits_of(case)
    own, solution = solved(case.problem(**limits))
    python = os.environ.get("CASADI_PYTHON", HERE.parent / ".venv-casadi/bin/python")
    with TemporaryDirectory() as folder:
        np.savez(Path(folder, "problem.npz"), **_arrays(case, limits))
        subprocess.run([python, HERE / "casadi_baseline.py", folder], check=True)
        with np.load(Path(folder, "result.npz")) as result:
            seconds, steps = float(result["seconds"]), result["control"]
    peer = ps.TimeSeries(np.linspace(0, 1, STEPS + 1), [*steps, steps[-1]], kind="constant")
    exact = ps.solve(case.problem(**limits), tol=1e-5)
    for name, time, control in (("solve", own, solution.control), ("CasADi", seconds, peer)):
        error = exact.control.distance(control) / exact.control.norm
        passed = peak(ps.simulate(case.problem(), control)) / limits["state_bounds"][1] - 1
        print(f"{name}: {time:.2f} s, control's error {error:.1e}, ceiling passed by {passed:+.1e}")
    print(f"{seconds / own:.0f} times faster")


def _arrays(case: Heaters, limits: dict) -> dict:
    """The problem on its free dofs, for implicit Euler."""
    y, v = ufl.TrialFunction(case.V), ufl.TestFunction(case.V)
    free = np.setdiff1d(np.arange(case.V.dofmap.index_map.size_local), case.bcs[0].dof_indices()[0])
    forms = y * v * ufl.dx, ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx
    mass, stiffness = (
        fem.assemble_matrix(fem.form(a)).to_dense()[np.ix_(free, free)] for a in forms
    )
    shapes = [*case.shapes, case.target(1.0)]
    loads = np.array([case.load(fem.form(s * v * ufl.dx(degree=4))).array[free] for s in shapes])
    middles = (np.arange(STEPS) + 0.5) / STEPS
    return {
        "mass": mass,
        "stiffness": stiffness,
        "heaters": loads[:-1],
        "targets": np.outer((1 + np.tanh((middles - 0.5) / 0.01)) / 2, loads[-1]),
        "numbers": [ALPHA, case.upper, limits["state_bounds"][1], limits["budget"]],
    }


if __name__ == "__main__":
    cases = {"heaters": heaters, "zones": zones, "casadi": casadi}
    cases[sys.argv[1]](*map(int, sys.argv[2:]))
