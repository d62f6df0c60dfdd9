"""The default demo plans a least time within its limits."""

import re

import numpy as np
from launch import EXAMPLE_RANKS, ROOT, mpirun
from pictures import has_curves


def test_the_wafer_is_baked_within_its_limits(tmp_path):
    printed = mpirun(EXAMPLE_RANKS, ROOT / "demos/wafer_bake.py", 14, cwd=tmp_path)
    # At the limit of 1.3 K/s, the 109 K take 84 s.
    assert 85 <= float(re.search(r"least time +(\d+)", printed)[1]) <= 95
    margins = [float(x) for x in re.findall(r"wafer\.\S+ [<>]= \S+ +(\S+)", printed)]
    assert len(margins) == 4 and min(margins) >= 0 and max(margins) <= 0.05
    table = np.loadtxt(tmp_path / "output/wafer_bake.csv", delimiter=",", skiprows=1)
    assert table[:, 0].tolist() == list(range(0, 150, 5))
    assert table.shape == (30, 6) and table[:, 1:].min() >= 0 and table[:, 1:].max() <= 400
    assert has_curves(tmp_path / "output/wafer_bake.png")
