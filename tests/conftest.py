"""Fixtures for tests that run on any number of ranks, and what keeps the suite quick."""

from collections import Counter
from pathlib import Path

from mpi4py import MPI

import pytest
from dolfinx import jit
from launch import JIT_OPTIONS
from threadpoolctl import threadpool_limits

from dolfinx_podsnap._mesh.releases import RELEASE

# The slowest files start first. Those that launch ranks come last, when they have the cores to
# themselves and most of their forms are compiled.
FIRST = ("demos/test_paper", "bound/")
LAST = ("richer/", "parallel/test_faults", "demos/", "project/test_docs", "parallel/test_ranks")


def pytest_configure():
    jit.DOLFINX_DEFAULT_JIT_OPTIONS.update({name: (x, "") for name, x in JIT_OPTIONS.items()})


def pytest_collection_modifyitems(items):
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
