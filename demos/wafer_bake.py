"""The fastest bake of a wafer on a hot plate with five zones, as a table for a PLC.

The whole wafer has to reach 402 K, and stay there. It may never pass 403 K, differ across itself
by more than 1 K, or heat faster than 1.3 K/s. The PLC changes the zones' powers every 5 s.

    mpirun -n 2 python demos/wafer_bake.py [CELL SIZE IN MM]
"""

import argparse

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
from helpers.hot_plate import hot_plate
from helpers.output_folder import output_folder

import dolfinx_podsnap as ps

parser = argparse.ArgumentParser(description="Bake a wafer in the least time.")
parser.add_argument("cell", nargs="?", type=float, default=5.0, help="the cell size in mm")
part, folder = hot_plate(parser.parse_args().cell / 1e3), output_folder()

problem = ps.ControlProblem(
    part.V, T=150, **part.physics, bounds=(0, 400), sensors=part.thermocouples
)
wafer = ps.Region(part.wafer, "wafer")
recipe = ps.plan(
    problem,
    hold=5,
    minimise=ps.Time(until=[wafer.min >= 402]),
    limits=[wafer.max <= 403, wafer.spread <= 1, wafer.mean.rate <= 1.3],
    accuracy=0.05,
    progress=True,
)

recipe.write_csv(folder / "wafer_bake.csv")
recipe.write_fields(folder / "wafer_bake.pvd")
ps.plot.overview(recipe, folder / "wafer_bake.png")

figure, (plate, power, heat) = plt.subplots(1, 3, figsize=(12, 3.4), layout="constrained")
ps.plot.field(recipe, 60, ax=plate, face="-z")
ps.plot.controls(recipe, power)
times = np.linspace(0, problem.T, 601)
spread = recipe.read(wafer.spread, times)
if MPI.COMM_WORLD.rank == 0:
    plate.set(title="the underside at 60 s, in K", xlabel="x in m", ylabel="y in m")
    power.set(title=f"ready after {recipe.cost:g} s", xlabel="t in s", ylabel="power in W")
    heat.plot(times, spread)
    heat.axhline(1, color="C3", linestyle="--")
    heat.set(title="the wafer's spread, and its limit", xlabel="t in s", ylabel="max − min in K")
    figure.savefig(folder / "wafer_bake_summary.png")
    print(f"{recipe}\n\nwrote the table, the fields and {folder / 'wafer_bake.png'}")
