"""Find a film coefficient, a pad's conductivity and a heater's efficiency from one logged run.

A steel bar lies on a thermal pad, whose underside is held at the temperature of the cooling water.
A heater warms one end, and two thermocouples are logged. The demo makes that log itself, with the
faults that real ones have: dates that jitter, noise that drifts, and a cable that comes loose.

    mpirun -n 2 python demos/calibration.py
"""

from mpi4py import MPI

import numpy as np
import pandas
import ufl
from dolfinx import fem, mesh
from helpers.output_folder import output_folder
from scipy.signal import lfilter

import dolfinx_podsnap as ps

LENGTH, PAD, HEIGHT, DEPTH, WATER, T = 0.1, 0.002, 0.012, 0.02, 20.0, 1800.0  # in m, °C and s
TRUTH = {"film": 25.0, "pad": 0.4, "efficiency": 0.85}

domain = mesh.create_rectangle(MPI.COMM_WORLD, [(0, 0), (LENGTH, HEIGHT)], (50, 12))
V = fem.functionspace(domain, ("Lagrange", 1))
x, y, v = ufl.SpatialCoordinate(domain), ufl.TrialFunction(V), ufl.TestFunction(V)
film, pad, efficiency = (fem.Constant(domain, guess) for guess in (10.0, 3.0, 1.0))
in_pad, heated = x[1] < PAD, ufl.conditional(ufl.And(x[0] < 0.01, x[1] > PAD), 1.0, 0.0)
underside = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[1], 0))
problem = ps.ControlProblem(
    V,
    T=T,
    initial=WATER,
    mass=ufl.conditional(in_pad, 2e6, 3.6e6) * y * v * ufl.dx,
    stiffness=ufl.conditional(in_pad, pad, 45.0) * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx
    + film * y * v * ufl.ds,
    source=[(ps.TimeSeries([0, 900, 1000, T], [20, 20, 45, 45]), film * v * ufl.ds)],  # the air
    bcs=[fem.dirichletbc(WATER, underside, V)],
    controls={"watts": efficiency * heated / (0.01 * (HEIGHT - PAD) * DEPTH)},
    bounds=(0, 20),
    sensors=[ps.Sensor((0.02, HEIGHT), name="near"), ps.Sensor((0.08, HEIGHT), name="far")],
    parameters={"film": (film, 2, 200), "pad": (pad, 0.05, 10), "efficiency": (efficiency, 0.3, 1)},
)


def write_log(path):
    """Play the experiment, on a model of the same problem at the true values."""
    random = np.random.default_rng(0)
    times = np.arange(0, T, 2.0) + np.append(0, random.uniform(-0.2, 0.2, int(T / 2) - 1)).round(3)
    watts = np.array([20, 0, 10, 20, 5, 0])[(times // 300).astype(int)]
    held = ps.TimeSeries(np.append(times, T), np.append(watts, 0), kind="constant")
    readings = ps.reduce(problem).at(**TRUTH).simulate(held).readings(times)
    drift = lfilter([0.03], [1, -0.95], random.normal(size=readings.shape), axis=0)
    readings += drift + random.normal(0, 0.1, readings.shape)
    readings[(times > 500) & (times < 700), 1] = np.nan
    dates = pandas.Timestamp("2025-03-01 09:00") + pandas.to_timedelta(times, unit="s")
    log = pandas.DataFrame(readings.round(2), dates, ["near", "far"]).assign(watts=watts)
    if MPI.COMM_WORLD.rank == 0:
        log.to_csv(path, index_label="time", date_format="%Y-%m-%d %H:%M:%S.%f")
    MPI.COMM_WORLD.barrier()


output = output_folder()
write_log(output / "run.csv")

log = pandas.read_csv(output / "run.csv", index_col="time", parse_dates=True)
fit = ps.calibrate(problem, log[["near", "far"]], control=log[["watts"]])

axes = ps.plot.calibration(fit)
if MPI.COMM_WORLD.rank == 0:
    print(f"{fit}\nThe truth is {TRUTH}.")
    axes.figure.savefig(output / "calibration.png", dpi=150)
    fit.model.save(output / "calibrated.npz")
