"""`reduce` and `Model.at`, against matrix exponentials on the mesh."""

import subprocess
import sys
from functools import cache

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from open_parts import STAMPS, Part, Reference, T, switching

import dolfinx_podsnap as ps

KINDS = ["film", "layers", "flow", "walls", "turned", "blend"]
ACCURACY = 0.05


@cache
def reduced(kind):
    """The part on all ranks, the same on one, and the model."""
    part = Part(kind)
    return part, Part(kind, comm=MPI.COMM_SELF), ps.reduce(part.problem(), accuracy=ACCURACY)


def points(part, count):
    """Corners of the ranges, and random values inside them."""
    random, (_, low, high) = np.random.default_rng(5), zip(*part.parameters.values())
    shares = [*random.integers(0, 2, (count, len(low))), *random.random((count, len(low))) ** 3]
    found = [dict(zip(part.parameters, low + x * np.subtract(high, low))) for x in shares]
    return [*found[:-1], found[-1] | part.inner]


@pytest.mark.parametrize(
    "kind", [pytest.param(k, marks=[pytest.mark.parallel] * (k == "walls")) for k in KINDS]
)
def test_the_sensors_are_right_for_any_values(kind):
    part, serial, model = reduced(kind)
    for seed, values in enumerate(points(part, 3)):
        serial.set(values)
        readings = model.at(**values).simulate(switching(seed)).readings(STAMPS)
        assert np.abs(readings - Reference(serial).readings(switching(seed))).max() <= ACCURACY


@pytest.mark.parametrize("kind", KINDS)
def test_the_bound_on_the_state_holds_for_any_values(kind):
    part, _, model = reduced(kind)
    for seed, values in enumerate(points(part, 2)):
        part.set(values)
        reference, found = Reference(part), model.at(**values).simulate(switching(seed))
        middle = slice(2, None, 5)
        errors = [found.state(t).x.array for t in STAMPS[middle]]
        errors -= reference.states(switching(seed))[middle]
        error = np.sqrt(T * np.mean(np.vecdot(errors @ reference.plain, errors)))
        assert error <= found.state_error_bound + 1e-9 < 1000 * error + 1e-3


@pytest.mark.parametrize("kind", KINDS)
def test_the_coordinates_bound_the_true_norms_of_any_residual(kind):
    """This is the whole claim of a certificate, so it is checked for any combination of terms."""
    part, _, model = reduced(kind)
    free = model._fields.modes.embedding.free
    for values in points(part, 2):
        part.set(values)
        record, reference = model.at(**values)._record, Reference(part)
        certificate, constants = record.reduced.certificate, record.reduced.certificate.constants
        mass, stiffness, plain = (
            matrix[np.ix_(free, free)]
            for matrix in (reference.mass, reference.stiffness, reference.plain)
        )
        rows, symmetric = record.to_modes @ model._fields.modes.rows, (stiffness + stiffness.T) / 2
        terms = {
            "mass": rows @ mass,
            "stiffness": rows @ stiffness.T,
            "transposed": rows @ stiffness,
        }
        terms["observation"] = rows @ plain
        inverse = np.linalg.inv(symmetric + constants.shift * mass)
        norms = {"energy": inverse, "weak": inverse @ mass @ inverse, "strong": np.linalg.inv(mass)}
        for norm, product in norms.items():
            names = [name for name in terms if name in certificate.riesz_coordinates[norm]]
            loads = np.vstack([terms[name] for name in names])
            images = np.vstack([certificate.riesz_coordinates[norm][name] for name in names])
            true, bound = loads @ product @ loads.T, images @ images.T
            scale = np.sqrt(np.diag(bound))
            assert np.linalg.eigvalsh((bound - true) / scale / scale[:, None])[0] > -1e-9
        assert np.linalg.eigvalsh(symmetric - constants.decay * mass)[0] > -1e-12
        assert np.linalg.eigvalsh(constants.plain * mass - plain)[0] > -1e-12


@pytest.mark.slow
def test_a_solve_at_other_values_keeps_its_bound():
    part = Part("layers")
    problem = part.problem(alpha=10.0, target=25 + 5 * part.x[1], terminal_weight=3.0)
    model = ps.reduce(problem)
    for values in points(part, 1):
        part.set(values)
        found, exact = model.at(**values).solve(tol=1e-2), ps.solve(problem, tol=1e-5)
        assert found.control.distance(exact.control) <= found.error_bound + exact.error_bound


def test_at_keeps_the_other_values_and_a_later_start():
    model = reduced("film")[2]
    assert model.at(h=3).at(k=0.2).parameters == model.parameters | {"h": 3, "k": 0.2}
    state = model.simulate([1, 1]).reduced_state(40.0)
    later = model.simulate([1, 1], start=40.0, initial=state).model.at(h=3)
    again = model.at(h=3).simulate([1, 0], start=40.0, initial=state)
    assert later.simulate([1, 0]).readings(T) == pytest.approx(again.readings(T), abs=1e-9)


@pytest.mark.slow
def test_a_saved_model_moves_and_plans_without_dolfinx(tmp_path):
    part, _, model = reduced("layers")
    model.save(tmp_path / "model.npz")
    values = {"k": 0.5, "k2": 0.02, "p": -0.9, "R": 50.0}
    code = f"""
import sys, dolfinx_podsnap as ps
model = ps.load_model("model.npz").at(**{values})
far = ps.Sensor((0, 0), name="far")
plan = model.plan(hold=10, minimise=ps.Energy(), limits=[(far >= 25).during(80, 100)], accuracy=1)
plan.write_csv("table.csv")
print(model.simulate([1, 0]).state_error_bound, "dolfinx" in sys.modules)
"""
    printed = subprocess.check_output([sys.executable, "-c", code], cwd=tmp_path, text=True).split()
    assert float(printed[0]) == pytest.approx(model.at(**values).simulate([1, 0]).state_error_bound)
    assert printed[1] == "False"
    part.set(values)
    table = np.loadtxt(tmp_path / "table.csv", delimiter=",", skiprows=1)
    control = ps.TimeSeries([*table[:, 0], T], [*table[:, 1:], [0, 0]], kind="constant")
    assert 25 <= Reference(part).readings(control)[STAMPS >= 80, 1].min() <= 27


def test_a_kept_plan_and_a_new_wall_profile_follow_the_parameters():
    part = Part("walls", (8, 4))
    problem = part.problem(alpha=10.0, target=4.0, terminal_weight=30.0)
    model, values = ps.reduce(problem), {"density": 0.5, "c": 1.0}
    first = model.solve(bcs=[0.5], tol=1e-2).model.at(**values).solve(tol=1e-5)
    second = model.at(**values).solve(bcs=[0.5], tol=1e-5)
    assert first.cost == pytest.approx(second.cost, rel=1e-7)
    planned = [model.plan(hold=20).model.at(**values), model.at(**values).plan(hold=20).model]
    moved, direct = (each._record.plan.readings.radii for each in planned)
    assert moved == pytest.approx(direct)


@pytest.mark.slow
def test_linear_problems_that_have_to_be_simulated():
    """A capacity in one material, beside a wall that varies, changes that wall's lift."""
    part = Part("walls", (8, 4))
    c = part.parameters.pop("c")[0], part.parameters["density"][0]
    part.keywords["mass"] = ufl.conditional(part.left, *c) * part.y * part.v * ufl.dx
    model = ps.reduce(part.problem(), accuracy=0.01).at(density=2)
    part.set({"density": 2})
    exact = Reference(part).readings(switching(0))[:-1]
    assert model.simulate(switching(0)).readings(STAMPS[:-1]) == pytest.approx(exact, abs=0.01)


def test_the_constants_are_left_alone_and_values_are_checked():
    part = Part("film", (4, 2))
    model = ps.reduce(part.problem())
    assert {name: x[0].value for name, x in part.parameters.items()} == model.parameters
    with pytest.raises(ValueError, match=r"'h' is 11, which is outside its range from 0.01 to 10"):
        model.at(h=11)
    with pytest.raises(ValueError, match="No parameter is named 'hh'"):
        model.at(hh=1)
    part.set({"k": 1.0})
    with pytest.raises(ValueError, match="'k' is 1, which is outside"):
        ps.reduce(part.problem())


@pytest.mark.parametrize("sensors", [True, False])
def test_a_problem_with_no_parameters(sensors):
    part = Part("flow")
    model = ps.reduce(part.problem(parameters=None, **{} if sensors else {"sensors": None}))
    exact = Reference(part).states(switching(0))[-1]
    assert model.at().simulate(switching(0)).state(T).x.array == pytest.approx(exact, abs=1e-2)


def test_formulas_that_split_only_after_rewriting():
    part = Part("turned", (8, 4))
    p, x = part.parameters["angle"][0], part.x
    conductivity = 1 / ufl.conditional(part.left, 10 + p, 20 - p)
    loss = 0.01 * ufl.exp(p + x[0]) + 0.01 * ufl.sqrt((2 + p) * (1 + x[1]))
    part.keywords["stiffness"] = (conductivity * part.conduction + loss * part.y * part.v) * ufl.dx
    model = ps.reduce(part.problem())
    part.set({"angle": -1.2})
    readings = model.at(angle=-1.2).simulate(switching(0)).readings(STAMPS)
    assert readings == pytest.approx(Reference(part).readings(switching(0)), abs=1e-6)


def test_refusals_name_the_parameter():
    part = Part("flow", (4, 2))
    speed, y, v = part.parameters["speed"][0], part.y, part.v
    with pytest.raises(ValueError, match="'speed' does not split from x in source"):
        ps.reduce(part.problem(source=ufl.exp(-speed * part.x[0])))
    with pytest.raises(ValueError, match="'speed' stands in target"):
        part.problem(target=speed)
    with pytest.raises(ValueError, match="'speed' stands in a Dirichlet value"):
        part.problem(bcs=[fem.dirichletbc(speed, np.zeros(1, dtype=np.int32), part.V)])
    with pytest.raises(ValueError, match="'speed' stands in none of"):
        part.problem(stiffness=None)
    with pytest.raises(ValueError, match="mass must be positive definite, but is not at speed = 0"):
        ps.reduce(part.problem(mass=speed * y * v * ufl.dx))
    with pytest.raises(ValueError, match="not finite at speed = 0"):
        ps.reduce(part.problem(source=1 / speed))
    with pytest.raises(ValueError, match=r"finite bounds.*controls\['a'\]"):
        ps.reduce(part.problem(bounds=(0, None)))
