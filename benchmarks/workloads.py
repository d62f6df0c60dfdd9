"""The problems of ordinary.py at tol=1e-3, against one simulation of each.

    python benchmarks/workloads.py [NAME ...] [--calls solve estimate plan] [--solid] [--cells N]
    python benchmarks/workloads.py [NAME ...] --study tenfold | locating
    mpirun -n 2 python benchmarks/workloads.py plate --cells 156 --calls solve --alone

"estimate" is solve(prove=False). The plate is planned under a ceiling on its top face. Each problem
has a process of its own, and its forms are first compiled on a small mesh. --alone runs in this
process, on any number of ranks, and with no simulation.
"""

import argparse
import json
import resource
import subprocess
import sys
from contextlib import nullcontext
from unittest import mock

from mpi4py import MPI

import numpy as np
import ordinary
from heaters import timed

import dolfinx_podsnap as ps
from dolfinx_podsnap._dense.constraints.bounds import ProjectedControl
from dolfinx_podsnap._dense.time.piecewise import Piecewise
from dolfinx_podsnap._mesh.adaptive.optimal_control import Start

CELLS = {"plate": 72, "duct": 128, "skin": 256, "zones": 240, "laser": 256, "floor": 96}
SOLID_CELLS = {"plate": 72, "duct": 32, "skin": 32, "zones": 48, "laser": 64, "floor": 24}
CEILING = 420.5


def call(name: str, kind: str, stated: dict) -> ps.Solution:
    problem = ps.ControlProblem(**stated)
    if kind == "plan":
        top = [ps.Region(ordinary.top_face(stated["V"])).max <= CEILING] if name == "plate" else []
        return ps.plan(problem, limits=top)
    unlocated = mock.patch("dolfinx_podsnap._api.calls.solve.located_start", from_equal_steps)
    with unlocated if kind == "unlocated" else nullcontext():
        return ps.solve(problem, tol=1e-3, prove=kind != "estimate")


def from_equal_steps(operators, *_, **__) -> Start:
    task = operators.task
    grid = np.linspace(*task.breaks[[0, -1]], 17)
    off = Piecewise.constant(grid, np.zeros(task.bounds.size))
    return Start(grid, ProjectedControl(off, task.bounds))


def measure(name: str, calls: list[str], simulated: bool, **size) -> dict:
    """In this process. The peak of memory is summed over the ranks, and only ever rises."""
    state, runs = getattr(ordinary, name), {}
    small = state(**size | {"n": 12} | ({"days": 1} if name == "floor" else {}))
    if simulated:
        ordinary.simulate(small)
    for kind in sorted({"plan" if kind == "plan" else "estimate" for kind in calls}):
        call(name, kind, small)
    stated = state(**size)
    for kind in calls:
        seconds, solution = timed(lambda: call(name, kind, stated))  # noqa: B023
        peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss) / 1e6
        work = {"modes": solution.model.size, "points": len(solution.grid), **solution.counts}
        runs[kind] = {"seconds": seconds, "peak": peak, "work": work, "stages": solution.timings}
        del solution
    simulation = timed(lambda: ordinary.simulate(stated))[0] if simulated else None
    dofs = stated["V"].dofmap.index_map.size_global
    return {"name": name, "dofs": dofs, "simulation": simulation, "runs": runs}


def in_new_process(name: str, calls: list[str], simulated: bool = False, **size) -> dict:
    arguments = json.dumps({"name": name, "calls": calls, "simulated": simulated} | size)
    output = subprocess.check_output([sys.executable, __file__, "--child", arguments])
    return json.loads(output.splitlines()[-1])


def show(found: dict) -> None:
    unit = found["simulation"]
    print(
        f"{found['name']}, {found['dofs']} dofs"
        + (f": a simulation takes {unit:.2f} s" if unit else "")
    )
    for kind, run in found["runs"].items():
        ratio = f"{run['seconds'] / unit:.2f} simulations, " if unit else ""
        work = ", ".join(f"{count} {what}" for what, count in run["work"].items())
        stages = ", ".join(f"{stage} {seconds:.2f}" for stage, seconds in run["stages"].items())
        print(f"  {kind}: {ratio}{run['seconds']:.2f} s, {run['peak']:.2f} GB; {work}")
        print(f"      {stages}", flush=True)


def tenfold(name: str, cells: int) -> None:
    """From a tenth of the dofs, and for `floor` of the days, to the full problem."""

    def seconds(**size) -> float:
        return in_new_process(name, ["solve"], **size)["runs"]["solve"]["seconds"]

    whole = seconds(n=cells)
    smaller = {"dofs": {"n": round(cells / 10 ** (1 / 3 if name == "plate" else 1 / 2))}}
    for what, size in (smaller | ({"days": {"days": 3}} if name == "floor" else {})).items():
        print(f"{name}, {what}: {whole / seconds(**size):.1f} times")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=list(CELLS))
    parser.add_argument("--calls", nargs="+", choices=["solve", "estimate", "plan"])
    parser.add_argument("--study", choices=["tenfold", "locating"])
    parser.add_argument("--cells", type=int)
    parser.add_argument("--solid", action="store_true", help="extrude the plane problems")
    parser.add_argument("--alone", action="store_true")
    parser.add_argument("--child", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.child:
        print(json.dumps(measure(**json.loads(given.child))))
        return
    for name in given.names:
        size = {"n": given.cells or (SOLID_CELLS if given.solid else CELLS)[name]}
        size |= {"dimension": 3} if given.solid else {}
        calls = given.calls or ["estimate", "solve"]
        if given.study == "tenfold":
            tenfold(name, size["n"])
        elif given.study == "locating":
            show(in_new_process(name, ["solve", "unlocated"], **size))
        elif given.alone:
            found = measure(name, calls, False, **size)
            if MPI.COMM_WORLD.rank == 0:
                show(found)
        else:
            show(in_new_process(name, calls, True, **size))


if __name__ == "__main__":
    main()
