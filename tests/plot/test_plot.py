"""What the plots draw, read back from their axes."""

import sys

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from launch import mpirun
from matplotlib.figure import Figure
from pictures import has_curves
from problems import interval_on_last_rank

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.fields import fields_of
from dolfinx_podsnap.plot._lattice import Lattice

COMM = MPI.COMM_WORLD
GRID = np.array([0, 0.1, 0.5, 0.75, 1])
FIRST = COMM.rank == 0


@pytest.fixture(autouse=True)
def no_windows():
    plt.switch_backend("Agg")
    yield
    plt.close("all")


def problem_on(domain, degree=2, **changes):
    """It starts from ``x₀ (1 - x₀)``, which the space holds, and aims at ``t x₀``."""
    V, x = fem.functionspace(domain, ("Lagrange", degree)), ufl.SpatialCoordinate(domain)[0]
    stated = {
        "controls": [x, 1.0],
        "target": [(lambda t: t, x)],
        "initial": x * (1 - x),
        "bounds": ([-100, 0], lambda t: 0.2 + t / 4),
    }
    return ps.ControlProblem(V, T=1.0, alpha=0.1, **stated | changes)


@pytest.fixture(scope="module")
def rod():
    """Two cells, so that one of three ranks has none."""
    coarse = problem_on(interval_on_last_rank(COMM, 1))
    return ps.solve_once(
        problem_on(mesh.create_unit_interval(COMM, 2)), grid=GRID, pod_tol=1e-9, coarse=coarse
    )


def axes(**kind):
    return Figure().add_subplot(**kind)


def drawn(ax):
    """Whether this rank got the axes, as the first must and no other may."""
    assert (ax is not None) == FIRST
    return FIRST


def curves(ax, style="-"):
    return [line.get_data() for line in ax.lines if line.get_linestyle() == style]


def titles(figure):
    return [ax.get_title().partition(":")[0] for ax in figure.axes]


@pytest.mark.parallel
def test_curves_over_space(rod):
    state, target = ps.plot.field(rod, 0.0), ps.plot.field(rod, 0.3, "target")
    shapes, mode = ps.plot.shapes(rod), ps.plot.mode(rod, 1)
    values = np.concatenate(COMM.allgather(rod.basis.modes[1].x.array))
    assert [ax is not None for ax in (state, target, shapes, mode)] == [FIRST] * 4
    if FIRST:
        x = np.linspace(0, 1, 5)
        assert np.allclose(curves(state), [(x, x * (1 - x))])
        assert np.allclose(curves(target), [(x, 0.3 * x)])
        assert np.allclose(curves(shapes), [(x, x), (x, 1 + 0 * x)])
        assert np.allclose(np.sort(curves(mode)[0][1]), np.unique(values))


@pytest.mark.parametrize("of", ["target", lambda x, t: x * t], ids=["target", "function"])
def test_contours_lie_on_their_levels(rod, of):
    ax = ps.plot.contours(rod, of, axes())
    assert (ax is not None) == FIRST
    if FIRST:
        (lines,) = ax.collections
        assert len(lines.levels) >= 5
        for level, path in zip(lines.levels, lines.get_paths()):
            assert np.allclose(path.vertices.prod(axis=1), level, atol=0.02)


@pytest.mark.parametrize("of", ["state", "adjoint"])
def test_surface_spans_the_field(rod, of):
    ax = ps.plot.surface(rod, of)
    local = [getattr(rod, of)(t).x.array for t in np.linspace(0, 1, 61)]
    values = np.concatenate(COMM.allgather(np.ravel(local)))
    if drawn(ax):
        assert np.allclose(ax.zz_dataLim.intervalx, [min(values), max(values)])


def test_space_time_grid_shows_the_coarse_mesh(rod):
    if drawn(ax := ps.plot.space_time_grid(rod)):
        upright, level = (np.array(lines.get_segments())[:, 0] for lines in ax.collections)
        assert np.allclose(upright[:, 0], [0, 1])
        assert np.allclose(level[:, 1], GRID)


@pytest.mark.parametrize("cell", [mesh.CellType.triangle, mesh.CellType.quadrilateral])
def test_field_in_2d_tiles_the_mesh(cell):
    solution = ps.solve_full(problem_on(mesh.create_unit_square(COMM, 2, 1, cell)), grid=[0, 1])
    if drawn(ax := ps.plot.field(solution, 0.0)):
        (colours,) = ax.collections
        corners = np.array([path.vertices[:3] for path in colours.get_paths()])
        areas = np.abs(np.linalg.det(corners[:, 1:] - corners[:, :1])) / 2
        assert areas == pytest.approx(np.full(16, 1 / 16))
        x = colours._triangulation.x
        assert np.allclose(colours.get_array(), x * (1 - x))
    with pytest.raises(ValueError, match=r"needs a 1D mesh.*plot\.field"):
        ps.plot.surface(solution)


@pytest.mark.parametrize(
    "cell",
    [pytest.param(mesh.CellType.tetrahedron, marks=pytest.mark.parallel), mesh.CellType.hexahedron],
)
def test_field_in_3d_tiles_the_surface(cell):
    box = mesh.create_box(COMM, [(0, 0, 0), (1, 2, 3)], (2, 2, 1), cell)
    solution = ps.solve_once(problem_on(box, 1, initial=None), grid=[0, 1], modes=1)
    ax, mode = ps.plot.field(solution, 0.5, "target"), ps.plot.mode(solution)
    lattice = Lattice(fields_of(solution).embedding)
    assert (ax is not None) == (mode is not None) == FIRST
    if FIRST:
        (faces,) = ax.collections
        corners = lattice.points.T[lattice.triangles]
        edges = corners[:, 1:] - corners[:, :1]
        assert np.linalg.norm(
            np.cross(edges[:, 0], edges[:, 1]), axis=1
        ).sum() / 2 == pytest.approx(22)
        assert np.allclose(faces.get_array(), 0.5 * corners[..., 0].mean(axis=1))
        mode.figure.canvas.draw()


def with_every_kind_of_control(domain):
    V = fem.functionspace(domain, ("Lagrange", 2))
    v, x = ufl.TestFunction(V), ufl.SpatialCoordinate(domain)[0]
    left = fem.locate_dofs_geometrical(V, lambda x: np.isclose(x[0], 0))
    controls = {
        "_$wall": fem.dirichletbc(2.0, left, V),
        "skin": 3 * v * ufl.ds,
        "bulk": 4 * v * ufl.dx,
    }
    sensors = [ps.Sensor(x * v * ufl.dx, target=np.sin, name="$a"), ps.Sensor(ufl.dx)]
    problem = ps.ControlProblem(V, T=1, alpha=0.1, controls=controls, sensors=sensors)
    return ps.solve_full(problem, grid=GRID)


def test_shapes_of_walls_and_forms():
    if drawn(ax := ps.plot.shapes(with_every_kind_of_control(mesh.create_unit_interval(COMM, 3)))):
        assert np.allclose(curves(ax)[0][1], 4)
        wall, skin = curves(ax, "None")
        assert np.allclose(wall, [[0], [2]])
        assert np.allclose(np.sort(skin), [[0, 1], [3, 3]])
        assert [text.get_text() for text in ax.get_legend().texts] == ["bulk", r" _\$wall", "skin"]
    if drawn(ax := ps.plot.shapes(with_every_kind_of_control(mesh.create_unit_square(COMM, 2, 2)))):
        assert np.allclose(ax.collections[0].get_array(), 4)
        wall, skin = curves(ax, "None")
        assert np.allclose(np.sort(wall), [np.zeros(5), np.linspace(0, 1, 5)])
        assert len(skin[0]) == 8


def test_overview_draws_each_sensor_against_its_target(tmp_path):
    solution = with_every_kind_of_control(mesh.create_unit_interval(COMM, 3))
    figure = ps.plot.overview(solution, tmp_path / "overview.png")
    assert titles(figure) == ["control", "sensors", "time grid"]
    (t, first), (_, second) = curves(figure.axes[1])
    assert np.array_equal(np.c_[first, second], solution.readings(t))
    assert np.allclose(curves(figure.axes[1], ":"), [(t, np.sin(t))])
    assert [text.get_text() for text in figure.axes[1].get_legend().texts] == [r"\$a", "sensor_2"]


def test_a_simulation_is_drawn_like_a_solution(rod):
    response = rod.model.simulate([1.0, 0.0])
    assert titles(ps.plot.overview(response)) == ["control", "POD eigenvalues"]
    x, values = curves(ps.plot.field(response, 0.0))[0]
    assert np.allclose(values, x * (1 - x))
    with pytest.raises(ValueError, match="of must be one of 'state', not"):
        ps.plot.field(response, 0.0, "adjoint")


def test_controls_with_the_bounds_that_are_near(rod):
    for plot, control in (("controls", rod.control), ("coarse_control", rod.location.control)):
        ax = getattr(ps.plot, plot)(rod, exact=lambda t: [t / 10, 0])
        (t, first), (_, second) = curves(ax)
        assert np.array_equal(np.c_[first, second], control(t))
        assert np.isin(control.breaks, t).all()
        assert np.allclose([u for _, u in curves(ax, "--")], [0 * t, 0.2 + t / 4])
        times, exact = curves(ax, ":")[0]
        assert np.allclose(exact, times / 10)


def test_time_grid_eigenvalues_and_rounds(rod):
    assert np.allclose(curves(ps.plot.time_grid(rod))[0], (GRID, [0.1, 0.4, 0.25, 0.25, 0.25]))
    used, rest = (line.get_ydata() for line in ps.plot.eigenvalues(rod).lines)
    assert len(used) == rod.model.size
    assert np.array_equal(np.r_[used, rest], rod.basis.eigenvalues)
    bars = ps.plot.rounds(rod).patches
    assert [bar.get_height() for bar in bars] == list(rod.error_by_cause.values())
    again = rod.model.solve(tol=1e-5)
    bounds = curves(ps.plot.rounds(again))[0][1]
    assert list(bounds) == [each.error_bound for each in again.rounds]


@pytest.mark.parallel
def test_overview_is_saved_and_a_failure_reaches_every_rank(rod, shared_path):
    figure = ps.plot.overview(rod, shared_path / "new" / "overview.png")
    assert has_curves(shared_path / "new" / "overview.png")
    if FIRST:
        assert titles(figure) == ["control", "time grid", "POD eigenvalues", "error bound"]
        assert not plt.get_fignums()
    with pytest.raises(OSError):
        ps.plot.overview(rod, shared_path / "new" / "overview.png" / "under_a_file.png")
    with pytest.raises(ZeroDivisionError):
        ps.plot.contours(rod, lambda x, t: 1 / t)


def test_overview_of_other_solutions(rod):
    assert len(ps.plot.overview(rod.model.solve(alpha=1.0)).axes) == 4
    full = ps.solve_full(problem_on(mesh.create_unit_interval(COMM, 2)), grid=GRID)
    assert titles(ps.plot.overview(full)) == ["control", "time grid"]
    for plot in (ps.plot.eigenvalues, ps.plot.rounds, ps.plot.mode, ps.plot.coarse_control):
        with pytest.raises(ValueError, match="solution has no"):
            plot(full)


@pytest.mark.filterwarnings("error")
def test_a_solution_that_is_zero(tmp_path):
    domain = mesh.create_unit_interval(COMM, 2)
    solution = ps.solve(problem_on(domain, target=None, initial=None, bounds=(0, 1)))
    figure = ps.plot.overview(solution, tmp_path / "zero.png")
    assert not np.any([u for _, u in curves(figure.axes[0])])
    assert not curves(ps.plot.field(solution, 1.0, "target"))[0][1].any()
    assert not ps.plot.contours(solution).texts


def test_overview_of_a_loaded_model_needs_no_dolfinx(rod, tmp_path):
    rod.model.save(tmp_path / "model.npz")
    script = """
import sys
sys.modules.update(dict.fromkeys(["dolfinx", "mpi4py", "petsc4py", "slepc4py", "ufl", "basix"]))
import dolfinx_podsnap as ps
figure = ps.plot.overview(ps.load_model("model.npz").solve(alpha=1.0), "overview.png")
print(figure.axes[-1].get_title())
"""
    assert mpirun(1, "-c", script, cwd=tmp_path).startswith("error bound")
    assert has_curves(tmp_path / "overview.png")


def test_missing_matplotlib_is_named(rod, monkeypatch):
    monkeypatch.setitem(sys.modules, "matplotlib.pyplot", None)
    with pytest.raises(ImportError, match="pip install matplotlib"):
        ps.plot.controls(rod)


@pytest.mark.parametrize(
    ("call", "error", "message"),
    [
        (lambda s: ps.plot.controls(s.control), TypeError, "solution must be a Solution"),
        (lambda s: ps.plot.controls(s, Figure()), TypeError, "ax must be"),
        (lambda s: ps.plot.surface(s, ax=axes()), ValueError, "projection='3d'"),
        (lambda s: ps.plot.contours(s, "heat"), ValueError, "of must be one of"),
        (lambda s: ps.plot.field(s, 2.0), ValueError, "t = 2 lies outside"),
        (lambda s: ps.plot.mode(s, 99), ValueError, "index = 99"),
        (lambda s: ps.plot.overview(s, 3), TypeError, "path must be"),
        (lambda s: ps.plot.shapes(s.model.solve()), ValueError, "does not know its shapes"),
    ],
)
def test_bad_arguments_are_named(rod, call, error, message):
    with pytest.raises(error, match=message):
        call(rod)
