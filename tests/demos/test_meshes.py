"""The demos that use Gmsh, and the reader that lets them take a mesh of the user's."""

import codecs
import re

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import EXAMPLE_RANKS, ROOT, mpirun
from pictures import has_curves

import dolfinx_podsnap as ps

try:
    import gmsh
    from dolfinx.io.gmsh import read_from_msh
except (ImportError, OSError) as error:
    pytest.skip(f"Gmsh cannot be imported: {error}", allow_module_level=True)


@pytest.fixture
def ring_file(tmp_path):
    """An unstructured ring of 0.1 m, with a physical group on each of its two walls."""
    gmsh.initialize()
    occ = gmsh.model.occ
    ring = occ.cut(*([(2, occ.addDisk(0, 0, 0, r, r))] for r in (0.05, 0.02)))[0]
    occ.synchronize()
    gmsh.model.addPhysicalGroup(2, [ring[0][1]], name="steel")
    for number, (_, curve) in enumerate(gmsh.model.getEntities(1), start=1):
        gmsh.model.addPhysicalGroup(1, [curve], tag=10 + number, name=f"wall_{number}")
    gmsh.option.setNumber("Mesh.MeshSizeMax", 0.01)
    gmsh.model.mesh.generate(2)
    gmsh.write(str(tmp_path / "ring.msh"))
    gmsh.finalize()
    return tmp_path / "ring.msh"


def test_on_an_unstructured_mesh_the_optimum_is_within_its_bound_of_the_full_one(ring_file):
    data = read_from_msh(ring_file, MPI.COMM_SELF, gdim=2)
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    y, v = ufl.TrialFunction(V), ufl.TestFunction(V)
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    problem = ps.ControlProblem(
        V,
        T=300,
        alpha=1e-13,
        initial=293,
        mass=3.6e6 * y * v * ufl.dx,
        stiffness=45 * ufl.dot(ufl.grad(y), ufl.grad(v)) * ufl.dx,
        controls=[v * ds(11), v * ds(12)],
        target=ps.TimeSeries([0, 300], [293, 350]),
    )
    solution = ps.solve(problem, tol=1e-3)
    finer = np.union1d(solution.grid, (solution.grid[1:] + solution.grid[:-1]) / 2)
    error = solution.control.distance(ps.solve_full(problem, grid=finer).control)
    assert error <= solution.error_bound <= 1e-3 * solution.control.norm


def run_steel_profile(folder, *arguments):
    printed = mpirun(EXAMPLE_RANKS, ROOT / "demos/steel_profile.py", *arguments, cwd=folder)
    controls = np.loadtxt(folder / "output/steel_profile.csv", delimiter=",", skiprows=1)[:, 1:]
    limit = 1e3 * float(re.search(r"limit (\S+) kW", printed)[1])
    assert [controls.min(), controls.max()] == pytest.approx([0, limit], abs=1e-6)
    coldest, hottest = map(float, re.search(r"temperature: (\S+) to (\S+)", printed).groups())
    assert coldest < 500 and abs(hottest - 500) < 0.1 * 400  # of the drop that is asked for
    assert (folder / "output/steel_profile.pvd").is_file()
    assert has_curves(folder / "output/steel_profile.png")
    return dict(zip(re.findall(r"spray (\S+):", printed), controls.mean(axis=0), strict=True))


def test_steel_profile_sprays_the_head_harder_than_the_web(tmp_path):
    sprays = run_steel_profile(tmp_path)
    assert list(sprays) == ["base", "foot", "web", "head"]
    assert sprays["head"] > sprays["web"]


def test_steel_profile_takes_a_file(ring_file):
    assert list(run_steel_profile(ring_file.parent, ring_file)) == ["wall_1", "wall_2"]


def test_warm_up_meets_its_ceiling_and_its_budget(tmp_path):
    printed = mpirun(2, ROOT / "demos/warm_up.py", 6, cwd=tmp_path)
    hottest, proven = map(float, re.search(r"hottest: (\S+) K.* at most (\S+)", printed).groups())
    assert 449.9 < hottest <= proven < 450.2
    assert "most power: 2000.0 W" in printed and printed.count("binds for") == 2
    assert has_curves(tmp_path / "output/warm_up.png")


def test_mould_follows_its_schedule_better_than_plain_platens(tmp_path):
    printed = mpirun(EXAMPLE_RANKS, ROOT / "demos/mould.py", "--size", "0.014", cwd=tmp_path)
    plain, optimal = map(float, re.findall(r"miss in K: core ([\d.]+)", printed))
    assert optimal < plain / 3
    table = np.genfromtxt(tmp_path / "output/mould.csv", delimiter=",", names=True)
    assert table.dtype.names == ("t", "lower_platen", "upper_platen", "core", "rim", "steel")
    assert (table["upper_platen"].min(), table["upper_platen"].max()) == (20, 190)
    assert np.interp(2900, table["t"], table["core"]) == pytest.approx(165, abs=1)
    assert has_curves(tmp_path / "output/mould.png")


SQUARE = """$MeshFormat
2.2 0 8
$EndMeshFormat
$Nodes
4
1 0 0 0
2 2 0 0
3 2 1 0
9 0 1 0
$EndNodes
$Elements
4
1 1 2 1 1 1 2
2 1 2 2 2 2 3
3 2 2 0 1 1 2 3
4 2 2 0 1 1 3 9
$EndElements
"""


@pytest.fixture
def load(tmp_path):
    from helpers.gmsh_meshes import generate, read

    def load(content):
        (tmp_path / "part.msh").write_bytes(content)
        return generate(lambda: read(str(tmp_path / "part.msh")))

    yield load
    if gmsh.isInitialized():
        gmsh.finalize()


def test_file_with_a_byte_order_mark_gaps_no_names_and_untagged_cells(load):
    data, _, walls = load(codecs.BOM_UTF8 + SQUARE.encode())
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    lengths = [fem.assemble_scalar(fem.form(1 * ds(tag))) for tag in walls.values()]
    assert lengths == pytest.approx([2, 1])


@pytest.mark.parametrize(
    ("text", "cause"),
    [
        ("Point(1) = {0, 0, 0};", "no Gmsh mesh"),
        (SQUARE[:-30], "cut short"),
        (SQUARE.replace("1 3 9", "1 3 8"), "cannot read .*part.msh"),
        (SQUARE.replace("3 2 1 0", "3 2 1 1"), "not flat"),
        (SQUARE.replace("4 2 2 0 1 1 3 9", "4 3 2 0 1 1 2 3 9"), "mixes"),
        (SQUARE.replace("2 1 2 2 2 2 3", "2 1 2 2 1 1 2"), "overlap"),
        (SQUARE.replace("4\n1 1 2", "2\n1 1 2").split("3 2 2")[0] + "$EndElements\n", "no cells"),
    ],
    ids=lambda value: value if len(value) < 15 else "",
)
def test_unsuitable_file_is_refused_with_the_reason(load, text, cause):
    with pytest.raises(SystemExit, match=cause):
        load(text.encode())
