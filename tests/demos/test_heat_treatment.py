"""The planned heat treatment, on a coarse mesh."""

import re

import numpy as np
import pytest
from launch import EXAMPLE_RANKS, ROOT, mpirun
from pictures import has_curves

DEMO = ROOT / "demos/heat_treatment.py"
pytestmark = pytest.mark.since_0_10


def test_the_die_is_soaked_with_more_energy_than_its_enthalpy(tmp_path):
    """The steel takes up 590 kJ/kg on the way to 1113 K, which is 6.2 kWh for its 38 kg."""
    pytest.importorskip("gmsh")
    printed = mpirun(EXAMPLE_RANKS, DEMO, "--size", "0.035", cwd=tmp_path)
    assert 6.2 < float(re.findall(r"(\S+) kWh", printed)[0]) < 12
    table = np.loadtxt(tmp_path / "output/heat_treatment.csv", delimiter=",", skiprows=1)
    assert table[table[:, 0] >= 9000, -1].min() >= 1113
    assert has_curves(tmp_path / "output/heat_treatment.png")


def test_half_the_time_is_refused(tmp_path):
    pytest.importorskip("gmsh")
    printed = mpirun(EXAMPLE_RANKS, DEMO, "--size", "0.035", "--hours", "1.5", cwd=tmp_path)
    assert re.search(r"No table keeps .*core >= 1113.*surface.max - core <= 50", printed)
