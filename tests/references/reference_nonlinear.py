"""A full-order adjoint loop for nonlinear problems, which shares no code with the package.

It takes steps of the theta method, with a control that is constant on each step, and hands the
exact gradient of that discrete cost to L-BFGS-B. DOLFINx assembles, and SciPy factorises. One
factorisation serves state and adjoint for as long as it contracts well. It runs on one rank.
"""

import numpy as np
import ufl
from dolfinx import fem
from scipy import optimize
from scipy.sparse.linalg import splu

SLOW = 0.25  # a contraction beyond this calls for a new factorisation


class AdjointLoop:
    """For the keywords of a problem with natural walls, and a target that is a function of t.

    ``theta`` is 1 for implicit Euler, and 1/2 for the midpoint rule, which has order two.
    """

    def __init__(self, keywords, target, steps, theta=0.5, rtol=1e-10):
        V, self.keywords, self.theta, self.rtol = keywords["V"], keywords, theta, rtol
        self.dt, self.count = keywords["T"] / steps, len(keywords["controls"])
        self.times = (np.arange(steps) + theta) * self.dt
        self.wanted = np.array([target(t) for t in self.times]).reshape(steps, 1)
        self.new, self.old, self.multiplier = (fem.Function(V) for _ in range(3))
        self.clock = fem.Constant(V.mesh, 0.0)
        self.u = fem.Constant(V.mesh, np.zeros(self.count))
        self.factor, self.factorisations, self.gradients = None, 0, 0

        y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
        between = theta * self.new + (1 - theta) * self.old
        meaning = {keywords["state"]: between, keywords["time"]: self.clock}
        heaters = [b if isinstance(b, ufl.Form) else b * v * ufl.dx for b in keywords["controls"]]
        varies = [bool(b.coefficients() or b.constants()) for b in heaters]
        self.fixed = np.array(
            [self._vector(fem.form(b)) * (not x) for b, x in zip(heaters, varies)]
        )
        moving = {i: ufl.replace(b, meaning) for i, b in enumerate(heaters) if varies[i]}
        rate = (self.new - self.old) / fem.Constant(V.mesh, self.dt)
        step = ufl.replace(keywords["mass"], meaning | {y: rate})
        step += ufl.replace(keywords["stiffness"], meaning | {y: between})
        step -= ufl.replace(keywords["source"], meaning)
        for index, heater in moving.items():
            step -= ufl.Form(
                [i.reconstruct(self.u[index] * i.integrand()) for i in heater.integrals()]
            )
        tested = ufl.replace(step, {v: self.multiplier})
        self.residual, self.jacobian = fem.form(step), fem.form(ufl.derivative(step, self.new))
        self.by_new, self.by_old = (
            fem.form(ufl.derivative(tested, w, v)) for w in (self.new, self.old)
        )
        self.moving = {index: fem.form(heater) for index, heater in moving.items()}
        self.product = fem.assemble_matrix(fem.form(y * v * ufl.dx)).to_scipy()

    @staticmethod
    def _vector(form):
        return fem.assemble_vector(form).array.copy()

    def _converge(self, unknown, residual, transposed):
        last = np.inf
        for _ in range(100):
            if self.factor is None:
                matrix = fem.assemble_matrix(self.jacobian).to_scipy().tocsc()
                self.factor = splu(matrix, permc_spec="MMD_AT_PLUS_A", diag_pivot_thresh=0.01)
                self.factorisations, last = self.factorisations + 1, np.inf
            update = self.factor.solve(residual(), "T" if transposed else "N")
            unknown[:] -= update
            if (size := np.abs(update).max()) <= self.rtol * np.abs(unknown).max():
                return
            self.factor, last = (None if size > SLOW * last else self.factor), size
        raise RuntimeError("The reference's Newton method did not converge.")

    def _move(self, step, control, states):
        self.clock.value, self.u.value = self.times[step], control[step]
        self.old.x.array[:], self.new.x.array[:] = states[step], states[step + 1]

    def simulate(self, control):
        """The state at the start and after each step, for a row of controls on each."""
        states = np.full((len(control) + 1, len(self.new.x.array)), float(self.keywords["initial"]))
        for step, load in enumerate(control @ self.fixed):
            states[step + 1] = 2 * states[step] - states[max(step - 1, 0)]
            self._move(step, control, states)
            self._converge(self.new.x.array, lambda f=load: self._vector(self.residual) - f, False)
            states[step + 1] = self.new.x.array
        return states

    def cost_and_gradient(self, control):
        states, theta, alpha = self.simulate(control), self.theta, self.keywords["alpha"]
        misfit = theta * states[1:] + (1 - theta) * states[:-1] - self.wanted
        pulls = (self.product @ misfit.T).T
        cost = self.dt * (np.sum(misfit * pulls) + alpha * np.sum(control**2)) / 2
        gradient, carried, adjoint = alpha * control, 0.0, self.multiplier.x.array
        for step in reversed(range(len(control))):
            self._move(step, control, states)
            load = theta * pulls[step] + carried
            self._converge(adjoint, lambda f=load: self._vector(self.by_new) - f, True)
            carried = (1 - theta) * pulls[step] - self._vector(self.by_old)
            gradient[step] += self.fixed @ adjoint
            for index, heater in self.moving.items():
                gradient[step, index] += self._vector(heater) @ adjoint
        self.gradients += 1
        return cost, self.dt * gradient

    def optimise(self, most=500, watch=None):
        """The control on each step, from zero. ``watch`` sees each iterate, and may stop it."""
        lower, upper = (np.broadcast_to(side, self.count) for side in self.keywords["bounds"])
        shape = len(self.times), self.count
        # The first step is the gradient itself, and at full power a material's formula may fail.
        unit = 5 * np.abs(self.cost_and_gradient(np.zeros(shape))[1] * upper).max()

        def scaled(x):
            cost, gradient = self.cost_and_gradient(x.reshape(shape) * upper)
            return cost / unit, (gradient * upper).ravel() / unit

        found = optimize.minimize(
            scaled,
            np.zeros(shape).ravel(),
            jac=True,
            method="L-BFGS-B",
            bounds=optimize.Bounds(np.tile(lower / upper, shape[0]), 1),
            callback=watch and (lambda x: watch(x.reshape(shape) * upper)),
            options={"maxiter": most, "maxcor": 50, "ftol": 1e-15, "gtol": 1e-11},
        )
        return found.x.reshape(shape) * upper
