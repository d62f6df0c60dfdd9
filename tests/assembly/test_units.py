"""No choice of units, and no origin of the temperature scale, changes the answer."""

from dataclasses import dataclass
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from plate import LEFT, RIGHT, Plate

import dolfinx_podsnap as ps


@dataclass(frozen=True)
class Units:
    length: float = 1.0
    duration: float = 1.0
    capacity: float = 1.0
    kelvin: float = 1.0
    intensity: float = 1.0
    origin: float = 0.0


UNITS = {
    "steel": Units(0.2, 7200.0, 3.6e6, 100.0, 1e3),
    "chip": Units(1e-4, 5e-6, 1.6e6, 20.0, 1e-2),
    "plus 300": Units(origin=300.0),
}
METHODS = {
    "solve": lambda problem: ps.solve(problem, tol=1e-5),
    "solve_once": lambda problem: ps.solve_once(problem, points=21, modes=5, state_refinements=3),
    "solve_full": lambda problem: ps.solve_full(problem, grid=np.linspace(0, problem.T, 9)),
    "locate_snapshots": lambda problem: ps.locate_snapshots(problem, points=21),
}


def problem_in(units, held):
    p = Plate(MPI.COMM_WORLD, length=units.length)
    rate = units.capacity / units.duration
    power, transfer = rate * units.kelvin, p.constant(rate * units.length)
    kelvin, origin = p.constant(units.kelvin), p.constant(units.origin)
    step = ufl.tanh(30 * (p.t / p.constant(units.duration) - 0.4))
    gain = power / units.intensity
    return p.problem(
        T=units.duration,
        alpha=1e-3 * (units.length * units.kelvin / units.intensity) ** 2,
        controls=[p.bump(0.3, 0.3, 5 * gain), p.bump(0.8, 0.6, 5 * gain)],
        bounds=(-0.3 * units.intensity, 0.8 * units.intensity),
        mass=p.constant(units.capacity) * p.u * p.v * ufl.dx,
        stiffness=p.constant(rate * units.length**2) * p.diffusion
        + transfer * p.u * p.v * p.ds(RIGHT),
        source=transfer * origin * p.v * p.ds(RIGHT),
        bcs=[p.wall(LEFT, units.origin + 0.1 * units.kelvin)] if held else None,
        initial=origin + kelvin * p.bump(0.5, 0.5, 0.3),
        target=origin + kelvin * step * p.hill,
        terminal_target=origin,
        terminal_weight=0.1 * units.duration,
    )


@cache
def plain(method, held):
    return METHODS[method](problem_in(Units(), held))


@pytest.mark.parametrize("held", [True, False], ids=["wall", "no wall"])
@pytest.mark.parametrize("method", METHODS)
@pytest.mark.parametrize("name", UNITS)
def test_rescaled_copy_gives_the_rescaled_answer_on_the_same_grid(name, method, held):
    units, expected = UNITS[name], plain(method, held)
    found = METHODS[method](problem_in(units, held))
    assert found.grid / units.duration == pytest.approx(expected.grid, abs=1e-9)
    t = np.linspace(0, 1, 101)
    control = found.control(t * units.duration) / units.intensity
    assert control == pytest.approx(expected.control(t), abs=1e-6)
    if method != "locate_snapshots":
        cost = found.cost / (units.length * units.kelvin) ** 2 / units.duration
        assert cost == pytest.approx(expected.cost, rel=1e-7)
        state = (found.state(units.duration / 3).x.array - units.origin) / units.kelvin
        assert np.sort(state) == pytest.approx(np.sort(expected.state(1 / 3).x.array), abs=1e-5)
