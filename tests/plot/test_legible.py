"""Figures show what matters, and no part of one hides another."""

from itertools import combinations

from mpi4py import MPI

import matplotlib.pyplot as plt
import numpy as np
import pytest
import ufl
from dolfinx import fem, mesh
from limited_rod import alone
from matplotlib.backends.backend_agg import FigureCanvasAgg
from matplotlib.figure import Figure

import dolfinx_podsnap as ps


def axes(**kind):
    return FigureCanvasAgg(Figure(layout="constrained")).figure.add_subplot(**kind)


def limit_panels(figure):
    return {ax.get_title().split(";")[0]: ax for ax in figure.axes if "dashed" in ax.get_title()}


@pytest.fixture(scope="module")
def overview(tmp_path_factory):
    """Nine limits are idle, and come before the one that binds and a narrow band."""
    sensors = [ps.Sensor(0.1 * i, upper=10 + i, name=f"idle{i}") for i in range(9)]
    sensors.append(ps.Sensor(0.2, upper=0.8, name="hot"))
    band = {
        side: ps.TimeSeries([0, 0.7, 1], [far, near, near])
        for side, far, near in [("lower", -1, 0.9), ("upper", 2, 0.91)]
    }
    sensors.append(ps.Sensor(0.75, **band, name="band"))
    solution = ps.solve(alone().problem(sensors=sensors), tol=1e-2)
    return ps.plot.overview(solution, tmp_path_factory.mktemp("figures") / "overview.png")


def test_the_overview_drops_only_the_limits_that_are_farthest_from_binding(overview):
    panels = limit_panels(overview)
    assert {"hot", "band"} <= set(panels) and len(panels) == 8
    assert panels["hot"].patches
    assert "3 of the 11 limits" in overview.get_supxlabel()


def test_every_violated_limit_has_a_panel_however_many_there_are():
    sensors = [ps.Sensor(0.1 * i, upper=0.01) for i in range(10)]
    response = ps.simulate(alone().problem(sensors=sensors), [1.0, 1.0], tol=1e-2)
    plt.switch_backend("Agg")
    plt.close(figure := ps.plot.overview(response))
    assert len(limit_panels(figure)) == 10


def test_a_band_of_a_hundredth_of_the_range_fills_much_of_a_strip(overview):
    (strip,) = limit_panels(overview)["band"].child_axes
    edges = [line.get_ydata()[-1] for line in strip.lines if line.get_linestyle() == "--"]
    assert np.ptp(edges) == pytest.approx(0.01)
    assert np.ptp(edges) / np.ptp(strip.get_ylim()) > 1 / 3


def test_every_axis_has_a_label_and_no_legend_lies_on_any_axes(overview):
    legends = [ax.get_legend().get_window_extent() for ax in overview.axes if ax.get_legend()]
    assert len(legends) >= 2
    for ax in (each for panel in overview.axes for each in (panel, *panel.child_axes)):
        assert ax.get_xlabel() and ax.get_ylabel()
        assert not any(legend.overlaps(ax.get_window_extent()) for legend in legends)


def disc_heaters(domain, radii):
    V = fem.functionspace(domain, ("Lagrange", 1))
    rings = {f"ring {number}": fem.Function(V) for number in range(len(radii))}
    for ring, at in zip(rings.values(), radii):
        ring.interpolate(lambda x, at=at: np.exp(-(((np.hypot(x[0], x[1]) - at) / 0.12) ** 2)))
    problem = ps.ControlProblem(V, T=1, alpha=1, controls=rings, target=1)
    return ps.solve_once(problem, grid=[0, 1], modes=1)


@pytest.mark.parametrize("view", ["plane", "solid", "face"])
def test_labels_lie_on_their_own_rings_and_apart(view):
    corners, radii = np.array([(-1, -1, 0), (1, 1, 0.1)]), (0, 0.4, 0.8, 0.8, 0)
    if view == "plane":
        domain = mesh.create_rectangle(MPI.COMM_SELF, corners[:, :2], (10, 10))
    else:
        domain = mesh.create_box(MPI.COMM_SELF, corners, (10, 10, 1))
    ax = axes(projection="3d" if view == "solid" else None)
    ps.plot.shapes(disc_heaters(domain, radii), ax, face="+z" if view == "face" else None)
    places = {text.get_text(): np.hypot(*text.get_position()) for text in ax.texts}
    assert [places[f"ring {number}"] for number in range(5)] == pytest.approx(radii, abs=0.1)
    ax.figure.canvas.draw()
    boxes = [text.get_bbox_patch().get_window_extent() for text in ax.texts]
    assert not any(one.overlaps(other) for one, other in combinations(boxes, 2))


@pytest.mark.parametrize("cell", ["tetrahedron", pytest.param("prism", marks=pytest.mark.parallel)])
def test_a_face_is_drawn_flat_with_its_own_values(comm, cell):
    box = mesh.create_box(comm, [(0, 0, 0), (1, 2, 3)], (2, 2, 2), mesh.CellType[cell])
    response = ps.simulate(ps.ControlProblem(fem.functionspace(box, ("P", 1)), T=1, source=1.0))
    faces = {"+z": (2, 3, 2), "-z": (2, 0, 2), "-x": (0, 0, 6), "+y": (1, 2, 3)}
    if cell == "tetrahedron":
        tags = mesh.meshtags(box, 2, mesh.locate_entities(box, 2, lambda x: x[0] > 0.99), 7)
        ds = ufl.Measure("ds", box, subdomain_data=tags)
        faces[ds(7)] = (0, 1, 6)
        with pytest.raises(ValueError, match="face has no facets"):
            ps.plot.field(response, 1, face=ds(8))
    with pytest.raises(ValueError, match="face must be a measure"):
        ps.plot.field(response, 1, face="top")
    for face, (axis, at, area) in faces.items():
        ax = ps.plot.field(response, 1, lambda x, t, axis=axis: x[axis], axes(), face=face)
        assert (ps.plot.field(response, 1, ax=axes(), face=face) is not None) == (comm.rank == 0)
        if comm.rank == 0:
            (colours,) = ax.collections
            corners = np.array([path.vertices[:3] for path in colours.get_paths()])
            edges = corners[:, 1:] - corners[:, :1]
            assert np.abs(np.linalg.det(edges)).sum() / 2 == pytest.approx(area)
            assert np.allclose(colours.get_array(), at)
