"""How the time and the memory of `plan` grow with the number of holds.

    python benchmarks/plan_scaling.py [--holds 250 500 1000] [--jobs tracking limits energy time]

The part is an aluminium slab in 3D with six heaters. Each run is a new process, and its times are
processor times.
"""

import argparse
import multiprocessing
import resource
import time

JOBS = "tracking", "limits", "energy", "time"


def run(job: str, holds: int) -> str:
    from mpi4py import MPI

    import ufl
    from dolfinx import fem, mesh

    import dolfinx_podsnap as ps

    slab = mesh.create_box(MPI.COMM_SELF, [(0, 0, 0), (0.3, 0.2, 0.02)], (24, 16, 2))
    V, cells = (fem.functionspace(slab, element) for element in (("Lagrange", 1), ("DG", 0)))
    y, v, ramp = (
        ufl.TrialFunction(V),
        ufl.TestFunction(V),
        ps.TimeSeries([0, 400, 900], [20, 150, 150]),
    )
    centres, heaters = [(a, b) for a in (0.05, 0.15, 0.25) for b in (0.05, 0.15)], []
    for a, b in centres:
        density = fem.Function(cells)  # A block of 50 by 50 by 10 mm takes one watt.
        density.interpolate(
            lambda x, a=a, b=b: (
                4e4 * (abs(x[0] - a) < 0.025) * (abs(x[1] - b) < 0.025) * (x[2] < 0.01)
            )
        )
        heaters.append(density * v * ufl.dx)
    sensors = [ps.Sensor((a + 0.02, b - 0.01, 0.02), target=ramp) for a, b in centres]
    problem = ps.ControlProblem(
        V,
        T=900,
        initial=20,
        mass=2.43e6 * y * v * ufl.dx,
        stiffness=160 * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx + 15 * y * v * ufl.ds,
        source=15 * 20 * v * ufl.ds,
        controls=heaters,
        bounds=(0, 300),
        sensors=sensors,
        budget=None if job == "tracking" else 1150,
    )
    part = ps.Region(ufl.dx(slab), "slab")
    limits = [part.max <= 151, part.mean.rate <= 0.35]
    limits += [abs(ps.Actuator(number).rate) <= 5 for number in range(6)]
    arguments = {
        "tracking": {},
        "limits": {"limits": limits},
        "energy": {
            "limits": [*limits, (part.mean >= 145).during(700, 900)],
            "minimise": ps.Energy(),
        },
        "time": {"limits": limits, "minimise": ps.Time(until=[part.mean >= 145])},
    }[job]
    started, before = time.process_time(), resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    plan = ps.plan(problem, hold=900 / holds, **arguments)
    seconds = time.process_time() - started
    memory = (resource.getrusage(resource.RUSAGE_SELF).ru_maxrss - before) / 1024
    optimising = seconds * plan.timings["optimise"] / sum(plan.timings.values())
    return (
        f"{job:9s} {holds:5d} holds: {optimising:5.1f} s of optimising, {seconds:5.1f} s in all, "
        f"{memory:4.0f} MB, {plan.counts['iterations']:4d} iterations, {plan.model.size} modes; "
        f"cost {plan.cost:.7g}, gap {plan.cost_gap:.2g}"
    )


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("--holds", nargs="+", type=int, default=[250, 500, 1000])
    parser.add_argument("--jobs", nargs="+", choices=JOBS, default=JOBS)
    options = parser.parse_args()
    with multiprocessing.get_context("spawn").Pool(1, maxtasksperchild=1) as pool:
        for job in options.jobs:
            for holds in options.holds:
                print(pool.apply(run, (job, holds)), flush=True)
        pool.close()  # Leaving the block would terminate a worker, which PETSc reports as a crash.
        pool.join()
