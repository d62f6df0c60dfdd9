"""Points at which a long computation can be stopped with nothing lost.

Python raises ``KeyboardInterrupt`` between any two statements, so under MPI it would leave the
ranks at different collective calls. While a `Supervisor` is active, Ctrl-C only sets a flag. That
flag, the time limit and the limit on work are all looked at in `checkpoint`.
"""

from __future__ import annotations

import signal
import threading
from collections.abc import Iterator
from contextlib import contextmanager
from contextvars import ContextVar
from dataclasses import dataclass
from math import inf
from typing import Any

from .report import Report

INTERRUPT, TIME_LIMIT, WORK_LIMIT = "interrupt", "time limit", "work limit"


class Stopped(Exception):
    """Raised by `checkpoint`, with `INTERRUPT`, `TIME_LIMIT` or `WORK_LIMIT` as its argument."""


@dataclass
class Supervisor:
    """The conditions under which `checkpoint` stops a computation.

    Attributes:
        progress: It has the call's clock, and shows a sign of life at checkpoints.
        time_limit: In seconds since the call began.
        work, work_limit: What the optimiser has charged at checkpoints, and the most it may.
        interrupted: Whether this rank has had Ctrl-C.
    """

    progress: Report
    time_limit: float = inf
    work: float = 0.0
    work_limit: float = inf
    interrupted: bool = False

    def reason_to_stop(self) -> str | None:
        if self.interrupted:
            return INTERRUPT
        return TIME_LIMIT if self.progress.elapsed > self.time_limit else None

    @contextmanager
    def active(self) -> Iterator[None]:
        """Supervise the checkpoints inside. A handler of Ctrl-C that the user has set stays."""
        takes_signal = (
            threading.current_thread() is threading.main_thread()
            and signal.getsignal(signal.SIGINT) is signal.default_int_handler
        )
        token = _ACTIVE.set(self)
        if takes_signal:
            signal.signal(signal.SIGINT, self._on_signal)
        try:
            yield
        finally:
            _ACTIVE.reset(token)
            if takes_signal:
                signal.signal(signal.SIGINT, signal.default_int_handler)

    def _on_signal(self, *_: Any) -> None:
        if self.interrupted:  # A second Ctrl-C does not wait for a checkpoint.
            raise KeyboardInterrupt
        self.interrupted = True


_ACTIVE: ContextVar[Supervisor | None] = ContextVar("supervisor", default=None)


def checkpoint(work: float = 0.0) -> None:
    """Raise `Stopped` if the active `Supervisor` has a reason, after charging ``work`` to it.

    The ranks' clocks differ. So call it only from code that one rank runs alone, as inside
    ``on_root``, which then raises on all ranks.
    """
    if (supervisor := _ACTIVE.get()) is None:
        return
    supervisor.progress.show_sign_of_life()
    supervisor.work += work
    if reason := supervisor.reason_to_stop():
        raise Stopped(reason)
    if supervisor.work > supervisor.work_limit:
        raise Stopped(WORK_LIMIT)
