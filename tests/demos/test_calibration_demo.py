"""The demo that calibrates a part on a log of its own."""

import re

from launch import EXAMPLE_RANKS, ROOT, mpirun
from pictures import has_curves


def test_the_truth_lies_within_the_errors(tmp_path):
    printed = mpirun(EXAMPLE_RANKS, ROOT / "demos" / "calibration.py", cwd=tmp_path)
    for name, truth in {"film": 25.0, "pad": 0.4, "efficiency": 0.85}.items():
        value, error = map(float, re.search(rf"{name} +(\S+) ± (\S+)", printed).groups())
        assert abs(value - truth) < 3 * error < 0.1 * truth
    assert has_curves(tmp_path / "output" / "calibration.png")
