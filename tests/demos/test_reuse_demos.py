"""The demo that reuses one reduced model."""

import numpy as np
from launch import EXAMPLE_RANKS, ROOT, mpirun
from pictures import has_curves


def test_the_sweep_trades_tracking_error_for_effort(tmp_path):
    mpirun(EXAMPLE_RANKS, ROOT / "demos" / "alpha_sweep.py", cwd=tmp_path)
    table = np.loadtxt(tmp_path / "output" / "alpha_sweep.csv", delimiter=",", skiprows=1)
    alpha, effort, error, bound = table.T
    assert len(alpha) == 50
    assert (bound <= 1e-3 * effort).all()
    # Each optimum beats its neighbours at its own α, which pins the slope of the curve.
    slope = -np.diff(error**2) / np.diff(effort**2)
    assert ((alpha[:-1] < slope) & (slope < alpha[1:])).all()
    assert has_curves(tmp_path / "output" / "alpha_sweep.png")
