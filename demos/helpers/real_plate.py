"""The hot plate as a controller meets it, in plain DOLFINx, and PI loops to compare with."""

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, geometry
from dolfinx.fem import petsc
from petsc4py import PETSc
from scipy.optimize import minimize

from .hot_plate import AIR, CAPACITY, HotPlate

SUBSTEPS = 4


class RealPlate:
    """The whole mesh, stepped by implicit Euler, with its own film coefficient. Collective."""

    def __init__(self, part: HotPlate, film: float, step: float) -> None:
        domain, physics, dt = part.V.mesh, part.physics, step / SUBSTEPS
        own = {part.film: fem.Constant(domain, film)}
        stiffness, source = (ufl.replace(physics[name], own) for name in ("stiffness", "source"))
        self.state = fem.Function(part.V)
        self.state.x.array[:] = AIR
        self.watts = fem.Constant(domain, np.zeros(len(physics["controls"])))
        self.swap, dt = fem.Constant(domain, 0.0), fem.Constant(domain, dt)
        heat = sum(self.watts[i] * zone for i, zone in enumerate(physics["controls"].values()))
        cold = CAPACITY["wafer"] * (AIR - self.state) * ufl.TestFunction(part.V) * part.wafer
        self.load = fem.form(
            ufl.action(physics["mass"], self.state) + dt * (source + heat) + self.swap * cold
        )
        matrix = petsc.assemble_matrix(fem.form(physics["mass"] + dt * stiffness))
        matrix.assemble()
        self.solver = PETSc.KSP().create(domain.comm)
        self.solver.setOperators(matrix)
        self.solver.setType("preonly")
        self.solver.getPC().setType("lu")
        self.solver.getPC().setFactorSolverType("mumps")
        self.vector = petsc.assemble_vector(self.load)

        self.points = np.array([sensor.where for sensor in part.thermocouples])
        near = geometry.compute_collisions_points(geometry.bb_tree(domain, 3), self.points)
        cells = geometry.compute_colliding_cells(domain, near, self.points)
        self.cells = np.array([[*cells.links(i), -1][0] for i in range(len(self.points))], np.int32)

    @property
    def readings(self) -> np.ndarray:
        values = self.state.eval(self.points, self.cells).ravel()  # zero on the other ranks
        return np.max(MPI.COMM_WORLD.allgather(values), axis=0)

    def step(self, watts: np.ndarray, swap: bool = False) -> np.ndarray:
        """Hold the powers for one step. With ``swap``, a cold wafer first replaces the hot one."""
        self.watts.value, self.swap.value = watts, swap
        for _ in range(SUBSTEPS):
            with self.vector.localForm() as local:
                local.set(0)
            petsc.assemble_vector(self.vector, self.load)
            self.vector.ghostUpdate(PETSc.InsertMode.ADD, PETSc.ScatterMode.REVERSE)
            self.solver.solve(self.vector, self.state.x.petsc_vec)
            self.state.x.scatter_forward()
            self.swap.value = 0.0
        return self.readings


class PILoops:
    """One PI loop for each zone, which stops integrating while a limit holds it back.

    Args:
        gains, reset: In W/K for each zone, and in steps.
        targets: A row for each step. The last one stays.
        upper, change, budget: The limits on a zone's power, on its change, and on the sum.
    """

    def __init__(self, gains, reset, targets, upper, change, budget) -> None:
        self.gains, self.reset, self.targets = gains, reset, targets
        self.upper, self.change, self.budget = upper, change, budget
        self.count, self.integral, self.watts = 0, 0 * gains, 0 * gains

    def step(self, readings: np.ndarray) -> np.ndarray:
        miss = self.targets[min(self.count, len(self.targets) - 1)] - readings
        wish = self.gains * miss + self.integral
        lowest = np.maximum(self.watts - self.change, 0)
        watts = np.clip(wish, lowest, np.minimum(self.watts + self.change, self.upper))
        if watts.sum() > self.budget:
            watts -= (watts - lowest) * (watts.sum() - self.budget) / (watts - lowest).sum()
        self.integral += self.gains / self.reset * miss * ((wish - watts) * miss <= 0)
        self.count, self.watts = self.count + 1, watts
        return watts


def jitter(watts: np.ndarray) -> float:
    """The root mean square of the powers' changes over the last 100 steps."""
    return float(np.sqrt(np.mean(np.diff(watts[-100:], axis=0) ** 2)))


def tuned_loops(plant, targets, noise, most_jitter, **limits) -> PILoops:
    """The loops that miss the targets least on a `Plant`, with no more than this `jitter`.

    Each zone's gain is a common factor over its own response after five steps.
    """
    count = targets.shape[1]
    response = sum(plant.C @ np.linalg.matrix_power(plant.A, k) @ plant.B for k in range(5))
    errors = np.random.default_rng(1).normal(0, noise, (len(targets) + 200, count))

    def loops(logarithms):
        factor, reset = np.exp(logarithms)
        return PILoops(factor / np.diag(response)[:count], reset, targets, **limits)

    def cost(logarithms):
        trial, watts, miss = loops(logarithms), [], 0.0
        plant.reset()
        for k, error in enumerate(errors):
            miss += np.abs(plant.readings[:count] - targets[min(k, len(targets) - 1)]).sum()
            watts.append(trial.step(plant.readings[:count] + error))
            plant.step(watts[-1])
        return np.log(miss) + 10 * max(np.log(jitter(np.array(watts)) / most_jitter), 0)

    start = np.log([[0.5, 10], [1, 10], [0.5, 20]])
    options = {"initial_simplex": start, "xatol": 0.05, "fatol": 0.02}
    return loops(minimize(cost, start[0], method="Nelder-Mead", options=options).x)
