"""The demo that goes from a log to exported code, around a plain DOLFINx time loop."""

import re

import numpy as np
import pytest
from fmpy.validation import validate_fmu
from launch import EXAMPLE_RANKS, ROOT, mpirun
from pictures import has_curves


@pytest.mark.since_0_10
def test_the_controller_holds_the_hot_plate_better_than_tuned_pi_loops(tmp_path):
    pytest.importorskip("gmsh")
    printed = mpirun(EXAMPLE_RANKS, ROOT / "demos" / "closed_loop.py", "16", cwd=tmp_path)
    assert float(re.search(r"film +(\S+)", printed)[1]) == pytest.approx(15, rel=0.01)
    ours, loops = (
        np.array(re.findall(r"[\d.]+", re.search(rf"^{label}(.*)", printed, re.M)[1]), dtype=float)
        for label in ("controller", "PI loops")
    )
    assert np.all(ours[:4] < loops[:4]), "Settling and overshoot, after the ramp and the wafer."
    assert ours[4] < 0.02, "The offset is lost in noise of 0.05 K."

    output = tmp_path / "output"
    watts = np.loadtxt(output / "closed_loop.csv", delimiter=",", skiprows=1)[:, 1:]
    assert 0 <= watts.min() <= watts.max() <= 400
    assert watts.sum(axis=1).max() == pytest.approx(1000, abs=1e-9)
    assert np.abs(np.diff(watts, axis=0)).max() == pytest.approx(50, abs=1e-9)
    assert validate_fmu(str(output / "hot_plate_controller.fmu")) == []
    assert has_curves(output / "closed_loop.png")
