"""Fixtures for tests that run on any number of ranks, and what keeps the suite quick."""

from collections import Counter
from pathlib import Path

from mpi4py import MPI

import pytest
from dolfinx import jit
from launch import JIT_OPTIONS
from threadpoolctl import threadpool_limits

from dolfinx_podsnap._mesh.releases import RELEASE

# These are slow, beside the tests that carry the mark themselves. Each entry starts a test's id.
SLOW = (
    "demos/",
    "project/test_docs.py::test_code_blocks",
    "parallel/test_ranks",
    "nonlinear/test_nonlinear_references",
    "optimise/test_schemes.py::test_order",
    "assembly/test_spellings.py::test_random",
)
# The slowest files start first. Launches on several ranks come last, when they have the cores to
# themselves and their forms are compiled.
FIRST = ("demos/test_paper", "project/test_docs", "demos/", "bound/")
LAST = ("parallel/test_ranks",)


def pytest_configure():
    jit.DOLFINX_DEFAULT_JIT_OPTIONS.update({name: (x, "") for name, x in JIT_OPTIONS.items()})


@pytest.hookimpl(tryfirst=True)  # before -m selects
def pytest_collection_modifyitems(items):
    for item in items:
        if item.nodeid.removeprefix("tests/").startswith(SLOW):
            item.add_marker(pytest.mark.slow)
    sizes = Counter(item.path for item in items)

    def turn(item):
        places = [*enumerate(FIRST, -len(FIRST)), *enumerate(LAST, 1)]
        found = (place for place, start in places if item.nodeid.startswith(f"tests/{start}"))
        return next(found, 0), -sizes[item.path]

    items.sort(key=turn)


def pytest_runtest_setup(item):
    if RELEASE < (0, 10) and item.get_closest_marker("since_0_10"):
        pytest.skip("needs DOLFINx 0.10 or later")


@pytest.fixture(scope="session", autouse=True)
def one_thread_for_each_worker():
    with threadpool_limits(1):
        yield


@pytest.fixture
def comm():
    return MPI.COMM_WORLD


@pytest.fixture
def shared_path(tmp_path):
    """A temporary folder that is the same on every rank."""
    return Path(MPI.COMM_WORLD.bcast(str(tmp_path)))
