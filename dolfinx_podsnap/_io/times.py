"""The times at which the user wants a result written."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._dense.time.grids import read_times
from .._util import checks


def read_output_times(times: Any, grid: np.ndarray) -> np.ndarray:
    """Check that ``times`` is one time or increasing times, on the interval of ``grid``."""
    chosen = np.atleast_1d(checks.real_array("times", times))
    if chosen.ndim != 1 or len(chosen) == 0:
        raise ValueError("times must be one time or a list of times.")
    return read_times(chosen if len(chosen) == 1 else checks.increasing("times", chosen), grid)
