"""A plain time loop for nonlinear problems, which shares no code with the package.

It takes the L-stable two-stage SDIRK method of order two, on all dofs, with Newton's method for
each stage's rate. The steps are graded after each change of the controls. It runs on one rank.
"""

import numpy as np
import ufl
from dolfinx import fem
from scipy.sparse.linalg import splu

GAMMA = 1 - np.sqrt(0.5)


class TimeLoop:
    """For the keywords of a problem with natural boundaries and a uniform initial state."""

    def __init__(self, keywords):
        V, self.initial = keywords["V"], keywords["initial"]
        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        self.base, self.rate = fem.Function(V), fem.Function(V)
        self.clock, self.lag = fem.Constant(V.mesh, 0.0), fem.Constant(V.mesh, 0.0)
        self.u = fem.Constant(V.mesh, np.zeros(len(keywords["controls"])))
        state = self.base + self.lag * self.rate
        meaning = {keywords["state"]: state}
        meaning |= {keywords["time"]: self.clock} if "time" in keywords else {}
        balance = ufl.replace(keywords["mass"], meaning | {y: self.rate})
        balance += ufl.replace(keywords["stiffness"], meaning | {y: state})
        balance -= ufl.replace(keywords["source"], meaning)
        for index, shape in enumerate(keywords["controls"]):
            form = shape if isinstance(shape, ufl.Form) else shape * v * ufl.dx
            integrals = ufl.replace(form, meaning).integrals()
            balance -= ufl.Form([i.reconstruct(self.u[index] * i.integrand()) for i in integrals])
        # Each integral gets a kernel, and keeps the quadrature that it would have by itself.
        parts = [ufl.Form([integral]) for integral in balance.integrals()]
        self.residuals = [fem.form(part) for part in parts]
        self.jacobian = fem.form(ufl.derivative(balance, self.rate))
        self.factor = None

    def _stage(self, base, time):
        self.base.x.array[:], self.clock.value, last = base, time, np.inf
        for _ in range(100):
            if self.factor is None:
                self.factor = splu(fem.assemble_matrix(self.jacobian).to_scipy().tocsc())
            residual = sum(fem.assemble_vector(form).array for form in self.residuals)
            self.rate.x.array[:] -= (update := self.factor.solve(residual))
            if (size := np.abs(update).max() * self.lag.value) <= 1e-8 * np.abs(base).max():
                return self.rate.x.array.copy()
            self.factor, last = (None if size > 0.2 * last else self.factor), size
        raise RuntimeError("The reference's Newton method did not converge.")

    def respond(self, holds, table, steps=12):
        """The times of ``steps`` steps in each hold, and the state at all dofs at each."""
        times, states = [holds[0]], [np.full_like(self.base.x.array, self.initial)]
        for start, end, controls in zip(holds, holds[1:], table):
            self.u.value = controls
            for time in start + (end - start) * (np.arange(1, steps + 1) / steps) ** 2:
                width, self.factor = time - times[-1], None
                self.lag.value = GAMMA * width
                first = self._stage(states[-1], times[-1] + GAMMA * width)
                base = states[-1] + (1 - GAMMA) * width * first
                states.append(base + GAMMA * width * self._stage(base, time))
                times.append(time)
        return np.array(times), np.array(states)
