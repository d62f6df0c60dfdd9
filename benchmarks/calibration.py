"""What `reduce` and `calibrate` cost on a plate with four parameters, and how right they are.

    python benchmarks/calibration.py cost [72]      # in simulations; 72 gives 103,441 dofs
    python benchmarks/calibration.py accuracy [12]  # at the corners and at 20 random points
    python benchmarks/calibration.py coverage [4]   # of the standard errors, in 100 draws
    python benchmarks/calibration.py long [12]      # a log of 100,000 rows

Run it on one rank, and twice, so that the forms are compiled.
"""

import itertools
import resource
import sys
from time import process_time

import numpy as np
import ordinary
import pandas
from dolfinx import fem
from four_parameters import TRUTH, plate, switching
from scipy.signal import lfilter

import dolfinx_podsnap as ps
from dolfinx_podsnap._dense.calibration.linear import fit_linear
from dolfinx_podsnap._dense.calibration.runs import Run
from dolfinx_podsnap._dense.time.piecewise import Piecewise
from dolfinx_podsnap._util.report import Report

TIMES = np.arange(0.0, 601)


def timed(work, *arguments, **options):
    start = process_time()
    return work(*arguments, **options), process_time() - start


def simulated(stated, values, control, times=TIMES):
    """The readings of a simulation that is converged on the whole mesh."""
    constants = {name: entry[0] for name, entry in stated["parameters"].items()}
    before = {name: float(constant.value) for name, constant in constants.items()}
    for name, constant in constants.items():
        constant.value = values[name]
    readings = ps.simulate(ps.ControlProblem(**stated), control, tol=1e-6).readings(times)
    for name, constant in constants.items():
        constant.value = before[name]
    return readings


def log_of(readings, times=TIMES, memory=0.0, seed=0):
    """With noise of 0.1 K, whose correlation from one stamp to the next is ``memory``."""
    white = np.random.default_rng(seed).normal(0, 0.1, (len(times) + 500, readings.shape[1]))
    noise = lfilter([np.sqrt(1 - memory**2)], [1, -memory], white, axis=0)[500:]
    return pandas.DataFrame(readings + noise, times, [f"sensor_{k}" for k in range(1, 7)])


def cost(stated):
    problem, clock = ps.ControlProblem(**stated), fem.Constant(stated["V"].mesh, 0.0)
    _, plain = timed(ordinary.simulate, stated | {"time": clock, "target": None})
    model, reducing = timed(ps.reduce, problem)
    true, moving = timed(model.at, **TRUTH)
    log = log_of(true.simulate(switching()).readings(TIMES))
    fit, fitting = timed(ps.calibrate, problem, log, control=switching())
    print(f"100 implicit Euler steps: {plain:.1f} s; at: {1e3 * moving:.0f} ms, for {model}")
    print(
        f"in simulations, reduce: {reducing / plain:.1f}, calibrate: {fitting / plain:.1f}\n{fit}"
    )


def accuracy(stated):
    model = ps.reduce(ps.ControlProblem(**stated), accuracy=0.05)
    ends = np.array([entry[1:] for entry in stated["parameters"].values()])
    inside = np.exp(np.random.default_rng(0).uniform(*np.log(ends).T, (20, len(ends))))
    errors = []
    for seed, point in enumerate([*itertools.product(*ends), *inside]):
        values, control = dict(zip(stated["parameters"], point)), switching(seed)
        readings = model.at(**values).simulate(control).readings(TIMES)
        errors.append(np.abs(readings - simulated(stated, values, control)).max())
    print(f"{model}, for 0.05 K: the greatest error at {len(errors)} points is {max(errors):.2g} K")


def coverage(stated, draws=100):
    """The basis is built once, so that each draw costs only the fit that `calibrate` makes."""
    readings, control = simulated(stated, TRUTH, switching()), switching()
    record = ps.reduce(ps.ControlProblem(**stated), accuracy=1.0)._record
    applied, system = Piecewise(control.times, control.values[:-1, None]), record.family.system
    for memory in (0.0, 0.97):
        scores = []
        for seed in range(draws):
            run = Run(TIMES, log_of(readings, TIMES, memory, seed).to_numpy(), applied)
            given = [run], np.array(list(TRUTH.values())), np.arange(4), Report(False)
            fit = fit_linear(system, record.reduced.task, *given, rough=False)
            scores.append((fit.values - list(TRUTH.values())) / fit.errors)
        shares = np.mean(np.abs(scores) < 2, axis=0)
        print(f"correlation {memory}: the truth is within two standard errors in {shares} of draws")


def long(stated):
    random, problem = np.random.default_rng(0), ps.ControlProblem(**stated)
    times = np.append(0, np.arange(1, 100_000) + random.uniform(-0.3, 0.3, 99_999)) * 0.006
    control = pandas.DataFrame(switching()(times), times)
    changes = control[control.diff().any(axis=1) | (times == 0)]
    held = ps.TimeSeries([*changes.index, 600], [*changes.values, np.zeros(6)], kind="constant")
    log = log_of(ps.reduce(problem).at(**TRUTH).simulate(held).readings(times), times)
    fit, seconds = timed(ps.calibrate, problem, log, control=control)
    memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
    print(f"{fit}\nin {seconds:.1f} s, and {memory:.0f} MB for the whole process")


if __name__ == "__main__":
    cases = {"cost": (cost, 72), "accuracy": (accuracy, 12), "coverage": (coverage, 4)}
    cases["long"] = long, 12
    if len(sys.argv) < 2 or sys.argv[1] not in cases:
        sys.exit(__doc__)
    measure, size = cases[sys.argv[1]]
    measure(plate(int(sys.argv[2]) if len(sys.argv) > 2 else size))
