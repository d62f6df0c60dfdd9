"""The plate's controller by do-mpc, with its default solver Ipopt. real_time.py runs it.

It is given the exact state, so only its optimiser is timed. It follows the ramp, and then holds.
"""

import sys
import time
from pathlib import Path

import casadi
import do_mpc
import numpy as np

folder = Path(sys.argv[1])
plant = np.load(folder / "plant.npz")
A, B, C, D, data = (plant[name] for name in ("A", "B", "C", "D", "data"))
level = D[:, 6:] @ data
horizon, budget, rate, ceiling, has_limits = plant["limits"]

model = do_mpc.model.Model("discrete")
x, u = model.set_variable("_x", "x", (len(A), 1)), model.set_variable("_u", "u", (6, 1))
target = model.set_variable("_tvp", "target")
model.set_rhs("x", casadi.DM(A) @ x + casadi.DM(B) @ casadi.vertcat(u, data))
if has_limits:
    last = model.set_variable("_x", "last", (6, 1))
    model.set_rhs("last", u)
model.setup()

controller = do_mpc.controller.MPC(model)
controller.settings.n_horizon, controller.settings.t_step = int(horizon), 1.0
controller.settings.store_full_solution = False
controller.settings.supress_ipopt_output()
readings, u = casadi.DM(C) @ model.x["x"] + casadi.DM(level), model.u["u"]
miss = casadi.sumsqr(readings - model.tvp["target"])
controller.set_objective(mterm=miss, lterm=miss)
controller.set_rterm(u=1e-3)
controller.bounds["lower", "_u", "u"], controller.bounds["upper", "_u", "u"] = 0, 200
controller.set_nl_cons("budget", casadi.sum1(u), ub=budget)
if has_limits:
    change = u - model.x["last"]
    controller.set_nl_cons("rates", casadi.vertcat(change, -change), ub=rate)
    controller.set_nl_cons("ceilings", readings, ub=ceiling, soft_constraint=True)
ahead = controller.get_tvp_template()


def ramp(now):
    for k in range(int(horizon) + 1):
        ahead["_tvp", k, "target"] = np.interp(np.ravel(now)[0] + k, [0, 300], [293, 420])
    return ahead


controller.set_tvp_fun(ramp)
controller.setup()
state, controls, seconds = plant["initial"], np.zeros(6), []
controller.x0 = np.append(state, controls[: 6 * int(has_limits)])
controller.set_initial_guess()
for _ in range(340):
    start = time.process_time()
    controls = controller.make_step(np.append(state, controls[: 6 * int(has_limits)])).ravel()
    seconds.append(time.process_time() - start)
    state = A @ state + B @ np.append(controls, data)
assert np.abs(C @ state + level - 420).max() < 0.5, "do-mpc did not hold the plate."
np.save(folder / "seconds.npy", seconds)
