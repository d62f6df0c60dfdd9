"""The problems of ordinary.py at tol=1e-3, on one rank, against one simulation of each.

    python benchmarks/workloads.py [plane | solid | tenfold | locating] [NAME ...]

Each run has a process of its own, whose forms are first compiled on a small mesh.
"""

import json
import resource
import subprocess
import sys
from unittest import mock

import numpy as np
import ordinary
from heaters import timed

import dolfinx_podsnap as ps
from dolfinx_podsnap._dense.constraints.bounds import ProjectedControl, read_bounds
from dolfinx_podsnap._dense.time.piecewise import Piecewise
from dolfinx_podsnap._mesh.adaptive.optimal_control import Search

PLANE = {"zones": 240, "laser": 256, "skin": 256, "duct": 128, "floor": 96}
SOLID = {"zones": 48, "laser": 64, "skin": 32, "duct": 32, "floor": 24}


def solve(stated: dict) -> ps.Solution:
    return ps.solve(ps.ControlProblem(**stated), tol=1e-3)


def measure(name: str, simulated: bool, located: bool, **size) -> dict:
    """In this process."""
    small = getattr(ordinary, name)(**size | {"n": 24} | ({"days": 1} if name == "floor" else {}))
    ordinary.simulate(small)
    solve(small)
    stated = getattr(ordinary, name)(**size)
    if not located:
        controls = len(stated["controls"])

        def from_equal_steps(search: Search, coarse: None) -> None:
            grid = np.linspace(0, stated["T"], 17)
            off = Piecewise.constant(grid, np.zeros(controls))
            search.start_from(grid, ProjectedControl(off, read_bounds(None, grid, controls)))

        mock.patch.object(Search, "locate", from_equal_steps).start()
    seconds, solution = timed(lambda: solve(stated))
    return {
        "dofs": stated["V"].dofmap.index_map.size_global,
        "seconds": seconds,
        "peak": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6,
        "simulation": timed(lambda: ordinary.simulate(stated))[0] if simulated else np.nan,
        "modes": solution.model.size,
        "points": len(solution.grid),
        "rounds": len(solution.rounds),
        "stages": ", ".join(f"{stage} {x:.2f}" for stage, x in solution.timings.items()),
        **solution.counts,
    }


def in_new_process(name: str, simulated: bool = False, located: bool = True, **size) -> dict:
    arguments = json.dumps({"name": name, "simulated": simulated, "located": located} | size)
    return json.loads(
        subprocess.check_output([sys.executable, __file__, arguments]).splitlines()[-1]
    )


def describe(run: dict) -> str:
    counts = ("dofs", "modes", "points", "rounds", "setups", "solves", "assemblies", "iterations")
    work = ", ".join(f"{run[count]} {count}" for count in counts)
    return f"{run['seconds']:.2f} s, {run['peak']:.2f} GB; {work}\n      {run['stages']}"


def against_simulation(name: str, **size) -> None:
    run = in_new_process(name, simulated=True, **size)
    ratio = run["seconds"] / run["simulation"]
    print(f"  {name}: {ratio:.2f} simulations of {run['simulation']:.2f} s; {describe(run)}")


def plane(name: str) -> None:
    against_simulation(name)


def solid(name: str) -> None:
    against_simulation(name, n=SOLID[name], dimension=3)


def tenfold(name: str) -> None:
    """From a tenth of the dofs, and for `floor` of the days, to the full problem."""
    whole = in_new_process(name)["seconds"]
    smaller = {"dofs": {"n": round(PLANE[name] / 10**0.5)}}
    for what, size in (smaller | ({"days": {"days": 3}} if name == "floor" else {})).items():
        print(f"  {name}, {what}: {whole / in_new_process(name, **size)['seconds']:.1f} times")


def locating(name: str) -> None:
    for label, located in (("with step 1", True), ("from equal steps", False)):
        print(f"  {name}, {label}: {describe(in_new_process(name, located=located))}")


if __name__ == "__main__":
    case, *names = sys.argv[1:] or ["plane"]
    if case.startswith("{"):
        print(json.dumps(measure(**json.loads(case))))
    else:
        for name in names or PLANE:
            {run.__name__: run for run in (plane, solid, tenfold, locating)}[case](name)
