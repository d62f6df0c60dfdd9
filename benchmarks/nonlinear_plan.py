"""Plans of seeded random nonlinear problems, against a plain time loop on the whole mesh.

    python benchmarks/nonlinear_plan.py [FIRST LAST]    # seeds; each takes about 8 s

Each problem gets a ceiling, three sensors, 4 to 12 long holds and one of the four objectives. The
table shows, in units of the plan's accuracy, the greatest error of a reading at any of the loop's
times, the error of the ceiling's margin, and by how much the loop's state passes the ceiling.
"""

import sys
from pathlib import Path
from time import process_time

import numpy as np
import ufl

import dolfinx_podsnap as ps

sys.path.insert(0, str(Path(__file__).parents[1] / "tests/makers"))
sys.path.insert(0, str(Path(__file__).parents[1] / "tests/references"))
from hot_parts import stated
from random_hot_parts import random_hot_part
from reference_time_loop import TimeLoop

STEPS = 32  # The loop takes this many graded steps in each hold.


def planned(seed):
    """The keywords, the plan, its ceiling, the dofs of its sensors, and the objective's name."""
    keywords, _, _ = random_hot_part(seed)
    rng, space = np.random.default_rng([seed, 1]), keywords["V"]
    places = space.tabulate_dof_coordinates()[:, : space.mesh.geometry.dim]
    dofs = rng.choice(len(places), 3, replace=False)
    sensors = [ps.Sensor(places[dof], name=f"s{dof}") for dof in dofs]
    keywords |= {"bcs": [], "bounds": (0, 6), "sensors": sensors + keywords.get("sensors", [])}
    whole, ceiling = ps.Region(ufl.dx), rng.uniform(1.5, 2.2)
    warm = whole.mean >= rng.uniform(1.05, 1.2)
    name, minimise, limits = [
        ("cost", None, []),
        ("time", ps.Time(until=[warm]), []),
        ("energy", ps.Energy(), [warm.during(0.7, 1)]),
        ("peak", ps.Peak(ps.Actuator(0)), [warm.during(1, 1)]),
    ][seed % 4]
    arguments = {"minimise": minimise, "limits": [whole.max <= ceiling, *limits]}
    try:
        plan = ps.plan(stated(keywords), hold=1 / rng.integers(4, 13), **arguments)
    except ps.InfeasibleError as error:
        plan, name = error.solution, "refused"
    return keywords, plan, ceiling, dofs, name


def main(first=0, last=50):
    rows = []
    print("seed  objective  modes  seconds  readings    margin    beyond")
    for seed in range(first, last):
        start = process_time()
        keywords, plan, ceiling, dofs, name = planned(seed)
        seconds = process_time() - start
        times, states = TimeLoop(keywords).respond(plan.grid, plan.table, STEPS)
        misses = np.abs(plan.readings(times)[:, :3] - states[:, dofs]).max()
        margin = ceiling - states.max()
        row = np.array([misses, abs(plan.limits[0].margin - margin), -margin]) / plan.accuracy
        if name != "refused":  # A large violation is only found to a share of itself.
            rows.append(row)
        figures = "".join(f"{x:10.2f}" for x in row)
        print(f"{seed:4}  {name:9} {plan.model.size:6} {seconds:8.1f}{figures}", flush=True)
    print("worst:", "".join(f"{x:10.2f}" for x in np.max(rows, axis=0)))


if __name__ == "__main__":
    main(*map(int, sys.argv[1:]))
