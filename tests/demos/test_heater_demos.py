"""The demo of four heaters, in 2D and 3D."""

import re

import pytest
from launch import EXAMPLE_RANKS, ROOT, mpirun
from pictures import has_curves


@pytest.mark.parametrize("arguments", [[], ["--cube"]], ids=["square", "cube"])
def test_demo_meets_its_tolerance_with_both_bounds_active(arguments, tmp_path):
    printed = mpirun(EXAMPLE_RANKS, ROOT / "demos/four_heaters.py", *arguments, cwd=tmp_path)
    (relative_bound,) = re.findall(r"\((\S+) of \|u\|\)", printed)
    assert float(relative_bound) <= 1e-4
    (shares,) = re.findall(r"lower (\d+)%, upper (\d+)%", printed)
    assert all(int(share) > 0 for share in shares)
    assert has_curves(tmp_path / "output/four_heaters.png")
