"""The manual's code runs, its links lead somewhere, and every demo has a test."""

import ast
import inspect
import re

import pytest
from launch import EXAMPLE_RANKS, ROOT, mpirun

import dolfinx_podsnap as ps

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").rglob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S))


def examples():
    for page in filter(code_of, PAGES):
        marks = [pytest.mark.since_0_10] * ("dolfinx.io.gmsh" in code_of(page))
        yield pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", list(examples()))
def test_code_blocks_run(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(code_of(page) + "\nprint('reached the end')\n")
    ranks = 2 if page.name == "README.md" else EXAMPLE_RANKS
    assert mpirun(ranks, script, cwd=tmp_path).count("reached the end") == ranks


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files_and_headings(page):
    for name, anchor in re.findall(r"\]\((?!https?:)([^)#]*)#?([^)]*)\)", prose_of(page)):
        target = page.parent / name if name else page
        assert target.exists(), name
        assert not anchor or anchor in anchors_of(target), (name, anchor)


def prose_of(page):
    return re.sub(r"^```.*?^```", "", page.read_text(), flags=re.M | re.S)


def anchors_of(page):
    headings = re.findall(r"^#+ (.*)", prose_of(page), re.M)
    return {re.sub(r"[^\w -]", "", heading.lower()).replace(" ", "-") for heading in headings}


def test_the_contents_list_every_page():
    listed = re.findall(r"\]\((docs/[^)#]+\.md)", PAGES[0].read_text())
    assert {ROOT / name for name in listed} == set(PAGES[1:])


def test_the_pages_that_the_source_names_exist():
    sources = [*ROOT.glob("dolfinx_podsnap/**/*.py"), *ROOT.glob("demos/*.py")]
    named = {name for path in sources for name in re.findall(r"docs/\S+?\.md", path.read_text())}
    assert [name for name in named if not (ROOT / name).exists()] == []


def test_the_gallery_has_every_demo():
    text = (ROOT / "docs/gallery.md").read_text()
    assert [demo.name for demo in ROOT.glob("demos/*.py") if demo.stem not in text] == []


def test_every_public_name_is_in_the_api_page():
    text = (ROOT / "docs/reference/api.md").read_text()
    assert [name for name in ps.__all__ if not re.search(rf"`(ps\.)?{name}\b", text)] == []


def test_every_argument_is_in_the_api_page_or_among_the_problems_keywords():
    pages = ("docs/reference/api.md", "docs/guides/problem.md")
    words = set(re.findall(r"\w+", "".join((ROOT / page).read_text() for page in pages)))
    calls = [getattr(ps, name) for name in ps.__all__]
    calls = [*filter(inspect.isfunction, calls), ps.ControlProblem, ps.Sensor, ps.Region]
    calls += [ps.Plant, ps.Estimator, ps.Controller]
    assert {name for call in calls for name in inspect.signature(call).parameters} - words == set()


def nodes_in(pattern):
    sources = (path.read_text(encoding="utf-8") for path in ROOT.glob(pattern))
    return [node for source in sources for node in ast.walk(ast.parse(source))]


def test_every_demo_is_run_by_a_test_or_imported_by_another_demo():
    """A test names it in a string that is its stem or its path. A comment does not count."""
    strings = [n.value for n in nodes_in("tests/*/test_*.py") if isinstance(n, ast.Constant)]
    used = {text.removeprefix("demos/").removesuffix(".py") for text in map(str, strings)}
    for node in nodes_in("demos/*.py"):
        if isinstance(node, ast.Import | ast.ImportFrom):
            used |= {getattr(node, "module", None), *(alias.name for alias in node.names)}
    assert [demo.name for demo in ROOT.glob("demos/*.py") if demo.stem not in used] == []
