"""However a problem is spelled, the same one is assembled."""

from mpi4py import MPI

import numpy as np
import pytest
import respelling
import ufl
from dolfinx import fem
from plate import LEFT, RIGHT, Plate
from reference_assembly import dense
from ufl.algorithms import expand_derivatives

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.problem import statement_of
from dolfinx_podsnap._mesh.forms import formulas as profiles
from dolfinx_podsnap._mesh.forms.enclosure import Enclosure
from dolfinx_podsnap._mesh.forms.separation import Separated, separate
from dolfinx_podsnap._mesh.loads import terms
from dolfinx_podsnap._mesh.loads.operators import assemble
from dolfinx_podsnap._mesh.parallel.workspace import workspace

NAMES = "source", "target"


@pytest.fixture(scope="module")
def plate():
    return Plate(MPI.COMM_SELF)


def value_of(expression, plate, x, t):
    """By UFL's own evaluation, which compiles nothing."""
    plate.t.value = t
    constants = ufl.algorithms.extract_type(expression, fem.Constant)
    numbers = {constant: float(constant) for constant in constants}
    expression = ufl.replace(expand_derivatives(expression), numbers)
    return float(expression(tuple(x)))


def random_formula(plate, seed):
    rng = np.random.default_rng(seed)
    spell = respelling.speller_on(plate, rng)
    spell.leaves["field"] = plate.x[0] * plate.x[1]
    return spell(respelling.draw(rng, 3, "xt")), rng


def split_error(plate, seed):
    formula, rng = random_formula(plate, seed)
    parts, x, t = separate(formula, plate.t), rng.random(2), rng.random()
    total = sum(value_of(rest, plate, x, t) for rest in parts.rests)
    for profile, shape in parts.terms:
        factor = profiles.sampler("datum", profile, plate.t)(np.array([t])).item()
        total += factor * value_of(shape, plate, x, 77.0)
    return abs(total - value_of(formula, plate, x, t)), parts


def test_random_formulas_equal_the_sum_of_their_parts(plate):
    errors, parts = zip(*(split_error(plate, seed) for seed in range(60)))
    assert max(errors) < 1e-10
    assert sum(len(p.terms) > 1 for p in parts) > 10 and sum(bool(p.rests) for p in parts) > 10


def escape(plate, seed):
    """How far a value lies outside its enclosure, and the width of that."""
    formula, rng = random_formula(plate, seed)
    corner, size = rng.random((3, 1)), 10 ** rng.uniform(-3, 0)
    box, span = (corner[:2], corner[:2] + size), (corner[2], corner[2] + size)
    low, high = Enclosure(formula, plate.t)(box, span)
    points = corner.T + size * rng.random((3, 3))
    values = np.array([value_of(formula, plate, point[:2], point[2]) for point in points])
    return max(np.max(low - values), np.max(values - high)), (high - low).item()


def test_random_formulas_stay_within_their_enclosures(plate):
    escapes, widths = zip(*(escape(plate, seed) for seed in range(30)))
    assert max(escapes) < 1e-12 and np.median(widths) < 1


@pytest.mark.parametrize("seed", range(3))
def test_random_problems_are_assembled_as_dolfinx_would(seed):
    for name, size in respelling.mismatches(seed).items():
        assert size < respelling.ALLOWED[name], name


def loads_of(plate, times, **changes):
    """Source, target and the target's square at these times, on all dofs."""
    problem = plate.problem(**{"bcs": None, "target": None} | changes)
    with workspace(MPI.COMM_SELF) as work:
        operators = assemble(statement_of(problem), work)
    task, loads, times = operators.task, operators.loads, np.array(times, dtype=float)
    source, target = (getattr(task, n).function(times) @ getattr(loads, n) for n in NAMES)
    return source, target, task.energy(times)


def cut(plate):
    return ufl.conditional(plate.x[0] < 0.45, 1.0, 0.0)


def test_pairs_have_the_rule_of_their_sum(plate):
    smooth, t = ufl.sin(plate.x[1]), plate.t
    formula, pairs = t * cut(plate) + smooth, [(lambda t: t, cut(plate)), (1, smooth)]
    plain = dense((plate.constant(0.6) * cut(plate) + smooth) * plate.v * ufl.dx)
    for datum in (formula, pairs):
        source, target, _ = loads_of(plate, [0.6], source=datum, target=datum)
        assert np.abs(np.vstack([source, target]) - plain).max() < 1e-15


def test_a_target_that_the_state_can_be_costs_nothing(plate):
    """Matrix, load and square share their rule, although the sensor's edge cuts cells."""
    sensor = cut(plate) * plate.u * plate.v * ufl.dx
    target = ufl.exp(ufl.ln(2 + plate.hill))  # which UFL takes for a higher degree
    _, load, square = loads_of(plate, [0.5], observation=sensor, target=target)
    matrix, nodal = dense(sensor), 2 + plate.hill.x.array
    assert load[0] == pytest.approx(matrix @ nodal, abs=1e-14)
    assert square[0] == pytest.approx(nodal @ matrix @ nodal, rel=1e-13)


def test_a_region_may_be_a_tag_or_a_conditional(plate):
    right, target = ufl.conditional(plate.x[0] > 0.5, 1.0, 0.0), ufl.sin(9 * plate.x[1])
    plain = dense(target * plate.v * plate.dx(RIGHT))
    for sensor in (plate.u * plate.v * plate.dx(RIGHT), right * plate.u * plate.v * ufl.dx):
        load = loads_of(plate, [0.5], observation=sensor, target=target)[1]
        assert load[0] == pytest.approx(plain, abs=1e-15)


def test_unequal_walls_do_not_change_the_rule(comm):
    plate = Plate(comm)
    walls = {"bcs": [plate.wall(LEFT, 300.0), plate.wall(RIGHT, 350.0)], "initial": 300}
    one, other = (ps.solve(plate.problem(**walls, target=y_d)) for y_d in (320, [(1, 320)]))
    assert one.control.distance(other.control) < one.error_bound + other.error_bound
    assert one.cost == pytest.approx(other.cost, rel=1e-6)


@pytest.mark.parametrize("large", ["product", "entangled"])
def test_a_pulse_is_found_beside_a_large_load(plate, large):
    x, t = plate.x, plate.t
    air = 1e12 * (t if large == "product" else ufl.sin(t * (1 + x[1]))) * plate.v * plate.ds(LEFT)
    pulse = ufl.exp(-(((x[0] - 0.7) / 0.2) ** 2) - ((t - 0.41) / 0.002) ** 2)
    form, far = (
        air + pulse * plate.v * ufl.dx(degree=4),
        plate.V.tabulate_dof_coordinates()[:, 0] > 0.4,
    )
    source = loads_of(plate, [0.411], source=form)[0][0]
    t.value = 0.411
    assert source[far] == pytest.approx(dense(form)[far], rel=1e-8)


@pytest.mark.parallel
def test_a_wrong_split_is_noticed_and_sampled_instead(comm, monkeypatch):
    plate = Plate(comm)
    problem = plate.problem(target=ufl.sin(4 * plate.t) * plate.hill)
    right = ps.solve(problem)

    def faulty(item, clock):
        return Separated([(1.001 * f, shape) for f, shape in separate(item, clock).terms], [])

    monkeypatch.setattr(terms, "separate", faulty)
    sampled = ps.solve(problem)
    assert sampled.control.distance(right.control) < sampled.error_bound + right.error_bound
    assert sampled.counts["assemblies"] > right.counts["assemblies"] + 10


def test_a_shape_may_be_undefined_in_a_branch_that_is_never_taken(plate):
    datum = ufl.conditional(plate.t > 2, ufl.ln(plate.x[0] - 5), plate.t)
    source = loads_of(plate, [0.5], source=datum)[0]
    assert source.sum() == pytest.approx(0.5)


def test_forms_that_dolfinx_takes_are_taken(plate):
    u, v, w = plate.u, plate.v, plate.hill
    energy = (ufl.inner(ufl.grad(w), ufl.grad(w)) + w**2) / 2 * ufl.dx
    forms = (
        (ufl.dot(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx,
        (ufl.inner(ufl.grad(u), ufl.grad(v)) + u * v) * ufl.dx,
        ufl.derivative(ufl.derivative(energy, w), w),
    )
    grid = [0, 0.5, 1]
    costs = [ps.solve_full(plate.problem(stiffness=form), grid=grid).cost for form in forms]
    assert costs == pytest.approx([costs[0]] * 3, rel=1e-12)


@pytest.mark.parametrize(("name", "home"), [("stiffness", "source"), ("observation", "target")])
def test_a_constant_part_is_sent_where_it_belongs(plate, name, home):
    u, v = plate.u, plate.v
    for form in (20 * (u - 300) * v * ufl.ds, u * v * ufl.dx - 300 * v * ufl.ds):
        with pytest.raises(ValueError, match=f"{name}.*constant part.*belongs in {home}"):
            plate.problem(**{name: form})


def test_an_absolute_value_may_meet_another(plate):
    """UFL makes the inner one its own operand."""
    kink = abs(plate.x[0] - 0.5)
    twice = abs(ufl.variable(abs(plate.t - 0.5)))
    assert loads_of(plate, [0.2], source=twice, initial=kink)[0].sum() == pytest.approx(0.3)
    assert kink.ufl_operands[0] is not kink


def test_a_flow_is_seen_beside_a_penalty(plate):
    flow = plate.u.dx(0) * plate.v * ufl.dx + 1e18 * plate.u * plate.v * plate.ds(LEFT)
    with workspace(MPI.COMM_SELF) as work:
        problem = plate.problem(stiffness=plate.diffusion + flow, bcs=None)
        assert not assemble(statement_of(problem), work).matrices.symmetric
