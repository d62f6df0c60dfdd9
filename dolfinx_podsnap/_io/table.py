"""Controls and readings as a CSV table."""

from __future__ import annotations

import re
from typing import Any

import numpy as np

from .._dense.model.layout import distinct_names
from .._dense.model.readout import Readout
from .._dense.time.grids import bisect
from .._dense.time.piecewise import merge
from .atomic import FilePath, replacing
from .times import read_output_times

# Where a spreadsheet would begin a formula: in any cell, also if it splits at semicolons or tabs.
_FORMULA = re.compile(r'(?:^|(?<=[;\t\r\n]))(?=[\s"]*[-=+@])')


def write_table(
    run: Readout, grid: np.ndarray, path: FilePath, times: Any, with_readings: bool
) -> None:
    """Write the time, the controls and perhaps the readings, with all their digits."""
    control, layout = run.control, run.task.layout
    if times is None:
        times = merge(control.function.breaks, grid)
        for _ in range(2):  # the columns are curved between these times
            times = bisect(times, np.arange(len(times) - 1))
    times = read_output_times(times, grid)
    names, columns = ["t", *layout.control_names(control.bounds.size)], [times, control(times)]
    if with_readings:
        names, columns = [*names, *layout.sensors], [*columns, run.sensors(times)]
    with replacing(path) as file:
        for row in [map(_cell, distinct_names(names)), *np.column_stack(columns).tolist()]:
            file.write(f"{','.join(map(str, row))}\n".encode())


def _cell(name: str) -> str:
    text = _FORMULA.sub("'", name)
    is_plain = text == text.strip() and not re.search(r'[,;"\t\r\n]', text)
    return text if is_plain else '"{}"'.format(text.replace('"', '""'))
