"""Keeping threads from fighting the ranks, and each other."""

from __future__ import annotations

import sys
from contextlib import AbstractContextManager, nullcontext
from functools import cache
from typing import Any


def one_thread() -> AbstractContextManager[Any]:
    """Limit every BLAS, and OpenMP, to one thread, where threadpoolctl is installed.

    NumPy, SciPy and PETSc may each bring a pool, whose idle threads spin while another works.
    MUMPS may be built with OpenMP, and would then start a thread for each core on every rank.
    """
    controller = _controller("petsc4py.PETSc" in sys.modules)
    return nullcontext() if controller is None else controller.limit(limits=1)


@cache
def _controller(petsc_is_loaded: bool) -> Any:
    """The search for libraries is slow, so it is repeated only once PETSc has brought its own."""
    try:
        from threadpoolctl import ThreadpoolController  # noqa: PLC0415  it is optional
    except ImportError:
        return None
    return ThreadpoolController()
