"""What a run tells about itself: time by stage, counts of work, and progress."""

from __future__ import annotations

import logging
import os
import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import Any

logger = logging.getLogger("dolfinx_podsnap")

_LONGEST_SILENCE = 3.0  # seconds, after which a user may take a run for hung


class Report:
    """Collects timings and counts, and shows progress.

    Args:
        progress: True or False forces progress on or off. None shows it in a terminal only,
            once the run has lasted a second.
        speaks: False on every rank but the first.
        gather: In a collective call, the communicator's ``allgather``.
    """

    def __init__(
        self,
        progress: bool | None = None,
        speaks: bool = True,
        gather: Callable[[Any], list[Any]] | None = None,
    ) -> None:
        if progress not in (None, True, False):
            raise TypeError(f"progress must be True, False or None, not {progress!r}.")
        self.timings: dict[str, float] = {}
        self.counts = {"setups": 0, "solves": 0, "assemblies": 0, "iterations": 0}
        self._progress, self._speaks, self._gather = progress, speaks, gather
        self._started = self._lap = self._last_said = time.perf_counter()
        self._open: list[str] = []

    @property
    def elapsed(self) -> float:
        """The seconds since the call began."""
        return time.perf_counter() - self._started

    def on_any_rank(self, value: Any) -> Any:
        """The first value that is true on some rank, or else None. Collective."""
        values = [value] if self._gather is None else self._gather(value)
        return next(filter(None, values), None)

    @contextmanager
    def stage(self, name: str) -> Iterator[None]:
        """Charge the time spent inside to ``name``, less that of the stages nested in it."""
        self._charge()
        self._open.append(name)
        self.show_sign_of_life()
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

    def show_sign_of_life(self) -> None:
        """Say what is going on, if nothing has been said for a while."""
        if time.perf_counter() - self._last_said > _LONGEST_SILENCE:
            stage = f" in the stage '{self._open[-1]}'" if self._open else ""
            self.say(f"working{stage}, after {self.counts['solves']} solves on the mesh")

    def say(self, message: str) -> None:
        self._last_said = time.perf_counter()
        if not self._speaks:
            return
        logger.info(message)
        elapsed = self.elapsed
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
