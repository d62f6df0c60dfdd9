"""Runs the tests marked `parallel` again on 2 and 3 ranks."""

import pytest
from launch import mpirun


@pytest.mark.parametrize("ranks", [2, 3])
def test_parallel_tests_pass(ranks):
    arguments = ["-m", "pytest", "-m", "parallel", "-q", "-x", "-p", "no:cacheprovider"]
    assert mpirun(ranks, *arguments).count(" passed") == ranks
