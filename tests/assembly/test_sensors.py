"""What sensors read, and what is refused of them and of the weights."""

from mpi4py import MPI

import basix.ufl
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from plate import LEFT, RIGHT, SEAM, Plate, error_of
from problems import DIMENSIONS, space
from reference_walls import Whole

import dolfinx_podsnap as ps
from dolfinx_podsnap._mesh.releases import RELEASE
from dolfinx_podsnap._mesh.statement.points import locate_points

PARALLEL_HEXAHEDRA = pytest.param("hexahedron", marks=pytest.mark.parallel)


def values_at(function, points):
    V = function.function_space
    found = locate_points(V, [np.array(point, dtype=float) for point in points])
    return [at and V.mesh.comm.allreduce(at.weights @ function.x.array[at.dofs]) for at in found]


@pytest.mark.parametrize("length", [1e-7, 1e4])
@pytest.mark.parametrize("cell", ["triangle", "quadrilateral", "tetrahedron", PARALLEL_HEXAHEDRA])
def test_a_point_counts_once_wherever_it_lies(comm, cell, length):
    dim = 2 if cell in ("triangle", "quadrilateral") else 3
    create = mesh.create_rectangle if dim == 2 else mesh.create_box
    domain = create(comm, [np.zeros(dim), np.full(dim, length)], [2] * dim, mesh.CellType[cell])
    cubic = fem.Function(fem.functionspace(domain, ("Lagrange", 3)))
    cubic.interpolate(lambda x: ([1, 2, 3] @ x / length) ** 3)
    # Corners, edges, facets, and the inside of cells.
    points = np.random.default_rng(0).choice([0, 0.25, 0.5, 0.77, 1], size=(30, dim))
    assert values_at(cubic, length * points) == pytest.approx((points @ [1, 2, 3][:dim]) ** 3)
    assert values_at(cubic, length * np.full((2, dim), [[-0.1], [1.1]])) == [None, None]


def test_a_point_in_the_bulge_of_a_curved_cell_and_on_a_tilted_sheet():
    def linear_function_on(nodes, degree):
        element = basix.ufl.element("Lagrange", "triangle", degree, shape=(len(nodes[0]),))
        cells = np.arange(len(nodes))[None]
        domain = mesh.create_mesh(
            MPI.COMM_SELF, cells, e=ufl.Mesh(element), x=np.array(nodes, float)
        )
        function = fem.Function(fem.functionspace(domain, ("Lagrange", 2)))
        function.interpolate(lambda x: [1, 2, 3] @ x)
        return function

    curved = linear_function_on([(0, 0), (1, 0), (0, 1), (0.7, 0.7), (0, 0.5), (0.5, 0)], 2)
    assert values_at(curved, [(0.65, 0.65), (0.85, 0.85)]) == [pytest.approx(1.95), None]
    sheet = linear_function_on([(0, 0, 0), (1, 0, 1), (0, 1, 0)], 1)
    assert values_at(sheet, [(0.2, 0.3, 0.2), (0.2, 0.3, 0.6)]) == [pytest.approx(1.4), None]


def mapped(cell, degree, mapping, cells=3):
    """The image of a unit square or cube, and the coordinates as functions on it."""
    unit = space(cell, cells, degree, MPI.COMM_SELF)
    x = mapping(unit.tabulate_dof_coordinates()[:, : DIMENSIONS[cell]])
    variant = unit.element.basix_element.lagrange_variant
    element = basix.ufl.element("P", cell, degree, lagrange_variant=variant, shape=x.shape[1:])
    nodes = unit.dofmap.list.astype(np.int64)
    domain = mesh.create_mesh(MPI.COMM_SELF, nodes, e=ufl.Mesh(element), x=x)
    return fem.functionspace(domain, ("Lagrange", degree))


def places_read(V, points):
    x = V.tabulate_dof_coordinates()[:, : V.mesh.geometry.dim]
    return [at and at.weights @ x[at.dofs] for at in locate_points(V, list(points))]


@pytest.mark.parametrize("degree", [1, 2])
@pytest.mark.parametrize(
    "cell", ["triangle", "quadrilateral", "tetrahedron", "hexahedron", "prism"]
)
def test_every_point_of_a_thin_bent_and_slanted_layer_is_found_where_it_is(cell, degree):
    if (cell, degree) == ("prism", 2) and RELEASE < (0, 11):
        pytest.skip("DOLFINx crashes on making this space before 0.11")
    rng, dim, thickness = np.random.default_rng(degree), DIMENSIONS[cell], 1e-7
    turn = np.linalg.qr(rng.normal(size=(dim, dim)))[0]

    def layer(X):
        """A parabola's arch of 0.1 m, far from the origin. Straight cells take it flat."""
        x = 0.1 * X
        x[:, -1] = thickness * X[:, -1] + 0.05 * (degree - 1) * X[:, 0] ** 2
        return 3 + x @ turn

    points = layer(rng.uniform(size=(12, dim)))
    read = places_read(mapped(cell, degree, layer), points)
    assert np.abs(read - points).max() < 1e-5 * thickness


@pytest.mark.parametrize("kind", ["solid", "shell"])
def test_a_point_on_a_round_wall_goes_to_the_nearest_point_of_its_flat_facet(kind):
    """Six facets make a half circle of radius 1."""

    def bent(X):
        circle = np.c_[np.cos(np.pi * X[:, 0]), np.sin(np.pi * X[:, 0])]
        return circle * (1 - X[:, 1:] / 2) if kind == "solid" else np.c_[circle, X[:, 1]]

    V, angles = mapped("triangle", 1, bent, cells=6), np.linspace(0.1, 3, 9)
    points = bent(np.c_[angles / np.pi, 0 * angles + 0.3 * (kind == "shell")])
    middles = (np.floor(angles / (np.pi / 6)) + 0.5) * np.pi / 6
    gaps = np.cos(angles - middles) - np.cos(np.pi / 12)
    assert np.linalg.norm(places_read(V, points) - points, axis=1) == pytest.approx(gaps)
    assert places_read(V, 1.2 * points) == [None] * 9


def test_a_point_above_a_flat_sheet_or_past_a_rod_is_outside_however_long_the_cells():
    sheet = mapped("quadrilateral", 1, lambda X: X * [1, 1e-3])
    assert places_read(sheet, np.array([(0.5, 2e-3)])) == [None]
    assert places_read(space("interval", 2, comm=MPI.COMM_SELF), np.array([[1.01]])) == [None]


@pytest.mark.parallel
def test_means_and_forms_read_the_steady_state(comm):
    """Between walls at 300 and 302 the state is 300 + 2x. Only one of them is a plain wall."""
    p = Plate(comm)
    places = {
        300.6: (0.3, 0.41, 0),
        300.5: p.dx(LEFT),
        301.0: p.dS(SEAM) + p.ds((LEFT, RIGHT)),
        302.0: p.ds(RIGHT),
        2.0: p.v.dx(0) * p.dx,
    }
    problem = p.problem(
        bcs=[p.wall(LEFT, 300.0), (302, p.wall(RIGHT, 1.0))],
        initial=p.field(lambda x: 300 + 2 * x[0]),
        bounds=(0, 0),
        sensors=[ps.Sensor(where) for where in places.values()],
    )
    solution = ps.solve_full(problem, grid=[0, 1])
    assert solution.readings(0.3) == pytest.approx(list(places), rel=1e-12)
    assert solution.readings([0, 0.5, 1]).shape == (3, 5)


def thermocouples(p):
    sensors = [
        ps.Sensor((0.37, 0.52), target=np.sin, weight=2),
        ps.Sensor((0.93, 0.11)),
        ps.Sensor(p.ds(RIGHT), target=0.2),
    ]
    return {
        "T": 1.0,
        "alpha": [1e-3, 3e-2],
        "controls": [p.bump(0.3, 0.3), p.bump(0.8, 0.6)],
        "bcs": [p.wall(LEFT)],
        "sensors": sensors,
        "terminal_weight": p.field(lambda x: x[1]) * p.u * p.v * ufl.dx,
        "terminal_target": p.hill,
    }


def assert_matches_the_reference(found):
    alone = Plate(MPI.COMM_SELF)
    whole = Whole(alone.V, **thermocouples(alone))
    reference = whole.optimum(1e-7)
    bound = min(found.error_bound or np.inf, 1e-3 * reference.norm)
    assert error_of(found, reference) <= bound + reference.uncertainty
    assert found.cost == pytest.approx(reference.cost, rel=1e-4)
    readings = whole.states(reference.control, reference.grid) @ whole.rows.T
    assert np.allclose(found.readings(reference.grid[:-1]), readings, atol=1e-3)


@pytest.mark.parallel
def test_a_point_between_the_nodes_against_the_reference(comm):
    plate = Plate(comm)
    solution = ps.solve(ps.ControlProblem(plate.V, **thermocouples(plate)))
    assert solution.error_estimate == solution.error_bound <= 1e-4 * solution.control.norm
    assert_matches_the_reference(solution)


def test_the_same_on_a_fixed_budget_and_with_no_reduction():
    plate = Plate(MPI.COMM_SELF)
    problem = ps.ControlProblem(plate.V, **thermocouples(plate))
    grid = ps.solve(problem).grid
    assert_matches_the_reference(ps.solve_once(problem, grid=grid, pod_tol=1e-8))
    assert_matches_the_reference(ps.solve_full(problem, grid=grid))


@pytest.mark.parallel
def test_a_point_outside_the_mesh_is_named_on_every_rank(comm):
    sensors = [ps.Sensor((0.5, 0.5)), ps.Sensor((0.5, 1.25), name="lid")]
    with pytest.raises(
        ValueError, match=r"\(0.5, 1.25\) of sensors\[1\] \('lid'\) is outside"
    ) as caught:
        Plate(comm).problem(sensors=sensors)
    assert "bounding box is [0, 1] × [0, 1]" in str(caught.value)


def test_names_serve_for_bounds_and_stay_apart_in_the_csv(tmp_path):
    plate = Plate(MPI.COMM_SELF)
    free = {"lower": -np.inf, "upper": np.inf}
    sensors = [ps.Sensor((0.5, 0.5), name=name, **free) for name in ("zone", "zone_")]
    controls, bounds = {"zone": plate.hill, "t": 1}, ({"t": 1, "zone": 2}, {"zone": 2, "t": 1})
    solution = ps.solve(plate.problem(controls=controls, bounds=bounds, sensors=sensors), tol=0.1)
    assert solution.control(0.5).tolist() == [2, 1] and not solution.limit_error_bound
    again = solution.model.solve(bounds=({"t": 3, "zone": 4}, [4, 3]), tol=0.5)
    assert again.control(0.5).tolist() == [4, 3]
    solution.write_csv(tmp_path / "all.csv", readings=True)
    assert (tmp_path / "all.csv").read_text().startswith("t,zone,t_,zone__,zone_\n")


@pytest.mark.parametrize(
    ("keyword", "value", "error", "message"),
    [
        ("sensors", lambda p: [(0.5, 0.5)], TypeError, "list of Sensor"),
        ("sensors", lambda p: [ps.Sensor(0.5)], ValueError, "must have 2 coordinates"),
        ("sensors", lambda p: [ps.Sensor((0.5, 0.5, 0.1))], ValueError, "2 coordinates"),
        ("sensors", lambda p: [ps.Sensor((0.5, np.nan))], ValueError, "not finite"),
        ("sensors", lambda p: [ps.Sensor(p.hill)], TypeError, "a point, a Measure or a linear"),
        ("sensors", lambda p: [ps.Sensor(p.ds(99))], ValueError, r"sensors\[0\].*tag 99"),
        ("sensors", lambda p: [ps.Sensor(p.diffusion)], ValueError, "must be a linear form"),
        ("sensors", lambda p: [ps.Sensor(0 * p.v * p.dx)], ValueError, "reads nothing"),
        ("sensors", lambda p: [ps.Sensor(p.t * p.v * p.dx)], ValueError, "contains time"),
        ("sensors", lambda p: [ps.Sensor(p.dx, weight=-1)], ValueError, "weight of sensors"),
        ("sensors", lambda p: [ps.Sensor(p.dx, target=p.t)], TypeError, "target of sensors"),
        ("sensors", lambda p: [ps.Sensor(p.dx, name="a")] * 2, ValueError, "Two sensors"),
        ("controls", lambda p: {1: p.hill}, TypeError, "name in controls must be a string"),
        ("controls", lambda p: None, ValueError, "has no controls, so it can be simulated"),
        ("alpha", lambda p: None, ValueError, "has no alpha, so it can be simulated"),
        ("alpha", lambda p: [1, 2, 3], ValueError, "one for each of the 2 controls"),
        ("alpha", lambda p: [1, 0], ValueError, r"alpha\[1\] must be positive"),
        ("terminal_weight", lambda p: p.v * p.dx, ValueError, "must be a bilinear form"),
        (
            "terminal_weight",
            lambda p: p.field(lambda x: x[0] - 0.8) * p.u * p.v * ufl.dx,
            ValueError,
            "terminal_weight must be positive semidefinite",
        ),
    ],
)
def test_bad_sensors_and_weights_are_named(keyword, value, error, message):
    plate = Plate(MPI.COMM_SELF)
    with pytest.raises(error, match=message):
        ps.solve(plate.problem(**{keyword: value(plate)}))
