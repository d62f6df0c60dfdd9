"""The files that describe an installation agree with each other and with the code."""

import ast
import re
import sys
import tomllib

import pytest
from launch import ROOT
from packaging.requirements import Requirement

import dolfinx_podsnap as ps

PROJECT = tomllib.loads((ROOT / "pyproject.toml").read_text())["project"]
STACK = {"basix", "dolfinx", "ffcx", "mpi4py", "petsc4py", "slepc4py", "ufl"}
CONDA_NAMES = {
    "basix": "fenics-basix",
    "dolfinx": "fenics-dolfinx",
    "ffcx": "fenics-ffcx",
    "gmsh": "python-gmsh",
    "matplotlib": "matplotlib-base",
    "ufl": "fenics-ufl",
}


def required(*extras):
    lines = [line for extra in extras for line in PROJECT["optional-dependencies"][extra]]
    requirements = map(Requirement, PROJECT["dependencies"] + lines)
    return {r.name: r.specifier for r in requirements if r.name != PROJECT["name"]}


def imported_by_the_package():
    modules = set()
    for path in (ROOT / "dolfinx_podsnap").rglob("*.py"):
        for node in ast.walk(ast.parse(path.read_text(encoding="utf-8"))):
            if isinstance(node, ast.Import):
                modules.update(alias.name for alias in node.names)
            elif isinstance(node, ast.ImportFrom) and node.level == 0:
                modules.add(node.module)
    return {module.partition(".")[0] for module in modules} - sys.stdlib_module_names


@pytest.fixture
def conda():
    """The version constraint of each package in environment.yml."""
    _, dependencies = (ROOT / "environment.yml").read_text().split("\ndependencies:\n")
    return dict(re.findall(r"^ +- ([\w-]+)(\S*)", dependencies, re.MULTILINE))


@pytest.fixture
def pins():
    lines = (ROOT / "docker/requirements.txt").read_text().splitlines()
    return dict(line.split("==") for line in lines if not line.startswith("#"))


def test_the_package_declares_what_it_imports_besides_the_stack():
    assert imported_by_the_package() - STACK == required("plot").keys()


def test_a_plain_install_brings_no_second_stack():
    assert required().keys().isdisjoint(STACK | {"dolfinx-solver-real", "fenics-dolfinx", "mpich"})


def test_the_pins_of_the_image_satisfy_the_project(pins):
    for name, versions in required("wheels", "plot", "gmsh").items():
        assert pins[name] in versions, name


def test_conda_provides_what_the_package_imports(conda):
    assert {CONDA_NAMES.get(name, name) for name in imported_by_the_package()} <= conda.keys()


def test_conda_asks_for_the_versions_of_the_project(conda):
    for name, versions in required("plot", "gmsh", "test").items():
        assert conda[CONDA_NAMES.get(name, name)] == str(versions), name


def test_conda_and_the_image_hold_the_same_dolfinx(conda, pins):
    assert pins["dolfinx-solver-real"].startswith(conda["fenics-dolfinx"].lstrip("=") + ".")


def test_the_versions_agree():
    citation = (ROOT / "CITATION.cff").read_text(encoding="utf-8")
    cited = re.search(r"^version: (.+)$", citation, re.MULTILINE)[1]
    assert ps.__version__ == PROJECT["version"] == cited
