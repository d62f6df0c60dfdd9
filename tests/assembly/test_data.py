"""Targets, sources and bounds that vary in time, in every way that they can be given."""

from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from plate import LEFT, RIGHT, Plate, assert_all_solve, assert_solves, error_of, reference_for
from random_data import Profile
from reference_assembly import dense
from ufl.algorithms import expand_derivatives

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.problem import statement_of
from dolfinx_podsnap._mesh.loads import sampling, scan
from dolfinx_podsnap._mesh.loads.operators import assemble
from dolfinx_podsnap._mesh.parallel.workspace import workspace

CENTRE, NARROW = 0.4137, 1 / 2000
TIMES = np.array([-0.5, 0.1, 0.13, 0.55, 0.9, 1.2])
VALUES = np.array([0.0, 1.0, -0.5, 0.8, 0.1, 0.6])


def hints(profile):
    """What the reference is told of a feature. The library is told nothing."""
    centre, width = profile.centre, profile.width
    return {"breakpoints": [centre, centre + width], "layers": [(centre, width)]}


def height(profile):
    """Pulses are as tall as they are narrow, so that a missed one shows."""
    return 1 / profile.width if "pulse" in profile.name else 1.0


@cache
def heated_by(name, width):
    profile = Profile(name, CENTRE, width)
    source = lambda p: [(lambda t: height(profile) * profile(t), p.hill)]  # noqa: E731
    return profile, reference_for(lambda p: {"source": source(p), **hints(profile)})


def spelled(spelling, profile, plate):
    if spelling == "Python":
        return [(lambda t: height(profile) * float(profile(t)), plate.hill)]
    # Adding a field of zeros to the time leaves no sum of products to be found.
    time = plate.t + fem.Function(plate.V) if spelling == "entangled" else plate.t
    return plate.constant(height(profile)) * profile.expression(plate.mesh, time) * plate.hill


@pytest.mark.parametrize("spelling", ["UFL", "Python", "entangled"])
@pytest.mark.parametrize("name", ["jump", "layer", "pulse", "box pulse"])
def test_narrow_features_are_found_with_no_hint(comm, name, spelling):
    plate, (profile, reference) = Plate(comm), heated_by(name, NARROW)
    assert_solves(plate.problem(source=spelled(spelling, profile, plate)), reference)


@pytest.mark.parametrize("spelling", ["UFL", "Python", "entangled"])
@pytest.mark.parametrize("name", ["pulse", "box pulse"])
def test_breakpoints_reveal_narrower_ones(comm, name, spelling):
    plate, (profile, reference) = Plate(comm), heated_by(name, 1e-6)
    source = spelled(spelling, profile, plate)
    assert_solves(plate.problem(source=source, breakpoints=[CENTRE]), reference)


@pytest.mark.parametrize("name", ["jump", "layer", "pulse", "box pulse"])
def test_narrow_features_of_bounds_are_found(comm, name):
    profile = Profile(name, CENTRE, NARROW)
    bounds = -1.0, lambda t: 0.2 - 0.15 * profile(t)
    reference = reference_for(lambda p: {"bounds": bounds, **hints(profile)})
    assert_solves(Plate(comm).problem(bounds=bounds), reference)


def hold(values):
    return lambda t: values[np.searchsorted(TIMES, t, side="right") - 1]


def join(values):
    return lambda t: np.interp(t, TIMES, values)


@pytest.mark.parametrize(("kind", "interpolant"), [("linear", join), ("constant", hold)])
def test_series_of_numbers(comm, kind, interpolant):
    def state(p, series):
        return {
            "target": [(series(VALUES), p.hill)],
            "source": [(series(VALUES[::-1]), p.v * p.ds(RIGHT))],
            "bounds": (-1.0, series(0.1 + VALUES**2)),
        }

    reference = reference_for(lambda p: state(p, interpolant) | {"breakpoints": TIMES[1:-1]})
    plate = Plate(comm)
    problem = plate.problem(**state(plate, lambda values: ps.TimeSeries(TIMES, values, kind)))
    assert_all_solve(problem, reference)


@pytest.mark.parametrize(
    ("kind", "interpolant"),
    [pytest.param("linear", join, marks=pytest.mark.parallel), ("constant", hold)],
)
def test_series_of_functions(comm, kind, interpolant):
    def state(p, series):
        frames = [p.bump(value, 0.5, 1.0) for value in VALUES]
        walls = [p.wall(LEFT, 0.7)]
        return {"target": series(frames), "source": series(frames[::-1]), "bcs": walls}

    def hats(frames):
        return [(interpolant(row), frame) for row, frame in zip(np.eye(len(TIMES)), frames)]

    reference = reference_for(lambda p: state(p, hats) | {"breakpoints": TIMES[1:-1]})
    plate = Plate(comm)
    problem = plate.problem(**state(plate, lambda frames: ps.TimeSeries(TIMES, frames, kind)))
    assert_all_solve(problem, reference)


def spot(p):
    return 5.0 * ufl.exp(-30.0 * (p.x[0] - p.t) ** 2) * p.v * ufl.dx(degree=4)


def torch_on_the_wall(p):
    return 5.0 * ufl.exp(-30.0 * (p.x[1] - p.t) ** 2) * p.v * p.ds(RIGHT, degree=4)


def front(p):
    """The midpoint rule makes this jump whenever the front passes the centre of a cell."""
    return ufl.conditional(p.x[0] < p.t, 3.0, 0.0) * p.v * p.dx(RIGHT, degree=1)


@pytest.mark.parametrize(
    "form", [spot, pytest.param(torch_on_the_wall, marks=pytest.mark.parallel), front]
)
def test_travelling_source(comm, form):
    plate, centres = Plate(comm), np.arange(1, 12) / 12
    reference = reference_for(lambda p: {"source": [(None, form(p))], "breakpoints": centres})
    assert_all_solve(plate.problem(source=form(plate)), reference)


def test_jumps_that_the_scan_misses_enter_the_bound(comm, monkeypatch):
    """As on a large mesh, few cells are scanned and few pieces allowed."""
    monkeypatch.setattr(scan, "_PROBE_CELLS", 2)
    monkeypatch.setattr(scan, "_MAX_SWITCHES", 0)
    monkeypatch.setattr(sampling, "_PIECES", (6, 6))
    plate, centres = Plate(comm), np.arange(1, 12) / 12
    reference = reference_for(lambda p: {"source": [(None, front(p))], "breakpoints": centres})
    with pytest.raises(ps.ToleranceError, match="data") as miss:
        ps.solve(plate.problem(source=front(plate)), tol=1e-6)
    best = miss.value.solution
    assert 1e-6 * reference.norm < error_of(best, reference) <= best.error_bound


def test_travelling_target(comm):
    """The reference takes the wave as two standing ones."""

    def state(p):
        return {"observation": p.u * p.v * p.dx(RIGHT), "bcs": [p.wall(LEFT, 0.7)]}

    def standing(p):
        waves = [(lambda t: np.cos(5 * t), ufl.sin(p.hill))]
        return {"target": [*waves, (lambda t: -np.sin(5 * t), ufl.cos(p.hill))]}

    plate, reference = Plate(comm), reference_for(lambda p: state(p) | standing(p))
    wave = ufl.sin(plate.hill - 5 * plate.t)
    assert_all_solve(plate.problem(**state(plate), target=wave, quadrature_degree=8), reference)


def test_manufactured_solution_by_ufl_diff(comm):
    """If the source alone produces the target, nothing is left to control."""
    plate = Plate(comm)
    t = ufl.variable(plate.t)
    y = ufl.exp(-t) * plate.x[0] + t**2
    flux = ufl.dot(ufl.grad(y), ufl.FacetNormal(plate.mesh)) * plate.v * ufl.ds
    source = (ufl.diff(y, t) - ufl.div(ufl.grad(y))) * plate.v * ufl.dx + flux
    data = {"target": y, "initial": y, "terminal_target": y, "terminal_weight": 1}
    solution = ps.solve(plate.problem(source=source, bcs=None, **data), atol=1e-7)
    assert solution.control.norm <= solution.error_bound <= 1.1e-7
    exact = plate.field(lambda x: np.exp(-1) * x[0] + 1)
    assert solution.state(1).x.array == pytest.approx(exact.x.array, rel=1e-6)


def diff(expression_of, t):
    variable = ufl.variable(t)
    return ufl.diff(expression_of(variable), variable)


SPELLINGS = {
    "time alone": lambda p, x, t: t,
    "derivative that is a number": lambda p, x, t: diff(lambda s: 2 * s, t),
    "derivative that is zero": lambda p, x, t: diff(lambda s: x[0], t),
    "quotient and square": lambda p, x, t: (t + x[0]) ** 2 / ((1 + t) * (2 + x[1])),
    "vectors": lambda p, x, t: ufl.dot(ufl.as_vector([ufl.cos(t), t * x[0]]), x),
    "vector constants": lambda p, x, t: ufl.sin(
        ufl.dot(t * p.constant([1, 2]), p.constant([3, 1]))
    ),
    "window in space and time": lambda p, x, t: ufl.conditional(
        ufl.Or(ufl.And(t > 0.3, x[0] > 0.5), t > 0.8), ufl.sqrt(t - 0.3), x[1]
    ),
    "ramp and sign": lambda p, x, t: (
        ufl.min_value(3 * t, 1) * ufl.sign(t - 0.5) + ufl.erf(t) * x[0]
    ),
    "guarded singularity": lambda p, x, t: ufl.conditional(t > 0, ufl.exp(-(1 + x[0]) / t), 0),
}


@pytest.mark.parametrize("spelling", SPELLINGS)
def test_loads_equal_plain_assembly(spelling):
    plate = Plate(MPI.COMM_SELF)
    datum = SPELLINGS[spelling](plate, plate.x, plate.t)
    problem = plate.problem(target=datum, source=datum, bcs=None, quadrature_degree=3)
    with workspace(MPI.COMM_SELF) as work:
        operators = assemble(statement_of(problem), work)
    form = (plate.constant(0) + expand_derivatives(datum)) * plate.v * ufl.dx(degree=3)
    for t in (0.07, 0.45, 0.93):
        plate.t.value = t
        for name in ("source", "target"):
            load = getattr(operators.task, name).function(t) @ getattr(operators.loads, name)
            assert load == pytest.approx(dense(form), abs=1e-10)


def test_lists_tuples_integers_and_numpy_scalars(comm):
    def state(p):
        ramp = [(lambda t: t / 2, 1.0)]
        numbers = {"T": 2.0, "alpha": 0.125, "initial": 1.0, "terminal_weight": 1.0}
        data = {"target": ramp, "source": [(np.ones_like, 2.0)], "terminal_target": 3.0}
        return numbers | data | {"controls": [1.0, 2.0], "bounds": (-1.0, [0.0, 1.0])}

    plate, reference = Plate(comm), reference_for(state)
    plain = {
        "T": 2,
        "alpha": 0.125,
        "initial": 1,
        "terminal_weight": 1,
        "terminal_target": 3,
        "target": ps.TimeSeries(range(3), (0, 0.5, 1)),
        "source": ((lambda t: 1, 2),),
        "controls": (1, 2),
        "bounds": [-1, (0, 1)],
        "bcs": plate.wall(LEFT),
        "breakpoints": 1,
    }
    from_numpy = {
        "T": np.int64(2),
        "alpha": np.float32(0.125),
        "initial": np.array(1.0),
        "terminal_weight": np.uint8(1),
        "terminal_target": np.float16(3),
        "target": [[np.polynomial.Polynomial([0, 0.5]), np.int32(1)]],
        "source": [(lambda t: np.ones(1) if t < 1 else 1, np.float32(2))],
        "controls": np.array([1, 2]),
        "bounds": np.array([[-1, -1], [0, 1]]),
        "bcs": (plate.wall(LEFT),),
        "breakpoints": np.nextafter(2, [0, 3]),
    }
    for arguments in (plain, from_numpy):
        assert_solves(plate.problem(**arguments), reference)


def test_series_takes_columns_of_a_table():
    class Column:  # as in pandas: neither a list nor an array
        def __array__(self, dtype=None, copy=None):
            return np.array([0, 2, 3])

    assert ps.TimeSeries(Column(), Column())(2.5) == 2.5


def test_profile_in_single_precision(comm):
    plate = Plate(comm)
    problem = plate.problem(target=[(lambda t: np.sin(4 * np.float32(t)), plate.hill)])
    assert_solves(problem, reference_for(lambda p: {}))


def test_input_is_left_as_found_and_read_at_each_solve(comm):
    plate = Plate(comm)
    plate.t.value, gain = 0.37, plate.constant(1.0)
    frames = [plate.bump(value, 0.5) for value in VALUES]
    forms = {"source": gain * spot(plate), "stiffness": plate.diffusion}
    walls = [plate.wall(LEFT, plate.hill)]
    problem = plate.problem(target=ps.TimeSeries(TIMES, frames), bcs=walls, **forms)

    def fingerprint():
        integrals = [part for form in forms.values() for part in form.integrals()]
        return (
            float(plate.t),
            [function.x.array.tobytes() for function in (plate.hill, *frames)],
            [(repr(part), dict(part.metadata())) for part in integrals],
        )

    before = fingerprint()
    first = ps.solve(problem, tol=1e-6)
    ps.solve_once(problem, points=5, modes=2)
    ps.solve_full(problem, grid=[0, 0.5, 1])
    assert fingerprint() == before

    plate.t.value, gain.value = 0.0, 2.0
    for function in (plate.hill, *frames):
        function.x.array[:] *= 2
    assert ps.solve(problem, tol=1e-6).cost == pytest.approx(4 * first.cost, rel=1e-5)
