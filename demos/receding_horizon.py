"""Hold a plate on target through a draught that the model knows nothing of.

    mpirun -n 2 python demos/receding_horizon.py

Four heaters warm a plate that loses heat to the room: ``y_t - κΔy + y = Σ u_i χ_i - d``. The
optimal control is planned for d = 0. Played back in open loop, it cannot answer the draught d.

By Bellman's principle, the rest of an optimal control is optimal from the state that it has
reached. So the controller measures the plant at each sampling time, solves again from there to
T, and applies the first piece. With no draught that repeats the plan. With one, it is feedback.
Like any proportional controller it leaves an offset, which falls with α and the sampling time.
`ps.Controller` leaves none, and needs only a few sensors in place of the whole field.

The plant is the full finite element model, stepped with plain DOLFINx. The controller sees only
its projection on the modes, and its solves do no work on the mesh. Their error bounds hold for
the problem that they are given: that projected state, and no draught.
"""

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import ufl
from dolfinx import fem, mesh
from dolfinx.fem.petsc import LinearProblem
from helpers.output_folder import output_folder

import dolfinx_podsnap as ps

T, STEPS = 2.0, 80
DRAUGHT = (0.8, 1.5)  # when it blows
OUTPUT = output_folder()

comm = MPI.COMM_WORLD
domain = mesh.create_unit_square(comm, 32, 32)
V = fem.functionspace(domain, ("Lagrange", 1))
x, y, v, dx = ufl.SpatialCoordinate(domain), ufl.TrialFunction(V), ufl.TestFunction(V), ufl.dx
times, dt = np.linspace(0, T, STEPS + 1, retstep=True)


def patch(a, b):
    function = fem.Function(V)
    function.interpolate(lambda x: np.exp(-8 * ((x[0] - a) ** 2 + (x[1] - b) ** 2)))
    return function


heaters = [patch(0.15, 0.2), patch(0.85, 0.15), patch(0.2, 0.85), patch(0.8, 0.8)]
stiffness = (0.3 * ufl.inner(ufl.grad(y), ufl.grad(v)) + ufl.inner(y, v)) * dx
ramp, shape = ps.TimeSeries([0, 0.5, T], [0, 1, 1]), 1 + 0.05 * x[0]
problem = ps.ControlProblem(
    V, T=T, alpha=1e-4, controls=heaters, stiffness=stiffness, target=[(ramp, shape)], bounds=(0, 9)
)
# A tight tolerance gives a basis rich enough for states that the plan never visits.
plan = ps.solve(problem, tol=1e-6)

# The plant: implicit Euler on the whole mesh.
state, power = fem.Function(V), fem.Constant(domain, np.zeros(len(heaters)))
draught, level = fem.Constant(domain, 0.0), fem.Constant(domain, 0.0)
heating = sum(power[i] * heater for i, heater in enumerate(heaters)) - draught * patch(0.9, 0.25)
plant = LinearProblem(
    y * v * dx + dt * stiffness,
    (state + dt * heating) * v * dx,
    petsc_options_prefix="plant_",
    petsc_options={"ksp_type": "cg", "ksp_rtol": 1e-10, "ksp_error_if_not_converged": True},
)
squared_error = fem.form((state - level * shape) ** 2 * dx)


def open_loop(t):
    return plan.control


def receding_horizon(t):
    return plan.model.solve(start=t, initial=plan.basis.project(state), tol=1e-2).control


def run(controller):
    """The plant's distance from the target after each step, and the heaters' power during it."""
    state.x.array[:] = 0
    errors, powers = [], []
    for t in times[:-1]:
        power.value = controller(t)(t + dt * np.linspace(0.05, 0.95, 10)).mean(axis=0)
        draught.value = 4.0 if DRAUGHT[0] < t + dt / 2 < DRAUGHT[1] else 0.0
        state.x.array[:] = plant.solve().x.array
        level.value = ramp(t + dt)
        errors.append(np.sqrt(comm.allreduce(fem.assemble_scalar(squared_error))))
        powers.append(power.value.copy())
    return np.array(errors), np.array(powers)


runs = {"open loop": run(open_loop), "receding horizon": run(receding_horizon)}

if comm.rank == 0:
    figure, (top, bottom) = plt.subplots(2, sharex=True, figsize=(9, 5), layout="constrained")
    for (name, (errors, powers)), style in zip(runs.items(), ("--", "-")):
        print(f"{name}: largest distance from the target {errors.max():.4f}")
        top.plot(times[1:], errors, style, color="black", label=name)
        for i, column in enumerate(powers.T):
            label = f"heater {i + 1}" if style == "-" else None
            bottom.stairs(column, times, baseline=None, color=f"C{i}", ls=style, label=label)
    top.axvspan(*DRAUGHT, color="0.9", zorder=0, label="draught, near heater 2")
    bottom.axvspan(*DRAUGHT, color="0.9", zorder=0)
    top.set(ylabel="distance from target, ‖y − y$_d$‖", ylim=(0, None))
    bottom.set(xlabel="t", ylabel="power", xlim=(0, T))
    for axes in (top, bottom):
        axes.legend(loc="upper left", bbox_to_anchor=(1, 1))
    figure.savefig(OUTPUT / "receding_horizon.png", dpi=150)
    print(f"The controller has {plan.model.size} modes. Wrote {OUTPUT}/receding_horizon.png")
