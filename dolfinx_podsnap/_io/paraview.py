"""Writes the state, the adjoint, the target and the modes for ParaView."""

from __future__ import annotations

from collections.abc import Callable, Iterable
from pathlib import Path
from typing import Any

from mpi4py import MPI  # noqa: F401

import numpy as np
from dolfinx import fem

from .._mesh.parallel.ranks import on_root, same_on_all_ranks
from .atomic import FilePath, read_path
from .times import read_output_times
from .vtk import GridWriter, write_collection

# By default at most this many times are written, as an adaptive grid may have thousands.
_MOST_FRAMES = 101


def write_fields(
    space: fem.FunctionSpace,
    path: FilePath,
    times: Any,
    grid: np.ndarray,
    frame: Callable[[float], list[fem.Function]],
    modes: Iterable[fem.Function] | None,
) -> None:
    """Write ``NAME.pvd``, ``NAME_modes.pvtu``, and their data in ``NAME_data/``. Collective.

    ``frame`` gives the fields at one time. Without ``times``, points of ``grid`` are taken.
    """
    comm = space.mesh.comm
    if times is None:
        frames = np.linspace(0, len(grid) - 1, min(len(grid), _MOST_FRAMES))
        times = grid[frames.round().astype(int)]
    index, times = same_on_all_ranks(
        comm, lambda: (_index_path(path), read_output_times(times, grid)), "times"
    )
    folder = index.with_name(f"{index.stem}_data")
    # Should this call fail, the index must not show old and new steps as one solution.
    on_root(comm, lambda: write_collection(index, {}))

    writer = GridWriter(space, folder)
    steps = {t: folder / f"step_{number:04d}.pvtu" for number, t in enumerate(times.tolist())}
    for t, step in steps.items():
        writer.write(step, frame(t))
    if modes is not None:
        writer.write(index.with_name(f"{index.stem}_modes.pvtu"), modes)
    on_root(comm, lambda: write_collection(index, steps))


def _index_path(path: FilePath) -> Path:
    index = read_path(path)
    if index.suffix != ".pvd":
        raise ValueError(f"path must end in .pvd, by which ParaView knows the format: not {path}.")
    return index
