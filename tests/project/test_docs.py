"""The manual's code runs, its links lead somewhere, and every demo has a test."""

import re

import pytest
from launch import ROOT, mpirun

import dolfinx_podsnap as ps

PAGES = [ROOT / "README.md", *sorted((ROOT / "docs").glob("*.md"))]


def code_of(page):
    return "\n".join(re.findall(r"^```python\n(.*?)^```", page.read_text(), re.M | re.S))


def examples():
    for page in filter(code_of, PAGES):
        marks = [pytest.mark.since_0_10] * ("dolfinx.io.gmsh" in code_of(page))
        yield pytest.param(page, id=page.name, marks=marks)


@pytest.mark.parametrize("page", list(examples()))
def test_code_blocks_run_on_two_ranks(page, tmp_path):
    script = tmp_path / "page.py"
    script.write_text(code_of(page) + "\nprint('reached the end')\n")
    assert mpirun(2, script, cwd=tmp_path).count("reached the end") == 2


@pytest.mark.parametrize("page", PAGES, ids=lambda page: page.name)
def test_links_lead_to_files(page):
    targets = re.findall(r"\]\((?!https?:|#)([^)#]+)", page.read_text())
    assert [target for target in targets if not (page.parent / target).exists()] == []


def test_every_public_name_is_in_the_api_page():
    text = (ROOT / "docs/api.md").read_text()
    assert [name for name in ps.__all__ if f"`{name}" not in text] == []


def test_every_demo_is_run_by_a_test_or_used_by_another_demo():
    others = [*ROOT.glob("tests/*/test_*.py"), *ROOT.glob("demos/*.py")]
    for demo in ROOT.glob("demos/*.py"):
        assert any(demo.stem in path.read_text() for path in others if path != demo), demo.name
