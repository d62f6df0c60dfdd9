"""Every UFL operator has the same value and slope in NumPy as in compiled code."""

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from hot_parts import symbols
from scipy import integrate, special
from ufl import conditional, dot, ds, dx, grad

import dolfinx_podsnap as ps
from dolfinx_podsnap._dense.model.formula import OPERATIONS, Formula
from dolfinx_podsnap._mesh.forms.enclosure import Enclosure
from dolfinx_podsnap._mesh.forms.formulas import formula
from dolfinx_podsnap._mesh.statement.compiler import compiled_expression
from dolfinx_podsnap._mesh.statement.lowering import in_scalars

POINTS = np.array([0.03, 0.21, 0.48, 0.77, 0.96])
KNOTS = np.linspace(0.1, 0.9, 32) ** 1.1


def whole(z):
    return conditional(z < 0.5, 1200, 7)


def in_numpy(z):
    return np.where(z < 0.5, 1200.0, 7.0)


def truth(condition):
    return conditional(condition, 1, 0)


SAME_NAME = "sqrt", "exp", "cos", "sin", "tan", "cosh", "sinh", "tanh", "acos", "asin", "atan"
CASES = {name: (getattr(ufl, name), getattr(np, name)) for name in SAME_NAME} | {
    "arithmetic": (lambda z: (1 + z) * z / (3 - z) ** 2.5,) * 2,
    "exponent": (lambda z: 2**z + z**z + (z - 2) ** 3,) * 2,
    "abs": (lambda z: abs(abs(z - 0.5) - 0.2),) * 2,
    "ln": (ufl.ln, np.log),
    "erf": (ufl.erf, special.erf),
    "sign": (lambda z: ufl.sign(z - 0.5) / 2, lambda z: np.sign(z - 0.5) / 2),
    "atan2": (lambda z: ufl.atan2(z, 0.5 - z), lambda z: np.arctan2(z, 0.5 - z)),
    "bessel_J": (lambda z: ufl.bessel_J(0, z), special.j0),
    "bessel_Y": (lambda z: ufl.bessel_Y(2.0, z), lambda z: special.yn(2, z)),
    "min": (lambda z: ufl.min_value(z, 0.4), lambda z: np.minimum(z, 0.4)),
    "max": (lambda z: ufl.max_value(z, 0.4), lambda z: np.maximum(z, 0.4)),
    "and": (lambda z: truth(ufl.And(z > 0.2, z <= 0.5)), lambda z: 1.0 * (z > 0.2) * (z <= 0.5)),
    "or": (lambda z: truth(ufl.Or(z < 0.2, z >= 0.5)), lambda z: 1.0 * (z < 0.2) + (z >= 0.5)),
    "not": (lambda z: truth(ufl.Not(ufl.eq(whole(z), 7))), lambda z: 1.0 * (z < 0.5)),
    "ne": (lambda z: truth(ufl.ne(whole(z), 7)), lambda z: 1.0 * (z < 0.5)),
    "power of integers": (lambda z: whole(z) ** 4, lambda z: in_numpy(z) ** 4),
    "quotient of integers": (lambda z: whole(z) / 16, lambda z: in_numpy(z) / 16),
    "root of an integer": (lambda z: ufl.sqrt(whole(z)), lambda z: in_numpy(z) ** 0.5),
    "huge integer": (lambda z: 10**20 * whole(z), lambda z: 1e20 * in_numpy(z)),
    "steep tanh": (lambda z: ufl.tanh(1e4 * (z - 0.5)), lambda z: np.sign(z - 0.5)),
    "complex": (lambda z: ufl.real(z) * ufl.conj(z) + ufl.imag(z), np.square),
    "tensors": (lambda z: ufl.det(ufl.as_matrix([[z, 1], [2, z]])), lambda z: z**2 - 2),
    "table": (lambda z: ps.lookup(z, KNOTS, KNOTS**2), lambda z: np.interp(z, KNOTS, KNOTS**2)),
    "table in a table": (
        lambda z: ps.lookup(ps.lookup(z, [0, 1], [1, 0]), [0.1, 0.5, 0.9], [3, 1, 4]),
        lambda z: np.interp(1 - z, [0.1, 0.5, 0.9], [3, 1, 4]),
    ),
}
WITH_NO_SLOPE = {
    "min of NaN": (lambda z: ufl.min_value(ufl.sqrt(z - 2), z), lambda z: z),
    "max of NaN": (lambda z: ufl.max_value(z, ufl.ln(z - 2)), lambda z: z),
    "table at ∞": (lambda z: ps.lookup(ufl.exp(1e5 * z), [0, 1], [3, 4]), lambda z: 4 + 0 * z),
}


@pytest.fixture(scope="module")
def rod():
    return symbols(mesh.create_unit_interval(MPI.COMM_SELF, 8))


@pytest.fixture(scope="module")
def evaluated():
    """By case: the formula of its value and slope, and their compiled values at the points."""
    domain = mesh.create_unit_interval(MPI.COMM_SELF, 1)
    x = ufl.SpatialCoordinate(domain)[0]
    z, cases = ufl.variable(x), CASES | WITH_NO_SLOPE
    pairs = [(make(z), ufl.diff(make(z), z)) for make, _ in cases.values()]
    everything = ufl.as_vector([part for pair in pairs for part in pair])
    code = compiled_expression(everything, domain, POINTS[:, None], {})
    values = code.eval(domain, np.zeros(1, dtype=np.int32)).reshape(len(POINTS), -1, 2)
    formulas = [formula([in_scalars(part) for part in pair], [x]) for pair in pairs]
    return dict(zip(cases, zip(formulas, values.transpose(1, 2, 0))))


@pytest.mark.parametrize("name", CASES | WITH_NO_SLOPE)
def test_an_operator_is_right_both_ways(evaluated, name):
    (function, compiled), exact = evaluated[name], (CASES | WITH_NO_SLOPE)[name][1]
    loaded = Formula.from_arrays(function.to_arrays())
    for value, slope in (compiled, function([POINTS]), loaded([POINTS])):
        assert value == pytest.approx(exact(POINTS), rel=1e-13)
        if name in CASES:
            quotient = (exact(POINTS + 1e-6) - exact(POINTS - 1e-6)) / 2e-6
            assert slope + 0 * POINTS == pytest.approx(quotient, rel=1e-6, abs=1e-8)


def test_no_operator_is_left_untested(evaluated):
    used = {name for function, _ in evaluated.values() for name in function.operations}
    assert set(OPERATIONS) - used == {"bessel_i", "bessel_k"}  # C lacks them; see below.


@pytest.mark.parametrize("name", CASES | WITH_NO_SLOPE)
def test_an_operator_stays_within_its_enclosure(rod, name):
    make, exact = (CASES | WITH_NO_SLOPE)[name]
    low, high = Enclosure(make(rod.t), rod.t)(([0], [0]), (POINTS[:-1], POINTS[1:]))
    values = exact(np.linspace(POINTS[:-1], POINTS[1:], 50))
    slack = 1e-13 * np.abs(values)
    assert np.all((low <= values + slack) & (values - slack <= high))


def test_a_damaged_formula_is_refused(evaluated):
    arrays = evaluated["table"][0].to_arrays()
    for damage in ({"operands": arrays["operands"] + 1}, {"knots_0": KNOTS[1:]}):
        with pytest.raises(ValueError, match="formula"):
            Formula.from_arrays(arrays | damage)


@pytest.mark.parametrize(("kind", "order"), [("J", 0.5), ("I", 1), ("K", 0)])
def test_a_bessel_function_that_c_lacks_serves_in_time_and_is_refused_in_space(rod, kind, order):
    bessel, exact = getattr(ufl, f"bessel_{kind}"), getattr(special, f"{kind.lower()}v")
    result = ps.simulate(ps.ControlProblem(rod.V, T=1, time=rod.t, source=bessel(order, 1 + rod.t)))
    area = integrate.quad(lambda z: exact(order, z), 1, 2)[0]
    assert result.state(1).x.array == pytest.approx(area, rel=1e-4)
    with pytest.raises(ValueError, match=f"bessel_{kind} of order {order}"):
        ps.simulate(ps.ControlProblem(rod.V, T=1, source=bessel(order, 1 + rod.x[0])))


def final_state(s, control=None, **keywords):
    problem = ps.ControlProblem(s.V, T=0.1, state=s.state, initial=1 + s.x[0], **keywords)
    return ps.simulate(problem, control, tol=1e-4).state(0.1).x.array


STEPS = {
    "tanh": lambda z: 1 + ufl.tanh(z),
    "logistic": lambda z: 1 / (1 + ufl.exp(-z)),
    "sech": lambda z: ufl.cosh(z) ** -2,
}


@pytest.mark.slow
@pytest.mark.parametrize("step", STEPS)
def test_a_steep_step_far_away_changes_nothing(rod, step):
    factor = 1 + STEPS[step](rod.state - 2000)
    stiffness = factor * dot(grad(rod.y), grad(rod.v)) * dx
    assert final_state(rod, stiffness=stiffness) == pytest.approx(final_state(rod), abs=1e-3)


def test_a_maximum_that_hides_a_nan_has_a_slope(rod):
    idle = ufl.max_value(ufl.sqrt(rod.state - 5), 0)
    assert final_state(rod, source=idle) == pytest.approx(final_state(rod), abs=1e-3)


def test_a_conductivity_may_be_an_absolute_value(rod):
    product = dot(grad(rod.y), grad(rod.v))
    one, other = (final_state(rod, stiffness=k * product * dx) for k in (rod.state, abs(rod.state)))
    assert one == pytest.approx(other, abs=1e-4)


def test_a_control_may_be_the_speed_of_a_flow(rod):
    y, v, walls = rod.y, rod.v, ps.zero_boundary(rod.V)
    flow = final_state(rod, bcs=walls, stiffness=(y.dx(0) * v.dx(0) + y.dx(0) * v) * dx)
    controlled = final_state(rod, 1.0, bcs=walls, controls=[-rod.state.dx(0) * v * dx])
    assert controlled == pytest.approx(flow, abs=1e-3)


@pytest.mark.slow
def test_the_sizes_of_cells_and_facets_serve_in_a_nonlinear_term():
    """The six tetrahedra of a cube are congruent, and so are their outer facets."""
    s = symbols(mesh.create_unit_cube(MPI.COMM_SELF, 1, 1, 1))
    domain = s.V.mesh
    sizes = ufl.MaxFacetEdgeLength(domain) * ufl.FacetArea(domain) * ufl.CellVolume(domain)
    numbers = fem.Constant(domain, 2**0.5 / 2 / 6)
    one, other = (final_state(s, source=-h * s.state**2 * s.v * ds) for h in (sizes, numbers))
    assert one == pytest.approx(other, abs=1e-5)
