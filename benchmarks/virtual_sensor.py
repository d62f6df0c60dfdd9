"""Estimate the core of a lithium cell from one thermocouple on its surface.

    python benchmarks/virtual_sensor.py FOLDER

The cell and FOLDER are those of battery_cell.py. The model is calibrated on one drive cycle, and
the estimator runs on the other. Richardson, Zhao and Howey, who measured both, reach 0.33 to 0.39 K
with their Kalman filters.
"""

import os
import sys

import numpy as np
from battery_cell import calibrated, read_run

import dolfinx_podsnap as ps

NOISE, DRIFT = 0.1, 0.01  # K, and W in one step


def core_errors(plant, log, heat, drift):
    """The error in the core at each second, and the estimator's last deviation there."""
    estimator = ps.Estimator(plant, measured=["Tr2"], noise=NOISE, drift=drift)
    # A row's heat is held until the next row.
    steps = zip(np.append(heat[0], heat[:-1]), log["Tr2"])
    core = [estimator.step([watts], [reading])["Tr1"] for watts, reading in steps]
    return core - log["Tr1"].to_numpy(), estimator.deviations["Tr1"]


if __name__ == "__main__":
    folder = sys.argv[1] if len(sys.argv) > 1 else os.environ.get("PODSNAP_LOGS")
    if folder is None:
        sys.exit(__doc__)
    plant, log = ps.Plant(calibrated(folder).model, step=1.0), read_run(folder, 1)
    print(plant)
    heat = log["heat"].to_numpy()
    for label, watts, drift in (
        ("open loop", heat, {}),
        ("heat measured", heat, {"heat": DRIFT}),
        ("heat not measured", 0 * heat, {"heat": DRIFT}),
        ("heat measured, default drift", heat, None),
        ("heat not measured, default drift", 0 * heat, None),
    ):
        errors, deviation = core_errors(plant, log, watts, drift)
        print(f"{label:34}{np.sqrt(np.mean(errors**2)):.3f} K rms; deviation {deviation:.3f} K")
