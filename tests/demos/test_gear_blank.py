"""The nonlinear demo, on a coarse mesh."""

import re

import pytest
from launch import EXAMPLE_RANKS, ROOT, mpirun
from pictures import has_curves


@pytest.mark.since_0_10
def test_gear_blank_reaches_its_temperature_and_keeps_its_ceiling_to_limit_tol(tmp_path):
    pytest.importorskip("gmsh")
    arguments = "--size", "0.02", "--tol", "0.08", "--limit-tol", "0.01"
    printed = mpirun(EXAMPLE_RANKS, ROOT / "demos/gear_blank.py", *arguments, cwd=tmp_path)
    hottest, mean = map(float, re.findall(r"point (\S+) K, final mean (\S+) K", printed)[0])
    assert hottest == pytest.approx(1200, abs=0.01 * (1200 - 293))
    assert mean == pytest.approx(1150, abs=40)
    assert "error estimate" in printed and "upper: binds" in printed
    assert has_curves(tmp_path / "output/gear_blank.png")
