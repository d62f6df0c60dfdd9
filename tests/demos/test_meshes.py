"""Meshes that other people made, and the demos that use Gmsh.

The meshes are not in the repository; PODSNAP_MESHES names their folder. The annulus and the beams
are scikit-fem's examples. The rail and its decay rates are from the steel-profile benchmark of
M-M.E.S.S., by Saak, Köhler, Benner and others.
"""

import codecs
import os
import re
from pathlib import Path

from mpi4py import MPI

import numpy as np
import pytest
import ufl
from dolfinx import fem
from launch import ROOT, mpirun
from scipy.linalg import eigvalsh

import dolfinx_podsnap as ps
from dolfinx_podsnap._api.objects.problem import statement_of
from dolfinx_podsnap._mesh.loads.operators import assemble
from dolfinx_podsnap._mesh.parallel.workspace import workspace

try:
    import gmsh
    from dolfinx.io.gmsh import read_from_msh
except (ImportError, OSError) as error:
    pytest.skip(f"Gmsh cannot be imported: {error}", allow_module_level=True)


def mesh_file(name):
    if not (folder := os.environ.get("PODSNAP_MESHES")):
        pytest.skip(f"PODSNAP_MESHES does not name the folder of {name}.")
    return Path(folder).resolve() / name


def opened(name, comm, dim):
    data = read_from_msh(mesh_file(name), comm, gdim=dim)
    V = fem.functionspace(data.mesh, ("Lagrange", 1))
    ds = ufl.Measure("ds", data.mesh, subdomain_data=data.facet_tags)
    return V, ufl.TrialFunction(V), ufl.TestFunction(V), ds


def held(V, ds, tag, value):
    tags = ds.subdomain_data()
    return [fem.dirichletbc(value, fem.locate_dofs_topological(V, tags.dim, tags.find(tag)), V)]


def rail(comm):
    V, u, v, ds = opened("rail_2d_v22.msh", comm, 2)
    sprayed = tuple(range(1, 8))
    conduction = 26.4 * ufl.dot(ufl.grad(u), ufl.grad(v)) * ufl.dx
    return V, {
        "T": 4500,
        "alpha": 1e-4,
        "mass": 7620.0 * 654.0 * u * v * ufl.dx,
        "stiffness": conduction + 7.0164 * u * v * ds(sprayed),
        "controls": [7.0164 * v * ds(tag) for tag in sprayed],
        "initial": 1000.0,
        "target": [(lambda t: 1000 - t / 150, 1.0)],
    }


def annulus(comm):
    V, _, v, ds = opened("annulus_2d_v41.msh", comm, 2)
    walls = {"bcs": held(V, ds, 7, 1.0), "controls": [v * ds(8)]}
    return V, {"T": 1, "alpha": 1e-3, "target": [(lambda t: 1 + t, 1.0)], **walls}


def beams(comm):
    V, _, v, ds = opened("beams_3d_v22.msh", comm, 3)
    walls = {"bcs": held(V, ds, 1, 0.0), "controls": [1.0, v * ufl.ds]}
    return V, {"T": 1, "alpha": 1e-2, "target": [(np.sin, 1.0)], **walls}


@pytest.mark.parallel
@pytest.mark.parametrize("state", [rail, annulus, beams])
def test_reduced_optimum_is_within_its_bound_of_the_full_one(comm, state):
    if comm.size > 2:
        pytest.skip("Two ranks are enough for these.")
    V, arguments = state(comm)
    solution = ps.solve(ps.ControlProblem(V, **arguments), tol=1e-3)
    assert solution.error_bound <= 1e-3 * solution.control.norm

    V, arguments = state(MPI.COMM_SELF)
    finer = np.union1d(solution.grid, (solution.grid[1:] + solution.grid[:-1]) / 2)
    full = ps.solve_full(ps.ControlProblem(V, **arguments), grid=finer)
    t, step = np.linspace(0, arguments["T"], 20_000, retstep=True)
    error = np.sqrt(step) * np.linalg.norm(solution.control(t) - full.control(t))
    assert error <= solution.error_bound


def test_decay_rates_of_the_rail():
    V, arguments = rail(MPI.COMM_SELF)
    with workspace(MPI.COMM_SELF) as work:
        operators = assemble(statement_of(ps.ControlProblem(V, **arguments)), work)
        rates = eigvalsh(operators.matrices.stiffness[:, :], operators.matrices.mass[:, :])
    assert rates[:3] == pytest.approx([1.062585e-5, 1.931343e-5, 7.687329e-5], rel=5e-7)


def run_steel_profile(folder, *arguments):
    printed = mpirun(2, ROOT / "demos/steel_profile.py", *arguments, cwd=folder)
    controls = np.loadtxt(folder / "output/steel_profile.csv", delimiter=",", skiprows=1)[:, 1:]
    limit = 1e3 * float(re.search(r"limit (\S+) kW", printed)[1])
    assert [controls.min(), controls.max()] == pytest.approx([0, limit], abs=1e-6)
    coldest, hottest = map(float, re.search(r"temperature: (\S+) to (\S+)", printed).groups())
    assert coldest < 500 < hottest
    assert (folder / "output/steel_profile.pvd").is_file()
    return dict(zip(re.findall(r"spray (\S+):", printed), controls.mean(axis=0), strict=True))


def test_steel_profile_sprays_the_head_harder_than_the_web(tmp_path):
    sprays = run_steel_profile(tmp_path)
    assert list(sprays) == ["base", "foot", "web", "head"]
    assert sprays["head"] > sprays["web"]


def test_steel_profile_takes_a_file(tmp_path):
    sprays = run_steel_profile(tmp_path, mesh_file("rail_2d_v22.msh"))
    assert list(sprays) == [f"gamma_{k}" for k in range(7)]


def test_warm_up_meets_its_ceiling_and_its_budget(tmp_path):
    printed = mpirun(2, ROOT / "demos/warm_up.py", 6, cwd=tmp_path)
    hottest, proven = map(float, re.search(r"hottest: (\S+) K.* at most (\S+)", printed).groups())
    assert 449.9 < hottest <= proven < 450.2
    assert "most power: 2000.0 W" in printed and printed.count("binds for") == 2
    assert (tmp_path / "output/warm_up.png").is_file()


def test_two_materials_follows_its_schedule(tmp_path):
    printed = mpirun(2, ROOT / "demos/two_materials.py", cwd=tmp_path)
    _, wanted, sensor, *watts = np.loadtxt(printed.splitlines()[-11:]).T
    assert np.abs(sensor - wanted).max() < 0.1 * np.ptp(wanted)
    assert np.min(watts) == 0
    assert (np.max(watts, axis=1) <= [50, 5]).all()
    assert (tmp_path / "output/two_materials.pvd").is_file()


def test_mould_follows_its_schedule_better_than_plain_platens(tmp_path):
    printed = mpirun(2, ROOT / "demos/mould.py", "--size", "0.014", cwd=tmp_path)
    plain, optimal = map(float, re.findall(r"miss in K: core ([\d.]+)", printed))
    assert optimal < plain / 3
    table = np.genfromtxt(tmp_path / "output/mould.csv", delimiter=",", names=True)
    assert table.dtype.names == ("t", "lower_platen", "upper_platen", "core", "rim", "steel")
    assert (table["upper_platen"].min(), table["upper_platen"].max()) == (20, 190)
    assert np.interp(2900, table["t"], table["core"]) == pytest.approx(165, abs=1)
    assert (tmp_path / "output/mould.png").is_file()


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


@pytest.mark.parametrize(
    "content",
    [codecs.BOM_UTF8 + SQUARE.encode(), SQUARE.replace("\n", "\r").encode("utf-16")],
    ids=["mark", "utf-16"],
)
def test_file_with_gaps_no_names_and_untagged_cells(load, content):
    data, _, walls = load(content)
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
