"""What a run tells about itself: time by stage, counts of work, and progress."""

from __future__ import annotations

import logging
import os
import sys
import time
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

logger = logging.getLogger("dolfinx_podsnap")


class Report:
    """Collects timings and counts, and shows progress.

    Args:
        progress: True or False forces progress on or off. None shows it in a terminal only,
            once the run has lasted a second.
        speaks: False on every rank but the first.
    """

    def __init__(self, progress: bool | None = None, speaks: bool = True) -> None:
        if progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {progress!r}.")
        self.timings: dict[str, float] = {}
        self.counts = {"setups": 0, "solves": 0, "assemblies": 0, "iterations": 0}
        self._progress, self._speaks = progress, speaks
        self._started = self._lap = time.perf_counter()
        self._open: list[str] = []

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Charge the time spent inside to ``name``, less that of the stages nested in it."""
        self._charge()
        self._open.append(name)
        try:
            yield
        finally:
            self._charge()
            self._open.pop()

    def _charge(self) -> None:
        now = time.perf_counter()
        if self._open:
            name = self._open[-1]
            self.timings[name] = self.timings.get(name, 0.0) + now - self._lap
        self._lap = now

    def say(self, message: str) -> None:
        if not self._speaks:
            return
        logger.info(message)
        elapsed = time.perf_counter() - self._started
        if self._progress or (self._progress is None and elapsed > 1 and _in_terminal()):
            print(f"[{elapsed:6.1f} s] {message}", file=sys.stderr, flush=True)


def world_rank() -> int:
    """This process's rank if it has started MPI, which a loaded model does not need; or else 0."""
    mpi = sys.modules.get("mpi4py.MPI")
    return mpi.COMM_WORLD.rank if mpi and mpi.Is_initialized() and not mpi.Is_finalized() else 0


def _in_terminal() -> bool:
    """Whether standard error ends in a terminal.

    mpirun gives each rank a pipe, wherever its own output goes. Linux can tell where that is.
    """
    with suppress(AttributeError, OSError, ValueError):  # no stream, or no /proc
        if sys.stderr.isatty():
            return True
        if not os.readlink(f"/proc/self/fd/{sys.stderr.fileno()}").startswith("pipe:"):
            return False
        parent = Path(f"/proc/{os.getppid()}")
        if (parent / "comm").read_text().startswith("hydra_pmi_proxy"):  # MPICH's go-between
            parent = Path("/proc", (parent / "stat").read_text().split()[3])
        if (parent / "comm").read_text().startswith(("mpirun", "mpiexec", "prterun", "orterun")):
            return os.readlink(parent / "fd/2").startswith(("/dev/pts/", "/dev/tty"))
    return False
