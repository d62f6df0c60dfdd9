"""`cost_gap` against closed forms, and the term of the bound that counts a target's error."""

from dataclasses import replace

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from problems import heaters, space
from scipy.integrate import quad

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.solution import run_of
from dolfinx_podsnap._dense.model.profiles import L2


def integrator(alpha, ceiling):
    """``y' = u`` with the target 1, as an insulated rod that is heated evenly."""
    V = fem.functionspace(mesh.create_unit_interval(MPI.COMM_WORLD, 4), ("Lagrange", 1))
    sensor = ps.Sensor(ufl.dx(domain=V.mesh), target=1.0, upper=ceiling)
    return ps.ControlProblem(V, T=1, alpha=alpha, controls=[1.0], sensors=[sensor])


def least_cost(alpha, ceiling):
    """The state reaches the ceiling at τ with no slope, and stays there."""
    root, rest = np.sqrt(alpha), 1 - ceiling
    tau = root * np.arccosh(1 / rest)
    return quad(lambda t: rest**2 * np.cosh(2 * t / root) / 2, 0, tau)[0] + rest**2 * (1 - tau) / 2


@pytest.mark.parametrize("tol", [1e-1, 1e-2, 1e-4])
@pytest.mark.parametrize("ceiling", [0.5, 0.9])
def test_the_gap_under_a_ceiling(tol, ceiling):
    found, least = ps.solve(integrator(0.01, ceiling), tol=tol), least_cost(0.01, ceiling)
    assert found.cost - least <= found.cost_gap <= tol * least


@pytest.mark.parametrize("scheme", ["dg0", "dg2"])
def test_the_gap_without_limits(scheme):
    found, least = ps.solve(integrator(0.01, None), tol=0.1, scheme=scheme), 0.05 * np.tanh(10)
    assert 0 < found.cost - least <= found.cost_gap <= 0.1 * least


@pytest.mark.parametrize("seed", range(6))
def test_the_bound_covers_a_target_that_is_known_only_roughly(seed):
    """The optimum for one target is bounded as if that were the fit of another."""
    rng, V = np.random.default_rng(seed), space("interval", 8)
    times, alpha = np.linspace(0, 1, 5), 10 ** rng.uniform(-5, -2)
    fitted, change = 0.05 * rng.random(5), 0.02 * rng.normal(size=5)

    def solved(values):
        series = ps.TimeSeries(times, values)
        field = {"target": [(series, 1.0)]}
        sensor = {"target": None, "sensors": [ps.Sensor((0.4,), target=series, weight=3.0)]}
        return ps.solve(heaters(V, alpha=alpha, bounds=None, **[field, sensor][seed % 2]), tol=1e-5)

    found, true = solved(fitted), solved(fitted + change)
    reduced, optimum = run_of(found).model.reduced, run_of(found).optimum
    profiles = reduced.task.outputs.targets if seed % 2 else reduced.task.target
    errors = profiles.errors.copy()
    errors[L2, 0] = np.sqrt(quad(lambda t: np.interp(t, times, change) ** 2, 0, 1)[0])
    rough = replace(profiles, errors=errors)
    task = replace(reduced.task, target=rough)
    if seed % 2:
        task = replace(reduced.task, outputs=replace(reduced.task.outputs, targets=rough))
    assessed = replace(reduced, task=task).assess(optimum, 1e-4).optimum
    distance = found.control.distance(true.control)
    assert assessed.shares["data"] > 0.99 * assessed.bound
    assert distance <= assessed.bound <= 30 * distance
    assert assessed.cost - true.cost <= assessed.cost_gap
