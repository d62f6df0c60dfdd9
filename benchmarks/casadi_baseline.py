"""The heaters under limits as one sparse programme, by CasADi and Ipopt. limits_speed.py runs it.

The time is that of building and solving the programme, from assembled matrices.
"""

import sys
import time
from pathlib import Path

import casadi
import numpy as np

folder = Path(sys.argv[1])
data = np.load(folder / "problem.npz")
alpha, upper, ceiling, budget = data["numbers"]
mass, stiffness = (casadi.sparsify(casadi.DM(data[name])) for name in ("mass", "stiffness"))
heaters, targets = data["heaters"].T, data["targets"].T
(size, steps), scale = targets.shape, 1 / data["mass"].sum(axis=1).max()

started = time.perf_counter()
opti = casadi.Opti()
# With the state in units of the ceiling and the cost in those of α, Ipopt sees numbers near 1.
state, control = ceiling * opti.variable(size, steps), opti.variable(heaters.shape[1], steps)
before = casadi.horzcat(casadi.DM.zeros(size), state[:, :-1])
balance = steps * mass @ (state - before) + stiffness @ state - heaters @ control
opti.subject_to(casadi.vec(scale * balance) == 0)
opti.subject_to(casadi.vec(state / ceiling) <= 1)
opti.subject_to(opti.bounded(0, casadi.vec(control), upper))
opti.subject_to(budget >= casadi.sum1(control).T)
opti.minimize(casadi.dot(state, mass @ state / 2 - targets) / alpha + casadi.sumsqr(control) / 2)
constant = dict.fromkeys(("hessian_constant", "jac_c_constant", "jac_d_constant"), "yes")
options = {"detect_simple_bounds": True, "print_time": False}
metis = {"mumps_pivot_order": 5}  # six times faster at 16² than the default ordering
opti.solver("ipopt", options, constant | metis | {"tol": 1e-4, "print_level": 0, "sb": "yes"})
found = opti.solve().value(control).T
np.savez(folder / "result.npz", control=found, seconds=time.perf_counter() - started)
