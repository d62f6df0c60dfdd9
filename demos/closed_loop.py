"""The whole way on a hot plate: calibrate, plan, control, export.

    mpirun -n 2 python demos/closed_loop.py [CELL SIZE IN MM]

The real plate is a plain DOLFINx time loop with noisy thermocouples. One logged run gives its film
coefficient, and a plan gives the fastest even bake. The controller then has to follow that bake on
a day when a draught takes 50 % more heat. It runs on past T, where a cold wafer is dropped on the
plate. PI loops that are tuned for the same day, and whose powers jitter as much, do the same job.
"""

import argparse
from dataclasses import replace

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from helpers.hot_plate import ZONES, hot_plate
from helpers.output_folder import output_folder
from helpers.real_plate import RealPlate, jitter, tuned_loops

import dolfinx_podsnap as ps

T, STEP, SWAP, END = 150, 1.0, 300, 500  # s
UPPER, RATE, BUDGET = 400.0, 50.0, 1000.0  # W, W/s and W
FILM, NOISE, BAND = 15.0, 0.05, 0.25  # the true film in W/(m² K); K; K within which it has settled

parser = argparse.ArgumentParser(description="Calibrate, plan, control and export a hot plate.")
parser.add_argument("cell", nargs="?", type=float, default=8.0, help="the cell size in mm")
part, folder = hot_plate(parser.parse_args().cell / 1e3), output_folder()
names = [sensor.name for sensor in part.thermocouples]
times = np.arange(END + 1.0)
show = print if MPI.COMM_WORLD.rank == 0 else lambda *text: None


def problem(sensors, **more):
    return ps.ControlProblem(
        part.V, T=T, **part.physics, bounds=(0, UPPER), budget=BUDGET, sensors=sensors, **more
    )


def run(control, film, steps):
    """The powers in each step, and the true and the measured readings at each time."""
    plate = RealPlate(part, film, STEP)
    noise = np.random.default_rng(0).normal(0, NOISE, (steps + 1, len(names)))
    watts, readings = [], [plate.readings]
    for k in range(steps):
        watts.append(control(readings[-1] + noise[k]))
        readings.append(plate.step(watts[-1], swap=times[k] == SWAP))
    return np.array(watts), np.array(readings), readings + noise


# 1. Calibrate, on a run at constant power.
test = np.full(len(ZONES), 100.0)
log = run(lambda readings: test, FILM, T)[2]
measured = {name: ps.TimeSeries(times[: T + 1], column) for name, column in zip(names, log.T)}
unknown = {"film": (part.film, 2, 100)}
fit = ps.calibrate(problem(part.thermocouples, parameters=unknown), measured, control=test)
part.film.value = fit.values["film"]
show(f"{fit}\n")

# 2. Plan.
wafer = ps.Region(part.wafer, "wafer")
rates = [abs(ps.Actuator(zone).rate) <= RATE for zone in ZONES]
recipe = ps.plan(
    problem(part.thermocouples),
    hold=5,
    minimise=ps.Time(until=[wafer.min >= 401, wafer.max <= 402]),
    limits=[wafer.spread <= 1, wafer.mean.rate <= 1],
    accuracy=0.05,
)
targets = recipe.readings(np.minimum(times, T))
show(f"{recipe}\n")

# 3. Control. The thermocouples follow the plan, and the wafer's mean is a virtual sensor.
mean = ps.Sensor(part.wafer, name="wafer")
tracking = [
    replace(sensor, target=ps.TimeSeries(times, column))
    for sensor, column in zip(part.thermocouples, targets.T)
]
model = ps.reduce(problem([*tracking, mean], parameters=unknown), accuracy=0.05)
plant = ps.Plant(model, step=STEP)
controller = ps.Controller(
    plant, measured=names, horizon=10, noise=NOISE, limits=[mean <= 403, *rates]
)
runs = {"controller": run(controller.step, 1.5 * FILM, END)}
loops = tuned_loops(
    ps.Plant(model.at(film=1.5 * FILM), step=STEP),
    targets[: T + 1],
    NOISE,
    most_jitter=jitter(runs["controller"][0]),
    upper=UPPER,
    change=RATE * STEP,
    budget=BUDGET,
)
runs["PI loops"] = run(loops.step, 1.5 * FILM, END)

show(f"{plant}\n\n{'':12}{'the ramp':>24}{'the cold wafer':>24}")
show(f"{'':12}" + f"{'settles':>12}{'overshoot':>12}" * 2 + f"{'offset':>12}{'jitter':>12}")
for label, (watts, readings, _) in runs.items():
    misses, row = readings - targets, f"{label:12}"
    for first, last in ((int(recipe.cost), SWAP), (SWAP, END)):
        outside = np.flatnonzero(np.abs(misses[first:last]).max(axis=1) > BAND)
        row += f"{STEP * (outside.max(initial=-1) + 1):10.0f} s{misses[first:last].max():10.2f} K"
    show(f"{row}{np.abs(misses[-100:].mean(axis=0)).max():10.3f} K{jitter(watts):10.2f} W")

# 4. Export.
if MPI.COMM_WORLD.rank == 0:
    controller.export(folder / "hot_plate_controller.c")
    controller.export(folder / "hot_plate_controller.fmu")
    plant.export(folder / "hot_plate.fmu")
    table = np.column_stack([times[:-1], runs["controller"][0]])
    header = ",".join(["t", *ZONES])
    np.savetxt(folder / "closed_loop.csv", table, delimiter=",", header=header, comments="")

    figure, axes = plt.subplots(2, 2, sharex=True, sharey="row", figsize=(10, 6))
    for (top, bottom), (label, (watts, readings, _)) in zip(axes.T, runs.items()):
        top.plot(times, readings - targets, linewidth=1)
        bottom.plot(times[:-1], watts, drawstyle="steps-post", linewidth=1, label=list(ZONES))
        top.set_title(label)
        bottom.set_xlabel("t (s)")
    axes[0, 0].set_ylabel("thermocouple less target (K)")
    axes[1, 0].set_ylabel("power (W)")
    figure.legend(*axes[1, 0].get_legend_handles_labels(), loc="upper center", ncols=len(ZONES))
    figure.tight_layout(rect=(0, 0, 1, 0.95))
    figure.savefig(folder / "closed_loop.png", dpi=150)
    print(f"\nwrote the C code, two FMUs, the powers and {folder / 'closed_loop.png'}")
