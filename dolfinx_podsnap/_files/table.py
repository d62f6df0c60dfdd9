"""The control as a CSV table."""

from __future__ import annotations

from typing import Any

import numpy as np

from .._constraints.bounds import Bounded
from .._time.grids import bisect
from .atomic import FilePath, replacing
from .times import read_output_times


def write_control(control: Bounded, grid: np.ndarray, path: FilePath, times: Any) -> None:
    """Write the columns ``t, u_1, ..., u_m``, with the digits that restore each float."""
    if times is None:
        times = control.function.breaks
        for _ in range(2):  # the control is curved between its breaks
            times = bisect(times, np.arange(len(times) - 1))
    times = read_output_times(times, grid)
    values = control(times)
    header = ["t", *(f"u_{i + 1}" for i in range(values.shape[1]))]
    with replacing(path) as file:
        for row in [header, *np.column_stack([times, values]).tolist()]:
            file.write(f"{','.join(map(str, row))}\n".encode())
