"""Walls that move and walls that are controls, against exact solutions and the reference."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from plate import LEFT, RIGHT, SIDES, Plate, error_of
from reference_walls import Whole

import dolfinx_podsnap as ps


def bar(comm, cells, length=1.0):
    """Quadratic elements, and a wall of value one at each end."""
    V = fem.functionspace(mesh.create_interval(comm, cells, [0, length]), ("Lagrange", 2))
    ends = [
        fem.locate_dofs_geometrical(V, lambda x, at=at: np.isclose(x[0], at)) for at in (0, length)
    ]
    return V, [fem.dirichletbc(1.0, dofs, V) for dofs in ends]


def shapes(V):
    """1, 1 - x and x (1 - x), which the space holds."""
    functions = [fem.Function(V) for _ in range(3)]
    for function, powers in zip(functions, ([1], [-1, 1], [-1, 1, 0])):
        function.interpolate(lambda x, powers=powers: np.polyval(powers, x[0]))
    return functions


def largest_difference(first, second):
    local = np.abs(first.x.array - second).max(initial=0)
    return first.function_space.mesh.comm.allreduce(local, op=MPI.MAX)


@pytest.mark.parallel
def test_nafems_t3(comm):
    V, (cold, hot) = bar(comm, 200, 0.1)
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    problem = ps.ControlProblem(
        V,
        T=32,
        mass=7200 * 440.5 * y * v * ufl.dx,
        stiffness=35.0 * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        bcs=[(0, cold), (lambda t: 100 * np.sin(np.pi * t / 40), hot)],
        sensors=[ps.Sensor(0.08), ps.Sensor(0.1)],
    )
    readings = ps.simulate(problem, tol=1e-7).readings(32)
    assert readings == pytest.approx([36.603116, 100 * np.sin(0.8 * np.pi)], abs=2e-6)


def test_a_wall_that_starts_off_the_initial_state_and_jumps():
    V, (left, right) = bar(MPI.COMM_SELF, 100)
    steps = ps.TimeSeries([0, 0.1, 0.2], [1, -2, -2], kind="constant")
    problem = ps.ControlProblem(V, T=0.2, bcs=[(steps, left), (0, right)], sensors=ps.Sensor(0.237))
    response, k = ps.simulate(problem, tol=1e-6), np.pi * np.arange(1, 200)

    def after_a_step(t):
        return (t > 0) * (1 - 0.237 - np.sum(2 / k * np.sin(0.237 * k) * np.exp(-(k**2) * abs(t))))

    for t in (0.01, 0.099, 0.11, 0.2):
        expected = after_a_step(t) - 3 * after_a_step(t - 0.1)
        assert response.readings(t) == pytest.approx([expected], abs=2e-5)
        assert response.state(t).x.array[left.dof_indices()[0]] == steps(t)


def test_manufactured_optimum_with_a_moving_wall():
    """y = cos(5t) (1 - x) + t x (1 - x), and p = -6 α sin(2πt) x (1 - x)."""
    V, (left, right) = bar(MPI.COMM_SELF, 5)
    (one, slope, arch), alpha, w = shapes(V), 1e-2, 2 * np.pi

    def wall(t):
        return np.cos(5 * t)

    def optimum(t):
        return np.clip(np.sin(w * t), -0.5, 0.8)

    problem = ps.ControlProblem(
        V,
        T=1,
        alpha=alpha,
        controls=[one],
        bounds=(-0.5, 0.8),
        bcs=[(wall, left), (0, right)],
        initial=slope,
        source=[
            (lambda t: -5 * np.sin(5 * t), slope),
            (1, arch),
            (lambda t: 2 * t - optimum(t), one),
        ],
        target=[
            (wall, slope),
            (lambda t: t - 6 * alpha * w * np.cos(w * t), arch),
            (lambda t: 12 * alpha * np.sin(w * t), one),
        ],
    )
    solution = ps.solve(problem, tol=1e-6)
    assert solution.control.distance(optimum) <= solution.error_bound < 1e-6
    exact = wall(0.4) * slope.x.array + 0.4 * arch.x.array
    assert largest_difference(solution.state(0.4), exact) < 1e-6


@pytest.mark.parallel
def test_manufactured_optimum_with_a_controlled_wall(comm):
    """y = u (1 - x) + t x (1 - x), and p = -α sin(2πt) x (1 - x), so that u = clip(-p_x(0) / α)."""
    V, (left, right) = bar(comm, 5)
    (one, slope, arch), alpha, w = shapes(V), 1e-2, 2 * np.pi

    def optimum(t):
        return np.clip(np.sin(w * t), -0.5, 0.8)

    def rate(t):
        return w * np.cos(w * t) * (-0.5 < np.sin(w * t) < 0.8)

    problem = ps.ControlProblem(
        V,
        T=1,
        alpha=alpha,
        controls=[left],
        bounds=(-0.5, 0.8),
        bcs=[(0, right)],
        source=[(rate, slope), (1, arch), (lambda t: 2 * t, one)],
        target=[
            (optimum, slope),
            (lambda t: t - alpha * w * np.cos(w * t), arch),
            (lambda t: 2 * alpha * np.sin(w * t), one),
        ],
    )
    solution = ps.solve(problem, tol=1e-5)
    assert solution.control.distance(optimum) <= solution.error_bound < 1e-5
    exact = optimum(0.45) * slope.x.array + 0.45 * arch.x.array
    assert largest_difference(solution.state(0.45), exact) < 1e-4
    assert largest_difference(solution.adjoint(0.25), -alpha * arch.x.array) < 1e-4 * alpha


def uneven(plate):
    """A capacity that varies beside the walls, and both ends of time off them."""
    capacity = plate.field(lambda x: 1 + 4 * x[1] ** 2)
    return {
        "mass": capacity * plate.u * plate.v * ufl.dx,
        "initial": plate.hill,
        "terminal_weight": 0.3,
        "terminal_target": plate.bump(0.1, 0.5, 1.0),
    }


def test_steady_pairs_add_up_to_the_plain_wall():
    plate = Plate(MPI.COMM_SELF)
    tilted, whole = plate.field(lambda x: x[1]), plate.field(lambda x: 5 - 3 * x[1])
    parts = [plate.wall(LEFT, 1.0), (2, plate.wall(LEFT, 2.0)), (-3, plate.wall(LEFT, tilted))]
    plain, summed = (
        ps.solve_full(plate.problem(bcs=bcs, **uneven(plate)), grid=np.linspace(0, 1, 6))
        for bcs in ([plate.wall(LEFT, whole)], parts)
    )
    assert summed.control.distance(plain.control) < 1e-10 * plain.control.norm
    assert summed.cost == pytest.approx(plain.cost, rel=1e-10)
    for t in (0, 0.3, 1):
        assert largest_difference(summed.state(t), plain.state(t).x.array) < 1e-10


def test_a_controlled_wall_tracks_a_series_of_fields():
    plate = Plate(MPI.COMM_SELF)
    fields = [plate.hill, plate.bump(0.0, 0.3, 1.0)]
    shared = {"T": 1, "alpha": 1e-3, "controls": [plate.wall(LEFT, 1.0)], **uneven(plate)}
    shared["bcs"] = [(np.sin, plate.wall(SIDES, 1.0))]  # it shares two corners with the control
    problem = ps.ControlProblem(plate.V, **shared, target=ps.TimeSeries([0, 1], fields))
    pairs = list(zip([lambda t: 1 - t, lambda t: t], fields))
    solution, reference = ps.solve(problem), Whole(plate.V, **shared, target=pairs).optimum(1e-7)
    assert error_of(solution, reference) <= solution.error_bound + reference.uncertainty
    assert solution.cost == pytest.approx(reference.cost, rel=1e-5)


def test_a_model_takes_a_wall_that_ends_elsewhere():
    plate = Plate(MPI.COMM_SELF)

    def arguments(profile):
        stated = plate.arguments(bcs=[(profile, plate.wall(LEFT, 1.0))], **uneven(plate))
        del stated["time"]
        return stated

    model = ps.solve(ps.ControlProblem(plate.V, **arguments(np.sin)), tol=1e-7).model
    model = model.solve(bcs=[lambda t: 5 * t], tol=1e-3).model
    solution = model.solve(bcs=[lambda t: -3 * t**2], tol=1e-4)
    reference = Whole(plate.V, **arguments(lambda t: -3 * t**2)).optimum(1e-7)
    assert error_of(solution, reference) <= solution.error_bound + reference.uncertainty
    assert solution.cost == pytest.approx(reference.cost, rel=1e-6)
    assert np.allclose(solution.state(1).x.array[plate.wall(LEFT).dof_indices()[0]], -3)


@pytest.mark.parametrize(
    ("changes", "error", "message"),
    [
        (lambda p: {"controls": {"a": p.wall(RIGHT)}}, ValueError, r"\['a'\] has no effect"),
        (lambda p: {"controls": [p.wall(99, 1.0)]}, ValueError, r"\[0\] has no effect"),
        (lambda p: {"controls": [p.wall(RIGHT, np.nan)]}, ValueError, r"controls\[0\].*finite"),
        (lambda p: {"controls": [p.wall(RIGHT, p.t)]}, ValueError, "contains time"),
        (lambda p: {"bcs": [(p.wall(LEFT), np.sin)]}, TypeError, r"\(profile, DirichletBC\)"),
        (lambda p: {"bcs": [(p.t, p.wall(LEFT, 1.0))]}, TypeError, r"bcs\[0\].*not UFL"),
        (lambda p: {"bcs": [(None, p.wall(LEFT, 1.0))]}, TypeError, r"profile of bcs\[0\]"),
        (lambda p: {"bcs": [(lambda t: np.inf, p.wall(LEFT, 1.0))]}, ValueError, r"bcs\[0\], at t"),
        (
            lambda p: {"bcs": [(ps.TimeSeries([0, 0.5], [1, 2]), p.wall(LEFT, 1.0))]},
            ValueError,
            r"bcs\[0\].*does not cover",
        ),
    ],
)
def test_bad_walls_are_named(changes, error, message):
    plate = Plate(MPI.COMM_SELF)
    with pytest.raises(error, match=message):
        ps.solve(plate.problem(**changes(plate)))


def test_a_profile_on_a_wall_of_zeros_draws_a_warning():
    plate = Plate(MPI.COMM_SELF)
    with pytest.warns(UserWarning, match=r"bcs\[0\] has no effect.*all zero"):
        ps.solve_full(plate.problem(bcs=[(np.sin, plate.wall(LEFT))]), grid=[0, 1])
