"""Speed and memory, each as a ratio within one run, with a warm form cache.

    python benchmarks/speed.py [case ...]

With no case it runs them all, which takes some minutes. Keep the machine otherwise idle.
Each time is the median of three runs, or of as many as the variable REPEATS says.
"""

import json
import os
import resource
import statistics
import subprocess
import sys
import tracemalloc
from functools import partial
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from heaters import Heaters, timed
from plain_loop import plain_adjoint_loop
from threadpoolctl import threadpool_limits

sys.path.insert(0, str(Path(__file__).resolve().parents[1] / "demos"))
from paper.problems import interior_layer

import dolfinx_podsnap as ps

REPEATS = int(os.environ.get("REPEATS", 3))


def median_time(run):
    results = [timed(run) for _ in range(REPEATS)]
    return statistics.median(seconds for seconds, _ in results), results[-1][1]


def stages(solution: ps.Solution) -> str:
    times = ", ".join(f"{name} {seconds:.2f}" for name, seconds in solution.timings.items())
    return f"{times}; {solution.counts}, {solution.model.size} modes, {len(solution.grid)} points"


def against_simulation(cells: int, dimension: int, travelling: bool = False) -> tuple:
    case = Heaters(cells, dimension, travelling)
    small = Heaters(4, dimension, travelling)
    small.simulate()
    Heaters(16, dimension, travelling).solve()
    (simulation, _), (own, solution) = median_time(case.simulate), median_time(case.solve)
    print(f"  solve {own:.2f} s, simulation {simulation:.2f} s: {own / simulation:.2f} simulations")
    print(f"  {stages(solution)}")
    seconds, estimated = median_time(partial(case.solve, tol=1e-3, prove=False))
    print(f"  prove=False, tol=1e-3: {seconds / simulation:.2f} simulations; {stages(estimated)}")
    return simulation, solution


def square() -> None:
    """Heaters at 512², and then a new α on the same model and on that of 64²."""
    simulation, solution = against_simulation(512, 2)
    for name, model in (("512²", solution.model), ("64²", Heaters(64).solve().model)):
        for alpha in (1e-2, 1e-3, 2e-4, 5e-5, 1e-5):
            try:
                seconds = statistics.median(
                    timed(partial(model.solve, alpha=alpha))[0] for _ in range(5)
                )
            except ps.ToleranceError:
                print(f"  model of {name}, α = {alpha:.0e}: the basis falls short")
                continue
            share = f"1/{simulation / seconds:.0f} of the simulation"
            print(f"  model of {name}, α = {alpha:.0e}: {1e3 * seconds:.0f} ms, {share}")


def cube() -> None:
    """Heaters at 48³."""
    against_simulation(48, 3)


def travelling() -> None:
    """Heaters at 256² with a travelling source, which the simulation assembles at each step."""
    against_simulation(256, 2, travelling=True)


def in_new_processes(ranks: int, cells: int, dimension: int) -> dict:
    launcher = Path(sys.executable).with_name("mpirun")
    command = [launcher if launcher.exists() else "mpirun", "-n", ranks, sys.executable, __file__]
    done = subprocess.check_output([*map(str, command), "--worker", str(cells), str(dimension)])
    return json.loads(done.splitlines()[-1])


def worker(cells: int, dimension: int) -> None:
    case = Heaters(cells, dimension)
    case.solve()
    peak = MPI.COMM_WORLD.allreduce(resource.getrusage(resource.RUSAGE_SELF).ru_maxrss * 1024)
    seconds, solution = median_time(case.solve)
    if MPI.COMM_WORLD.rank == 0:
        print(json.dumps({"seconds": seconds, "peak": peak / 1e9, "stages": stages(solution)}))


def compare(first: dict, second: dict) -> None:
    for run in (first, second):
        print(f"  {run['seconds']:.2f} s, peak {run['peak']:.2f} GB: {run['stages']}")
    print(f"  ratio {first['seconds'] / second['seconds']:.2f}")


def ranks() -> None:
    """One rank against two, at 512² and at 48³."""
    for size in ((512, 2), (48, 3)):
        compare(in_new_processes(1, *size), in_new_processes(2, *size))


def dofs() -> None:
    """1024² against 320²."""
    compare(in_new_processes(1, 1024, 2), in_new_processes(1, 320, 2))


def tenfold(name: str, run, size: int, dependent: tuple[str, ...]) -> None:
    """The time of the stages that depend on ``size``, and the peak of NumPy's memory."""
    figures = []
    for count in (size, 10 * size):
        call = run(count)
        call()
        runs = [call().timings for _ in range(REPEATS)]
        seconds = statistics.median(sum(times.get(s, 0) for s in dependent) for times in runs)
        tracemalloc.start()
        call()
        figures.append((seconds, tracemalloc.get_traced_memory()[1] / 1e6))
        tracemalloc.stop()
    (time, memory), (more_time, more_memory) = figures
    print(
        f"  {name}, {size} to {10 * size}: time {time:.2f} to {more_time:.2f} s, "
        f"{more_time / time:.1f} times; memory {memory:.0f} to {more_memory:.0f} MB, "
        f"{more_memory / memory:.1f} times"
    )


def lengths() -> None:
    """Ten times the time points, and ten times the samples of a series, on heaters at 32²."""
    case = Heaters(32)
    shape = 0.1 * ufl.sin(np.pi * case.x[0]) * ufl.sin(np.pi * case.x[1])
    dependent = ("data", "locate", "snapshots", "pod", "optimise", "bound")

    def given_grid(points):
        grid = np.linspace(0, 1, points)
        return lambda: ps.solve_once(case.problem(), grid=grid, modes=10)

    def located(points):
        return lambda: ps.solve_once(case.problem(), points=points, modes=10)

    def numbers(samples):
        times = np.linspace(0, 1, samples) ** 1.1
        series = ps.TimeSeries(times, np.sin(4 * times) ** 2)
        return lambda: ps.solve(case.problem(target=[(series, shape)]))

    def functions(samples):
        times, (x, y, _) = np.linspace(0, 1, samples) ** 1.1, case.V.tabulate_dof_coordinates().T
        fields = [fem.Function(case.V) for _ in times]
        for t, field in zip(times, fields):
            field.x.array[:] = 0.1 * np.sin(np.pi * y) * np.exp(-9 * (x - t) ** 2)
        return lambda: ps.solve(case.problem(target=ps.TimeSeries(times, fields)))

    tenfold("points of a given grid", given_grid, 500, dependent)
    tenfold("located points", located, 200, dependent)
    tenfold("samples of numbers", numbers, 2000, dependent)
    tenfold("samples of Functions", functions, 300, dependent)


def pod() -> None:
    """300 snapshots of 100,000 dofs, with singular values from 1 to 1e-14."""
    V = fem.functionspace(mesh.create_unit_square(MPI.COMM_WORLD, 316, 315), ("Lagrange", 1))
    form = fem.form(ufl.TrialFunction(V) * ufl.TestFunction(V) * ufl.dx)
    mass, rng = fem.assemble_matrix(form).to_scipy(), np.random.default_rng(0)
    values, modes = np.geomspace(1, 1e-14, 300), rng.normal(size=(mass.shape[0], 300))
    for _ in range(2):
        modes = modes @ np.linalg.inv(np.linalg.cholesky(modes.T @ (mass @ modes))).T
    block = (modes * values) @ np.linalg.qr(rng.normal(size=(300, 300)))[0]
    snapshots = [fem.Function(V) for _ in values]
    for snapshot, column in zip(snapshots, block.T):
        snapshot.x.array[:] = column
    ps.pod(snapshots[:2], tol=0)
    for threads in (1, None):
        with threadpool_limits(threads):
            product = median_time(lambda: block.T @ (mass @ block))[0]
            own, basis = median_time(lambda: ps.pod(snapshots, tol=0))
        times = f"pod {own:.2f} s, SᵀMS {product:.2f} s: {own / product:.1f} times"
        print(f"  {threads or 'all'} BLAS threads, {times}")
    wanted = values[values > 1e-13]
    error = np.abs(np.sqrt(basis.eigenvalues[: len(wanted)]) / wanted - 1).max()
    print(f"  {len(basis.modes)} modes; largest relative error above 1e-13: {error:.1e}")


def paper() -> None:
    """The paper's Test 2, stated and solved to 1e-4."""
    ps.solve(interior_layer().problem)
    seconds, solution = median_time(lambda: ps.solve(interior_layer().problem))
    print(f"  {seconds:.2f} s: {stages(solution)}")


def unreduced() -> None:
    """Heaters without reduction: a plain adjoint loop, and `solve_full` on the adaptive grid."""
    for cells in (4, 16, 128):
        case = Heaters(cells)
        exact, grid = case.solve(tol=1e-7).control, case.solve().grid
        runs = {
            "solve": lambda case=case: case.solve().control,
            "solve_full": lambda case=case, g=grid: ps.solve_full(case.problem(), grid=g).control,
            "plain loop": lambda case=case: plain_adjoint_loop(case),
        }
        for name, run in runs.items():
            seconds, control = median_time(run)
            error = exact.distance(control) / exact.norm
            print(f"  {cells}², {name}: {seconds:.2f} s, relative error {error:.1e}")


CASES = (square, cube, travelling, ranks, dofs, lengths, pod, paper, unreduced)

if __name__ == "__main__":
    if sys.argv[1:2] == ["--worker"]:
        worker(*map(int, sys.argv[2:]))
        sys.exit()
    by_name = {case.__name__: case for case in CASES}
    if unknown := set(sys.argv[1:]) - set(by_name):
        sys.exit(f"Unknown case {unknown.pop()}; choose from {', '.join(by_name)}.")
    for name in sys.argv[1:] or by_name:
        print(f"{name}: {by_name[name].__doc__}", flush=True)
        by_name[name]()
