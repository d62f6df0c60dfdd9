"""The paper's tables as its demo prints them, and what the default scheme makes of its tests."""

import re

import pytest
from launch import EXAMPLE_RANKS, ROOT, mpirun
from paper.problems import bounded_layer, final_layer, interior_layer
from pictures import has_curves

import dolfinx_podsnap as ps

ERROR_TABLES = ("Table 1", "Table 4", "Table 5", "Table 7", "Table 8")


def read_tables(markdown):
    """``tables[title][run][column]`` is our value, followed by the printed one if there is one."""
    tables = {}
    for title, body in re.findall(r"^### (.*)\n\n((?:\|.*\n)+)", markdown, re.MULTILINE):
        head, _, *rows = ([c.strip() for c in line.split("|")[1:-1]] for line in body.splitlines())
        columns = [name.removesuffix(" (paper)") for name in head[1:]]
        tables[title.partition(":")[0] if title.startswith("Table") else title] = {
            run: {
                name: [float(number.strip("()")) for number in cell.split()]
                for name, cell in zip(columns, cells)
            }
            for run, *cells in rows
        }
    return tables


@pytest.fixture(scope="module")
def demo(tmp_path_factory):
    """What the one run of the demo printed, and the folder that it wrote."""
    folder = tmp_path_factory.mktemp("paper")
    # A second rank doubles the processor time of these 1D problems, and saves none.
    return mpirun(1, ROOT / "demos/paper_tables.py", cwd=folder), folder / "output"


@pytest.fixture(scope="module")
def tables(demo):
    return read_tables(demo[0])


def test_every_row_is_printed_once_and_saved(demo, tables):
    printed, output = demo
    assert [len(tables[f"Table {n}"]) for n in range(1, 9)] == [8, 4, 9, 5, 8, 9, 8, 8]
    assert (output / "paper_tables.md").read_text(encoding="utf-8") == printed


def test_figures_are_drawn(demo):
    both = ("adjoint", "state", "controls", "grids")
    names = {f"test{n}_{kind}" for n in (1, 2) for kind in both}
    names |= {"test1_target", "test2_basis", "test3_controls"}
    assert {path.stem for path in demo[1].glob("*.png")} == names


@pytest.mark.parametrize("column", ["η^i", "η^b"])
def test_estimators_match_print(tables, column):
    ours, printed = zip(*(row[column] for row in tables["Table 2"].values()))
    assert ours == pytest.approx(printed, rel=0.02)


def test_cost_of_test_1_matches_print(tables):
    ours, printed = zip(*(row["J"] for row in tables["Table 3"].values()))
    assert ours == pytest.approx(printed, rel=0.002)


def test_test_1_at_43_points(tables):
    assert tables["Table 1"]["adaptive 43"]["ε^u"][0] == pytest.approx(2.49e-2, rel=0.1)
    assert tables["Table 3"]["adaptive 43"]["J"][0] == pytest.approx(84.252, rel=0.002)


@pytest.mark.parametrize("title", [title for title in ERROR_TABLES if title != "Table 4"])
def test_adjoint_error_on_uniform_grids_matches_print(tables, title):
    ours, printed = zip(*(row["ε^p"] for run, row in tables[title].items() if "uniform" in run))
    assert ours == pytest.approx(printed, rel=0.01)


@pytest.mark.parametrize("title", ERROR_TABLES)
def test_no_adaptive_error_is_far_above_print(tables, title):
    rows = [row for run, row in tables[title].items() if "uniform" not in run]
    assert max(ours / printed for row in rows for ours, printed in row.values()) <= 1.15


def test_a_control_error_of_order_1e_2_needs_about_10000_uniform_steps(tables):
    errors = tables["Test 1: long uniform grids"]
    assert errors["uniform 1001"]["ε^u"][0] > 0.1 > errors["uniform 10001"]["ε^u"][0] > 0.01


@pytest.mark.parametrize("modes", [1, 2])
@pytest.mark.parametrize("control", ["coarse", "optimal"])
def test_controlled_snapshots_hardly_help(tables, control, modes):
    errors = tables["Test 1: what drives the snapshots, on 43 adaptive points"]
    for column, uncontrolled in errors[f"zero control, ℓ = {modes}"].items():
        controlled = errors[f"{control} control, ℓ = {modes}"][column]
        assert controlled == pytest.approx(uncontrolled, rel=0.01)


@pytest.mark.parametrize("test", [1, 2])
def test_coarse_and_fine_meshes_locate_the_same_grid(tables, test):
    (row,) = tables[f"Test {test}: the grid from Δx = 1/5 against that from Δx = 1/100"].values()
    assert row["points that differ"] == [0]


def test_the_recorded_tables_are_those_of_today(tables):
    shown = read_tables((ROOT / "demos/paper/tables.md").read_text(encoding="utf-8"))
    for title, rows in tables.items():
        for run, row in rows.items():
            for column, values in row.items():
                assert shown[title][run][column] == pytest.approx(values, rel=2e-3), (title, run)


@pytest.mark.parametrize("create", [final_layer, interior_layer, bounded_layer])
def test_solve_reaches_1e_6_on_at_most_55_points(create):
    test = create(cells=100, degree=3)
    solution = ps.solve(test.problem, tol=1e-6)
    assert solution.control.distance(test.control) < 1e-6
    assert len(solution.grid) <= 55  # as docs/theory/paper.md says


def test_adaptive_against_uniform_demo(tmp_path):
    printed = mpirun(EXAMPLE_RANKS, ROOT / "demos/adaptive_vs_uniform.py", cwd=tmp_path)
    fixed, chosen = read_tables(printed).values()
    (euler, _, dg2), (solved,) = fixed.values(), chosen.values()
    assert euler["adaptive"][0] < 1e-3 * euler["uniform"][0]
    assert dg2["uniform"][0] < 1e-2 * euler["uniform"][0]  # integrating the data does that much
    assert dg2["adaptive"][0] < 1e-3 * dg2["uniform"][0]
    assert max(solved["error"] + solved["bound"]) < 1e-6
    assert has_curves(tmp_path / "output/adaptive_vs_uniform.png")
