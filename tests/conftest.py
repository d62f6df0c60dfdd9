"""Fixtures for tests that run on any number of ranks, and what keeps the suite quick."""

from collections import Counter
from pathlib import Path

from mpi4py import MPI

import pytest
from dolfinx import jit
from launch import JIT_OPTIONS
from threadpoolctl import threadpool_limits

# These few tests take the longest. Started last, they would leave the other workers idle.
FIRST = ("parallel/test_ranks.py", "demos/", "project/test_docs.py", "bound/")


def pytest_configure():
    jit.DOLFINX_DEFAULT_JIT_OPTIONS.update({name: (x, "") for name, x in JIT_OPTIONS.items()})


def pytest_collection_modifyitems(items):
    sizes = Counter(item.path for item in items)

    def turn(item):
        early = [item.nodeid.startswith(f"tests/{start}") for start in FIRST]
        return [*early, True].index(True), -sizes[item.path]

    items.sort(key=turn)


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
