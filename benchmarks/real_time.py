"""The processor time of a controller's step in Python and in C: six heaters, a horizon of 20.

    python benchmarks/real_time.py [time | size | million]

`time` also runs do-mpc on the same plant, after benchmarks/do_mpc_environment.sh, or if
DO_MPC_PYTHON names a Python that has it. `size` links for a Cortex-M4, by arm-none-eabi-gcc.
`million` takes a million steps, and watches the memory.
"""

import os
import resource
import subprocess
import sys
import tempfile
from pathlib import Path
from time import process_time

import numpy as np
from four_parameters import plate

import dolfinx_podsnap as ps

HERE = Path(__file__).parent
HORIZON, STEPS, NOISE = 20, 900, 0.1
RATE, BUDGET, CEILING = 20.0, 700.0, 421.0
GAIN = 0.9  # The heaters are this much weaker than the model has them.

DRIVER = r"""#define _POSIX_C_SOURCE 199309L
#include <stdio.h>
#include <time.h>
#include "controller.h"
#include "plant.h"

static controller_state controller;
static plant_state plant;

/* Reads the noise, and writes each step's seconds and its controls. */
int main(void) {
  plant_real readings[6], controls[6];
  struct timespec start, end;
  double noise;
  int i;
  controller_reset(&controller), plant_reset(&plant), plant_read(&plant, readings);
  for (;;) {
    for (i = 0; i < 6; readings[i++] += noise)
      if (scanf("%lf", &noise) != 1) return 0;
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &start);
    controller_step(&controller, readings, NULL, NULL, controls);
    clock_gettime(CLOCK_PROCESS_CPUTIME_ID, &end);
    printf("\n%.9f", end.tv_sec - start.tv_sec + 1e-9 * (end.tv_nsec - start.tv_nsec));
    for (i = 0; i < 6; controls[i++] *= GAIN) printf(" %.17g", controls[i]);
    plant_step(&plant, controls, NULL, readings);
  }
}
"""


def plant_and_controllers():
    stated = plate(18) | {"budget": BUDGET, "parameters": None}
    plant = ps.Plant(ps.solve(ps.ControlProblem(**stated), tol=1e-3).model, step=1.0)
    rates = [abs(ps.Actuator(index).rate) <= RATE for index in range(6)]
    ceilings = [ps.Sensor(None, name=name) <= CEILING for name in plant.outputs]
    options = {"measured": plant.outputs, "horizon": HORIZON, "noise": NOISE}
    print(plant)
    return plant, {
        "bounds and budget": ps.Controller(plant, **options),
        "with rates and six ceilings": ps.Controller(plant, limits=rates + ceilings, **options),
    }


def in_python(plant, controller, noise):
    """A row for each step, with its seconds and its controls."""
    rows = []
    plant.reset()
    for errors in noise:
        readings, start = plant.readings + errors, process_time()
        controls = controller.step(readings)
        rows.append([process_time() - start, *controls])
        plant.step(GAIN * controls)
    return np.array(rows)


def in_c(folder, noise, *options):
    sources = ["driver.c", "controller.c", "plant.c"]
    subprocess.run(
        ["cc", "-O2", f"-DGAIN={GAIN}", *options, *sources, "-lm"], cwd=folder, check=True
    )
    given = " ".join(map(repr, noise.ravel().tolist()))
    return np.loadtxt(
        subprocess.check_output(folder / "a.out", input=given, text=True).splitlines()
    )


def summary(seconds):
    median, high, most = 1e3 * np.quantile(seconds, [0.5, 0.99, 1])
    return f"median {median:7.3f} ms, 99 % {high:6.2f} ms, most {most:6.2f} ms"


def time(folder):
    plant, controllers = plant_and_controllers()
    noise = np.random.default_rng(0).normal(0, NOISE, (STEPS, 6))
    (folder / "driver.c").write_text(DRIVER)
    plant.export(folder / "plant.c")
    python = os.environ.get("DO_MPC_PYTHON", HERE.parent / ".venv-do-mpc/bin/python")
    for (label, controller), has_limits in zip(controllers.items(), (False, True)):
        controller.export(folder / "controller.c")
        ours = in_python(plant, controller, noise)
        print(f"\n{label}\n  Python     {summary(ours[:, 0])}")
        for name, options in (("C, double", []), ("C, single", ["-DPODSNAP_SINGLE"])):
            rows = in_c(folder, noise, *options)
            apart = np.abs(rows - ours)[:, 1:].max()
            print(f"  {name}  {summary(rows[:, 0])}; within {apart:.1e} W of Python")
        if Path(python).exists():
            arrays = {name: getattr(plant, name) for name in ("A", "B", "C", "D", "initial")}
            limits = [HORIZON, BUDGET, RATE, CEILING, has_limits]
            np.savez(folder / "plant.npz", **arrays, data=plant.data(0), limits=limits)
            subprocess.run([python, "-Wignore", HERE / "do_mpc_baseline.py", folder], check=True)
            theirs = np.load(folder / "seconds.npy")
            ratio = np.median(theirs) / np.median(ours[:, 0])
            print(f"  do-mpc     {summary(theirs)}; {ratio:.0f} times Python's median")


def size(folder):
    plant, controllers = plant_and_controllers()
    estimator = ps.Estimator(plant, measured=plant.outputs, noise=NOISE)
    options = (
        "-std=c99 -Os -Wall -Wextra -pedantic -Werror -DPODSNAP_SINGLE -mcpu=cortex-m4 -mthumb"
    )
    options += " -mfloat-abi=hard -mfpu=fpv4-sp-d16 --specs=nano.specs --specs=nosys.specs"
    program = "unit_state state;\nint main(void) { unit_reset(&state); return 0; }\n"
    (folder / "main.c").write_text(f'#include "unit.h"\n{program}')
    for label, unit in {"plant": plant, "estimator": estimator, **controllers}.items():
        unit.export(folder / "unit.c")
        command = ["arm-none-eabi-gcc", *options.split(), "main.c", "unit.c", "-lm"]
        subprocess.run(command, cwd=folder, check=True)
        printed = subprocess.check_output(["arm-none-eabi-size", folder / "a.out"], text=True)
        code, data, zeros = map(int, printed.splitlines()[1].split()[:3])
        print(
            f"{label:30}{(code + data) / 1e3:5.0f} kB of flash{(data + zeros) / 1e3:6.1f} kB of RAM"
        )


def million(folder):
    plant, controllers = plant_and_controllers()
    controller, random = controllers["bounds and budget"], np.random.default_rng(0)
    for block in range(1, 11):
        noise = random.normal(0, NOISE, (100_000, 6))
        noise[random.random(noise.shape) < 0.01] = np.nan
        for errors in noise:
            readings = plant.step(GAIN * controller.step(plant.readings + errors))
        memory = resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e3
        miss = np.abs(readings - 420).max()
        print(f"{block * len(noise):9,} steps: {miss:.3f} K off, {memory:.1f} MB")


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as name:
        {"time": time, "size": size, "million": million}[(sys.argv[1:] or ["time"])[0]](Path(name))
