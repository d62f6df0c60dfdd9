"""Runs the tests marked `parallel` again on several ranks."""

import pytest
from launch import mpirun

# Three ranks show all that two do, and also an empty rank and a dof with two ghosts. Two ranks
# repeat only the tests whose subject is MPI itself.
SELECTIONS = {3: ["tests"], 2: ["tests/parallel", "tests/files/test_basis_file.py"]}


@pytest.mark.parametrize("ranks", SELECTIONS)
def test_parallel_tests_pass(ranks):
    options = ["-m", "parallel", "-q", "-x", "-p", "no:cacheprovider"]
    assert mpirun(ranks, "-m", "pytest", *SELECTIONS[ranks], *options).count(" passed") == ranks
