"""Calibrate a lithium cell on one drive cycle, and predict its core on another.

    python benchmarks/battery_cell.py FOLDER

FOLDER, or else $PODSNAP_LOGS, holds Data_Uninsulated_1.mat and Data_Uninsulated_2.mat of
Richardson, Zhao and Howey, J. Power Sources 326 (2016). They are in `Data/Main Data` of their
repository robert-richardson/EKF-Impedance-2D-Temperature on GitHub. The cell's dimensions and
properties below are theirs.
"""

import os
import sys
from pathlib import Path
from time import perf_counter

from mpi4py import MPI

import numpy as np
import pandas
import ufl
from dolfinx import fem, mesh
from scipy.io import loadmat

import dolfinx_podsnap as ps

INNER, OUTER, HEIGHT, AIR = 0.002, 0.016, 0.113, 8.3  # in m and °C
SENSORS = {
    "Tr1": (INNER, HEIGHT / 2),
    "Tr2": (OUTER, HEIGHT / 2),
    "Tr2z1": (OUTER, 0.0),
    "Tr2z2": (OUTER, HEIGHT),
}
FOUR = ["axial_k", "side", "bottom", "top"]


def read_run(folder, number):
    """A drive cycle at 1 Hz: the four temperatures, and the heat in watts."""
    run = loadmat(Path(folder, f"Data_Uninsulated_{number}.mat"), simplify_cells=True)["exp"]
    columns = {name: run[name] for name in SENSORS} | {"heat": np.abs(run["I"] * (run["V"] - 3.3))}
    return pandas.DataFrame(columns, index=run["t"])


def problem(T=6000.0):
    """The cell in r and z. Its heat is the control, and is spread evenly."""
    domain = mesh.create_rectangle(MPI.COMM_WORLD, [(INNER, 0), (OUTER, HEIGHT)], (8, 16))
    V = fem.functionspace(domain, ("Lagrange", 2))
    r, y, v = ufl.SpatialCoordinate(domain)[0], ufl.TrialFunction(V), ufl.TestFunction(V)
    ranges = {
        "axial_k": (10.0, 1, 100),
        "side": (30.0, 2, 300),
        "bottom": (30.0, 1, 300),
        "top": (30.0, 1, 300),
        "radial_k": (0.35, 0.1, 2),
        "c": (910.0, 500, 1500),
    }
    parameters = {name: (fem.Constant(domain, x), *ends) for name, (x, *ends) in ranges.items()}
    axial_k, side, bottom, top, radial_k, c = (entry[0] for entry in parameters.values())
    # Each facet is told by its normal, and the inner wall is insulated.
    normal = ufl.FacetNormal(domain)
    faces = (side, normal[0]), (bottom, -normal[1]), (top, normal[1])
    film = sum(h * ufl.conditional(outward > 0.5, 1.0, 0.0) for h, outward in faces)
    return ps.ControlProblem(
        V,
        T=T,
        initial=AIR,
        mass=2680 * c * y * v * r * ufl.dx,
        stiffness=(radial_k * y.dx(0) * v.dx(0) + axial_k * y.dx(1) * v.dx(1)) * r * ufl.dx
        + film * y * v * r * ufl.ds,
        source=film * AIR * v * r * ufl.ds,
        controls={"heat": v * r / (np.pi * (OUTER**2 - INNER**2) * HEIGHT) * ufl.dx},
        sensors=[ps.Sensor(place, name=name) for name, place in SENSORS.items()],
        parameters=parameters,
    )


def calibrated(folder, fit=FOUR, T=6000.0):
    """The calibration on the second drive cycle."""
    log = read_run(folder, 2)
    return ps.calibrate(problem(T), log[list(SENSORS)], control=log[["heat"]], fit=fit)


def core_error(model, log, T=6000.0):
    """The root mean square of the open-loop error in the core."""
    heat = log["heat"].to_numpy()
    times = np.concatenate([[0], log.index, [T + 1]])
    control = ps.TimeSeries(times, np.concatenate([heat[:1], heat, heat[-1:]]), kind="constant")
    core = model.simulate(control).readings(log.index.to_numpy(float))[:, 0]
    return float(np.sqrt(np.mean((core - log["Tr1"].to_numpy()) ** 2)))


if __name__ == "__main__":
    folder = sys.argv[1] if len(sys.argv) > 1 else os.environ.get("PODSNAP_LOGS")
    if folder is None:
        sys.exit(__doc__)
    for names in (FOUR, None):
        start = perf_counter()
        fit = calibrated(folder, names)
        seconds, error = perf_counter() - start, core_error(fit.model, read_run(folder, 1))
        if MPI.COMM_WORLD.rank == 0:
            print(f"{fit}\nin {seconds:.1f} s; the core on the other cycle: {error:.3f} K rms\n")
