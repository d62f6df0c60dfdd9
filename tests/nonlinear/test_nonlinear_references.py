"""Nonlinear results against published values, an exact transform, and an independent loop."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hot_parts import Rod, billet, stated, symbols
from problems import space
from reference_nonlinear import AdjointLoop
from scipy.integrate import solve_ivp
from scipy.special import erf

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.problem import statement_of
from dolfinx_podsnap._dense.nonlinear.collocation import Steps
from dolfinx_podsnap._dense.nonlinear.descent import cost_and_noise
from dolfinx_podsnap._dense.nonlinear.linearised import Linearised
from dolfinx_podsnap._dense.nonlinear.marching import march
from dolfinx_podsnap._dense.time.schemes import Galerkin
from dolfinx_podsnap._mesh.nonlinear import points
from dolfinx_podsnap._mesh.nonlinear.mesh_problem import MeshProblem
from dolfinx_podsnap._mesh.nonlinear.reduction import ReducedOnMesh
from dolfinx_podsnap._mesh.parallel.workspace import workspace

BILLET_NORM = 1.69286e6  # of the control from solve_full on 30 equal steps


def bar(cells, length):
    s = symbols(mesh.create_interval(MPI.COMM_WORLD, cells, (0, length)), degree=2)

    def wall(at, value):
        dofs = fem.locate_dofs_geometrical(s.V, lambda x: np.isclose(x[0], at))
        return fem.dirichletbc(value, dofs, s.V)

    return s, wall


def test_ttnl303_of_code_aster():
    s, wall = bar(100, 0.2)
    left = ps.TimeSeries([0, 10, 13], [200, 100, 100], kind="constant")
    problem = ps.ControlProblem(
        s.V,
        T=13,
        state=s.state,
        initial=100,
        mass=8e6 * s.y * s.v * ufl.dx,
        stiffness=(200 + s.state) * s.y.dx(0) * s.v.dx(0) * ufl.dx,
        bcs=[(left, wall(0, 1.0)), wall(0.2, 100.0)],
        sensors=[ps.Sensor(x) for x in (0.01, 0.02, 0.04)],
    )
    run = ps.simulate(problem, tol=1e-4)
    expected = [[175.613, 152.256, 117.856], [125.466, 136.006, 122.951]]
    assert run.readings([10 - 1e-6, 13]) == pytest.approx(np.array(expected), abs=0.01)
    assert run.state_error_bound is None and run.error_estimate > 0


def crossing(s, stretch=1):
    """It passes in a 200th of the time, and its integral over that is 1 / stretch everywhere."""
    speed, width = 200, 0.3
    distance = (s.x[0] - speed * (s.t - 0.3385)) * stretch
    return speed / width / np.sqrt(np.pi) * ufl.exp(-((distance / width) ** 2))


def after_a_narrowing_crossing():
    """With its mean over the bar in closed form."""

    def rate(t, y):
        way = 200 * (t - 0.3385)
        return 1 + 100 * (erf((1 - way) * y / 0.3) + erf(way * y / 0.3)) / y

    return solve_ivp(rate, (0, 1), [1.0], rtol=1e-9, max_step=1e-3).y[0, -1]


def blip(s):
    """Its integral is 0.01."""
    return 0.01 / 1e-3 / np.sqrt(np.pi) * ufl.exp(-(((s.t - 0.341) / 1e-3) ** 2))


@pytest.mark.parametrize(
    ("rate", "final"),
    [
        pytest.param(lambda s: (1 + crossing(s)) * s.state, np.e**2, marks=pytest.mark.parallel),
        (lambda s: 10 + ufl.conditional(s.state > 4, crossing(s), 0), 12),
        (lambda s: 1 + crossing(s, s.state), after_a_narrowing_crossing()),
        (lambda s: (100 + blip(s)) * s.state**2 - 100 * abs(s.state) ** 2, 1 / 0.99),
    ],
    ids=["times the state", "only when hot", "shaped by the state", "beside a large constant"],
)
def test_a_brief_event_in_a_term_is_not_stepped_over(rate, final):
    s, _ = bar(8, 1.0)
    stiffness = 1e6 * s.y.dx(0) * s.v.dx(0) * ufl.dx  # so that the state is uniform
    source, mean = rate(s) * s.v * ufl.dx(degree=6), ps.Sensor(ufl.dx)
    given = {"time": s.t, "state": s.state, "stiffness": stiffness, "source": source}
    run = ps.simulate(ps.ControlProblem(s.V, T=1, initial=1, sensors=[mean], **given), tol=1e-3)
    assert run.readings(1) == pytest.approx([final], rel=1e-3)


@pytest.mark.parametrize("cell", ["quadrilateral", "tetrahedron"])
def test_a_distorted_body_of_one_temperature_radiates_through_its_whole_surface(cell):
    domain = space(cell, 2).mesh
    x = domain.geometry.x[:, : domain.geometry.dim]
    x += 0.4 * np.roll(x, 1, axis=1) ** 2 * (1 + x)
    s = symbols(domain)
    area, volume = (
        domain.comm.allreduce(fem.assemble_scalar(fem.form(1 * measure(domain))))
        for measure in (ufl.ds, ufl.dx)
    )
    stiffness = 1e7 * ufl.dot(ufl.grad(s.y), ufl.grad(s.v)) * ufl.dx
    given = {"state": s.state, "stiffness": stiffness, "source": -(s.state**4) * s.v * ufl.ds}
    run = ps.simulate(ps.ControlProblem(s.V, T=1, initial=1, **given), tol=1e-4)
    assert run.state(1).x.array == pytest.approx((1 + 3 * area / volume) ** (-1 / 3), rel=1e-4)


def test_kirchhoff_s_transform_of_the_state_obeys_the_linear_equation():
    """With k = c = 1 + y, the function y + y²/2 diffuses, and its cosine decays."""
    s, _ = bar(20, 1.0)
    cosine = ufl.cos(np.pi * s.x[0])
    problem = ps.ControlProblem(
        s.V,
        T=0.2,
        state=s.state,
        initial=ufl.sqrt(1 + 2 * (2 + 1.5 * cosine)) - 1,
        mass=(1 + s.state) * s.y * s.v * ufl.dx,
        stiffness=(1 + s.state) * s.y.dx(0) * s.v.dx(0) * ufl.dx,
        controls=[1.0],
        sensors=[ps.Sensor(x) for x in (0.1, 0.35, 0.9)],
    )
    times, places = np.linspace(0, 0.2, 7)[:, None], np.array([0.1, 0.35, 0.9])
    y = ps.simulate(problem, lambda t: 10 * t, tol=1e-6).readings(times[:, 0])
    exact = 2 + 5 * times**2 + 1.5 * np.exp(-(np.pi**2) * times) * np.cos(np.pi * places)
    assert y + y**2 / 2 == pytest.approx(exact, abs=1e-4)


def looped(steps, theta, target, **values):
    keywords = Rod(8, MPI.COMM_SELF, **values).keywords | {"alpha": 1e-2, "target": [(target, 1.0)]}
    loop = AdjointLoop(keywords, target, steps, theta)
    return stated(keywords), loop.times, loop.optimise()


def test_solve_full_has_the_discrete_optimum_of_an_independent_adjoint_loop():
    """Both have implicit Euler, and the same steps if capacity and target are constant.

    The stiffness has one point in a cell and the reaction two, which FFCx must not see together.
    """
    problem, times, control = looped(8, 1.0, lambda t: 1.6, c1=0.0, grow=0.3)
    full = ps.solve_full(problem, grid=np.linspace(0, 1, 9), scheme="euler")
    # The lifted control passes through each step's value at the step's start.
    assert full.control(times - 1 / 8) == pytest.approx(control, abs=1e-5)


def test_an_independent_adjoint_loop_converges_to_the_reduced_optimum():
    errors = []
    for steps in (10, 40):
        problem, times, control = looped(steps, 0.5, lambda t: 1 + np.sin(np.pi * t))
        if not errors:
            solution = ps.solve(problem, tol=1e-3)
        errors.append(np.linalg.norm(solution.control(times) - control) / np.linalg.norm(control))
    assert errors[1] < min(errors[0] / 5, 5e-3)


def test_gradient_passes_a_taylor_test(monkeypatch):
    """On few points of a sample of the mesh, with a wall that moves and one that is a control."""
    monkeypatch.setattr(points, "CANDIDATES", 1500)
    rod = Rod(1000, MPI.COMM_SELF)
    controls = [*rod.keywords["controls"], rod.wall(0)]
    changes = {"controls": controls, "bounds": None, "terminal_weight": 1.0}
    problem = rod.problem(bcs=[(np.cos, rod.wall(0, 0.5))], **changes)
    with workspace(MPI.COMM_SELF) as work:
        on_mesh = MeshProblem(statement_of(problem, linear=False), work, 1e-8)
        reduction = ReducedOnMesh.seeded(on_mesh, on_mesh.operators)
        equations, system = reduction.model().equations, reduction.system
    assert sum(len(term.weights) for term in equations.terms) < 1200
    steps, rng = Steps(on_mesh.forcing, Galerkin(2), np.linspace(0, 1, 5)), np.random.default_rng(0)
    control, direction = (steps.function(rng.uniform(0.5, 1, (4, 3, 3))) for _ in range(2))

    motion = march(equations, steps, control, 1e-14)
    linear = Linearised(equations, system, on_mesh.operators.task, motion)
    gradient = linear.law.residual(control, linear.sensitivity(control).steps)
    slope = linear.moments(gradient).dot(direction)

    def cost(size):
        moved = march(equations, steps, control + direction * size, 1e-14)
        return cost_and_noise(linear, moved, 0)[0]

    remainders = [abs(cost(size) - cost(0) - size * slope) for size in (1e-2, 1e-3, 1e-4)]
    assert -np.diff(np.log10(remainders)) == pytest.approx([2, 2], abs=0.02)


@pytest.mark.parallel
def test_cold_billet_reaches_1600_kelvin_on_a_sample_of_its_points(monkeypatch):
    monkeypatch.setattr(points, "CANDIDATES", 800)
    problem = stated(billet(6, hottest=1600.0), bounds=(0, 5e4), alpha=1e-6)
    solution = ps.solve(problem, tol=2e-2)
    hottest = solution.state(3000).x.array.max(initial=0)
    assert MPI.COMM_WORLD.allreduce(hottest, op=MPI.MAX) > 1600
    assert solution.control.norm == pytest.approx(BILLET_NORM, abs=2 * solution.error_estimate)
