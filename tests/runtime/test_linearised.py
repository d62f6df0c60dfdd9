"""Plants and controllers from a nonlinear model: a bar that radiates."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from scipy.integrate import solve_ivp

import dolfinx_podsnap as ps

CAPACITY, EMISSION, ROOM, T = 200.0, 5e-10, 300.0, 600.0
BAR = ps.Region(ufl.dx, "bar")


@cache
def planned():
    """It is heated evenly, so it stays even, and follows one ordinary differential equation."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 8), ("Lagrange", 1))
    y, v, state = ufl.TrialFunction(V), ufl.TestFunction(V), fem.Function(V)
    problem = ps.ControlProblem(
        V,
        T=T,
        state=state,
        initial=ROOM,
        mass=CAPACITY * y * v * ufl.dx,
        source=EMISSION * (ROOM**4 - state**4) * v * ufl.dx,
        controls={"lamp": v * ufl.dx},
        bounds=(0, 600),
        sensors=[ps.Sensor(0.5, target=ps.TimeSeries([0, 300, T], [ROOM, 800, 800]), name="core")],
    )
    return ps.plan(problem, hold=30, limits=[BAR.max <= 900], accuracy=0.05)


def exact_step(temperature, watts, step):
    def rate(t, y):
        return (watts + EMISSION * (ROOM**4 - y**4)) / CAPACITY

    return solve_ivp(rate, (0, step), [temperature], rtol=1e-9).y[0, -1]


@pytest.mark.parallel
@pytest.mark.parametrize("at", [450.0, T])
def test_a_plant_starts_at_its_operating_point_and_follows_small_changes(at):
    plant = ps.Plant(planned().model, step=5.0, at=at)
    assert plant.time == at
    assert plant.A.item() == pytest.approx(np.exp(-5 * 4 * EMISSION * 800**3 / CAPACITY), rel=1e-3)
    temperature, watts = planned().readings(at).item(), EMISSION * (800**4 - ROOM**4) + 3
    for _ in range(100):
        temperature = exact_step(temperature, watts, 5.0)
        assert plant.step([watts]).item() == pytest.approx(temperature, abs=0.05)


@pytest.mark.parallel
@pytest.mark.parametrize(("limits", "end"), [([], 650), ([BAR.min >= 700], 700)])
def test_a_controller_ends_with_no_offset_far_from_its_operating_point(limits, end):
    plant = ps.Plant(planned().model, step=5.0, at=450)
    controller = ps.Controller(plant, measured="core", horizon=10, noise=0.1, limits=limits)
    temperature = plant.readings.item()
    for _ in range(300):
        temperature = exact_step(temperature, controller.step(temperature, 650).item(), 5.0)
    assert temperature == pytest.approx(end, abs=0.02)


def test_a_runaway_reaction_is_held():
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_SELF, 8), ("Lagrange", 1))
    v, state = ufl.TestFunction(V), fem.Function(V)
    problem = ps.ControlProblem(
        V,
        T=1.0,
        state=state,
        initial=1.0,
        source=2 * state**2 * v * ufl.dx,
        controls=[v * ufl.dx],
        bounds=(-9, 9),
        sensors=[ps.Sensor(0.5, target=1.1, name="core")],
    )
    plant = ps.Plant(ps.simulate(problem, [-2.0]).model, step=0.02, at=0.5)
    assert np.linalg.eigvals(plant.A).real.max() == pytest.approx(np.exp(4 * 0.02), rel=1e-4)
    controller, value = ps.Controller(plant, measured="core", horizon=20, noise=1e-3), 1.0
    for _ in range(400):
        value += 0.02 * (2.5 * value**2 + controller.step(value).item())
    assert value == pytest.approx(1.1, abs=1e-4)


def test_a_nonlinear_model_needs_a_time():
    with pytest.raises(ValueError, match="Give at=t"):
        ps.Plant(planned().model, step=5.0)
