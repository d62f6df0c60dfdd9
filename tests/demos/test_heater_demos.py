"""The 2D and 3D demos, on two ranks."""

import re

import pytest
from launch import ROOT, mpirun
from matplotlib.image import imread


@pytest.mark.parametrize("name", ["heaters_2d", "heaters_3d"])
def test_demo_meets_its_tolerance_with_both_bounds_active(name, tmp_path):
    printed = mpirun(2, ROOT / f"demos/{name}.py", cwd=tmp_path)
    (relative_bound,) = re.findall(r"\((\S+) of \|u\|\)", printed)
    assert float(relative_bound) <= 1e-4
    (shares,) = re.findall(r"lower (\d+)%, upper (\d+)%", printed)
    assert all(int(share) > 0 for share in shares)
    assert imread(tmp_path / f"output/{name}.png").std() > 0
