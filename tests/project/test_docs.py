"""The manual's code runs, its links lead somewhere, and every demo has a test."""

import ast
import re

import pytest
from launch import EXAMPLE_RANKS, ROOT, mpirun

import dolfinx_podsnap as ps

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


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
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_in_the_api_page():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in ps.__all__ if not re.search(rf"`(ps\.)?{name}\b", text)] == []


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
