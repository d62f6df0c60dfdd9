"""Small problems of every kind, and a record of the work that each one takes on one rank.

    python tests/makers/work_record.py [NAME ...]             # today's counts / the recorded ones
    python tests/makers/work_record.py --record [NAME ...]    # record today's counts

A NAME selects the cases whose names contain it. Only the public interface is used, and shapes are
``Function``s and numbers ``Constant``s, so that the cases share a few compiled forms.
"""

import argparse
import json
import time
from functools import cache
from pathlib import Path

from mpi4py import MPI

import numpy as np
import ufl
from dolfinx import fem, mesh
from ufl import dot, ds, dx, grad

import dolfinx_podsnap as ps

RECORD = Path(__file__).resolve().parents[1] / "data" / "work_record.json"
KINDS = ("modes", "points", "solves", "iterations")
CASES = {}


def case(function):
    CASES[function.__name__] = function
    return function


class Part:
    """A box that conducts heat, may carry a flow, and loses heat through its boundary."""

    def __init__(self, size, cells, capacity=1.0, conductivity=0.1, film=0.2):
        comm, self.size = MPI.COMM_SELF, np.array(size, dtype=float)
        if len(size) == 1:
            self.mesh = mesh.create_interval(comm, cells[0], [0, size[0]])
        else:
            create = mesh.create_rectangle if len(size) == 2 else mesh.create_box
            self.mesh = create(comm, [0 * self.size, self.size], cells)
        self.V = fem.functionspace(self.mesh, ("Lagrange", 1))
        self.y, self.v = y, v = ufl.TrialFunction(self.V), ufl.TestFunction(self.V)
        self.c, self.k, self.h = (self.constant(x) for x in (capacity, conductivity, film))
        self.mass = self.c * y * v * dx
        self.stiffness = self.k * dot(grad(y), grad(v)) * dx + self.h * y * v * ds

    def constant(self, value):
        return fem.Constant(self.mesh, float(value))

    def field(self, formula):
        """The interpolant of a function of the coordinates, which are scaled to the unit box."""
        function = fem.Function(self.V)
        function.interpolate(lambda x: formula(x[: len(self.size)] / self.size[:, None]) + 0 * x[0])
        return function

    def bump(self, *centre, width=0.12, height=10.0):
        offset = np.array(centre)[:, None]
        return self.field(lambda x: height * np.exp(-np.sum((x - offset) ** 2, axis=0) / width**2))

    def flux(self, *centre, **shape):
        return self.bump(*centre, **shape) * self.v * ds

    def dirichlet(self, side, value):
        dofs = fem.locate_dofs_geometrical(self.V, lambda x: np.isclose(x[0], side * self.size[0]))
        return fem.dirichletbc(value, dofs, self.V)

    def problem(self, **keywords):
        defaults = dict(T=1.0, alpha=1e-3, mass=self.mass, stiffness=self.stiffness)
        return ps.ControlProblem(self.V, **defaults | keywords)


def ramp(start=0.0, end=1.0, T=1.0):
    return ps.TimeSeries([0, T / 2, T], [start, end, end])


def step_up(t):
    return (1 + np.tanh((t - 0.4) / 0.03)) / 2


def rod(**changes):
    part = Part([1], [60])
    heaters = [part.bump(0.25), part.bump(0.7)]
    target = [(step_up, part.field(lambda x: 1 + 0.3 * x[0]))]
    return part.problem(**dict(controls=heaters, bounds=(0, 3), target=target) | changes)


def square(heaters=2, **changes):
    """A plate with ``heaters`` by ``heaters`` heaters."""
    part, centres = Part([1, 1], [20, 20]), (np.arange(heaters) + 0.5) / heaters
    shapes = [part.bump(a, b, width=0.3 / heaters) for a in centres for b in centres]
    target = [(ramp(), part.field(lambda x: 1 + 0.2 * x[0]))]
    return part.problem(**dict(controls=shapes, bounds=(0, 4), target=target) | changes)


def duct(**changes):
    """Two heaters warm a laminar flow at a Péclet number of 50."""
    part = Part([3, 1], [45, 12], conductivity=0.02, film=0)
    flow = part.field(lambda x: 6 * x[1] * (1 - x[1])) * part.y.dx(0) * part.v * dx
    return part.problem(
        T=6.0,
        stiffness=part.stiffness + flow,
        bcs=[part.dirichlet(0, 0.0)],
        controls=[part.bump(0.2, c, height=1) for c in (0.3, 0.7)],
        bounds=(0, 5),
        sensors=[ps.Sensor((2.5, c), target=ramp(end=0.3, T=6)) for c in (0.3, 0.6)],
        **changes,
    )


def hot_plate(**changes):
    """An aluminium plate in SI units, with three heaters below and three thermocouples on top."""
    part = Part([0.24, 0.16, 0.015], [12, 8, 2], capacity=2.43e6, conductivity=160, film=12)
    places, schedule = (0.2, 0.5, 0.8), ramp(293, 400, T=600)
    keywords = dict(
        T=600.0,
        alpha=1e-6,
        initial=293.0,
        source=[(293.0, part.h * part.v * ds)],
        controls=[part.flux(a, 0.5, 0, width=0.2, height=200) for a in places],
        bounds=(0, 400),
        sensors=[ps.Sensor((0.24 * a + 0.01, 0.07, 0.015), target=schedule) for a in places],
    )
    return part.problem(**keywords | changes)


def hot_rod(**changes):
    """A rod that radiates, and whose capacity and conductivity rise with its temperature."""
    part = Part([1], [30])
    state, y, v = fem.Function(part.V), part.y, part.v
    keywords = dict(
        state=state,
        initial=1.0,
        mass=(1 + 0.5 * state) * y * v * dx,
        stiffness=0.1 * (1 + 0.8 * state) * y.dx(0) * v.dx(0) * dx,
        source=-0.1 * state**4 * v * ds,
        controls=[part.bump(0.25), part.bump(0.7)],
        bounds=(0, 3),
        target=ramp(1, 2),
    )
    return part.problem(**keywords | changes)


def weather(hours=72):
    noise = np.random.default_rng(0).normal(size=hours + 1)
    return ps.TimeSeries(np.linspace(0, 1, hours + 1), np.sin(np.arange(hours + 1) / 4) + noise / 5)


@cache
def square_model():
    return ps.solve(square(), tol=1e-4).model


@case
def rod_free():
    return ps.solve(rod(bounds=None), tol=1e-4)


@case
def rod_bounded_tight_tol():
    return ps.solve(rod(), tol=1e-6)


@case
def rod_nearly_bang_bang():
    return ps.solve(rod(alpha=1e-6, bounds=(0, 1)), tol=1e-3)


@case
def rod_terminal_cost():
    return ps.solve(rod(target=0.0, terminal_weight=10.0, terminal_target=1.0), tol=1e-4)


@case
def rod_dirichlet_control():
    part = Part([1], [60])
    problem = part.problem(
        controls=[part.dirichlet(0, 1.0)],
        bcs=[(np.sin, part.dirichlet(1, 1.0))],
        bounds=(0, 4),
        sensors=[ps.Sensor(0.33, target=ramp())],
    )
    return ps.solve(problem, tol=1e-3)


@case
def rod_series():
    schedule = ps.TimeSeries(np.linspace(0, 1, 7), [0, 1, 0.5, 1, 0.5, 1, 1], kind="constant")
    return ps.solve(rod(source=weather(), target=schedule), tol=1e-3)


@case
def rod_sensor_limit():
    return ps.solve(rod(sensors=[ps.Sensor(0.7, upper=1.1)]), tol=1e-3)


@case
def rod_ceiling():
    return ps.solve(rod(state_bounds=(None, 1.2)), tol=1e-3)


@case
def rod_floor():
    return ps.solve(rod(initial=1.0, target=0.0, state_bounds=(0.7, None)), tol=1e-3)


@case
def rod_budget():
    return ps.solve(rod(budget=2.0), tol=1e-3)


@case
def square_four_heaters():
    return ps.solve(square(), tol=1e-4)


@case
def square_sixteen_heaters():
    return ps.solve(square(heaters=4, alpha=1e-4), tol=1e-3)


@case
def square_boundary_heaters():
    part = Part([1, 1], [20, 20], conductivity=1, film=1)
    problem = part.problem(
        alpha=1e-5,
        controls=[part.flux(0, c, height=1) for c in (0.25, 0.75)],
        bounds=(0, None),
        observation=part.y * part.v * ds,
        target=[(step_up, part.field(lambda x: x[1]))],
    )
    return ps.solve(problem, tol=1e-3)


@case
def square_moving_source():
    part = Part([1, 1], [16, 16])
    x, t = ufl.SpatialCoordinate(part.mesh), part.constant(0)
    beam = 10 * ufl.exp(-((x[0] - 0.2 - 0.6 * t) ** 2 + (x[1] - 0.5) ** 2) / 0.1**2)
    problem = part.problem(
        time=t,
        source=beam * part.v * dx(degree=4),
        controls=[part.bump(0.5, c, width=0.2) for c in (0.2, 0.8)],
        bounds=(0, None),
        target=ramp(),
    )
    return ps.solve(problem, tol=1e-3)


@case
def square_ceiling_and_budget():
    return ps.solve(square(state_bounds=(None, 1.4), budget=3.5), tol=1e-2)


@case
def square_iterative_solver():
    return ps.solve(square(), tol=1e-3, petsc_options={"ksp_type": "cg", "pc_type": "jacobi"})


@case
def duct_flow():
    return ps.solve(duct(), tol=1e-3)


@case
def plate_3d_sensors():
    return ps.solve(hot_plate(), tol=1e-3)


@case
def plate_3d_ceiling():
    return ps.solve(hot_plate(state_bounds=(None, 404)), tol=1e-2)


@case
def simulate_rod_series():
    return ps.simulate(rod(source=weather()), [ramp(), 0.5], tol=1e-5)


@case
def simulate_duct():
    return ps.simulate(duct(), [np.sin, step_up], tol=1e-4)


@case
def simulate_plate_3d():
    pulse = ps.TimeSeries([0, 200, 600], [300, 50, 50], kind="constant")
    return ps.simulate(hot_plate(), [pulse, 100, pulse], tol=1e-4)


@case
def model_new_alpha():
    return square_model().solve(alpha=3e-4, tol=1e-3)


@case
def model_new_target():
    return square_model().solve(target=[step_up], tol=1e-2)


@case
def model_new_budget():
    return square_model().solve(budget=3.0, tol=1e-2)


@case
def model_simulate():
    return square_model().simulate([step_up, 1.0, np.sin, 0.0])


@case
def nonlinear_rod():
    return ps.solve(hot_rod(), tol=1e-2)


@case
def nonlinear_rod_ceiling():
    return ps.solve(hot_rod(state_bounds=(None, 2.1)), tol=1e-2)


@case
def nonlinear_rod_simulate():
    return ps.simulate(hot_rod(), [step_up, 1.0], tol=1e-3)


@case
def nonlinear_square_radiation():
    part = Part([1, 1], [10, 10])
    state = fem.Function(part.V)
    problem = part.problem(
        state=state,
        initial=1.0,
        source=-0.1 * state**4 * part.v * ds,
        controls=[part.bump(c, 0.5, width=0.2) for c in (0.25, 0.75)],
        bounds=(0, 4),
        target=ramp(1, 1.5),
    )
    return ps.solve(problem, tol=1e-2)


def measured(name):
    """Solve one case, and count its work."""
    result = CASES[name]()
    counts = {kind: int(result.counts.get(kind, 0)) for kind in ("solves", "iterations")}
    return {"modes": result.model.size, "points": len(result.grid)} | counts


def recorded():
    return json.loads(RECORD.read_text()) if RECORD.exists() else {}


def over_the_record(today, record):
    """The kinds of work that have grown by 25 % or more. Up to two more are put down to chance."""
    return [k for k in KINDS if today[k] >= 1.25 * record[k] and today[k] > record[k] + 2]


def main():
    parser = argparse.ArgumentParser(description=__doc__.splitlines()[0])
    parser.add_argument("names", nargs="*", default=[""])
    parser.add_argument("--record", action="store_true")
    arguments, record = parser.parse_args(), recorded()
    print(f"{'today / recorded':28}", *(f"{kind:>11}" for kind in KINDS), "  processor s")
    for name in (name for name in CASES if any(part in name for part in arguments.names)):
        start = time.process_time()
        today = measured(name)
        before, seconds = record.get(name, today), time.process_time() - start
        cells = (f"{today[kind]:>5} /{before[kind]:>4}" for kind in KINDS)
        print(f"{name:28}", *cells, f"{seconds:8.2f}", *over_the_record(today, before), flush=True)
        record[name] = today
    if arguments.record:
        lines = (f'  "{name}": {json.dumps(record[name])}' for name in CASES if name in record)
        RECORD.write_text("{\n" + ",\n".join(lines) + "\n}\n")


if __name__ == "__main__":
    main()
