"""The 2D and 3D demos."""

import re

import pytest
from launch import EXAMPLE_RANKS, ROOT, mpirun
from pictures import has_curves


@pytest.mark.parametrize("name", ["heaters_2d", "heaters_3d"])
def test_demo_meets_its_tolerance_with_both_bounds_active(name, tmp_path):
    printed = mpirun(EXAMPLE_RANKS, ROOT / f"demos/{name}.py", cwd=tmp_path)
    (relative_bound,) = re.findall(r"\((\S+) of \|u\|\)", printed)
    assert float(relative_bound) <= 1e-4
    (shares,) = re.findall(r"lower (\d+)%, upper (\d+)%", printed)
    assert all(int(share) > 0 for share in shares)
    assert has_curves(tmp_path / f"output/{name}.png")
